"""`core` with many states and in parallel, against SciPy and against its own plain recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jmmpp as jm
from jmmpp import core
from jmmpp.core.checks import checked

from .test_inference import PLAIN, one, progressive, subjects, total_of

heavy, slow = pytest.mark.heavy, pytest.mark.slow


def by_scipy(process, time, end, emission):
    drift = process.generator - np.diag(np.pad(process.visit_rate, (0, 1)))
    law, total = np.pad(process.initial * np.exp(emission[0]), (0, 1)), 0
    for gap, own in zip(np.diff(time), emission[1:], strict=True):
        law = law @ linalg.expm(drift * gap) * np.pad(process.visit_rate * np.exp(own), (0, 1))
        law, total = law / law.sum(), total + np.log(law.sum())
    return total + np.log((law @ linalg.expm(drift * (end - time[-1]))).sum())


@pytest.mark.parametrize(
    ("living", "changing"),
    [(24, False), *(pytest.param(*x, marks=slow) for x in [(100, False), (100, True)])],
)
def test_many_states_have_scipys_likelihood_in_both_precisions(living, changing):
    """Some loads are far past the series' reach."""
    process, events, emission = one(subjects(living, living + 1, [12], 12), 0)
    events = events._replace(time=4 * events.time, end=4 * events.end)
    wanted = by_scipy(process, events.time, events.end, emission)
    if changing:
        process = process._replace(generator=np.tile(process.generator, (12, 1, 1)))
    assert core.log_likelihood(process, events, emission) == pytest.approx(wanted, rel=1e-11)
    single = jax.tree.map(np.float32, (process, emission))
    assert core.log_likelihood(single[0], events, single[1]) == pytest.approx(wanted, rel=3e-5)


@slow
@pytest.mark.parametrize(("dtype", "leap"), [(np.float32, 30), (np.float64, 98)])
def test_a_leap_up_a_ladder_has_its_tiny_poisson_chance(dtype, leap):
    eps = float(np.finfo(dtype).eps)
    ladder = np.eye(100, k=1, dtype=dtype)
    process = core.Process(np.eye(100, dtype=dtype)[0], ladder - np.diag(ladder.sum(axis=1)))
    emission = np.where(np.arange(100) == np.array([[0], [leap]]), 0, -np.inf).astype(dtype)
    found = core.log_likelihood(process, core.Events([0.0, 1.0], [True, True], 1.0), emission)
    assert found == pytest.approx(stats.poisson.logpmf(leap, 1), rel=100 * eps)


@slow
@pytest.mark.parametrize(
    ("living", "options"), [(60, {}), (24, {"start": True, "changing": True, "marks": True})]
)
def test_many_states_have_the_derivatives_of_finite_differences(living, options):
    total, point = total_of(subjects(living, living + 2, [3, 9, 1], 10, **options))
    direction = np.random.default_rng(1).normal(size=len(point))
    both = jax.jit(jax.value_and_grad(total))
    ahead, behind = (both(point + step * direction) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(both(point)[1] @ direction, (ahead[0] - behind[0]) / 2e-6, 1e-6)
    second = jax.jvp(both, (point,), (direction,))[1][1]
    np.testing.assert_allclose(second, (ahead[1] - behind[1]) / 2e-6, 1e-5, 1e-6)


def test_equal_gaps_share_a_matrix_and_change_nothing():
    process, events, emission = one(subjects(5, 6, [90], 100, start=True), 0)
    time = 5 + np.cumsum(np.random.default_rng(0).integers(0, 4, 100)) / 4
    events = events._replace(time=time, end=time[89] + 0.5)
    assert len(checked(process, events, emission).distinct[0]) == 16
    shared = jax.value_and_grad(core.log_likelihood)(process, events, emission)
    apart = jax.jit(jax.value_and_grad(core.log_likelihood))(process, events, emission)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-11), shared, apart)


@pytest.mark.parametrize(
    ("living", "size", "slots", "options"),
    [
        pytest.param(2, 3, 700, {}, marks=heavy),
        pytest.param(3, 5, 65, {"start": True, "changing": True, "marks": True}, marks=slow),
        pytest.param(1, 2, 15, {"start": True}, marks=slow),
        pytest.param(9, 10, 16, {}, marks=slow),
    ],
)
def test_the_parallel_scan_matches_the_sequential_one(living, size, slots, options):
    inputs = subjects(living, size, [slots, slots // 3, 1], slots, **options)
    keys = jax.random.split(jax.random.key(0), 3)

    def answers(parallel, key, *given):
        return [
            jax.value_and_grad(core.log_likelihood, (0, 2))(*given, parallel=parallel),
            [f(*given, parallel=parallel) for f in (core.filter, core.smooth, core.pairwise)],
            core.sample_states(key, *given, parallel=parallel),
        ]

    run = jax.jit(jax.vmap(answers, (None, 0, 0, 0, 0)), static_argnums=0)
    found, wanted = (run(parallel, keys, *inputs) for parallel in (True, False))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-10, 1e-10), found, wanted)


@slow
def test_parallel_paths_have_the_expected_statistics():
    """Each of 12 means is held to 4.5 standard errors, so 1 run in 10,000 fails by chance."""
    given = one(subjects(2, 3, [200], 200), 0)
    keys = jax.random.split(jax.random.key(0), 4000)
    paths = jax.vmap(lambda key: core.sample_path(key, *given, parallel=True))(keys)
    wanted = core.expected_statistics(*given, parallel=True)
    for drawn, mean in ((paths.dwell, wanted.dwell), (paths.jumps, wanted.jumps)):
        assert (abs(drawn.mean(0) - mean) <= 4.5 * drawn.std(0) / len(keys) ** 0.5 + 1e-9).all()


def test_in_parallel_a_state_far_behind_returns_and_an_impossible_record_says_so():
    process = core.Process([0.6, 0.4], progressive(1, 1, 1), [1.0, 2.0])
    events = core.Events(np.arange(100.0), np.ones(100, bool), 100.0)
    emission = np.tile([-50.0, 0], (100, 1))
    emission[90] = 0, -np.inf
    found = core.log_likelihood(process, events, emission, parallel=True)
    np.testing.assert_allclose(found, core.log_likelihood(process, events, emission), 1e-13)
    emission[20] = -np.inf, 0
    assert core.log_likelihood(process, events, emission, parallel=True) == -np.inf
    with pytest.raises(jm.InputError, match="parallel="):
        core.smooth(process, PLAIN, parallel="yes")


@slow
def test_a_million_events_match_in_both_precisions():
    process, events, emission = one(subjects(2, 3, [10**6], 10**6), 0)
    wanted = core.smooth(process, events, emission)
    found = core.smooth(process, events, emission, parallel=True)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-10, 1e-10), found, wanted)
    single = jax.tree.map(jnp.float32, (process, emission))
    found = core.smooth(single[0], events, single[1], parallel=True)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-4), found, wanted)
