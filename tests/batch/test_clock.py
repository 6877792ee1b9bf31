"""Rates that follow the clock, against likelihoods that are integrated by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jmmpp as jm

from ..helpers import cohort_of, copies

pytestmark = pytest.mark.filterwarnings("error::jmmpp.DataWarning")
ONE = jm.progressive(1)

TOLERANCE = 1 / 3
"""The most that a term may change within a band, in its own sds."""


def log_likelihood(model, cohort, **values):
    return float(jm.log_likelihood(model, model.params(**values), jm.pack(model, cohort)).sum())


def by_hand(cohort, formula, coef, rate=1.0):
    """A Poisson process's, from the batch's own rows, which spares a compilation."""
    batch = jm.pack(jm.Model(ONE, visit_covariates=formula), cohort)
    design, rows, subjects = batch.groups.visit, batch.rows, batch.subjects
    terms = design.matrix.T * design.scale + design.centre
    rates = rate * np.exp(terms @ np.atleast_1d(coef))
    due = rates[rows.group] @ rows.gap + (rates[subjects.tail_group] * subjects.tail_gap).sum()
    return np.log(rates[rows.group[batch.record_row[rows.counted[batch.record_row]]]]), due


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("t", lambda t: t),
        ("sin(2 * np.pi * t)", lambda t: np.sin(2 * np.pi * t)),
        ("sin(64 * np.pi * t)", lambda t: np.sin(64 * np.pi * t)),
        ("log(elapsed() + 0.01)", lambda t: np.log(t - 0.29)),
        ("I(elapsed() ** 2)", lambda t: (t - 0.3) ** 2),
        ("sin(9 * (t - phase))", lambda t: np.sin(9 * (t - 0.4))),
    ],
)
def test_bands_keep_a_smooth_term_within_their_stated_error(formula, term):
    """At an effect of 1 per sd, the integral is within twice TOLERANCE^2 / 24, or 0.9%."""
    times = np.array([0.3, 0.31, 1.7, 4.123])
    cohort = cohort_of({"id": 1, "t": times, "phase": 0.4}, end=6)
    grid = np.linspace(0.3, 6, 400_001)
    coef = 1 / term(grid).std()
    at_visits, due = by_hand(cohort, formula, coef)
    assert due == pytest.approx(
        integrate.simpson(np.exp(coef * term(grid)), x=grid), rel=TOLERANCE**2 / 12
    )
    np.testing.assert_allclose(at_visits, coef * term(times[1:]), atol=TOLERANCE / 1.8)


@pytest.mark.parametrize(
    ("formula", "inside", "visits"),
    [
        ("I(t > 2.3)", 3.7, [0, 1]),
        ("I(elapsed() > 1.1)", 4.6, [1, 1]),
        ("I((t > 4.11) & (t < 4.13))", 0.02, [0, 1]),
        ("I(t % 0.7 < 0.1)", 0.8, [0, 0]),
    ],
)
def test_a_step_is_placed_exactly_and_costs_no_other_band(formula, inside, visits):
    cohort = cohort_of({"id": 1, "t": [0.3, 2.3, 4.123]}, end=6)
    at_visits, due = by_hand(cohort, formula, 1.0)
    np.testing.assert_allclose(at_visits, visits, atol=1e-12)
    assert due == pytest.approx(5.7 + inside * (np.e - 1), rel=1e-9)
    assert jm.pack(jm.Model(ONE, visit_covariates=formula), cohort).groups.size == 2


def test_a_step_that_differs_between_subjects_says_how_rough_it_is():
    cohort = cohort_of({"id": [1, 2], "t": 0, "surgery": [1.234, 3]}, end=6)
    with pytest.warns(jm.DataWarning, match=r"I\(t > surgery\) steps.*within 0.0625.*`changes=`"):
        jm.pack(jm.Model(ONE, visit_covariates="I(t > surgery)"), cohort)


def test_a_time_column_that_is_read_as_labels_keeps_its_rows():
    cohort = cohort_of(copies(2, t=[0, 1, 2]), end=3)
    assert by_hand(cohort, "C(t)", np.log([2, 5]))[1] == pytest.approx(2 * (1 + 2 + 5))


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("hours", [0, 13])
def test_weekday_gives_each_visit_its_own_day(zone, hours):
    days = pd.to_datetime(["2021-03-01", "2021-03-02", "2021-03-29", "2021-04-04", "2021-04-05"])
    rows = {"id": 1, "t": days + pd.Timedelta(hours=hours)}
    cohort = cohort_of(rows, start="2021-03-01", end="2021-04-05 23:00", unit="days", timezone=zone)
    at_visits, due = by_hand(cohort, "weekday()", np.log(np.arange(2, 8)))
    np.testing.assert_allclose(np.exp(at_visits), [1, 2, 1, 7, 1])
    assert due == pytest.approx(5 * 28 + 23 / 24 - (7 / 24 if zone else 0))


def test_a_season_and_a_date_are_read_off_the_calendar():
    rows = {"id": 1, "t": ["2019-01-01", "2019-04-02", "2020-01-01", "2020-10-01"]}
    cohort = cohort_of(rows, end="2021-01-01", unit="years")
    at_visits, due = by_hand(cohort, "season(2)", [1, 0, 0, 0.5])
    np.testing.assert_allclose(at_visits, [0.5, 0.5, -1.5], atol=0.06)
    whole = integrate.quad(lambda x: np.exp(np.sin(x) + np.cos(2 * x) / 2), 0, 2 * np.pi)[0]
    assert due == pytest.approx(whole / (2 * np.pi) * 731 / 365.25, rel=1e-4)
    at_visits, due = by_hand(cohort, "I(t >= 2020)", 1.0)
    assert at_visits.round(9).tolist() == [0, 1, 1]
    assert due == pytest.approx((365 + 366 * np.e) / 365.25)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("season()", "needs dates"),
        ("season(0)", "from 1 to 10"),
        ("season(t)", "from 1 to 10"),
        ("elapsed(2)", "takes no argument"),
        ("sin(1e6 * t)", "Check their unit"),
    ],
)
def test_a_term_in_time_that_cannot_be_meant_is_named(formula, message):
    with pytest.raises(jm.InputError, match=message):
        jm.pack(jm.Model(ONE, visit_covariates=formula), cohort_of({"id": 1, "t": [0]}, end=6))


def test_columns_named_like_the_functions_are_still_columns():
    cohort = cohort_of({"id": 1, "t": [0, 1, 2], "season": [0, 1, 1], "elapsed": [1, 1, 0]}, end=3)
    assert by_hand(cohort, "season + elapsed", np.log([2, 3]))[1] == pytest.approx(3 + 6 + 2)


COVER = pd.DataFrame({"id": 1, "t": ["2020-01-01", "2020-04-01", "2020-07-01"], "on": [1, 0, 1]})


def covered(day):
    rows = {"id": 1, "t": ["2020-01-01", "2020-02-10", day, "2020-09-01"]}
    return cohort_of(rows, end="2021-01-01", unit="days", changes=COVER, exposure="on")


def test_cover_applies_to_a_visit_on_its_first_day_and_not_on_the_first_day_without():
    found = log_likelihood(jm.Model(ONE), covered("2020-07-01"), visit_rate=0.01)
    assert found == pytest.approx(3 * np.log(0.01) - 0.01 * 275)
    with pytest.raises(jm.InputError, match=r"'on' is 0.*row 2.*The 0 is on row 1"):
        jm.pack(jm.Model(ONE), covered("2020-04-01"))


def test_a_sale_acts_on_its_own_day_and_what_a_visit_measures_only_after_it():
    sales = pd.DataFrame({"t": ["2021-01-01", "2021-01-15", "2021-01-16"], "sale": [0, 1, 0]})
    rows = {"id": 1, "t": ["2021-01-01", "2021-01-15", "2021-01-16"], "x": [0, 1, 2]}
    cohort = cohort_of(rows, end="2021-01-21", unit="days", changes=sales)
    at_visits, due = by_hand(cohort, "sale + x", np.log([3, 2]))
    np.testing.assert_allclose(np.exp(at_visits), [3, 2])
    assert due == pytest.approx(14 + 6 + 5 * 4)


def test_a_death_and_an_exact_move_take_the_rates_of_their_own_day():
    heat = pd.DataFrame({"t": ["2021-01-01", "2021-01-05", "2021-01-06", "2021-01-09"]})
    rows = {"id": 1, "t": heat.t[[0, 1, 3]].tolist(), "s": [1, 2, None], "died": [0, 0, 1]}
    options = {"state": "s", "died": "died", "exact": True, "unit": "days", "end": "last_visit"}
    cohort = cohort_of(rows, changes=heat.assign(hot=[0, 1, 0, 1]), **options)
    states = jm.States([1, 2], ["1->2", "2->death"])
    model = jm.Model(states, visits="ignored", transition_covariates="hot")
    values = {
        "initial": [1, 0],
        "transition_rate": [0.1, 0.2],
        "transition_coef": np.log([[3], [5]]),
    }
    wanted = np.log(0.3) - 0.1 * 4 + np.log(1.0) - 0.2 * (5 + 3)
    assert log_likelihood(model, cohort, **values) == pytest.approx(wanted)


def test_changes_that_the_visits_themselves_set_act_only_afterwards():
    """Nobody can be admitted from the day of an admission until the discharge."""
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 20, 25], "D")
    stays = pd.DataFrame(copies(12, t=days, home=[1, 0, 1]))
    stays.loc[1:2, "t"] += pd.Timedelta(1, "D")
    admissions = stays[stays.index % 3 < 2].drop(columns="home")
    cohort = cohort_of(admissions, end="2020-02-10", unit="days", changes=stays)
    with pytest.warns(jm.DataWarning, match=r"'home'.*measured there, and acts only afterwards"):
        at_visits, due = by_hand(cohort, "home", np.log(2))
    assert np.exp(at_visits) == pytest.approx(2) and due == pytest.approx(12 * (2 * 35 + 5))


def ages_at_start(cohort):
    batch = jm.pack(jm.Model(jm.reversible(2), initial_covariates="age"), cohort)
    design = batch.subjects.design
    return design.matrix[0] * design.scale + design.centre


def test_an_age_belongs_to_the_time_of_its_row():
    rows = {
        "id": [1, 1, 1, 2, 3, 3],
        "t": [2, 12, 15, 16, 11, 13],
        "age": [62, 72, 75, 77, None, 75],
    }
    with warnings.catch_warnings(action="ignore"):
        cohort = cohort_of(rows, start=10, end=20, outside="drop", ageing="age")
    np.testing.assert_allclose(ages_at_start(cohort), [70, 71, 72])
    np.testing.assert_allclose(ages_at_start(cohort.until(14)), [70, 71, 72])
    changes = pd.DataFrame({"id": [1, 2], "t": [-5, 3], "age": [50, 50]})
    cohort = cohort_of({"id": [1, 2], "t": 0}, end=9, changes=changes, ageing="age")
    np.testing.assert_allclose(ages_at_start(cohort), [55, 47])


def test_an_age_that_is_repeated_on_every_row_is_the_one_at_the_start():
    rows = {"id": [1, 1, 2, 2], "t": [2, 9, 3, 8], "age": [60, 60, 70, 70]}
    np.testing.assert_allclose(ages_at_start(cohort_of(rows, end=10, ageing="age")), [60, 70])
    with pytest.warns(jm.DataWarning, match="never changes within a subject"):
        cohort = cohort_of(rows, start=0, end=10, ageing="age")
    np.testing.assert_allclose(ages_at_start(cohort), [60, 70])


@pytest.mark.parametrize("rounded", [False, True])
def test_rows_that_contradict_the_pace_name_the_unit_that_fits(rounded):
    rows = pd.DataFrame(copies(9, t=[0, 400, 1500, 3000]))
    rows["age"] = (np.floor if rounded else np.asarray)(50 + rows.id / 9 + rows.t / 365.25)
    with pytest.warns(jm.DataWarning, match=r'so it was read in years.*`ageing={"age": "years"}`'):
        cohort = cohort_of(rows, end=3100, unit="days", ageing="age")
    said = cohort_of(rows, end=3100, unit="days", ageing={"age": "years"})
    assert (
        cohort._histories.ageing_speed("age") == said._histories.ageing_speed("age") == 1 / 365.25
    )
    with pytest.warns(jm.DataWarning) as caught:
        cohort_of(rows, end=3100, ageing="age")
    assert 'give `unit="days"` and `ageing={"age": "years"}`' in str(caught[0].message)
    rows.loc[6, "age"] = 20
    with pytest.warns(jm.DataWarning, match="the rows of subject 1 contradict"):
        cohort_of(rows, end=3100, unit="days", ageing={"age": "years"})


def test_an_age_that_would_gain_a_year_a_day_is_questioned_with_no_later_rows():
    with pytest.warns(jm.DataWarning, match="gains up to 3,000 within a window"):
        cohort_of({"id": [1, 2], "t": 0, "age": [50, 70]}, end=3000, unit="days", ageing="age")
