"""Posteriors against the estimates of other software, on real data."""

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks import deaths

from .test_maximize_real import FEV_BY_MSM, fev

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]
CUT = "1997-09-30"


def test_the_posterior_for_fev_sits_at_msms_maximum(shared):
    model, cohort = fev(shared)
    summary = jm.fit(model, cohort, progress=False).summary()
    away = (summary["median"] - FEV_BY_MSM) / summary.sd
    print(away.round(2).to_dict())
    assert away.abs().max() < 0.5

    fit = jm.fit(model.replace(transition_covariates="acute"), cohort, progress=False)
    print(fit.ratios())
    ratio = fit.ratios().loc[("1->2", "acute")]
    assert '`autoregressive="fev"`' in fit.warnings[0]  # Any about the chains would come first.
    assert ratio["median"] == pytest.approx(
        np.exp(fit.summary().loc["transition_coef[1->2, acute]", "median"])
    )


def cdnow(shared, living):
    """A fit to the first 39 weeks, and the error of its forecast of purchase days in
    the next 39.
    """
    frame = pd.read_csv(shared / "data/cdnow.csv")
    cohort = jm.read_cohort(
        frame[frame.date <= CUT], subject="customer", time="date", end=CUT, unit="weeks"
    )
    fit = jm.fit(
        jm.Model(jm.reversible(living, death=True), frailty=("visits", "death")),
        cohort,
        progress=False,
    )
    print(fit)
    later = (
        frame[frame.date > CUT].groupby("customer").date.nunique().reindex(cohort.ids, fill_value=0)
    )
    expected = fit.forecast(39, draws=300).expected_visits
    error = np.sqrt(((expected - later) ** 2).mean())
    print(f"RMSE {error:.4f}, total {expected.sum():.0f} against {later.sum()}")
    return fit, error


@pytest.fixture(scope="module")
def one_state(shared):
    return cdnow(shared, 1)


def test_one_state_with_both_frailties_covers_the_pareto_nbd_estimates(one_state):
    fit, error = one_state
    r = fit.posterior.visit_frailty_shape
    s = fit.posterior.death_frailty_shape
    draws = fit.posterior
    for ours, theirs in (
        (r, 0.5533),
        (r / draws.visit_rate, 10.578),
        (s, 0.6062),
        (s / draws.transition_rate, 11.667),
    ):
        print(np.quantile(ours, [0.025, 0.5, 0.975]), theirs)
        assert np.quantile(ours, 0.025) < theirs < np.quantile(ours, 0.975)
    assert fit.summary().r_hat.max() < 1.05 and error == pytest.approx(1.603, abs=0.02)


@pytest.fixture(scope="module")
def two_states(shared):
    return cdnow(shared, 2)


def test_two_states_with_both_frailties_converge_and_explain_the_first_39_weeks_far_better(
    two_states, one_state
):
    """Each log evidence has a Monte Carlo error of about 0.1."""
    evidence = [fit.log_evidence() for fit, _ in (one_state, two_states)]
    print(evidence)
    assert two_states[0].summary().r_hat.max() < 1.05 and evidence[1] > evidence[0] + 10


def test_a_level_for_hdl_converges_and_keeps_the_second_bump_of_the_rare_states_visit_rate(shared):
    """Importance sampling from two t laws gave the bump 0.106 and a log evidence of -17,881.6.

    The share's standard error was 0.007, and a fit's is about 0.02.
    """
    fit = jm.fit(*deaths.WITH_LEVEL.values(), deaths.blinded(shared / "data")[0], progress=False)
    share = float((np.log(fit.posterior.visit_rate.isel(state=1)) > 3.5).mean())
    print(fit, share)
    assert '`autoregressive="hdl"`' in fit.warnings[0]
    assert share == pytest.approx(0.106, abs=0.06)
    assert fit.log_evidence() == pytest.approx(-17_881.6, abs=0.3)


def groceries(shared, every=1, **options):
    frame = pd.read_csv(shared / "data/grocery.csv").query("date <= '2006-12-31'")
    frame = frame[frame.customer % every == 0]
    cohort = jm.read_cohort(frame, subject="customer", time="date", end="2006-12-31", unit="weeks")
    model = jm.Model(jm.reversible(2, death=True), frailty=("visits", "death"))
    return jm.fit(model, cohort, progress=False, **options)


@pytest.mark.parametrize("seed", [0, 1])
def test_two_states_find_the_lull_after_a_first_purchase_of_groceries(shared, seed):
    """Sweeps settle in a mode with two slow states, whose log evidence is only -15,792."""
    fit = groceries(shared, seed=seed)
    print(fit, fit.log_evidence())
    summary = fit.summary()
    assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400
    assert summary["median"]["transition_rate[1->2]"] > 1 and fit.log_evidence() > -15_780


@pytest.mark.parametrize("every", [6, 8])
def test_two_states_converge_on_so_few_customers_that_their_labels_blur(shared, every):
    summary = groceries(shared, every).summary()
    assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400
