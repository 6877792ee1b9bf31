"""Forecasts, curves and simulations follow the clock, and say when a calendar runs out."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jmmpp as jm

from ..helpers import cohort_of, fit_at

pytestmark = pytest.mark.filterwarnings("error::jmmpp.DataWarning")
ONE, DEATH = jm.progressive(1), jm.progressive(1, death=True)
WAVE = "sin(2 * np.pi * t)"


def test_a_cycle_goes_on_far_past_the_fitted_range():
    cohort = cohort_of({"id": 1, "t": [0.1, 1]}, end=2.25)
    fit = fit_at(jm.Model(ONE, visit_covariates=WAVE), cohort, visit_rate=2, visit_coef=1)
    half = integrate.quad(lambda t: 2 * np.exp(np.sin(2 * np.pi * t)), 2.25, 2.5)[0]
    assert fit.forecast(0.25).expected_visits.item() == pytest.approx(half, rel=5e-3)
    assert fit.forecast(300).expected_visits.item() == pytest.approx(600 * special.i0(1), rel=5e-3)


def test_curves_follow_the_time_since_the_start_and_the_time_column():
    cohort = cohort_of({"id": [1, 2], "t": [50, 70], "died": 0}, end=80, died="died")
    model = jm.Model(DEATH, visits="ignored", transition_covariates="t + I(elapsed() > 2.5)")
    fit = fit_at(model, cohort, transition_rate=2e-5, transition_coef=[[0.1, np.log(3)]])

    def survival(age, time):
        hazard = [2e-4 * np.exp(0.1 * (age + x)) for x in (0, min(time, 2.5), time)]
        return np.exp(hazard[0] - hazard[1] + 3 * (hazard[1] - hazard[2]))

    wanted = (survival(50, 9) + survival(70, 9)) / 2
    assert fit.survival([9])["median"].iloc[0] == pytest.approx(wanted, rel=1e-3)
    years = integrate.quad(lambda time: survival(65, time), 0, 80, points=[2.5])[0]
    assert fit.stays(profile={"t": 65}).mean_stay.item() == pytest.approx(years, rel=1e-3)


def test_a_profile_can_start_on_a_date_and_outlive_any_number_of_weeks():
    rows = {"id": 1, "t": ["2021-03-01"], "died": 0}
    cohort = cohort_of(rows, end="2021-04-01", died="died", unit="days")
    model = jm.Model(DEATH, visits="ignored", transition_covariates="weekday()")
    weekend = np.log([[1, 1, 1, 1, 8, 8]])
    fit = fit_at(model, cohort, transition_rate=1e-4, transition_coef=weekend)
    from_friday = fit.survival([2], profile={"t": "2024-05-03"})["median"].iloc[0]
    assert from_friday == pytest.approx(np.exp(-9e-4), rel=1e-9)
    assert fit.stays().mean_stay.item() == pytest.approx(1 / 3e-4, rel=0.01)


@pytest.mark.slow
def test_an_outcomes_trend_goes_on_in_a_forecast():
    model = jm.Model(ONE, {"y": jm.outcomes.Normal(sd=1.0, formula="t")})
    fit = fit_at(
        model, cohort_of({"id": 1, "t": [0, 1], "y": 0}, end=4), visit_rate=1, y_coef=[[1, 2]]
    )
    found = fit.forecast(2).iloc[0]
    assert (found.level_y, found.expected_y) == pytest.approx((13, 22))


@pytest.mark.slow
@pytest.mark.parametrize("dated", [False, True])
def test_the_simulator_follows_a_season(dated):
    """Kolmogorov's test on some 5,000 visits, with false alarms of 1e-5."""
    model = jm.Model(ONE, visit_covariates="season()" if dated else "sin(2 * np.pi * time)")
    params = model.params(visit_rate=2, visit_coef=[1, 0] if dated else [1])
    start, end = (datetime.date(year, 1, 1) for year in (2021, 2023)) if dated else (0.0, 2.0)
    cohort = jm.simulate(
        jax.random.key(0), model, params, subjects=1000, start=start, end=end, unit="years"
    )
    time = cohort.to_frame().time
    time = (time - pd.Timestamp("2021")) / pd.Timedelta(365, "D") if dated else time
    grid = np.linspace(0, 2, 2001)
    law = integrate.cumulative_trapezoid(np.exp(np.sin(2 * np.pi * grid)), grid, initial=0)
    assert stats.kstest(time, lambda t: np.interp(t, grid, law / law[-1])).pvalue > 1e-5


def with_calendar(times, values, end=24):
    cohort = cohort_of(
        {"id": 1, "t": [0]}, end=end, changes=pd.DataFrame({"t": times, "x": values})
    )
    return fit_at(jm.Model(ONE, visit_covariates="x"), cohort, visit_rate=1, visit_coef=0.1)


def test_running_past_a_calendar_that_was_still_changing_draws_a_warning():
    months = np.arange(24)
    fit = with_calendar(months, months % 12)
    with pytest.warns(jm.DataWarning, match="ends at 23, while 'x' was still changing.*value, 11"):
        fit.forecast(12)
    with pytest.warns(jm.DataWarning, match="The windows run past that"):
        with_calendar(months, months % 12, end=36)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        (np.arange(37), np.arange(37) % 12),
        ([0, 10], [0, 1]),
        ([0, 2, 3], [0, 1, 0]),
        ([*range(24), 30], [*range(24), 23]),
    ],
    ids=["runs on", "one policy", "long settled", "closed by a repeat"],
)
def test_a_calendar_that_covers_the_forecast_or_has_settled_draws_none(times, values):
    assert with_calendar(times, values).forecast(12).expected_visits.item() >= 12


def test_records_to_be_scored_must_keep_the_fits_kind_of_clock():
    cohort = cohort_of({"id": 1, "t": [0, 1]}, end=2, unit="years")
    fit = fit_at(jm.Model(ONE, visit_covariates="t"), cohort, visit_rate=1, visit_coef=0)
    with pytest.raises(jm.InputError, match="read 't' as numbers"):
        fit.forecast(
            1, cohort=cohort_of({"id": 1, "t": ["2020-01-01"]}, end="2021-01-01", unit="years")
        )
