"""Awkward records: each gives the right value, or a message that names the rows or subjects."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp import limits

from ..helpers import cohort_of
from .reading import labels

ONE = jm.Model(jm.progressive(1), {"y": jm.outcomes.Poisson()})
ROWS = {"id": ["b", "a", "a", "a", "b"], "t": [2.0, 1, 3, 3, 0], "y": [1, 2, 3, 4, 0]}


def scored(cohort):
    return np.asarray(
        jm.log_likelihood(ONE, ONE.params(visit_rate=2, y_mean=3), jm.pack(ONE, cohort))
    )


def expected(visits, window, *outcomes):
    return visits * np.log(2) - 2 * window + stats.poisson.logpmf(outcomes, 3).sum()


def test_both_window_conventions_and_both_kinds_of_tie():
    np.testing.assert_allclose(
        scored(cohort_of(ROWS, end=5)), [expected(1, 4, 2, 3, 4), expected(1, 5, 0, 1)]
    )
    np.testing.assert_allclose(
        scored(cohort_of(ROWS, end=5, ties="keep")), [expected(2, 4, 2, 3, 4), expected(1, 5, 0, 1)]
    )
    np.testing.assert_allclose(
        scored(cohort_of(ROWS, end="last_visit", start=0)),
        [expected(2, 3, 2, 3, 4), expected(2, 2, 0, 1)],
    )


def test_rows_in_any_order_give_the_same_arrays():
    frame = pd.DataFrame(ROWS)
    for seed in range(5):
        found = cohort_of(frame.sample(frac=1, random_state=seed), end=5).to_frame()
        assert found.y.tolist() == [2, 3, 4, 0, 1]


def test_exact_duplicates_are_kept_and_counted():
    with pytest.warns(jm.DataWarning, match="Kept 2 exact duplicate rows"):
        cohort = cohort_of(pd.DataFrame(ROWS).iloc[[0, 0, 0, 1, 2, 3, 4]], end=5)
    assert scored(cohort)[1] == pytest.approx(expected(1, 5, 0, 1, 1, 1))
    assert "Ties merged       3 rows" in repr(cohort) and "Exact duplicates  2 rows" in repr(cohort)


def test_a_missing_outcome_leaves_the_visit_counted():
    cohort = cohort_of(ROWS | {"y": [None, 2, None, 4, None]}, end=5)
    np.testing.assert_allclose(scored(cohort), [expected(1, 4, 2, 4), expected(1, 5)])
    assert "y: 3" in repr(cohort)


def test_subjects_with_one_visit_or_none_and_a_window_each():
    subjects = pd.DataFrame({"id": ["c", "a", "b"], "from": [1, 0, 0.5], "to": [2.0, 3, 4]})
    cohort = cohort_of(
        {"id": ["b"], "t": [1.0], "y": [5]}, subjects=subjects, start="from", end="to"
    )
    np.testing.assert_allclose(
        scored(cohort), [expected(0, 3), expected(1, 3.5, 5), expected(0, 1)]
    )
    assert "3 (1 with one visit, 2 with none)" in repr(cohort)
    with pytest.raises(jm.InputError, match=r"subjects 'a', 'c'.*start="):
        cohort_of({"id": ["b"], "t": [1.0]}, subjects=subjects, end="to")


def test_one_subject_with_thousands_of_visits_among_many_with_three():
    counts = np.append(5000, np.full(400, 3))
    times = np.random.default_rng(0).uniform(0, 9, counts.sum())
    cohort = cohort_of({"id": np.repeat(range(401), counts), "t": times, "y": 1}, start=0, end=9)
    assert max(map(np.size, jax.tree.leaves(jm.pack(ONE, cohort)))) < 1.3 * (counts.sum() + 401)
    np.testing.assert_allclose(scored(cohort), [expected(n, 9, *[1] * n) for n in counts])


def test_units_of_dates():
    rows = {"id": 1, "t": pd.to_datetime(["2000-01-01", "2000-01-02"])}
    lengths = {
        unit: cohort_of(rows, end="2004-01-01", unit=unit).windows().follow_up.item()
        for unit in ("seconds", "days", "weeks", "months", "years")
    }
    assert lengths == pytest.approx(
        {"seconds": 1461 * 86_400, "days": 1461, "weeks": 1461 / 7, "months": 48, "years": 4}
    )
    with pytest.raises(jm.InputError, match="unit="):
        cohort_of(rows, end="2004-01-01")


def test_an_event_on_every_whole_day_warns_of_rounding():
    days = {"id": 1, "t": pd.date_range("2020-01-01", periods=60), "y": 1}
    with pytest.warns(jm.DataWarning, match="rounded to 1 day,"):
        jm.pack(ONE, cohort_of(days, end="2020-03-01", unit="days"))


@pytest.mark.parametrize(
    ("step", "days"), [("MS", "30.44"), ("ME", "30.44"), ("QS", "91.31"), ("YE", "365.2")]
)
def test_so_do_dates_that_stand_for_months_quarters_or_years(step, days):
    dates = pd.date_range("1960-01-01", periods=200, freq=step)
    dates = dates[np.random.default_rng(0).random(200) < 0.7]
    with pytest.warns(jm.DataWarning, match=f"rounded to {days} days"):
        jm.pack(ONE, cohort_of({"id": 1, "t": dates, "y": 1}, end="last_visit", unit="days"))


def test_ids_sort_as_numbers_and_keep_their_zeros(tmp_path):
    for ids, wanted in (
        (["10", "9"], [9, 10]),
        (["010", "9", "10"], ["9", "010", "10"]),
        (["12345678901234567890", "1"], ["1", "12345678901234567890"]),
    ):
        (tmp_path / "a.csv").write_text("id,t\n" + "".join(f"{name},1\n" for name in ids))
        assert (
            jm.read_cohort(tmp_path / "a.csv", subject="id", time="t", end=2).ids.tolist() == wanted
        )


def test_recorded_deaths_end_windows_and_a_blank_means_unknown():
    rows = {"id": [1, 1, 2, 3], "t": [0, 2.0, 0, 0], "died": ["no", "yes", "no", None]}
    windows = cohort_of(rows, end=5, died="died").windows()
    assert windows.follow_up.tolist() == [2, 5, 5] and windows.visits.tolist() == [1, 1, 1]
    assert windows.died.tolist() == [True, False, pd.NA]
    with pytest.warns(jm.DataWarning, match="blanks were read as false"):
        assert cohort_of(
            rows | {"died": [None, 1, None, None]}, end=5, died="died"
        ).windows().died.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        ({}, {"end": 2.5}, "after the window's end for subject 'a', on rows 2, 3"),
        ({}, {"start": 0.5}, "before the window's start for subject 'b', on row 4"),
        ({"e": [5, 5, 6, 5, 5]}, {"end": "e"}, "'e' differs within subject 'a'"),
        ({"e": [None, 5, 5, 5, None]}, {"end": "e"}, "no end for subject 'b'"),
        ({}, {"end": "last_vist"}, "Did you mean 'last_visit'"),
        ({}, {"end": "2020-01-01"}, "ends on a date"),
        ({}, {"ties": "drop"}, "ties="),
        ({}, {"sheets": 1}, "Did you mean 'sheet'"),
        ({"t": [2, 1, np.inf, 3, 0]}, {}, "infinite values on row 2"),
        ({"t": [19970101 + day for day in range(5)]}, {"end": 19980101}, "looks like dates"),
        ({"y": [1, -2, 3, 4, 0]}, {}, "negative on row 1"),
        ({"y": [1, 2, 3, 4.5, 0]}, {}, "not a whole number on row 3"),
        ({"d": [0, 1, 0, 0, 0]}, {"died": "d"}, "after a recorded death for subject 'a'"),
        ({"d": [1, 0, 0, 0, 0]}, {"died": "d"}, "death of subject 'b', but the model has no death"),
        ({"d": [2, 0, 0, 0, 0]}, {"died": "d"}, "0 and 1.*row 0"),
        ({"s": [None, "1|4", None, None, None]}, {"state": "s"}, "no living state on row 1"),
        ({}, {"subjects": pd.DataFrame({"id": ["a"]})}, "no row for subject 'b'"),
        ({}, {"subjects": pd.DataFrame({"id": ["a", "b", "b"]})}, "several for subject 'b'"),
    ],
)
def test_bad_records_are_refused_by_name(change, options, said):
    with pytest.raises(jm.InputError, match=said):
        jm.pack(ONE, cohort_of(ROWS | change, **{"end": 5} | options))


@pytest.mark.parametrize(
    ("family", "change", "said"),
    [
        (jm.outcomes.Gamma(), {}, "must be positive for a Gamma outcome.*row 4"),
        (jm.outcomes.LogNormal(), {}, "must be positive.*row 4"),
        (jm.outcomes.Bernoulli(), {}, "0 and 1.*rows 1, 2, 3"),
        (jm.outcomes.Binomial(trials=3), {}, "more successes than trials on row 3"),
        (
            jm.outcomes.Poisson(by="g"),
            {"g": ["x", None, "x", "y", "NA"]},
            "'g' is a covariate, and is missing on rows 1, 4",
        ),
        (
            jm.outcomes.Normal(formula="log(x)"),
            {"x": [1, 2, 0, 3, 4]},
            r"'log\(x\)' infinite or undefined on row 2",
        ),
        (jm.outcomes.Normal(formula="x"), {"x": ["1", "2", "3", "4", "5x"], "id": range(5)}, None),
        (jm.outcomes.Normal(formula="agee"), {"age": 1}, "Did you mean 'age'"),
    ],
)
def test_bad_outcomes_and_covariates_are_refused_by_name(family, change, said):
    rows = pd.DataFrame(ROWS | change)
    if said is None:  # A slip in a column of numbers must not turn it into a factor.
        rows = pd.concat([rows, rows.assign(x="9", t=4).iloc[:1]], ignore_index=True)
        said = "not numbers on row 4: '5x'"
    with pytest.raises(jm.InputError, match=said):
        jm.pack(jm.Model(jm.progressive(1), {"y": family}), cohort_of(rows, end=5))


def test_a_window_cut_at_the_last_visit_is_refused_with_an_unobserved_death():
    with pytest.raises(jm.InputError, match=r"last_visit.*biases"):
        jm.pack(jm.Model(jm.progressive(2, death=True)), cohort_of(ROWS, end="last_visit"))


def test_ignored_times_with_unrecorded_deaths_point_to_a_shared_rate():
    with pytest.warns(jm.DataWarning, match='not identified.*visits="shared"'):
        jm.pack(jm.Model(jm.progressive(2, death=True), visits="ignored"), cohort_of(ROWS, end=5))


def test_covariates_of_the_rates_must_be_known_and_unambiguous():
    model = jm.Model(jm.progressive(2), transition_covariates="y")
    with pytest.raises(jm.InputError, match="differs between rows at one time on row 3"):
        jm.pack(model, cohort_of(ROWS, end=5))
    with pytest.raises(jm.InputError, match="no value before the first visit of subject 'a'"):
        jm.pack(model, cohort_of(ROWS | {"t": [2.0, 1, 3, 4, 0]}, start=0, end=5))


def test_limits_say_what_to_change(monkeypatch):
    cohort = cohort_of({"id": range(600), "t": 0, "y": 1}, end=1)
    with pytest.raises(jm.InputError, match=r"'id' has 600 levels.*If it is an id"):
        jm.pack(jm.Model(jm.progressive(1), {"y": jm.outcomes.Poisson(by="id")}), cohort)
    monkeypatch.setattr(limits, "available_memory", lambda: 1000)
    with pytest.raises(jm.InputError, match=r"GiB of memory.*fewer subjects"):
        jm.pack(ONE, cohort)


def test_levels_are_sorted_unless_the_column_is_ordered():
    model = jm.Model(jm.progressive(1), {"y": jm.outcomes.Poisson(by="g")})
    for ordered, wanted in ((False, ("high", "low")), (True, ("low", "high"))):
        levels = pd.Categorical(["low", "high", "low", "low", "low"], ["low", "high"], ordered)
        assert labels(model, cohort_of(ROWS | {"g": levels}, end=5), "level") == wanted


def test_a_cohorts_display_keeps_text_as_text():
    assert "&lt;b&gt;x" in cohort_of(ROWS | {"<b>x": 1}, end=5)._repr_html_()
