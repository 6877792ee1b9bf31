"""Times that are not what they look like: placeholders, serial numbers and display formats."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jmmpp as jm

from ..helpers import CASES, case, cohort_of, command

pytestmark = pytest.mark.filterwarnings("error::jmmpp.DataWarning")
DATED = {"time": "date", "unit": "years"}
YEAR = {"end": "last", "unit": "years", "time": "date"}
DEATH = jm.Model(jm.progressive(1, death=True))


def windows(subjects, **options):
    cohort = case("visits", **DATED, subjects=subjects, start="from", end="to", **options)
    return cohort.windows()


def test_an_open_end_and_an_unknown_start_are_named_and_can_be_given_a_meaning():
    with pytest.raises(
        jm.InputError, match=r'subjects 1, 3 9999-12-31.*last day: `placeholders={"'
    ):
        windows(CASES / "open-end.csv")
    found = windows(CASES / "open-end.csv", placeholders={"9999-12-31": "2020-12-31"})
    assert found.end.dt.strftime("%m-%d").tolist() == ["12-31", "11-30", "12-31"]
    with pytest.raises(jm.InputError, match=r"subject 1 1900-01-01.*placeholder"):
        windows(CASES / "unknown-start.csv")
    for meant, years in (("2020-01-01", 1), ("1900-01-01", 121)):
        found = windows(CASES / "unknown-start.csv", placeholders={"1900-01-01": meant})
        assert found.follow_up[1] == pytest.approx(years, abs=0.01)


@pytest.mark.parametrize(
    ("column", "written"),
    [
        *(("to", x) for x in ("31/12/9999", "2999-12-31", "2099-12-31", "4712-12-31", "31DEC9999")),
        *(("from", x) for x in ("1899-12-30", "1753-01-01", "0001-01-01", "1800-01-01")),
    ],
)
def test_other_placeholders_are_refused_until_they_are_explained(column, written):
    table = pd.DataFrame({"id": [1, 2, 3], "from": "2020-01-01", "to": "2020-12-31"})
    meant, table.loc[0, column] = table.loc[0, column], written
    with pytest.raises(jm.InputError, match="placeholder"):
        windows(table)
    assert windows(table, placeholders={written: meant}).follow_up.nunique() == 1


def test_placeholders_among_numbers_and_among_the_visits_themselves_are_refused():
    rows = {"id": [1, 1, 2], "t": [0, 3, 2], "last": [9999, 9999, 5]}
    with pytest.raises(jm.InputError, match="subject 1 9999, which looks like a placeholder"):
        cohort_of(rows, end="last")
    assert cohort_of(rows, end="last", placeholders={9999: 6}).windows().end.tolist() == [6, 5]
    dated = {"id": [1, 1, 2], "t": ["1900-01-01", "2020-02-01", "2020-03-01"]}
    with pytest.raises(jm.InputError, match="Column 't' gives subject 1 1900-01-01"):
        cohort_of(dated, end="2021-01-01", unit="years")


def test_real_times_that_look_like_placeholders_are_left_in_peace():
    old = {"id": 1, "t": ["1912-06-06", "1956-03-30", "1991-06-15"]}
    shifted = {"id": [1, 1, 2], "t": ["2150-01-01", "2150-04-02", "2188-12-31"]}
    dead = {"id": 1, "t": ["2020-01-01", "2020-06-01"], "died": [0, 1], "to": "9999-12-31"}
    assert cohort_of(old, start="1900-01-01", end="2000-01-01", unit="years").n_visits == 3
    assert cohort_of(shifted, end="2190-01-01", unit="years").n_visits == 3
    assert cohort_of(dead, end="to", died="died", unit="days").windows().follow_up.item() == 152
    assert cohort_of({"id": 1, "t": [3, 500]}, end=999).n_visits == 2


def test_a_bound_on_another_clock_draws_a_warning():
    with pytest.warns(jm.DataWarning, match="the start 0, though all visits lie from 43831"):
        cohort_of({"id": 1, "t": 43831 + 9 * np.arange(20)}, start=0, end=44196, unit="days")


def test_the_command_line_offers_its_own_flag_for_a_placeholder(capsys):
    check = ["check", str(CASES / "visits.csv"), "--subject=id", "--time=date", "--unit=years"]
    check += ["--subjects", str(CASES / "open-end.csv"), "--end=to"]
    assert command(*check) == 2
    assert "--placeholders 9999-12-31=2020-11-30" in capsys.readouterr().err
    assert command(*check, "--placeholders", "9999-12-31=2020-12-31") == 0
    assert "to 2020-12-31" in capsys.readouterr().out


def test_serial_dates_are_asked_about_unless_the_unit_is_theirs():
    with pytest.raises(jm.InputError, match=r'serial dates.*`dates="excel"` reads it as 2020-01'):
        case("serials", **YEAR)
    assert case("serials", **YEAR, dates="excel").windows().follow_up[1] == 365 / 365.25
    assert case("serials", **YEAR | {"unit": "days"}).windows().follow_up[1] == 365
    assert case("serials", **YEAR, dates="number").windows().follow_up[1] == 365


@pytest.mark.parametrize("parts", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("end", ["2023-06-01", "last_visit"])
def test_unix_times_are_offered_and_read(parts, end):
    frame = pd.read_csv(CASES / "unix.csv").eval(f"t = created * {parts}")
    with pytest.raises(jm.InputError, match='`dates="unix"` reads it as 2023-02-05'):
        cohort_of(frame, end=end, unit="weeks")
    cohort = cohort_of(frame, end=end, unit="weeks", dates="unix")
    assert cohort.windows().start["a"] == pd.Timestamp("2023-01-05 10:00", tz="UTC")


@pytest.mark.parametrize("name", ["monyy.xpt", "moyr.sav"])
def test_a_date_shown_as_a_month_is_a_date(name):
    assert case(name, **YEAR).windows().follow_up[1] == pytest.approx(366 / 365.25)


SAS_DAYS = "DATE9 YYMMDDN8 DDMMYYS10 YYQ6 YYMON7 WEEKDATX29 JULIAN7 E8601DA10 NLDATE20 YEAR4"
SAS_SECONDS = "DATETIME20 DTDATE9 DTMONYY7 E8601DT19 NLDATM30 DATEAMPM22"
SPSS = "DATE11 ADATE10 JDATE7 SDATE10 QYR8 WKYR10 DATETIME20 YMDHMS19"
FORMATS = [
    *(("xpt", f"{form}.", 21_915, 22_281) for form in SAS_DAYS.split()),
    *(("xpt", f"{form}.", 21_915 * 86_400, 22_281 * 86_400) for form in SAS_SECONDS.split()),
    *(("sav", form, 159_690 * 86_400, 160_056 * 86_400) for form in SPSS.split()),
    *(("dta", form, 21_915, 22_281) for form in ("%td", "%-td", "%tdCCYY-NN-DD", "%d")),
    *(("dta", form, 21_915 * 864e5, 22_281 * 864e5) for form in ("%tc", "%tC")),
    *(("dta", f"%t{form}", 60 * n, 61 * n) for form, n in zip("wmqh", (52, 12, 4, 2), strict=True)),
    ("dta", "%ty", 2020, 2021),
]


@pytest.mark.parametrize(("suffix", "form", "first", "last"), FORMATS)
def test_every_kind_of_date_format_gives_dates(suffix, form, first, last, tmp_path):
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    frame = pd.DataFrame({"date": [float(first)], "last": [float(last)]})
    write(frame, tmp_path / f"a.{suffix}", variable_format=dict.fromkeys(frame, form))
    found = jm.read_cohort(tmp_path / f"a.{suffix}", **YEAR).windows().iloc[0]
    assert (found.start, found.end) == (pd.Timestamp("2020-01-01"), pd.Timestamp("2021-01-01"))


@pytest.mark.parametrize("where", ["visits", "subjects"])
@pytest.mark.parametrize("typed", [False, True])
def test_died_may_hold_dates(where, typed):
    people = pd.DataFrame({"id": [1, 2, 3], "dod": ["2020-07-01", None, "2022-01-01"]})
    people["dod"] = pd.to_datetime(people.dod) if typed else people.dod
    visits = pd.read_csv(CASES / "visits.csv").rename(columns={"date": "t"})
    rows, subjects = (visits.merge(people), None) if where == "visits" else (visits, people)
    options = {"subjects": subjects, "died": "dod", "unit": "days"}
    found = cohort_of(rows, end="2020-12-31", **options).windows()
    assert found.died.tolist() == [True, False, False] and found.visits.tolist() == [2, 2, 2]
    assert found.end.dt.strftime("%m-%d").tolist() == ["07-01", "12-31", "12-31"]
    assert cohort_of(rows, end="last_visit", **options).windows().died.tolist() == [1, 0, 1]
    with pytest.raises(jm.InputError, match="after a recorded death for subject 1"):
        cohort_of(rows.replace({"t": {"2020-05-20": "2020-08-20"}}), end="2020-12-31", **options)


def test_a_status_code_is_not_taken_for_a_time_of_death():
    with pytest.raises(jm.InputError, match="must hold 0 and 1"):
        cohort_of({"id": [1, 2, 3], "t": 0, "status": [1, 2, None]}, end=5, died="status")
    timed = cohort_of({"id": [1, 2], "t": 0, "dod": [3.5, None]}, end=5, died="dod")
    assert timed.windows().end.tolist() == [3.5, 5]


def until_death(step=0.0):
    """300 subjects, who visit 4 times and die 0.2 times in a unit of time, up to 6."""
    random = np.random.default_rng(1)
    times = np.cumsum(random.exponential(1 / 4, (300, 60)), axis=1)
    times = np.round(times / step) * step if step else times
    subject, visit = np.nonzero(times < np.minimum(random.exponential(5, (300, 1)), 6))
    frame = pd.DataFrame({"id": subject, "t": times[subject, visit]}).drop_duplicates()
    return frame.assign(last=frame.groupby("id").t.transform("max"))


@pytest.mark.parametrize(("step", "later"), [(0, 0), (0.01, 0.01), (0.25, 0)])
def test_ends_that_are_the_last_visits_are_refused_under_unrecorded_death(step, later):
    frame = until_death(step).eval(f"last = last + {later}")
    frame.loc[frame.id < 6, "last"] = 6 if later or not step else frame["last"]
    cohort = cohort_of(frame, end="last")
    for call in (jm.pack, jm.fit):
        with pytest.raises(jm.InputError, match=r"is the last visit for (9.|100)% of.*or `died=`"):
            call(DEATH, cohort)


def test_ends_that_follow_from_the_last_visits_draw_a_warning_and_sound_ones_none():
    frame = until_death()
    with pytest.warns(jm.ModelWarning, match="100% of subjects end 0.5 after their last visit"):
        jm.pack(DEATH, cohort_of(frame.eval("last = last + 0.5"), end="last"))
    mixed = frame.assign(last=frame["last"].where(frame.id % 3 > 0, 6))
    with pytest.warns(jm.ModelWarning, match="6.% of subjects end at their last visit"):
        jm.pack(DEATH, cohort_of(mixed, end="last"))
    jm.pack(DEATH, cohort_of(frame.assign(last=6 + frame.id / 300), end="last"))
    jm.pack(DEATH, cohort_of(frame.assign(died=0), end="last", died="died"))
    jm.pack(jm.Model(jm.progressive(1)), cohort_of(frame, end="last"))
