"""Unobserved slots, exactly timed moves and emissions of pairs, against enumeration by SciPy."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jmmpp as jm
from jmmpp import core

from .. import oracles
from ..helpers import cohort_of
from .test_inference import generators

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
LIVING, SIZE, SLOTS = 2, 4, 4
TIME = np.array([0.3, 0.9, 1.4, 2.2, np.nan])
PLAIN = core.Events(TIME, ~np.isnan(TIME), 3.0, 0.0, exit=-1, recorded=np.array([True]))


def case(name):
    random = np.random.default_rng(0)
    lead = (SLOTS + 2,) if name == "changing" else ()
    rates = generators(random, LIVING, SIZE, *lead), random.uniform(0.5, 3, (*lead, LIVING))
    shape = (SLOTS + 1, *[LIVING] * (1 + (name == "pairs")))
    events = PLAIN
    if name == "changing":
        unobserved, exact = np.array([[0, 1, 0, 1, 0], [0, 1, 1, 0, 0]], bool)
        events = PLAIN._replace(unobserved=unobserved, exact=exact)
    elif name == "pairs":
        events = PLAIN._replace(exit=0, exact=np.array([0, 0, 1, 0, 0, 1], bool))
    return core.Process(np.array([0.3, 0.7]), *rates), events, random.normal(size=shape)


def enumerated(process, events, emission, blind_from=None):
    """Each sequence of states at the start, the slots and the end, with its weight and statistics.

    With `blind_from`, the record stops at that slot, before its emission.
    """
    steps = SLOTS + 1 if blind_from is None else blind_from + 1
    gaps = np.diff([0, *TIME[:SLOTS], events.end])
    q = np.broadcast_to(process.generator, (SLOTS + 2, SIZE, SIZE))
    rate = np.pad(np.broadcast_to(process.visit_rate, (SLOTS + 2, LIVING)), ((0, 0), (0, 2)))
    exact = np.zeros(6, bool) if events.exact is None else np.resize([*events.exact, 0], 6)
    exact = [*exact[:SLOTS], exact[-1]]
    unseen = np.zeros(5, bool) if events.unobserved is None else events.unobserved

    def step(t, i, k):
        """The weight of going from i to k, and that times the statistics on the way."""
        a, dwell, jumps = q[t] - np.diag(rate[t]), np.zeros(SIZE), np.zeros((SIZE, SIZE))
        is_visit = t < SLOTS and not unseen[t]
        if exact[t]:
            weight = np.exp(a[i, i] * gaps[t]) * (1 if i == k else q[t, i, k] * is_visit)
            dwell[i], jumps[i, k] = gaps[t], i != k
        elif (weight := linalg.expm(a * gaps[t])[i, k]) > 1e-14:
            dwell, jumps = oracles.bridge_expectations(a, i, k, gaps[t])
        if is_visit:
            own = emission[t, min(i, 1) * (t > 0)] if emission.ndim == 3 else emission[t]
            weight *= rate[t, k] * (1 if t == blind_from else np.exp(own[min(k, 1)]))
        elif t == SLOTS and events.exit >= 0:
            weight *= q[t, k, LIVING]
            jumps[k, LIVING] += 1
        visits = np.eye(SIZE)[k, :LIVING] * is_visit
        return max(weight, 0) * (k != LIVING), np.concatenate([dwell, jumps.ravel(), visits])

    every = itertools.product(range(steps), range(SIZE), range(SIZE))
    table = {place: step(*place) for place in every}
    sequences = np.array([*itertools.product(range(LIVING), *[range(SIZE)] * steps)])
    weights, statistics = [], []
    for sequence in sequences:
        parts = [table[t, *sequence[t : t + 2]] for t in range(steps)]
        weights.append(process.initial[sequence[0]] * np.prod([x[0] for x in parts]))
        statistics.append(sum(x[1] for x in parts))
    return sequences, np.array(weights), np.array(statistics)


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["changing", "pairs"])
def test_the_likelihood_the_states_and_the_statistics(name):
    inputs = case(name)
    sequences, weights, statistics = enumerated(*inputs)
    chances, marks = weights / weights.sum(), np.eye(SIZE)[sequences][..., :LIVING]
    assert core.log_likelihood(*inputs) == pytest.approx(np.log(weights.sum()), rel=1e-10)

    found = core.expected_statistics(*inputs)
    flat = np.concatenate([np.ravel(x) for x in found])
    np.testing.assert_allclose(flat, chances @ statistics, atol=1e-9)
    pairs = np.einsum("n,nti,ntk->tik", chances, marks[:, :SLOTS], marks[:, 1:-1])
    np.testing.assert_allclose(core.pairwise(*inputs), [*pairs, 0 * pairs[0]], atol=1e-10)

    ahead = core.one_step_ahead(*inputs)
    for slot in range(SLOTS):
        sequences, weights, _ = enumerated(*inputs, blind_from=slot)
        wanted = np.bincount(sequences[:, -1], weights)[:LIVING] / weights.sum()
        np.testing.assert_allclose(ahead[slot], wanted, atol=1e-10)


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["changing", "pairs"])
def test_drawn_paths_and_the_best_sequence(name):
    inputs = case(name)
    sequences, weights, statistics = enumerated(*inputs)
    keys = jax.random.split(jax.random.key(0), 4000)
    paths = jax.lax.map(lambda key: core.sample_path(key, *inputs), keys, batch_size=500)
    drawn = np.hstack([paths.dwell, paths.jumps.reshape(len(keys), -1)])
    oracles.assert_means(drawn, (weights @ statistics / weights.sum())[:-LIVING])
    at_slots = pd.Series(weights).groupby([*sequences[:, 1:-1].T]).sum()
    assert core.most_likely_states(*inputs).tolist() == [*at_slots.idxmax(), -1]


def test_pairs_cannot_reach_across_an_unobserved_slot():
    process, events, _ = case("changing")
    with pytest.raises(jm.InputError, match="pairs of states"):
        core.smooth(process, events, np.zeros((SLOTS + 1, LIVING, LIVING)))


@pytest.mark.heavy
@pytest.mark.parametrize("dated", [False, True])
def test_arrays_with_changes_and_exact_moves_have_the_likelihood_of_a_fit(dated):
    """One change shares its time with a visit, and one comes after the last."""

    def when(days):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D") if dated else days

    rows = {"id": [1, 1, 1, 2, 2], "t": when([1, 3, 4, 2, 5]), "state": list("abbab")}
    rows["exact"] = [False, True, False, False, True]
    changes = {"id": [1, 1, 1, 1, 2, 2], "t": when([0, 2, 4, 6, 0, 3]), "x": [0, 1, 2, 1, 1, 0]}
    options = {"state": "state", "exact": "exact", "changes": pd.DataFrame(changes)}
    cohort = cohort_of(
        rows, start=when(0), end=when(8), **options | {"unit": "days"} if dated else options
    )
    states = jm.States(["a", "b"], ["a->b", "a->death", "b->death"])
    model = jm.Model(states, visit_covariates="x")
    values = {"initial": np.array([0.6, 0.4]), "transition_rate": [0.2, 0.1, 0.3]}
    params = model.params(**values, visit_rate=[0.5, 0.8], visit_coef=[0.4])

    events, x, state = cohort.to_arrays("x", "state")
    assert events.unobserved.sum(axis=1).tolist() == [3 + dated, 2]
    rate = np.exp(0.4 * np.pad(x, ((0, 0), (1, 0))))[..., None] * np.array([[[0.5, 0.8]]])
    process = core.Process(values["initial"], oracles.generator(states, [0.2, 0.1, 0.3]), rate)
    known = np.where(np.asarray(state)[..., None] == np.arange(2), 0, -np.inf)
    found = jax.vmap(core.log_likelihood, (core.Process(None, None, 0), 0, 0))(
        process, events, known
    )
    wanted = jm.log_likelihood(model, params, jm.pack(model, cohort))
    np.testing.assert_allclose(found, wanted, rtol=1e-10)
