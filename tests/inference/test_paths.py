"""Paths against enumeration and exact expectations.

Many copies of a subject give independent draws.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jmmpp as jm

from .. import oracles
from ..helpers import cohort_of, copies, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
KEY = jax.random.key(0)
COPIES = 20_000


@pytest.mark.parametrize("states", [jm.progressive(2, death=True), jm.reversible(3, death=True)])
def test_states_match_brute_force_enumeration(states):
    count, random = len(states.names), np.random.default_rng(0)
    times, y, means = [0, 0.3, 0.9, 1.2], np.array([-0.5, 0.8, 0.1, 0.4]), np.linspace(-1, 1, count)
    values = {
        "initial": random.dirichlet([5] * count),
        "transition_rate": random.uniform(0.3, 1.2, len(states.pairs)),
        "visit_rate": np.linspace(1, 3, count),
    }
    model = jm.Model(states, {"y": jm.outcomes.Normal(sd=1.0)})
    paths = jm.sample_paths(
        KEY,
        model,
        model.params(y_mean=means, **values),
        jm.pack(model, cohort_of(copies(COPIES, t=times, y=y), end=2.0)),
    )
    q = oracles.generator(states, values["transition_rate"])
    sequences, chances = oracles.enumerate_paths(
        q, values["visit_rate"], values["initial"], times, stats.norm.logpdf(y[:, None], means), 2.0
    )
    drawn = np.column_stack([np.reshape(paths.states, (COPIES, -1)), paths.final])
    digits = (count + 1) ** np.arange(5)
    oracles.assert_frequencies(
        np.bincount(drawn @ digits, minlength=(count + 1) ** 5)[sequences @ digits], chances
    )


@pytest.mark.heavy
def test_a_series_cut_across_lanes_has_the_paths_and_likelihood_of_a_whole_one():
    """Sticky states and weak evidence, so that every lane depends on its neighbours."""
    random = np.random.default_rng(0)
    model = jm.Model(jm.reversible(2, death=True), {"y": jm.outcomes.Normal(sd=1.0)})
    values = {
        "initial": [0.3, 0.7],
        "transition_rate": [0.05, 0.01, 0.08, 0.02],
        "visit_rate": np.array([5, 5.5]),
        "y_mean": [0, 0.3],
    }
    rows = {
        "id": np.repeat([1, 2, 3], [3, 700, 40]),
        "t": random.uniform(0, 130, 743),
        "y": random.normal(0.1, 1, 743),
    }
    cohort, params = cohort_of(rows, end=131), model.params(**values)
    batch = jm.pack(model, cohort)
    assert batch.grid.hops
    fit = fit_at(model, cohort, **values)
    keys = jax.random.split(KEY, 4000)
    drawn = jax.lax.map(
        lambda key: jm.sample_paths(key, model, params, batch, max_moves=1).states, keys
    )
    oracles.assert_means(drawn[:, ::7], fit.states().p_2[::7], sigmas=5.5)

    q, frame = oracles.generator(model.states, values["transition_rate"]), cohort.to_frame()
    for found, (_, own) in zip(
        jm.log_likelihood(model, params, batch), frame.groupby("id"), strict=True
    ):
        start = own.t.iloc[0]
        weights = stats.norm.logpdf(own.y.to_numpy()[:, None], values["y_mean"])
        assert found == pytest.approx(
            oracles.log_likelihood(
                q,
                values["visit_rate"],
                values["initial"],
                own.t - start,
                weights,
                131 - start,
                own.t > start,
            ),
            rel=1e-10,
        )


def bridges(states, rates, visits, gap, count=COPIES, **options):
    """Subjects with one visit and then a silence, whose paths are grouped by their two ends."""
    model = jm.Model(states)
    params = model.params(
        initial=np.ones(len(visits)) / len(visits), transition_rate=rates, visit_rate=visits
    )
    return jax.device_get(
        jm.sample_paths(
            KEY,
            model,
            params,
            jm.pack(model, cohort_of(copies(count, t=[0.0]), end=gap)),
            **options,
        )
    )


def assert_exact_expectations(paths, states, rates, visits, gap):
    q = oracles.generator(states, rates)
    a, checked = q - np.diag(oracles.padded(visits, len(q))), 0
    for source, target in np.ndindex(len(visits), len(q)):
        chosen = (paths.initial == source) & (paths.final == target)
        if chosen.sum() >= 200:
            dwell, jumps = oracles.bridge_expectations(a, source, target, gap)
            oracles.assert_means(paths.dwell[chosen], dwell[: len(visits)])
            oracles.assert_means(paths.jumps[chosen], [jumps[pair] for pair in states.pairs])
            checked += 1
    assert checked


CASES = [
    ([1, 0.3, 3, 0.5], [1, 2], 0.4),
    ([0.5, 0.1, 0.5, 0.1], [2, 2], 1.5),
    ([9, 0.01, 7, 0.02], [0.1, 0.3], 6.0),  # Dozens of moves, over many pieces.
    ([0.3, 0.0, 0.2, 0.0], [0.5, 900], 5.0),  # Rate x gap is 4,500.
    ([2, 1, 1, 3], [700, 400], 8.0),  # Only death explains such a silence.
]


@pytest.mark.heavy
@pytest.mark.parametrize(("rates", "visits", "gap"), CASES)
def test_bridges_have_the_exact_expected_moves_and_dwell_times(rates, visits, gap):
    states = jm.reversible(2, death=True)
    assert_exact_expectations(bridges(states, rates, visits, gap), states, rates, visits, gap)


@pytest.mark.heavy
def test_bridges_are_exact_with_four_states_and_a_buffer_of_three():
    states = jm.States(list("abcd"), ["a->b", "b->a", "b->c", "c->d", "d->a"])
    case = (states, [1, 0.5, 2, 1.5, 0.7], [0.5, 1, 14, 0.2], 3.0)
    assert_exact_expectations(bridges(*case, buffer=3), *case)


@pytest.mark.slow
def test_a_tiny_buffer_and_a_tiny_list_of_moves_change_nothing():
    case = (jm.reversible(2, death=True), *CASES[2])
    usual, cramped = bridges(*case), bridges(*case, buffer=2, max_moves=2**20)
    np.testing.assert_array_equal(usual.jumps, cramped.jumps)
    np.testing.assert_allclose(usual.dwell, cramped.dwell, atol=1e-9)
    count = usual.moves.count
    assert count == cramped.moves.count == usual.jumps.sum() > 5 * COPIES
    np.testing.assert_allclose(usual.moves.time[:count], cramped.moves.time[:count], atol=1e-9)


@pytest.mark.slow
def test_a_buffer_of_one_keeps_each_subjects_own_generator():
    model = jm.Model(jm.reversible(2), transition_covariates="x")
    params = model.params(
        initial=0.5, transition_rate=2, visit_rate=0.1, transition_coef=[[1], [-1]]
    )
    rows = copies(30, t=[0.0]) | {"x": np.linspace(-3, 3, 30)}
    batch = jm.pack(model, cohort_of(rows, end=40.0))
    usual, single = (jm.sample_paths(KEY, model, params, batch, buffer=size) for size in (64, 1))
    np.testing.assert_array_equal(usual.jumps, single.jumps)
    assert usual.jumps.sum() > 0


@pytest.mark.heavy
def test_under_jit_and_vmap_the_moves_agree_with_the_states_and_the_statistics():
    example = jm.examples.example1(subjects=20)
    model = example.model
    batch = jm.pack(example.model, example.cohort)
    frame = example.cohort.to_frame()
    keys = jax.random.split(KEY, 2)
    both = jax.device_get(
        jax.jit(jax.vmap(lambda key: jm.sample_paths(key, model, example.params, batch)))(keys)
    )
    assert (both.jumps[0] != both.jumps[1]).any()
    paths = jax.tree.map(lambda x: x[1], both)
    for position, subject in enumerate(example.cohort.ids):
        own, rows = paths.moves.subject == position, (frame.subject == subject).to_numpy()
        times = np.append(0, paths.moves.time[own])
        states = np.append(paths.initial[position], paths.moves.state[own])
        np.testing.assert_array_equal(
            states[np.searchsorted(times, frame.time[rows]) - 1], paths.states[rows]
        )
        np.testing.assert_allclose(
            np.bincount(states, np.diff([*times, 5]), 2), paths.dwell[position], atol=1e-9
        )
        np.testing.assert_array_equal(
            np.bincount(paths.states[rows], minlength=2), paths.visits[position]
        )
        assert states[-1] == paths.final[position]
