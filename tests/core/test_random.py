"""Kolmogorov-Smirnov and chi-square tests here have a false-alarm rate of 1e-6 each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jmmpp.core import random

from ..oracles import assert_frequencies

SOURCE = np.array([2026, 12], np.uint32)


def test_the_generator_is_jaxs_bit_for_bit():
    counters = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
    ours = jax.jit(random.threefry)(SOURCE, *counters)
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(SOURCE, counters.ravel()))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniforms_are_uniform_and_never_0_or_1(dtype):
    drawn = np.asarray(jax.jit(lambda: random.uniform(SOURCE, jnp.arange(10**6), 3, dtype))())
    assert drawn.dtype == dtype and drawn.min() > 0 and drawn.max() < 1
    assert stats.kstest(drawn, "uniform").pvalue > 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gamma_draws_follow_the_gamma_law_from_tiny_shapes_to_huge(dtype):
    for shape in (0.01, 0.3, 1.0, 2.5, 40.0, 3e6):
        drawn = np.asarray(jax.jit(random.log_gamma)(SOURCE, np.full(100_000, shape, dtype)), float)
        assert stats.kstest(drawn, stats.loggamma(shape).cdf).pvalue > 1e-6, shape


def test_an_invalid_shape_gives_nan_and_not_an_endless_loop():
    drawn = jax.jit(random.log_gamma)(SOURCE, np.array([np.nan, -1, np.inf, 2]))
    assert np.isnan(drawn).tolist() == [True, True, True, False]


def test_poisson_draws_follow_the_poisson_law_at_any_mean():
    for mean in (0.0, 0.2, 7.0, 130.0, 900.0, 1e9):
        drawn = np.asarray(
            jax.jit(random.sample_poisson)(jax.random.key(0), np.full(100_000, mean))
        )
        edges = np.unique(stats.poisson.ppf(np.linspace(0.001, 0.999, 60), mean))
        counts = np.bincount(np.searchsorted(edges, drawn), minlength=len(edges) + 1)
        assert_frequencies(counts, np.diff([0, *stats.poisson.cdf(edges, mean), 1]))
