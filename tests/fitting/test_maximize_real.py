"""Maxima of real records beside those of msm, HiddenMarkov, lifetimes and lme4."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jmmpp as jm

from .test_maximize import maximum_of, problems_of

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]
FEV_BY_MSM = [5.654e-4, 7.428e-5, 8.878e-4, 97.358, 49.424, 17.198, 16.819]


def fev(shared):
    cohort = jm.read_cohort(
        shared / "data/fev.csv", subject="patient", time="days", end="last_visit", died="died"
    )
    model = jm.Model(
        jm.progressive(2, death=True),
        {"fev": jm.outcomes.Normal()},
        visits="ignored",
        priors={"initial": jm.priors.Fixed([1, 0])},
    )
    return model, cohort


def test_fev_has_msms_maximum(shared):
    found = maximum_of(*fev(shared))
    assert found.log_likelihood == pytest.approx(-25907.90628, abs=1e-5)
    np.testing.assert_allclose(found.summary().estimate, FEV_BY_MSM, rtol=2e-4)


def test_coal_has_baum_welchs_maximum_on_the_boundary(shared):
    cohort = jm.read_cohort(shared / "data/coal.csv", time="year", end="last_visit", ties="keep")
    found = maximum_of(jm.Model(jm.reversible(2)), cohort)
    assert found.log_likelihood == pytest.approx(-56.7795416708, abs=1e-6)
    summary = found.summary()
    np.testing.assert_allclose(summary.estimate, [0, 1, 0, 0.02544, 0.931061, 3.135099], rtol=1e-4)
    assert summary.se.isna().tolist() == [True] * 3 + [False] * 3
    assert summary.robust_se.isna().all() and "'transition_rate[1->2] = 0'" in problems_of(found)


def test_psor_has_msms_hazard_ratios_and_intervals(shared):
    rows = pd.read_csv(shared / "data/psor.csv").dropna()
    cohort = jm.read_cohort(rows, subject="id", time="time", end="last_visit", state="state")
    moves = ("1->2", "2->3", "3->4")
    model = jm.Model(
        jm.States(list("1234"), moves),
        visits="ignored",
        transition_covariates="hieffusn + ollwsdrt",
        tied={"transition_coef": {"hieffusn": [moves], "ollwsdrt": [moves[:2]]}},
    )
    found = maximum_of(model, cohort)
    assert "Nobody starts in  4" in repr(found) and "boundary" not in problems_of(found)
    start = found.transition_probabilities(2, profile={"hieffusn": 0, "ollwsdrt": 0}).loc[2, "1"]
    rates = np.append(found.params.transition_rate, 0)
    exact = linalg.expm(2 * (np.diag(rates[:3], 1) - np.diag(rates)))[0]
    np.testing.assert_allclose(start["median"], exact, rtol=1e-9)
    ratios = found.ratios().drop(columns="kind").iloc[[0, 1, 5]]
    wanted = [[1.646, 1.148, 2.359], [0.565, 0.385, 0.829], [1.641, 0.815, 3.302]]
    np.testing.assert_allclose(ratios, wanted, atol=5e-4)


def test_pareto_nbd_on_cdnow_is_that_of_lifetimes(shared):
    rows = pd.read_csv(shared / "data/cdnow.csv").query("date <= '1997-09-30'")
    cohort = jm.read_cohort(rows, subject="customer", time="date", end="1997-09-30", unit="weeks")
    found = maximum_of(jm.Model(jm.progressive(1, True), frailty=("visits", "death")), cohort)
    leaving, buying, r, s = found.summary().estimate
    ours = [r, r / buying, s, s / leaving]
    np.testing.assert_allclose(ours, [0.5533, 10.578, 0.6062, 11.667], rtol=3e-4)
    assert found.forecast(39, draws=1).expected_visits.sum() == pytest.approx(1666, abs=0.5)


def cgd(shared):
    window = {"event": "infection", "start": 0, "end": "last_visit"}
    return jm.read_cohort(shared / "data/cgd.csv", subject="id", time="day", **window)


def test_centres_on_cgd_are_those_of_lme4(shared):
    model = jm.Model(jm.progressive(1), visit_covariates="treat + (1|centre)")
    summary = maximum_of(model, cgd(shared)).summary()
    rate, effect, sd = summary.estimate
    ours = [np.log(rate), effect, summary.se.iloc[1], sd]
    np.testing.assert_allclose(ours, [-5.930, -1.087, 0.262, 0.400], atol=1e-3)


def test_an_sd_that_could_as_well_be_0_has_no_interval_though_another_makes_up_for_it(shared):
    """With a frailty too, leaving the centres out costs far less than Wald's interval implies."""
    model = jm.Model(jm.progressive(1), visit_covariates="treat + (1|centre)", frailty="visits")
    both = maximum_of(model, cgd(shared))
    alone = maximum_of(model.replace(visit_covariates="treat"), cgd(shared))
    assert 0 < both.log_likelihood - alone.log_likelihood < 0.5
    assert both.summary().se.isna().tolist() == [False, False, True, False]
    assert "too little of 'visit_group_sd[centre]'" in problems_of(both)


def test_dipper_has_the_published_maximum_of_cormack_jolly_and_seber(shared):
    """Lebreton et al. (1992), with constant survival and recapture."""
    options = {"subject": "bird", "time": "year", "end": 1987, "attended": "seen"}
    cohort = jm.read_cohort(shared / "data/dipper.csv", **options)
    found = maximum_of(jm.Model(jm.progressive(1, death=True)), cohort)
    assert -2 * found.log_likelihood == pytest.approx(666.83766, abs=1e-4)
    dying, seen = found.summary().estimate
    np.testing.assert_allclose([np.exp(-dying), seen], [0.560243, 0.902584], atol=1e-5)


def hidden_aids(shared, **options):
    """Each of the dead has the window of a random survivor who was followed for longer."""
    rows, random = pd.read_csv(shared / "data/aids.csv"), np.random.default_rng(0)
    people = rows.groupby("id")[["end", "died"]].first()
    ends = np.sort(people.end[people.died == 0])
    longer = ends[
        random.integers(np.searchsorted(ends, people.end).clip(0, len(ends) - 1), len(ends))
    ]
    people["end"] = people.end.where(people.died == 0, np.maximum(longer, people.end))
    rows = rows[["id", "month", "cd4"]].join(people.end, "id")
    return jm.read_cohort(rows, subject="id", time="month", end="end", **options)


def test_missed_visits_tell_of_the_hidden_deaths_of_aids(shared):
    """The trial's figures are for other random windows, which move them by about 0.01."""
    cohort = hidden_aids(shared, timetable=[0, 2, 6, 12, 18])
    found = maximum_of(jm.Model(jm.progressive(1, death=True)), cohort)
    np.testing.assert_allclose(
        found.survival([12, 18]).loc["initial", "median"], [0.55, 0.41], atol=0.03
    )
    assert found.params.attendance[0] == pytest.approx(0.89, abs=0.02)
