"""Checks pass under the true model, at 1e-6 false alarms each, and fail under a wrong one."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp.analysis.predictive_prior import draw_prior
from jmmpp.inference.default_priors import centres_of, resolve_priors
from jmmpp.plots import report_verdict

from .. import oracles
from ..helpers import all_residuals, case, cohort_of, fit_at, quiet_fit

MODEL = jm.Model(
    jm.progressive(2, death=True), {"y": jm.outcomes.Poisson(), "c": jm.outcomes.Categorical()}
)
VALUES = {
    "initial": [0.6, 0.4],
    "transition_rate": [0.6, 0.2, 0.5],
    "visit_rate": [1, 6],
    "y_mean": [1, 5],
    "c_prob": [[0.7, 0.2, 0.1], [0.2, 0.3, 0.5]],
}
WRONG = VALUES | {"visit_rate": [3, 3], "y_mean": [3, 3]}


def simulated(model=MODEL, values=VALUES, **design):
    return jm.simulate(
        jax.random.key(0), model, model.params(**values), **{"subjects": 3000, "end": 2.0} | design
    )


def assert_uniform(residuals):
    for table in residuals.values():
        assert stats.kstest(table.uniform, "uniform").pvalue > 1e-6


@pytest.mark.heavy
@pytest.mark.parametrize("design", [{}, {"start": 0.0, "record_deaths": True}])
def test_residuals_are_uniform_under_censoring_and_death_and_not_under_a_wrong_model(design):
    cohort = simulated(**design)
    right, wrong = (all_residuals(fit_at(MODEL, cohort, **values)) for values in (VALUES, WRONG))
    assert_uniform(right)
    assert right[None].censored.sum() == (cohort.truth.alive.sum() if design else 3000)
    assert all(
        stats.kstest(wrong[name].uniform, "uniform").statistic > 0.05 for name in (None, "y")
    )
    assert report_verdict.on_fit(right, None).good and not report_verdict.on_fit(wrong, None).good


@pytest.mark.slow
def test_the_predictive_check_passes_the_truth_and_fails_a_wrong_model():
    cohort = simulated(subjects=500)
    right, wrong = (
        fit_at(MODEL, cohort, **values).posterior_predictive() for values in (VALUES, WRONG)
    )
    assert right.observed["visits per subject: mean"] == cohort.n_visits / 500
    assert ((right.observed - right["median"]).abs() < 1.3 * (right.upper - right.lower)).all()
    assert wrong.p_value[["y: sd", "visits per subject: sd"]].max() <= 0.01
    assert not report_verdict.on_fit({}, wrong).good
    firm = MODEL.replace(
        priors={name: jm.priors.Fixed(x) for name, x in VALUES.items()}
        | {"y_mean": jm.priors.Gamma(400, 4)}
    )
    assert jm.prior_predictive(firm, cohort, replicates=20).lower["y: mean"] > 80


def test_default_priors_with_covariates_are_at_their_means():
    model = jm.Model(
        jm.progressive(1), {"y": jm.outcomes.Normal(formula="age", sd=1)}, visit_covariates="age"
    )
    batch = jm.pack(
        model,
        cohort_of(
            {"id": [1, 1, 2, 2], "t": [0, 2, 0, 2], "age": [60, 60, 80, 80], "y": [4, 5, 6, 5]},
            end=2,
        ),
    )
    draws = draw_prior(
        model,
        resolve_priors(model, batch),
        centres_of(model, batch),
        20_000,
        np.random.default_rng(0),
    )
    assert (
        stats.kstest(
            draws["visit_rate"][:, 0] * np.exp(70 * draws["visit_coef"][:, 0]),
            lambda r: 1 - stats.lomax(1, scale=0.5).sf(r) * stats.expon(scale=5).sf(r),
        ).pvalue
        > 1e-6
    )
    oracles.assert_means(draws["y_coef"][:, 0] @ [1, 70], 5)


@pytest.mark.slow
def test_checks_hold_with_frailties_and_changing_covariates():
    model = MODEL.replace(
        frailty=("visits", "death"), transition_covariates="x", visit_covariates="x"
    )
    values = VALUES | {
        "visit_frailty_shape": 1.5,
        "death_frailty_shape": 1,
        "transition_coef": [[0.5], [1], [-1]],
        "visit_coef": [0.7],
    }
    changes = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(1500) + 1, 3),
            "time": [0, 0.5, 1.2] * 1500,
            "x": np.random.default_rng(0).integers(2, size=4500),
        }
    )
    cohort = simulated(model, values, subjects=1500, changes=changes)
    fit = fit_at(model, cohort, **values)
    assert_uniform(all_residuals(fit))
    found = fit.subjects(draws=1)
    oracles.assert_means(
        np.column_stack(
            [found.p_alive - cohort.truth.alive, found.visits_frailty - cohort.truth.visits_frailty]
        ),
        0,
    )
    table = fit.posterior_predictive()
    assert ((table.observed - table["median"]).abs() < 1.3 * (table.upper - table.lower)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
@pytest.mark.parametrize("pattern", ["first missing", "late only", "three rows"])
def test_replicates_keep_the_records_missing_values_and_rows(pattern):
    model = jm.Model(jm.progressive(2), {"y": jm.outcomes.Poisson()})
    values = {"initial": [1, 0], "transition_rate": 0.3, "visit_rate": 1, "y_mean": [1, 6]}
    if pattern == "first missing":
        cohort = case("first-missing", end=4)
    else:
        frame = simulated(model, values, subjects=800, end=4.0).to_frame()
        if pattern == "three rows":
            frame = frame.loc[frame.index.repeat(np.where(frame.time > 0, 3, 1))]
            frame["y"] = np.random.default_rng(0).poisson(np.where(frame.true_state == "1", 1, 6))
        else:
            frame["y"] = frame.y.where(frame.time > 2.5)
        cohort = jm.read_cohort(frame, subject="subject", time="time", end="end")
    fit = quiet_fit(model, cohort, sampler="gibbs")
    table = fit.posterior_predictive().filter(like="y:", axis=0)
    assert len(table) == 4 and (table.p_value > 0.05).all()


@pytest.mark.slow
def test_the_prior_predictive_is_bounded_under_the_heavy_defaults():
    table = jm.prior_predictive(MODEL.replace(frailty="visits"), simulated(subjects=200))
    row = table.loc["visits per subject: mean"]
    assert row.lower < row.observed < row.upper < 1000
