"""A fit that sets out from an earlier one, or from its own maximum, has the same posterior."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jmmpp as jm

from ..helpers import any_fit, cohort_of, errors_from, quiet_fit
from .test_fit import assert_same_posterior
from .test_maximize import maximum_of

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]
MODEL = jm.Model(jm.progressive(2, death=True), {"y": jm.outcomes.Poisson(by="z")})
VALUES = {"initial": [0.6, 0.4], "transition_rate": [0.4, 0.15, 0.4], "visit_rate": [2, 5]}
KEPT, SEARCHED = "search for modes was kept", "so they were searched"


def simulated(means=((1, 2, 3), (6, 7, 8)), subjects=150):
    params = MODEL.params(**VALUES, y_mean=means)
    frame = jm.simulate(jax.random.key(0), MODEL, params, subjects=subjects, end=4.0).to_frame()
    return frame.rename(columns={"subject": "id", "time": "t"}).drop(columns="end")


@pytest.fixture(scope="module")
def rows():
    return simulated()


@pytest.fixture(scope="module")
def afresh(rows):
    return quiet_fit(MODEL, cohort_of(rows, end=4))


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
@pytest.mark.parametrize("make", [maximum_of, quiet_fit])
def test_a_start_from_earlier_records_saves_the_search(rows, afresh, make, sampler):
    earlier = make(MODEL, cohort_of(rows.query("t < 3.5"), end=3.5))
    fit = quiet_fit(MODEL, cohort_of(rows, end=4), start=earlier, sampler=sampler)
    assert KEPT in str(fit.plan)
    assert_same_posterior(fit.summary(), afresh.summary())


def test_a_start_that_the_records_contradict_costs_only_time(rows, afresh):
    """One has its states mirrored and lacks a level. Another sampler may have missed any mode."""
    mirrored = simulated(((9, 9, 9), (1, 1, 1)))
    mirrored = cohort_of(mirrored[mirrored.z != mirrored.z.iloc[0]], end=4)
    cohort = cohort_of(rows, end=4)
    for start in (maximum_of(MODEL, mirrored), any_fit(MODEL, cohort)):
        fit = quiet_fit(MODEL, cohort, start=start)
        assert SEARCHED in str(fit.plan)
        assert_same_posterior(fit.summary(), afresh.summary())


def test_a_start_on_the_boundary_is_left():
    """With no death in an exposure of 200, a Gamma(2, 10) prior gives a Gamma(2, 210)."""
    people = pd.DataFrame({"id": range(100), "died": False})
    cohort = cohort_of({"id": people.id, "t": 0}, end=2, died="died", subjects=people)
    priors = {"transition_rate": jm.priors.Gamma(2, 10)}
    model = jm.Model(jm.progressive(1, death=True), visits="ignored", priors=priors)
    fit = quiet_fit(model, cohort, start=maximum_of(model, cohort))
    assert errors_from(fit.posterior.transition_rate[..., 0], 2 / 210) < 4.5


def test_a_start_must_be_of_the_same_model(rows, afresh):
    cohort = cohort_of(rows, end=4)
    with pytest.raises(jm.InputError, match="of the same model"):
        jm.fit(MODEL.replace(visits="shared"), cohort, start=afresh)
    with pytest.raises(jm.InputError, match="a Fit or a Maximum, not a Params"):
        jm.fit(MODEL, cohort, start=afresh.params())


def test_groups_need_no_sweep_and_have_the_posterior_that_a_grid_gives(compilations):
    """Poisson counts in 30 groups. Each group's effect is integrated out by Gauss-Hermite."""
    random = np.random.default_rng(0)
    counts = random.poisson(np.exp(random.normal(0, 0.3, 30))[np.arange(300) % 30])
    subject = np.repeat(np.arange(300), counts)
    people = pd.DataFrame({"id": range(300), "g": np.arange(300) % 30})
    rows = {"id": subject, "t": random.random(len(subject))}
    priors = {"visit_rate": jm.priors.Gamma(1, 1), "visit_group_sd": jm.priors.Gamma(1, 1)}
    model = jm.Model(jm.progressive(1), visit_covariates="(1|g)", priors=priors)
    fit = quiet_fit(model, cohort_of(rows, start=0, end=1, subjects=people), draws=5000)
    assert fit.plan.kernels == ("metropolis",) and "jit(sweeps)" not in compilations

    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    log_rate, sd = np.meshgrid(np.linspace(-0.6, 0.6, 81), np.arange(0.005, 1, 0.01))
    mean = 10 * np.exp(log_rate[..., None] + sd[..., None] * nodes)
    each = (stats.poisson.pmf(n, mean) @ weights for n in np.bincount(people.g, counts))
    mass = special.softmax(sum(map(np.log, each)) + log_rate - np.exp(log_rate) - sd)
    drawn = fit.posterior.visit_group_sd[..., 0].to_numpy()
    assert errors_from(np.log(fit.posterior.visit_rate[..., 0]), (mass * log_rate).sum()) < 4.5
    for edge in (0.1, 0.2, 0.3, 0.45):
        assert errors_from(drawn < edge, mass[sd < edge].sum()) < 4.5


def test_folds_show_their_progress(capsys):
    random = np.random.default_rng(0)
    x = random.normal(size=200)
    life = random.exponential(2 * np.exp(-x))
    people = pd.DataFrame({"id": range(200), "x": x, "end": life.clip(max=3), "died": life < 3})
    cohort = cohort_of({"id": people.id, "t": 0}, end="end", died="died", subjects=people)
    model = jm.Model(jm.progressive(1, death=True), visits="ignored", transition_covariates="x")
    table = jm.cross_validate(model, cohort, 0.5, 1, folds=3)
    shown = capsys.readouterr().err
    assert "Fold 1 of 3: Finding" in shown and "Fold 3 of 3: Sampling" in shown
    assert "Scoring the folds at 0.5" in shown
    true = 1 - np.exp(-np.exp(x[life > 0.5]) / 2)
    assert np.abs(table.by_subject.risk.to_numpy() - true).mean() < 0.06
