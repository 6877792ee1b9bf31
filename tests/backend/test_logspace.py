import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jmmpp._backend import logspace
from jmmpp._backend.queue import enqueue
from jmmpp._backend.tally import _mask, tally


def test_the_logarithm_is_right_to_rounding():
    random = np.random.default_rng(0)
    x = np.concatenate(
        [
            np.exp(random.uniform(-700, 700, 10**5)),
            1 + random.normal(0, 1e-3, 10**5),
            [1, 2**0.5, 0.5**0.5],
        ]
    )
    np.testing.assert_allclose(jax.jit(logspace.log)(x), np.log(x), rtol=1e-15)


def test_zero_gives_the_floor_and_nonsense_gives_nan():
    found = np.asarray(logspace.log(np.array([0.0, -1.0, np.nan])))
    assert found[0] == logspace.floor(np.float64) and np.isnan(found[1:]).all()


@pytest.mark.parametrize("size", [1, 2, 3, 20, 30])
def test_log_total_matches_scipy(size):
    x = np.random.default_rng(size).normal(0, 800, (size, 50))
    np.testing.assert_allclose(
        jax.jit(logspace.log_total)(x), special.logsumexp(x, axis=0), rtol=1e-14
    )


@pytest.mark.parametrize("size", [4, 20, 30])
def test_pick_inverts_the_cdf_and_skips_zeros(size):
    weights = np.zeros((size, 1))
    weights[[1, size - 2], 0] = 1, 3
    uniform = np.array([1e-300, 0.2499, 0.2501, 1 - 1e-16])
    assert logspace.pick(np.tile(weights, 4), uniform).tolist() == [1, 1, size - 2, size - 2]


@pytest.mark.parametrize("rows", [100, 10_000])
def test_the_queue_lists_each_flagged_row_once(rows):
    flags = np.random.default_rng(rows).random(rows) < 0.3
    queue, length = jax.jit(enqueue)([flags[:-20].reshape(-1, 20), flags[None, -20:]])
    np.testing.assert_array_equal(np.sort(queue[:length]), np.flatnonzero(flags))


@pytest.mark.parametrize("add_up", [tally, _mask])
def test_float32_sums_stay_accurate_over_millions_of_rows(add_up):
    random = np.random.default_rng(0)
    category = random.integers(-1, 4, 3_400_000)
    value = random.exponential(0.17, 3_400_000).astype(np.float32)
    exact = np.bincount(category + 1, value.astype(float))[1:4]
    np.testing.assert_allclose(
        jax.jit(lambda c, v: add_up(c, [v], 3))(category, value)[0], exact, rtol=1e-6
    )


def test_the_logarithm_keeps_its_second_derivative_within_a_loop():
    @jax.custom_jvp
    def integral(x):
        return (x * jnp.log(x) - x).sum()

    @integral.defjvp
    def by_a_loop(primals, tangents):
        slope = jax.lax.scan(lambda x, _: (logspace.log_positive(x), None), primals[0], length=1)[0]
        return integral(*primals), slope @ tangents[0]

    x = jnp.geomspace(1e-300, 1e300, 64)
    np.testing.assert_allclose(jax.jvp(jax.grad(integral), (x,), (x,))[1], 1, rtol=1e-11)
