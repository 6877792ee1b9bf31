"""`core` in float32, which is JAX's default, against itself in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmmpp as jm
from jmmpp import core

from ..helpers import cohort_of

GENERATOR = np.array([[-0.5, 0.5], [1.0, -1.0]])


def process(pace=1.0, generator=GENERATOR):
    rates = (jnp.array(pace * x) for x in (generator, np.array([2.0, 9.0])))
    return core.Process(jnp.array([0.5, 0.5]), *rates)


def events_at(time, end, start=None):
    return core.Events(time, np.ones(len(time), bool), end, start)


def in_both(function):
    with jax.enable_x64(False):
        single = jax.device_get(function())
    return single, jax.device_get(function())


@pytest.mark.heavy
def test_a_long_series_loses_no_digits_in_its_sum_its_gaps_or_its_gradient():
    time = np.cumsum(np.random.default_rng(0).exponential(0.25, 400_000))
    cohort = cohort_of({"id": 1, "t": time}, end=time[-1] + 1)

    def found():
        (events,) = cohort.to_arrays()
        one = jax.tree.map(lambda x: x[0], events)
        return jax.jit(jax.value_and_grad(core.log_likelihood))(process(), one)

    (single, slope), (exact, exact_slope) = in_both(found)
    assert single.dtype == np.float32 and abs(single - exact) < 0.2
    np.testing.assert_allclose(slope.visit_rate, exact_slope.visit_rate, atol=1e-7 * len(time))


@pytest.mark.heavy
@pytest.mark.parametrize(("origin", "pace", "kind"), [(1.7e9, 0.01, float), (1.7e12, 1e-5, int)])
@pytest.mark.parametrize("opens", [False, True])
def test_gaps_are_taken_before_times_are_rounded(origin, pace, kind, opens):
    time = (origin + np.cumsum(np.random.default_rng(0).exponential(0.2 / pace, 200))).astype(kind)
    events = events_at(time, time[-1] + 37, kind(origin - 11) if opens else None)
    single, exact = in_both(lambda: core.smooth(process(pace), events))
    assert abs(single.log_likelihood - exact.log_likelihood) < 0.01
    np.testing.assert_allclose(single.states, exact.states, atol=1e-4)


def test_times_that_were_already_rounded_too_far_give_no_number():
    time = 1.7e9 + 20 * np.arange(200)
    with jax.enable_x64(False):
        with pytest.raises(jm.InputError, match="too coarse"):
            core.log_likelihood(process(), events_at(jnp.asarray(time), time[-1]))
        assert np.isnan(jax.jit(core.log_likelihood)(process(), events_at(time, time[-1])))
        whole = events_at(time.astype(np.int32), np.int32(time[-1]))
        near = events_at(time - time[0], time[-1] - time[0])
        found = [jax.jit(core.log_likelihood)(process(0.01), x) for x in (whole, near)]
    assert float(found[0]) == pytest.approx(float(found[1]), rel=1e-6)


@pytest.mark.parametrize(
    ("generator", "cause"),
    [
        ([[-5000, 5000], [0.001, -0.002]], "add up to 0"),
        ([[-5000, 5000, 0], [1, -2, 1], [0, 0.001, -0.001]], "absorbing"),
    ],
)
def test_each_row_of_a_generator_is_judged_on_its_own_scale(generator, cause):
    wrong, events = process(generator=np.array(generator, float)), events_at(np.arange(5.0), 9.0)
    with pytest.raises(jm.InputError, match=cause):
        core.log_likelihood(wrong, events)
