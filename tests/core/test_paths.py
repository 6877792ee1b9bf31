"""`core`'s draws, against exact laws. Each check has 1e-6 false alarms or fewer."""

import itertools

import jax
import numpy as np
import pytest
from scipy import linalg

import jmmpp as jm
from jmmpp import core

from .. import oracles
from .test_inference import CASES, GOOD, PLAIN, enumerated, one, subjects

KEYS = jax.random.split(jax.random.key(0), 20_000)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("living", "size", "options"),
    [CASES[0], *(pytest.param(*case.values, marks=pytest.mark.slow) for case in CASES[1:])],
)
def test_paths_have_enumerations_states_and_the_likelihoods_slopes(living, size, options):
    """By Fisher's identity, the slope for a rate q[i, j] is the mean of jumps / q - dwell[i]."""
    inputs = process, events, _ = one(subjects(living, size, [1, 3], 4, **options), 1)
    paths = jax.device_get(jax.jit(jax.vmap(lambda key: core.sample_path(key, *inputs)))(KEYS))
    weights = enumerated(*inputs)[1].reshape(-1, size).sum(axis=1)
    cells = np.ravel_multi_index(paths.states[:, :3].T, [living] * 3)
    oracles.assert_frequencies(np.bincount(cells, minlength=living**3), weights / weights.sum())
    length = events.end - (events.time[0] if events.start is None else events.start)
    np.testing.assert_allclose(paths.dwell.sum(axis=1), length, rtol=1e-12)
    assert (paths.states[:, 3] == -1).all()

    def tilted(i, j, step):
        """With each move from i to j, or for j = i each moment in i, favoured by exp(step)."""
        q = process.generator.copy()
        q[..., i, j] = q[..., i, j] + step if i == j else q[..., i, j] * np.exp(step)
        return np.log(enumerated(process._replace(generator=q), *inputs[1:])[1].sum())

    for i, j in itertools.product(range(living), range(size)):
        drawn = paths.dwell[:, i] if i == j else paths.jumps[:, i, j]
        oracles.assert_means(drawn, (tilted(i, j, 1e-5) - tilted(i, j, -1e-5)) / 2e-5, slack=1e-7)


def test_states_alone_have_enumerations_law():
    inputs = one(subjects(2, 3, [3], 4), 0)
    states = np.asarray(jax.vmap(lambda key: core.sample_states(key, *inputs))(KEYS))
    weights = enumerated(*inputs)[1].reshape(-1, 3).sum(axis=1)
    counts = np.bincount(states[:, :3] @ [4, 2, 1], minlength=8)
    oracles.assert_frequencies(counts, weights / weights.sum())


@pytest.mark.slow
def test_thousands_of_moves_in_one_gap_are_all_counted():
    process = core.Process([0.5, 0.5], 500 * np.array([[-1.0, 1], [1, -1]]))
    jumps = jax.vmap(lambda key: core.sample_path(key, process, PLAIN).jumps.sum())(KEYS[:400])
    oracles.assert_means(jumps, 1500)
    impossible = core.sample_path(KEYS[0], process, PLAIN, np.full((4, 2), -np.inf))
    assert np.isnan(impossible.dwell).all() and (impossible.states == -1).all()


def test_simulated_visits_and_exits_have_their_expected_counts():
    def draw(key):
        return core.simulate(key, GOOD, 3.0, 24, start=1.0, recorded=True)

    events, states = jax.device_get(jax.jit(jax.vmap(draw))(KEYS))
    block = np.block([[GOOD.generator, np.eye(3)], [np.zeros((3, 6))]])
    at_end, dwell = (np.append(GOOD.initial, [0] * 4) @ linalg.expm(2 * block)).reshape(2, 3)
    visits = np.stack([(states == k).sum(axis=1) for k in range(2)], axis=1)
    oracles.assert_means(visits, dwell[:2] * GOOD.visit_rate)
    oracles.assert_means(events.exit == 0, at_end[2])
    oracles.assert_means(events.end - 1, dwell[:2].sum())
    np.testing.assert_array_equal(events.mask, states >= 0)


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, 0.0])
def test_the_score_of_simulated_records_has_a_mean_of_zero_where_rates_change(start):
    slots, random = 30, np.random.default_rng(0)
    speed = random.uniform(0.3, 2, (2, slots + (start is not None), 1))

    def process(x):
        q = GOOD.generator[None] * (speed[0] ** x[0])[..., None]
        return core.Process(GOOD.initial, q, GOOD.visit_rate[None] * speed[1] ** x[1])

    def score(key):
        events = core.simulate(key, process(np.ones(2)), 2.0, slots, start=start, recorded=True)[0]
        return jax.grad(lambda x: core.log_likelihood(process(x), events))(np.ones(2))

    oracles.assert_means(jax.jit(jax.vmap(score))(KEYS), 0)


def test_a_subject_with_too_many_visits_is_never_cut_short():
    busy = core.Process([1.0], np.zeros((1, 1)), [50.0])
    with pytest.raises(jm.InputError, match=r"has \d+ visits, and `max_visits` is 3"):
        core.simulate(KEYS[0], busy, 2.0, 3)
    events = jax.jit(lambda key: core.simulate(key, busy, 2.0, 3)[0])(KEYS[0])
    assert np.isnan(events.end)
    with pytest.raises(jm.InputError, match="visit_rate"):
        core.simulate(KEYS[0], busy._replace(visit_rate=None), 2.0, 3)
