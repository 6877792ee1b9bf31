"""The curvature that is added to a spline's, where events are absent over most of its range."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.inference import nuts_directions
from jmmpp.inference.default_priors import resolve_priors

from ..helpers import cohort_of, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ONE = jm.progressive(1)
COLUMNS = list("abcd")


@pytest.fixture(scope="module")
def peaked():
    """Visits, and the counts in `COLUMNS`, that happen only where some column is near 3."""
    random = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(400), "g": np.arange(400) % 5})
    people["x"] = random.uniform(0, 10, 400)
    counts = random.poisson(np.exp(-0.5 - 2 * (people.x - 3) ** 2))
    visits = pd.DataFrame({"id": np.repeat(people.id, counts)})
    visits["t"] = random.uniform(0, 1, len(visits))
    visits["u"] = random.uniform(0, 10, len(visits))
    for column in COLUMNS:
        visits[column] = random.poisson(np.exp(1 - 4 * (visits.u - 3) ** 2))
    return cohort_of(visits, start=0, end=1, subjects=people)


def added_curvature(model, cohort):
    batch = jm.pack(model, cohort)
    return nuts_directions.Block(model, batch, resolve_priors(model, batch)).added_curvature


def test_each_knot_of_a_rates_spline_adds_a_fifth_of_an_event(peaked):
    added = added_curvature(jm.Model(ONE, visit_covariates="s(x, k=7) + (1|g)"), peaked)
    assert np.count_nonzero(added) == 5 and added.sum() == pytest.approx(7 / 5)


@pytest.mark.parametrize(("name", "events"), [("Poisson", 6 / 5), ("Normal", 0)])
def test_an_outcome_in_units_of_its_own_has_none_added(peaked, name, events):
    model = jm.Model(ONE, {"a": getattr(jm.outcomes, name)(formula="s(u, k=6)")})
    assert added_curvature(model, peaked).sum() == pytest.approx(events)


@pytest.mark.slow
def test_splines_through_empty_stretches_seldom_overshoot(peaked, monkeypatch):
    """Divergences are too rare to compare, so this also counts trajectories that are nearly all
    rejected. About 18 are, and 60 with no curvature added. If both counts are Poisson, that
    comparison is a false alarm about 1 time in 1,000. Of divergences, 80,000 draws had none.
    """
    outcomes = {column: jm.outcomes.Poisson(formula="s(u)") for column in COLUMNS}
    model = jm.Model(ONE, outcomes, visit_covariates="s(x)")
    added = quiet_fit(model, peaked, draws=5000).sample_stats
    monkeypatch.setattr(nuts_directions, "_EVENTS", 0.0)
    jax.clear_caches()
    try:
        bare = quiet_fit(model, peaked, draws=5000).sample_stats
    finally:
        jax.clear_caches()
    assert not added.diverging.any()
    assert (added.acceptance_rate < 0.2).sum() < 2 / 3 * (bare.acceptance_rate < 0.2).sum()
