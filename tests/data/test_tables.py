"""Tables that come with the visits, or in other forms: calendars, sheets, exports and streams."""

import shutil

import duckdb
import numpy as np
import pandas as pd
import pyarrow
import pytest

import jmmpp as jm

from ..helpers import CASES, case, cohort_of, fit_at
from .reading import labels, terms

pytestmark = pytest.mark.filterwarnings("error::jmmpp.DataWarning")
DATED = {"subject": "id", "time": "date", "unit": "years", "end": "2020-12-31"}
ONE = jm.progressive(1)


@pytest.mark.parametrize("name", ["patient_id", "PatientID", "USUBJID", "record id"])
def test_ids_under_another_name_do_not_make_a_calendar(name):
    changes = pd.read_csv(CASES / "other-id.csv").rename(columns={"patient_id": name})
    with pytest.raises(jm.InputError, match=f"{name!r} looks like the subjects' ids.*to 'id'"):
        case("visits", **DATED, changes=changes)


def test_a_column_that_only_holds_the_ids_draws_a_warning_and_a_flag_none():
    changes = pd.read_csv(CASES / "other-id.csv").rename(columns={"patient_id": "who"})
    with pytest.warns(jm.DataWarning, match="'who' looks like the subjects' ids"):
        case("visits", **DATED, changes=changes)
    assert "4 rows, for all" in repr(case("visits", **DATED, changes=changes.drop(columns="who")))


@pytest.mark.parametrize("formula", ["price", "C(price)"])
@pytest.mark.parametrize("cell", ["#DIV/0!", "#REF!", "#NAME?", "#WERT!", "Err:502"])
def test_a_spreadsheets_error_is_named_however_short_the_table(formula, cell, tmp_path):
    (path := tmp_path / "a.csv").write_text(
        (CASES / "price-error.csv").read_text().replace("#DIV/0!", cell)
    )
    cohort = cohort_of({"id": 1, "t": [0, 2.5]}, end=3, changes=path)
    with pytest.raises(jm.InputError, match="'price' has spreadsheet errors on line 3"):
        jm.pack(jm.Model(ONE, visit_covariates=formula), cohort)


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (["1.5", "tbc", "3.5"], r"numbers except on row 1 \('tbc'\)"),
        (["$1.50", "$2", "$3.50"], "a symbol or a unit.*was read as a factor with 3 levels"),
    ],
)
def test_a_few_numbers_that_become_a_factor_are_named(prices, message):
    calendar = pd.DataFrame({"t": [0, 1, 2], "price": prices})
    cohort = cohort_of({"id": 1, "t": [0, 2.5]}, end=3, changes=calendar)
    with pytest.warns(jm.DataWarning, match=message):
        jm.pack(jm.Model(ONE, visit_covariates="price"), cohort)


@pytest.mark.parametrize("sheet", [None, "Visits", {"subjects": "Patients"}])
def test_one_workbook_gives_the_visits_and_the_subjects(sheet):
    path = CASES / "study.xlsx"
    cohort = jm.read_cohort(path, **DATED | {"end": "last"}, subjects=path, sheet=sheet)
    assert cohort.n_visits == 6 and (cohort.windows().end == "2020-12-31").all()


def test_each_table_of_a_workbook_is_asked_for_once(tmp_path):
    sheets = pd.read_excel(CASES / "study.xlsx", sheet_name=None, engine="calamine")
    sheets["Drugs"] = pd.DataFrame({"id": [1, 2, 3], "date": "2020-01-01", "dose": 1})
    sheets["Notes"] = sheets["Patients"].drop(columns="last")
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False)
    options = DATED | {"end": "last", "subjects": path, "changes": path}
    with pytest.raises(jm.InputError, match=r'`sheet={"subjects": "Patients"}`'):
        jm.read_cohort(path, **options, sheet="Visits")
    cohort = jm.read_cohort(path, **options, sheet={"visits": "Visits", "subjects": "Patients"})
    assert terms(cohort, "dose") == ("dose",)


REDCAP = {"subject": "record_id", "time": "visit_date", "start": "enrol_date", "unit": "days"}


def test_rows_of_baseline_values_become_the_subjects():
    with pytest.warns(jm.DataWarning, match=r"2 rows with no 'visit_date'.*'enrol_date', 'sex'"):
        cohort = case("redcap", **REDCAP, end="2020-12-31")
    assert cohort.windows().follow_up.tolist() == [361, 305] and cohort.n_visits == 3
    assert len(terms(cohort, "sex")) == 1


def test_other_rows_with_no_time_get_two_lines_that_work():
    frame = pd.read_csv(CASES / "redcap.csv")
    frame = pd.concat([frame, frame[:1].assign(sex=None)], ignore_index=True)
    with pytest.raises(jm.InputError, match="has no time on rows 0, 3, 5") as caught:
        jm.read_cohort(frame, **REDCAP, end="2020-12-31")
    lines = str(caught.value).split("subjects=")[1].removesuffix(" as the visits.")
    subjects, visits = (eval(line, {"frame": frame}) for line in lines.split(", with "))
    assert jm.read_cohort(visits, **REDCAP, end="2020-12-31", subjects=subjects).n_visits == 3


class Stream:
    def __init__(self, table):
        self.__arrow_c_stream__ = table.__arrow_c_stream__


def test_any_arrow_stream_is_a_table():
    wanted = case("visits", **DATED).windows()
    relation = duckdb.read_csv(str(CASES / "visits.csv"))
    table = pyarrow.table(relation)
    for source in (relation, Stream(table), table.to_reader()):
        found = jm.read_cohort(source, **DATED, subjects=relation.select("id").distinct())
        np.testing.assert_array_equal(found.windows().follow_up, wanted.follow_up)
    with pytest.raises(jm.InputError, match="cannot be read as a table"):
        jm.read_cohort(Stream(table["id"]), **DATED)


@pytest.mark.parametrize("catalogue", ["labelled", "formats"])
def test_a_native_sas_file_has_the_labels_of_its_catalogue(shared, catalogue, tmp_path):
    """Its only numbers are the codes, which serve as times here."""
    path = shutil.copy(shared / "data/labelled.sas7bdat", tmp_path)
    shutil.copy(shared / "data/labelled.sas7bcat", tmp_path / f"{catalogue}.sas7bcat")
    cohort = jm.read_cohort(path, subject="ID", time="SEXB", end=3)
    model = jm.Model(ONE, {"SEXB": jm.outcomes.Normal(by="SEXA", sd=1.0)}, visits="ignored")
    assert labels(model, cohort, "level") == ("Female", "Male")
    # The rows are Male, Female and Male, so each value is its level's mean.
    found = fit_at(model, cohort, SEXB_mean=[[2, 1]]).log_likelihood()[0, 0]
    np.testing.assert_allclose(found, [-np.log(2 * np.pi) / 2] * 3)
