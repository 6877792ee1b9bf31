"""The filter that passes through factors, against one that takes whole matrices, and SciPy."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jmmpp as jm
from jmmpp.arrays import cast
from jmmpp.inference.dynamics import Dynamics
from jmmpp.inference.filtering import by_subject, run_filter

from .. import oracles
from ..helpers import cohort_of, copies

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
CHAIN = jm.States(list("abcd"), ["a->b", "b->c", "c->d"])
RING = jm.States(list("abc"), ["a->b", "b->c", "c->a", "b->a"])


@pytest.mark.heavy
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-5)])
@pytest.mark.parametrize("states", [CHAIN, RING])
def test_the_likelihood_survives_any_gap_and_a_state_that_returns(states, dtype, tolerance):
    """Outcomes of ±300 leave the first state e^-2000 behind, and then bring it back."""
    count, gaps = len(states.names), [0, 1e-6, 0.01, 1, 3.2, 77, 1e4]
    rows = {
        "id": np.repeat(np.arange(len(gaps)), 4),
        "t": np.concatenate([[0, gap, 2 * gap, 2 * gap + 1] for gap in gaps]),
        "y": np.tile([300, 0.5, -400, 0], len(gaps)),
    }
    model = jm.Model(states, {"y": jm.outcomes.Normal(sd=1.0)})
    params = model.params(
        initial=1 / count,
        transition_rate=np.linspace(0.5, 1, len(states.pairs)),
        visit_rate=np.linspace(1, 10, count),
        y_mean=np.linspace(-4, 4, count),
    )
    batch = jm.pack(model, cohort_of(rows, end="last_visit", ties="keep"))

    @jax.jit
    def through_factors(params, batch):
        dynamics = Dynamics(model, params, batch)
        assert dynamics.factors() is not None
        return by_subject(batch, run_filter(dynamics, np.array([1, 2], np.uint32)))

    np.testing.assert_allclose(
        through_factors(*cast((params, batch), dtype)),
        jm.log_likelihood(model, params, batch),
        rtol=tolerance,
    )


@pytest.mark.heavy
@pytest.mark.parametrize("states", [CHAIN, RING])
def test_pointers_chain_through_every_factor_of_a_long_gap(states):
    """The load is 180: two rungs of the ladder, a table entry and a series.

    The chance of each pair of ends, with and without a move, is set against SciPy's.
    """
    count, gap, subjects = len(states.names), 9.0, 20_000
    rates, visits = np.linspace(0.08, 0.15, len(states.pairs)), np.linspace(19.8, 19.9, count)
    model = jm.Model(states)
    params = model.params(initial=1 / count, transition_rate=rates, visit_rate=visits)
    batch = jm.pack(model, cohort_of(copies(subjects, t=[0, gap]), end=gap))
    paths = jax.device_get(jm.sample_paths(jax.random.key(0), model, params, batch))

    a = oracles.generator(states, rates) - np.diag(visits)
    unmoved = np.diag(np.exp(np.diagonal(a) * gap))
    moved = linalg.expm(a * gap) - unmoved
    if states is CHAIN:
        moved = np.triu(moved, 1)
    chances = (np.stack([unmoved, moved]) * visits).ravel()
    cell = ((paths.jumps.sum(axis=1) > 0) * count + paths.initial) * count + paths.final
    counts = np.bincount(cell, minlength=len(chances))
    assert not counts[chances == 0].any()
    oracles.assert_frequencies(counts[chances > 0], chances[chances > 0] / chances.sum())
