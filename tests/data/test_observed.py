"""Reading how records were observed: exits, planned visits, exposure, calendars and cuts."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm

from ..helpers import cohort_of, copies
from .reading import at_halves

ROWS = {"id": [1, 1, 1, 2, 2, 3], "t": [0, 1, 3, 1, 2, 4]}
GRAFT = jm.Model(jm.progressive(1, death=True, exits={"graft": "recorded"}))
ONE = jm.progressive(1)


def assert_same_records(model, first, second):
    """`bic` refuses any records but the fitted ones."""
    fit = at_halves(model, first)
    assert fit.bic(cohort=second) == fit.bic()


def scored(model, cohort, **values):
    return np.asarray(jm.log_likelihood(model, model.params(**values), jm.pack(model, cohort)))


def test_an_exit_on_a_row_is_the_same_as_one_in_subjects():
    on_rows = cohort_of(ROWS | {"how": [None, "", "graft", None, "Death", None]}, end=5, exit="how")
    subjects = pd.DataFrame(
        {"id": [1, 2, 3], "end": [3, 2, 5], "how": ["graft", "death", "censored"]}
    )
    visits = pd.DataFrame(ROWS).drop([2, 4])
    listed = cohort_of(visits, end="end", exit="how", subjects=subjects)
    assert_same_records(GRAFT, on_rows, listed)
    windows = on_rows.windows()
    assert windows.end.tolist() == [3, 2, 5] and windows.died.tolist() == [False, True, False]
    assert windows.exit.dropna().to_dict() == {1: "graft"} and "graft: 1" in repr(on_rows)


@pytest.mark.parametrize(
    ("columns", "options", "model", "message"),
    [
        ({}, {}, GRAFT, "'graft' is recorded, but the cohort records no exits"),
        (
            {"x": [None, None, "grfat", None, None, None]},
            {"exit": "x"},
            GRAFT,
            "subject 1.*'graft'",
        ),
        (
            {"x": ["graft"] * 3 + [None] * 3},
            {"exit": "x"},
            GRAFT,
            "more than one death or exit.*subjects=",
        ),
        (
            {"x": [None, "graft", None, None, None, None]},
            {"exit": "x"},
            GRAFT,
            "visits after a recorded",
        ),
        (
            {"x": [None, None, "graft", None, None, None], "d": [0, 0, 1, 0, 0, 0]},
            {"exit": "x", "died": "d"},
            GRAFT,
            "disagree.*subject 1",
        ),
        (
            {},
            {"end": "last_visit"},
            jm.Model(jm.progressive(1, exits={"moved": "silent"})),
            "biases",
        ),
        (
            {"e": [1, 0, 1, 1, 1, 1]},
            {"exposure": "e"},
            jm.Model(ONE),
            "is 0.*row 2 .subject 1.*row 1",
        ),
        ({"e": [1, -1, 1, 1, 1, 1]}, {"exposure": "e"}, jm.Model(ONE), "negative on row 1"),
        ({}, {"exposure": "e"}, None, "`exposure=` cannot be used.*no column 'e'"),
        ({}, {"exact": True}, None, "needs `state=`"),
        ({"s": [1, 0, None, 0, 0, 0]}, {"scheduled": "s"}, None, "missing on row 2"),
        ({}, {"outside": "skip"}, None, "outside"),
        ({}, {"ageing": [3]}, None, "takes a column's name"),
        ({}, {"end": 3}, None, 'outside="drop"'),
        ({}, {"changes": pd.DataFrame({"ID no": [1, 2], "t": 0})}, None, "one calendar"),
    ],
)
def test_what_cannot_be_meant_is_named(columns, options, model, message):
    with pytest.raises(jm.InputError, match=message):
        jm.pack(model, cohort_of(ROWS | columns, **{"end": 5} | options))


def test_a_merged_visit_is_scheduled_if_any_of_its_rows_is_and_needs_no_exposure():
    rows = {"id": 1, "t": [0, 1, 1, 2], "planned": [None, "yes", None, None], "open": [0, 1, 1, 1]}
    cohort = cohort_of(rows, end=3, scheduled="planned", exposure="open")
    assert scored(jm.Model(ONE), cohort, visit_rate=3).item() == pytest.approx(np.log(3) - 3 * 2)


def test_until_gives_the_cohort_that_a_file_cut_by_hand_would():
    days = pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 10, 30, 10, 15, 40], "D")
    frame = pd.DataFrame(ROWS | {"t": days, "died": [0, 0, 1, 0, 1, 0], "x": [1, 2, 3, 4, 5, 6]})
    model = jm.Model(jm.progressive(1, death=True), visit_covariates="x")
    whole = cohort_of(frame, end="2020-03-01", unit="days", died="died")
    by_hand = cohort_of(frame[frame.t <= "2020-01-21"], end="2020-01-21", unit="days", died="died")
    with pytest.warns(jm.DataWarning, match="Left out 2 rows.*subject 3"):
        dropped = cohort_of(frame, end="2020-01-21", unit="days", died="died", outside="drop")
    for cut in (whole.until("2020-01-21"), whole.until("2020-02-20").until("21 Jan 2020"), dropped):
        pd.testing.assert_frame_equal(cut.windows(), by_hand.windows())
        assert_same_records(model, cut, by_hand)
    assert "2 rows outside" in repr(dropped) and len(whole) == 3
    for time, message in (("2019-01-01", "had opened"), ("soon", "not a date")):
        with pytest.raises(jm.InputError, match=message):
            whole.until(time)


@pytest.mark.filterwarnings("ignore:Left out")
def test_rows_that_are_cut_still_say_what_held_at_the_start():
    rows = ROWS | {"x": [7, 8, 9, 1, 1, 2]}
    model = jm.Model(ONE, visit_covariates="x")
    cut = cohort_of(rows, start=1.5, end=5, outside="drop").until(3.5)
    wanted = [0.8 - 1.5 * np.exp(0.8) - 0.5 * np.exp(0.9), 0.1 - 2 * np.exp(0.1), -2 * np.exp(0.2)]
    np.testing.assert_allclose(scored(model, cut, visit_rate=1, visit_coef=0.1), wanted)
    assert cut.windows().visits.tolist() == [1, 1, 0]


def test_a_calendar_costs_memory_only_for_the_periods_inside_the_windows():
    """One window spans all 4,000 periods. A lane for each tail would take 250 MB."""
    start = np.linspace(0, 3990, 4000)
    frame = pd.DataFrame({"id": range(4000), "t": start, "end": np.append(4000, start[1:] + 2)})
    calendar = pd.DataFrame({"t": range(4000), "x": np.sin(np.arange(4000))})
    model = jm.Model(jm.progressive(1, death=True), visit_covariates="x")
    jm.pack(model, cohort_of(frame[1:9], end="end", changes=calendar))
    tracemalloc.start()
    jm.pack(model, cohort_of(frame, end="end", changes=calendar))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


def test_ageing_is_in_years_with_dates_whatever_the_unit():
    rows = {"id": 1, "t": ["2000-01-01", "2004-01-01"], "age": [60, None], "y": [1, 2]}
    cohort = cohort_of(rows, end="2005-01-01", unit="days", ageing="age")
    model = jm.Model(ONE, {"y": jm.outcomes.Normal(offset="age", sd=1.0)}, visits="ignored")
    wanted = stats.norm.logpdf([1, 2], [60, 64]).sum()
    np.testing.assert_allclose(scored(model, cohort, y_mean=0), [wanted])


MOVES = copies(9, t=[0, 1, 2], s=[1, 2, 2], planned=[1, 1, 1])
TWO = jm.progressive(2)
SILENT = {"moved": "silent"}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jm.Model(jm.progressive(2, True, exits=SILENT)), {}, "'1->death', '1->moved'.*told apart"),
        (jm.Model(TWO), {"state": "s"}, "exact=True"),
        (jm.Model(TWO), {"state": "s", "exact": True, "start": -1}, "On 9 exact rows the states"),
        (
            jm.Model(TWO),
            {"state": "s", "exact": True, "end": 2},
            "9 exactly timed moves also count",
        ),
        (jm.Model(TWO, visits="ignored"), {"state": "s", "exact": True}, "add a row at the end"),
        (
            jm.Model(jm.progressive(2, True)),
            {"scheduled": "planned"},
            "Every visit is scheduled, so an unrecorded death cannot be estimated",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
def test_a_doubtful_reading_draws_a_warning(model, options, message):
    with pytest.warns(jm.ModelWarning, match=message):
        jm.pack(model, cohort_of(MOVES, **{"end": 9} | options))


def test_scheduled_visits_that_stop_early_draw_one_where_some_are_unplanned():
    rows = copies(9, t=[0, 0.5, 1, 2], planned=[1, 0, 1, 1])
    with pytest.warns(jm.ModelWarning, match="of 9 subjects stop long before"):
        jm.pack(jm.Model(jm.progressive(2, True)), cohort_of(rows, end=9, scheduled="planned"))


@pytest.mark.filterwarnings("error::jmmpp.DataWarning")
def test_silent_exits_that_can_be_told_apart_draw_none():
    moves = ["1->2", "2->death", "1->moved", "2->moved"]
    tied = {"transition_rate": [("1->moved", "2->moved")]}
    cohort = cohort_of(ROWS, end=9)
    for model in (
        jm.Model(jm.States([1, 2], moves[:3], exits=SILENT)),
        jm.Model(jm.States([1, 2], moves, exits=SILENT), tied=tied),
    ):
        assert jm.pack(model, cohort).n_subjects == 3


def test_an_exact_row_that_skips_a_state_is_impossible():
    model = jm.Model(jm.States([1, 2, 3], ["1->2", "2->3"]), visits="ignored")
    cohort = cohort_of(
        {"id": [1, 1, 2, 2], "t": [0, 1] * 2, "s": [1, 2, 1, 3]}, end=1, state="s", exact=True
    )
    with pytest.raises(jm.InputError, match="subject 2 are impossible"):
        jm.fit(model, cohort)
