"""Exports that could be misread: each gives what it means, or a message that asks."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
from scipy import stats

import jmmpp as jm

from ..helpers import case, cohort_of, fit_at
from .reading import by_row, labels, observed, terms

ONE = jm.progressive(1)
NORMAL = jm.Model(ONE, {"y": jm.outcomes.Normal()})


def values(cohort, model=NORMAL):
    """The outcome `y` on each row, with NaN where it is missing."""
    seen = observed(model, cohort, "y")
    with warnings.catch_warnings(action="ignore"):
        _, column = by_row(cohort, "y")
    found = np.full(len(column), np.nan)
    found[column >= 0 if column.dtype.kind == "i" else ~np.isnan(column)] = seen
    return found.tolist()


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.txt").write_text(text)
        return jm.read_cohort(
            tmp_path / "a.txt", **{"subject": "id", "time": "t", "end": 100} | options
        )

    return read


@pytest.mark.parametrize(
    ("name", "options", "wanted"),
    [
        ("code", {"missing": ["-99"]}, [1.5, np.nan, 2.5]),
        ("code", {"missing": [-99]}, [1.5, np.nan, 2.5]),
        ("list-column", {}, [2.345, 1.98]),
        ("three-decimals", {"decimal": "."}, [2.345, 1.98]),
        ("icd-column", {}, [1200, 950]),
        ("typed.xlsx", {}, [2, 1.125]),
        ("typed.xlsx", {"decimal": ","}, [2, 1.125]),
        ("ditto.tsv", {}, [1, 2, 3, 4]),
    ],
)
def test_numbers_are_the_files(name, options, wanted):
    np.testing.assert_array_equal(values(case(name, **options)), wanted)


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("three-decimals", {}, "'y' has points that could mark.*decimal="),
        ("half-swapped.xlsx", {"end": "2021-12-31", "unit": "days"}, 'swapped.*dates="swapped"'),
        ("day-zero", {"end": "20211231", "unit": "years"}, "not dates on line 4: 20210300"),
        ("months", {"end": 202104, "unit": "months"}, 'dates="%Y%m"'),
    ],
)
def test_what_could_be_either_asks(name, options, said):
    with pytest.raises(jm.InputError, match=said):
        values(case(name, **options))


def test_the_options_that_are_asked_for_settle_it():
    for end in (202104, "202104", "2021-04"):
        months = case("months", end=end, unit="months", dates="%Y%m").windows().follow_up
        assert months.item() == pytest.approx(5, abs=0.05)
    mended = case("half-swapped.xlsx", end="2021-12-31", unit="days", dates="swapped").windows()
    assert (mended.start.diff().dropna() == pd.Timedelta(days=5)).all()


def test_the_times_may_settle_a_mark_and_other_columns_may_only_raise_the_question(read):
    assert values(read("id;t;y\n1;0,5;2.345\n")) == [2345]
    assert values(read("id\tt\ty\n1\t0\t2.345\n")) == [2.345]
    for text in ("id\tt\ty\tbmi\n1\t0\t2.345\t21,5\n", "id;t;y;icd\n1;0;2,345;250.0\n"):
        with pytest.raises(jm.InputError, match="decimal="):
            values(read(text))


def test_a_code_for_missing_spares_ids_and_times_and_reaches_typed_cells_and_levels(read):
    cohort = read("id,t,y,e\n99,0,99.0,99\n99,99,1,99\n", missing=["99"], end="e")
    np.testing.assert_array_equal(values(cohort), [np.nan, 1])
    assert cohort.ids.tolist() == [99] and "y: 1" in repr(cohort)
    rows = {"id": 1, "t": [0, 1, 2], "y": np.float32([1, 999.9, 2])}
    for model in (NORMAL, jm.Model(ONE, {"y": jm.outcomes.Categorical()})):
        assert np.isnan(values(cohort_of(rows, end=3, missing=["999.9"]), model)[1])


def test_typed_cells_among_text_are_not_read_again():
    for column in (pd.Series([1.125, "2,5"], dtype=object), pd.Categorical([1.125, 2.5])):
        rows = {"id": 1, "t": [0, 1], "y": column}
        assert values(cohort_of(rows, end=2, decimal=",")) == [1.125, 2.5]
    days = pd.Series([datetime.date(2021, 1, 14), "03/02/2021"], dtype=object)
    found = cohort_of({"id": 1, "t": days}, end="last_visit", unit="days", dates="%d/%m/%Y")
    assert found.windows().follow_up.item() == 20


def test_quotes_never_swallow_rows(read):
    text = 'id,t,a,b,y\n1,0,x,x,1\n1,1,",",2\n1,2,",x,3\n'
    assert values(read(text)) == [1, 2, 3]
    with pytest.raises(jm.InputError, match=r"Line 2.*swallow.*line 3"):
        read('id,t,note,y\n1,0,"big,1\n1,1,6 ft 2",2\n')


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(jm.DataWarning, match="subject 'Total'"):
        case("total")


@pytest.mark.parametrize("name", ["labels.dta", "repeated-labels.dta"])
def test_labelled_numbers_stay_numbers(name):
    counts = values(case(name), jm.Model(ONE, {"y": jm.outcomes.Poisson()}))
    assert np.isfinite(counts).sum() == 60 and counts.count(0) == 18
    assert terms(case(name), "age") == ("age",)


def test_labelled_codes_are_a_factor_unless_the_formula_computes_with_them():
    assert terms(case("nominal.sav"), "site") == ("site[T.South]", "site[T.West]")
    assert terms(case("nominal.sav"), "log(site)") == ("log(site)",)


@pytest.mark.parametrize("suffix", ["dta", "sav", "zsav"])
def test_labels_serve_flags_states_and_levels(suffix, tmp_path):
    frame = pd.DataFrame(
        {"id": 1, "t": [0, 1, 2], "y": [1, 2, 1], "s": [7, 8, 8], "d": [1, 1, 0], "x": [3, 99, 4]}
    )
    named = {
        "y": {1: "Yes", 2: "No"},
        "s": {7: "well", 8: "ill"},
        "d": {0: "Dead", 1: "Alive"},
        "x": {99: "Refused"},
    }
    write = pyreadstat.write_dta if suffix == "dta" else pyreadstat.write_sav
    options = {"compress": True} if suffix == "zsav" else {}
    write(frame, path := tmp_path / f"a.{suffix}", variable_value_labels=named, **options)
    cohort = jm.read_cohort(path, subject="id", time="t", end=5, state="s", died="d")
    states = jm.States(["well", "ill"], ["well->ill", "ill->death"])
    model = jm.Model(states, {"y": jm.outcomes.Bernoulli(by="s")})
    assert values(cohort, model) == [1, 0] and cohort.windows().died.item()
    assert labels(model, cohort, "level") == ("ill", "well")
    params = model.params(initial=0.5, transition_rate=[1, 2], visit_rate=1, y_prob=0.5)
    well_then_ill, then_dead = np.exp(-1) - np.exp(-2), 2 * np.exp(-2)
    found = np.exp(jm.log_likelihood(model, params, jm.pack(model, cohort)))
    assert found.item() == pytest.approx(0.5**3 * np.exp(-2) * well_then_ill * then_dead)
    with pytest.warns(jm.DataWarning, match="code 99, labelled 'Refused', on row 2"):
        jm.pack(model.replace(outcomes={"x": jm.outcomes.Normal()}), cohort)


COUNT = np.arange(60)


@pytest.mark.parametrize(
    "column",
    [
        [f"${1000 * n:,}" for n in COUNT],
        [f"{n}%" for n in COUNT],
        [f"{n:03}" for n in COUNT],
        pd.date_range("2020-01-01", periods=60).astype(str),
        pd.date_range("2020-01-01", periods=60).date,
        pd.period_range("2020-01", periods=60, freq="M"),
        pd.to_timedelta(COUNT, "D"),
        pd.to_timedelta(COUNT, "min").astype(str),
        ["l", *map(str, COUNT[1:] % 2)],
    ],
)
def test_a_quantity_never_becomes_a_factor_unasked(column):
    cohort = cohort_of({"id": COUNT, "t": 0, "x": column}, end=1)
    with pytest.raises(jm.InputError, match=r"Column 'x' (holds|has values that are not numbers)"):
        terms(cohort, "x")
    assert len(terms(cohort, "C(x)")) >= 2


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("income", "symbol"),
        ("share", "symbol"),
        ("age + age^2", r"write I\(age\*\*2\)"),
        ("age*age", r"write I\(age\*\*2\)"),
        ("I(age^2.0)", r"write \*\*"),
        ('C(sex, levels=["f","m"])', "leaves out levels.*'F'"),
    ],
)
def test_a_formula_that_would_lose_something_says_so(formula, said):
    with pytest.raises(jm.InputError, match=said):
        terms(case("covariates"), formula)


@pytest.mark.parametrize(
    "formula",
    [
        "C(sex, contr.sum)",
        "C(age>65)",
        "sin(2 * np.pi * age / 100)",
        "np.where(age > 65, 'old', 'young')",
        "C(sex, Treatment('M'))",
    ],
)
def test_usual_formulas_work_and_a_single_subject_gets_the_cohorts_terms(formula, tmp_path):
    model, cohort = jm.Model(ONE, visit_covariates=formula), case("covariates")
    fit_at(model, cohort, visit_rate=1, visit_coef=0.5).save(tmp_path / "fit.nc")
    fit = jm.load(tmp_path / "fit.nc")
    whole = fit.log_likelihood()[0, 0].to_numpy()
    for subject in (0, 59):
        alone = fit.log_likelihood(cohort=cohort.select([subject]))[0, 0]
        assert alone.item() == pytest.approx(whole[subject])


def test_formulaics_warnings_are_passed_on(monkeypatch):
    from formulaic.transforms import TRANSFORMS

    monkeypatch.setitem(TRANSFORMS, "I", lambda x: warnings.warn("Mind this.", stacklevel=1) or x)
    with pytest.warns(jm.DataWarning, match="formula 'I.age.': Mind this"):
        terms(case("covariates"), "I(age)")


@pytest.mark.parametrize(
    ("fitted", "later", "place"),
    [(["0.5", "1", "2"], "1", 1), (["1.1", "1.10", "x"], "1.10", 1), (["1.0", "x"], "1.0", 0)],
)
def test_a_level_is_the_same_in_any_subset(fitted, later, place, read):
    model = jm.Model(ONE, {"y": jm.outcomes.Poisson(by="g")}, visits="ignored")
    rows = "id,t,y,g\n" + "".join(f"{n},0,1,{level}\n" for n, level in enumerate(fitted))
    means = 2.0 + np.arange(len(fitted))
    fit = fit_at(model, read(rows), y_mean=[means])
    found = fit.log_likelihood(cohort=read(f"id,t,y,g\n1,0,1,{later}\n"))[0, 0]
    assert found.item() == pytest.approx(stats.poisson.logpmf(1, means[place]))


@pytest.mark.filterwarnings("ignore::jmmpp.ModelWarning")
@pytest.mark.parametrize("ordered", [False, True])
def test_declared_categories_are_kept_but_an_unseen_one_is_no_reference(ordered):
    levels = pd.Categorical(["b", "c"], ["a", "b", "c"], ordered)
    cohort = cohort_of({"id": pd.Categorical([1, 2], [1, 2, 3]), "t": 0, "y": levels}, end=1)
    model = jm.Model(ONE, {"y": jm.outcomes.Categorical()})
    found = fit_at(model, cohort, visit_rate=1, y_prob=1 / 3).posterior.y_prob
    assert list(found[found.dims[-1]]) == ["a", "b", "c"] and len(cohort) == 2
    assert terms(cohort, "y") == ("y[T.c]", "y[T.a]")


@pytest.mark.parametrize(
    "times",
    [
        ["2021-01", "2021-03"],
        ["Jan 2021", "March 2021"],
        ["Jan  1 2021", "Mar  1 2021 12:00AM"],
        pd.PeriodIndex(["2021-01", "2021-03"], freq="M"),
        pd.array([0, 59 * 86_400], pd.ArrowDtype(pyarrow.duration("s"))),
        pd.array(
            pd.to_datetime(["2021-01-01", "2021-03-01"]).date, pd.ArrowDtype(pyarrow.date32())
        ),
    ],
)
def test_months_padded_days_and_arrows_times(times):
    cohort = cohort_of({"id": 1, "t": times}, end="last_visit", unit="days")
    assert cohort.windows().follow_up.item() == 59


def test_words_for_flags_and_the_remedy_for_a_repeated_status():
    frame = pd.DataFrame(
        {"id": [1, 1, 2], "t": [0, 1, 0], "y": ["Checked", "Unchecked", "checked"], "e": 3}
    ).assign(status=["Dead", "Dead", "Alive"])
    with pytest.raises(jm.InputError, match=r"repeated.*`subjects=`.*groupby\('id'\)"):
        cohort_of(frame, end="e", died="status")
    subjects = frame.groupby("id").last().reset_index()
    cohort = cohort_of(frame.drop(columns="status"), subjects=subjects, end="e", died="status")
    model = jm.Model(jm.progressive(1, death=True), {"y": jm.outcomes.Bernoulli()})
    assert cohort.windows().died.tolist() == [True, False] and values(cohort, model) == [1, 0, 1]


def test_rs_write_table(read):
    text = '"id" "t" "note" "y"\n"1" 1 0 "a \\"b\\" c" 2.5\n"7" 1 1 "d" NA\n"3" 2 0 "e" 4\n'
    np.testing.assert_array_equal(values(read(text)), [2.5, np.nan, 4])


def test_parts_name_their_rows_and_must_be_of_one_table(tmp_path):
    frame = polars.DataFrame({"id": [1, 1, 2], "t": [0, 1, 0], "y": [1, -2, 3], "g": list("aab")})
    frame.write_parquet(tmp_path / "hive", partition_by="g")
    (tmp_path / "hive/_SUCCESS").write_text("done")
    cohort = jm.read_cohort(tmp_path / "hive", subject="id", time="t", end=5)
    assert values(cohort) == [1, -2, 3] and cohort.to_frame().g.tolist() == list("aab")
    with pytest.raises(jm.InputError, match=r"negative on row '2 of g=a/"):
        values(cohort, jm.Model(ONE, {"y": jm.outcomes.Poisson()}))
    fit_at(jm.Model(ONE), cohort, visit_rate=1).save(tmp_path / "fit.nc")
    assert jm.load(tmp_path / "fit.nc").cohort.n_visits == 3
    frame.write_csv(tmp_path / "a.csv")
    frame.drop("y").write_csv(tmp_path / "b.csv")
    with pytest.raises(jm.InputError, match=r"a\.csv and b\.csv.*columns 'y'"):
        jm.read_cohort(tmp_path / "*.csv", subject="id", time="t", end=5)
