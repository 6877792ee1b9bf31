"""Default fits of inputs on which light-tailed priors and equal subjects mislead."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks import deaths, defaults

from ..helpers import assert_recovers, case, quiet_fit, verdict_on

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]


def assert_near(fit, name, value):
    row = fit.summary().loc[name]
    assert abs(row["median"] - value) < 3 * row["sd"] and not fit.warnings


def test_a_brief_busy_state_keeps_its_rates_and_a_light_prior_on_them_is_named():
    model, sprees = jm.Model(jm.reversible(2)), case("sprees", start=0, end=180)
    fit = quiet_fit(model, sprees)
    assert_near(fit, "visit_rate[2]", 237)
    assert_near(fit, "transition_rate[2->1]", 51.5)
    light = jm.priors.Gamma(1, fit.priors["visit_rate"].rate)
    with pytest.warns(jm.ModelWarning, match=r"prior for .*visit_rate\[2\]"):
        fit = quiet_fit(model.replace(priors={"visit_rate": light}), sprees)
    assert not fit.prior_posterior().informed["visit_rate[2]"]


def test_a_narrow_state_keeps_its_sd():
    fit = quiet_fit(jm.Model(jm.reversible(2), {"y": jm.outcomes.Normal()}), case("narrow", end=5))
    assert_near(fit, fit.summary()["median"].filter(like="y_sd").idxmin(), 0.514)


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (jm.outcomes.Normal(), {"y_mean": [1, 1e4], "y_sd": [1, 1]}),
        (jm.outcomes.Poisson(), {"y_mean": [0.5, 5e3]}),
        (jm.outcomes.Gamma(), {"y_mean": [1, 1e4], "y_shape": [2, 2e4]}),
        (jm.outcomes.NegativeBinomial(), {"y_mean": [1, 1e4], "y_shape": [0.5, 5e3]}),
        (jm.outcomes.StudentT(df=5), {"y_mean": [0, 1e5], "y_scale": [1, 1e4]}),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_rare_state_10000_times_the_other_is_found_in_every_family(family, truth):
    model = jm.Model(jm.reversible(2), {"y": family})
    truth = truth | {"transition_rate": [0.01, 4], "visit_rate": [3, 8]}
    params = model.params(initial=[1, 0], **truth)
    cohort = jm.simulate(jax.random.key(0), model, params, subjects=100, end=10.0)
    assert (cohort.to_frame().true_state == "2").mean() < 0.01
    fit = quiet_fit(model, cohort, sampler="gibbs")
    if fit.posterior.y_mean.median(("chain", "draw")).diff("state") < 0:
        truth = {name: values[::-1] for name, values in truth.items()}
    assert_recovers(fit, truth)
    assert fit.summary().loc[["y_mean[1]", "y_mean[2]"], "sd"].max() < 0.2 * max(truth["y_mean"])


@pytest.mark.parametrize("rates", [(0.32, 24.9), (0.26, 3.98, 59.3), (0.20, 1.39, 13.2, 106)])
def test_earthquakes_rates_cover_the_likelihoods_maxima(shared, rates):
    cohort = jm.read_cohort(shared / "data/phuket.csv", time="days", start=0, end=1827)
    fit = quiet_fit(jm.Model(jm.reversible(len(rates))), cohort)
    found = fit.summary().filter(like="visit_rate", axis=0)
    assert ((found.lower < rates) & (rates < found.upper)).all()
    # Fewer than four states leave a drift in the rate over the five years.
    assert ["s(elapsed())" in text for text in fit.warnings] == [True] * (len(rates) < 4)


def test_the_papers_model_warns_of_unequal_subjects_and_a_frailty_finds_the_deaths(shared):
    cohort, died = deaths.blinded(shared / "data")
    with pytest.warns(jm.ModelWarning, match='frailty="visits"'):
        quiet_fit(deaths.PAPERS, cohort)
    chance = (
        quiet_fit(deaths.PAPERS.replace(frailty="visits"), cohort, draws=1000).subjects().p_death
    )
    assert abs(chance.sum() - died.sum()) < 25
    assert deaths.brier(chance, died) < 0.8 * deaths.brier(died.mean(), died)


def test_survival_after_surgery_is_the_cohorts(shared):
    frame = pd.read_csv(shared / "data/readmission.csv")
    subjects = frame.groupby("id").last().rename(columns={"days": "end"}).reset_index()
    cohort = jm.read_cohort(
        frame.loc[frame.event == 1, ["id", "days"]],
        subject="id",
        time="days",
        subjects=subjects,
        start=0,
        end="end",
        died="death",
    )
    fit = quiet_fit(jm.Model(jm.progressive(1, death=True), transition_covariates="dukes"), cohort)
    one_year = [fit.survival(365.25, profile=p)["median"].iloc[0] for p in (None, "means")]
    assert one_year == pytest.approx([0.870, 0.948], abs=0.005)
    line = jm.plots.survival(fit).lines[-1]
    steps = np.searchsorted(line.get_xdata(), 365.25 * np.array([1, 3, 5]), side="right") - 1
    assert line.get_ydata()[steps] == pytest.approx([0.871, 0.743, 0.672], abs=6e-4)


def test_scheduled_visits_are_named_as_the_cause(shared):
    frame = pd.read_csv(shared / "data/pbcseq.csv")
    subjects = frame.groupby("id").first().assign(died=lambda x: x.status == 2).reset_index()
    cohort = jm.read_cohort(
        frame[["id", "day", "bili"]],
        subject="id",
        time="day",
        subjects=subjects[["id", "futime", "died"]],
        end="futime",
        died="died",
    )
    fit = quiet_fit(
        jm.Model(jm.progressive(2, death=True), {"bili": jm.outcomes.LogNormal()}), cohort
    )
    found = verdict_on(fit)
    assert 'visits="ignored"' in found.reasons[0] and "unequal" not in found.headline


def test_default_intervals_cover_states_that_differ_up_to_10000_fold():
    """Of 320 intervals, over 32 miss with a chance of 1e-4, were they independent."""
    hits = defaults.coverage(seeds=4).drop(columns="warned")
    assert (~hits).to_numpy().sum() <= 32


def test_true_models_seldom_warn():
    """At 1% each, three of twenty has a chance of 1e-3."""
    assert sum(map(bool, defaults.alarms(20))) <= 2
