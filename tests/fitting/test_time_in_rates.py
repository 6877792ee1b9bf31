"""Default fits in which time enters the rates, on made-up records and on real ones."""

import re

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks import alarms

from ..helpers import assert_recovers, cohort_of, observed_shares, quiet_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::jmmpp.DataWarning"),
    pytest.mark.filterwarnings("error::jmmpp.ModelWarning"),
]
ONE, GOMPERTZ = jm.progressive(1), {"transition_coef": 0.09}
SHORT = {"draws": 300, "warmup": 200, "chains": 2}
YEARS = [0.25, 0.5, 1, 2, 4]
DEAD, IN_REMISSION = [0.061, 0.116, 0.269, 0.436, 0.518], [0.630, 0.443, 0.275, 0.189, 0.169]
"""Aalen-Johansen's estimates for the myeloid records, from R's `survival`."""


def test_myeloids_own_curves_are_those_of_r(shared):
    model, cohort = alarms.myeloid(shared / "data")
    found = observed_shares(model, cohort, YEARS)
    np.testing.assert_allclose(found[:, [-1, 1]].T, [DEAD, IN_REMISSION], atol=5e-4)


@pytest.mark.slow
def test_constant_rates_on_myeloid_warn_and_the_remedy_works(shared, tmp_path):
    model, cohort = alarms.myeloid(shared / "data")
    with pytest.warns(jm.ModelWarning) as caught:
        fit = quiet_fit(model, cohort)
    assert re.search("fitted curves miss the records.*'death'", str(caught[0].message))
    fit.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "Likely cause: rates that change over time" in page and "The largest gap" in page
    assert "no sign of misfit" not in page and "look uniform" not in page
    formula = re.search('transition_covariates="(.*?)"', str(caught[0].message))[1]
    assert formula == "s(elapsed())"
    mended = quiet_fit(model.replace(transition_covariates=formula), cohort)
    table = mended.prevalence(YEARS, observed=True)
    assert not mended.warnings and mended.summary().r_hat.max() < 1.01
    assert (table["median"] - table.observed).abs().max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["merge", "keep"])
def test_a_season_forecasts_ten_years_of_storms_with_no_calendar(shared, ties):
    options = {"time": "time", "start": "1995-01-01", "end": "2025-01-01", "unit": "years"}
    cohort = jm.read_cohort(shared / "data/storms.csv", **options, ties=ties).until("2015-01-01")
    fit = quiet_fit(jm.Model(ONE, visit_covariates="season(2)"), cohort)
    found = fit.forecast(10).iloc[0]
    assert found.expected_visits == pytest.approx(cohort.n_visits / 2, rel=0.015)
    assert found.visits_lower < 174 <= found.visits_upper
    assert fit.summary().iact.max() < 3


@pytest.mark.slow
def test_a_season_in_the_time_column_is_recovered():
    random = np.random.default_rng(2)
    subject, time = random.integers(300, size=9000), random.uniform(0, 6, 9000)
    kept = random.random(9000) < np.exp(np.sin(2 * np.pi * time) - 1)
    cohort = cohort_of({"id": subject[kept], "t": time[kept]}, end=6)
    fit = quiet_fit(jm.Model(ONE, visit_covariates="sin(2 * np.pi * t)"), cohort, **SHORT)
    assert_recovers(fit, {"visit_coef": 1, "visit_rate": 5 / np.e})


@pytest.mark.slow
def test_a_sale_of_one_day_is_recovered_from_plain_dates():
    random, days = np.random.default_rng(3), pd.date_range("2021-01-01", "2022-12-31")
    sale = 1 * (days.day == 15)
    subject, day = np.nonzero(random.random((400, len(days))) < 0.01 * 3.0**sale)
    options = {"unit": "days", "changes": pd.DataFrame({"t": days, "sale": sale})}
    cohort = cohort_of({"id": subject, "t": days[day]}, end="2023-01-01", **options)
    fit = quiet_fit(jm.Model(ONE, visit_covariates="sale"), cohort, **SHORT)
    assert_recovers(fit, {"visit_coef": np.log(3)})


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["age", "days"])
def test_mortality_is_recovered_with_age_as_the_clock_and_with_times_in_days(clock):
    random = np.random.default_rng(5)
    age = random.uniform(50, 70, 1500)
    life = np.log1p(random.exponential(size=1500) * 9 * np.exp(-0.09 * (age - 60))) / 0.09
    out, people = np.minimum(life, 25), pd.DataFrame({"id": range(1500), "died": life < 25})
    rows = pd.DataFrame({"id": np.tile(people.id, 2), "age": np.append(age, age + out / 2)})
    options = {"time": "age", "subjects": people.assign(out=age + out)}
    if clock == "days":
        rows["t"] = 365.25 * np.append(0 * out, out / 2)
        options = {"time": "t", "subjects": people.assign(out=365.25 * out), "ageing": "age"}
    unit, per_year = ("days", 365.25) if clock == "days" else ("years", 1)
    cohort = jm.read_cohort(rows, subject="id", end="out", died="died", unit=unit, **options)
    model = jm.Model(jm.progressive(1, True), visits="ignored", transition_covariates="age")
    fit = quiet_fit(model, cohort, **SHORT)
    assert_recovers(fit, GOMPERTZ)
    left = fit.time_in_states(profile={"age": 65})["median"].iloc[0] / per_year
    assert left == pytest.approx(17.7, abs=0.9)
