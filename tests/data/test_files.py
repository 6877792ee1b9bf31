"""The same records, saved in many ways, give the same cohort; an ambiguous file names
its option.
"""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest

import jmmpp as jm
from jmmpp import limits

from .reading import by_row, labels, observed

CLEAN = """id,date,dose,site
007,1997-01-18,1.5,Zürich
007,1997-02-03,,Bern
012,1997-01-05,1234.25,Bern
"""
DATES = ["1997-01-18", "1997-02-03", "1997-01-05"]
FRAME = pd.DataFrame(
    {
        "id": ["007", "007", "012"],
        "date": pd.to_datetime(DATES),
        "dose": [1.5, np.nan, 1234.25],
        "site": ["Zürich", "Bern", "Bern"],
    }
)
MODEL = jm.Model(jm.progressive(1), {"dose": jm.outcomes.Normal(by="site")})


def read(source, **options):
    return jm.read_cohort(
        source, **{"subject": "id", "time": "date", "end": "1997-03-01", "unit": "days"} | options
    )


def assert_as_clean(cohort):
    time, dose = by_row(cohort, "dose")
    assert cohort.ids.tolist() == ["007", "012"]
    assert time.tolist() == [0, 16, 0]
    assert cohort.windows().follow_up.tolist() == [42, 55]
    assert np.isnan(dose).tolist() == [False, True, False]
    assert dose[[0, 2]].tolist() == [1.5, 1234.25]
    assert labels(MODEL, cohort, "level") == ("Bern", "Zürich")


def written(tmp_path, content, name="visits.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def with_dates(*dates):
    text = CLEAN
    for old, new in zip(DATES, dates, strict=True):
        text = text.replace(old, new)
    return text


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
TEXTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons and decimal commas": SEMICOLONS,
    "grouped digits": SEMICOLONS.replace("1234", "1.234"),
    "quoted grouped digits": CLEAN.replace("1234.25", '"1,234.25"'),
    "a sep line": "sep=;\n" + SEMICOLONS,
    "titles and empty rows": "Visits by date\n\nMade 1998,,,\n"
    + CLEAN.replace("\n012", "\n\n,,,\n012")
    + "\n \n",
    "spaces and case in the header": CLEAN.replace("id,date,dose,site", " ID ,Date, DOSE ,Site "),
    "spaces around cells": CLEAN.replace(",", " , "),
    "whitespace-separated": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "cells padded with NULs": CLEAN.replace("Zürich", "Zürich\x00\x00"),
    "pipes": CLEAN.replace(",", "|"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "a line break in quotes": CLEAN.replace("site", "site,note").replace("Zürich", 'Zürich,"a\nb"'),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "day first": with_dates("18/01/1997", "03/02/1997", "5/1/1997"),
    "month first": with_dates("1/18/1997", "2/3/1997", "1/5/1997"),
    "dotted": with_dates("18.01.1997", "03.02.1997", "05.01.1997"),
    "compact": with_dates("19970118", "19970203", "19970105"),
    "SAS dates": with_dates("18JAN1997", "03FEB1997", "05jan1997:00:00:00"),
    "named months": with_dates('"January 18, 1997"', "3 Feb 1997", "05-Jan-1997"),
    "midnight on a 12-hour clock": with_dates(
        "1/18/1997 12:00 AM", "2/3/1997 12:00:00 AM", "1/5/1997 0:00"
    ),
    "time zones": with_dates(
        "1997-01-17T23:00:00Z", "1997-02-03T00:00:00+01:00", "1997-01-04 18:00-0500"
    ),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NULL", ".", "#N/A", "NaN", "None", "-", "?")
    },
}


@pytest.mark.parametrize("kind", TEXTS)
def test_ordinary_text_files(kind, tmp_path):
    assert_as_clean(read(written(tmp_path, TEXTS[kind])))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CLEAN.encode("cp1252"), "Western Windows text.*encoding="),
        (with_dates("35448", "35464", "35435"), "Excel dates"),
        (with_dates("18/01/97", "03/02/97", "05/01/97"), "two-digit years"),
    ],
)
def test_a_likely_reading_is_taken_and_said(content, said, tmp_path):
    with pytest.warns(jm.DataWarning, match=said):
        assert_as_clean(read(written(tmp_path, content)))


WESTERN = ["Århus", "Tromsø", "Zoë", "Straße", "é", "5€", "37°C", "µg/L", "O\u2019Brien", "Šibenik"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.filterwarnings("ignore:.*Western Windows text")
def test_the_one_odd_character_of_a_short_file_is_read_rightly(encoding, tmp_path):
    for site in WESTERN + ["≥65", "Łódź", "東京都"] * (encoding in UNICODE):
        content = f"id,date,site\n1,1997-01-18,{site}\n".encode(encoding)
        assert read(written(tmp_path, content)).to_frame().site.tolist() == [site]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_far_down_a_file_is_read_rightly(encoding, tmp_path, recwarn):
    rows = "".join(f"{n},1997-01-18,Bern\n" for n in range(20_000))
    content = f"id,date,site\n{rows}20000,1997-01-18,Genève\n".encode(encoding)
    assert read(written(tmp_path, content)).to_frame().site.iloc[-1] == "Genève"
    assert any("Western Windows" in str(x.message) for x in recwarn) == (encoding == "cp1252")


def test_another_code_page_is_read_once_it_is_named(tmp_path):
    path = written(tmp_path, CLEAN.replace("Zürich", "Москва").encode("cp1251"))
    with pytest.warns(jm.DataWarning, match="If names look wrong.*encoding="):
        read(path)
    assert read(path, encoding="cp1251").to_frame().site.iloc[0] == "Москва"
    for encoding, said in (("utf-8", "Line 2 .* is not utf-8"), ("cyrilic", "no such encoding")):
        with pytest.raises(jm.InputError, match=said):
            read(path, encoding=encoding)


def test_typed_files_and_frames(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"date": "td"}, version=118)
    pyreadstat.write_xport(FRAME, tmp_path / "a.xpt")
    pyreadstat.write_sav(FRAME, tmp_path / "a.sav")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Notes"]}).to_excel(book, sheet_name="Read me", index=False)
        FRAME.to_excel(book, sheet_name="Visits", index=False, startrow=2, startcol=1)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    for source in (
        *tmp_path.iterdir(),
        FRAME,
        FRAME.set_index("id"),
        FRAME.convert_dtypes(),
        FRAME.assign(date=FRAME.date.dt.date),
        polars.from_pandas(FRAME),
        polars.from_pandas(FRAME).lazy(),
    ):
        assert_as_clean(read(source))
    assert_as_clean(
        read(
            FRAME.assign(date=FRAME.date.dt.tz_localize("Asia/Tokyo")),
            end=datetime.date(1997, 3, 1),
        )
    )


def test_ambiguous_dates_ask_and_the_option_settles_them(tmp_path):
    path = written(tmp_path, with_dates("01/02/1997", "02/02/1997", "01/01/1997"))
    with pytest.raises(jm.InputError, match=r"'01/02/1997'.*dates=\"day-first\""):
        read(path)
    assert read(path, dates="day-first").windows().follow_up.tolist() == [28, 59]
    assert read(path, dates="month-first").windows().follow_up.tolist() == [58, 59]
    assert read(path, dates="%d/%m/%Y", end="1997-03-02").windows().follow_up.tolist() == [29, 60]


def test_an_ambiguous_comma_asks_and_the_option_settles_it(tmp_path):
    path = written(tmp_path, CLEAN.replace("1.5", '"1,500"').replace("1234.25", "7"))
    with pytest.raises(jm.InputError, match=r"'dose'.*line 2.*decimal="):
        jm.pack(MODEL, read(path))
    assert [observed(MODEL, read(path, decimal=mark), "dose")[0] for mark in ",."] == [1.5, 1500]


def test_two_sheets_of_visits_ask_which(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME[:1].to_excel(book, sheet_name="Old", index=False)
        FRAME.to_excel(book, sheet_name="New", index=False)
    with pytest.raises(jm.InputError, match=r"'Old', 'New'.*sheet="):
        read(tmp_path / "a.xlsx")
    assert_as_clean(read(tmp_path / "a.xlsx", sheet="New"))


def test_levels_spelt_two_ways_and_spreadsheet_errors_are_pointed_out(tmp_path):
    with pytest.warns(jm.DataWarning, match="differ only in spelling.*'BERN', 'Bern'"):
        jm.pack(MODEL, read(written(tmp_path, CLEAN.replace("Zürich", "BERN"))))
    FRAME.assign(dose=[1.5, "#DIV/0!", 1234.25]).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(jm.DataWarning, match="count as missing: cell 'C3'"):
        assert_as_clean(read(tmp_path / "a.xlsx"))


def test_a_code_for_missing_can_be_named(tmp_path):
    assert_as_clean(read(written(tmp_path, CLEAN.replace(",,", ",-99,")), missing=["-99"]))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "is empty"),
        ("id,date\n", "no rows"),
        (CLEAN.replace("date", "datte"), "no column 'date'.*Did you mean 'datte'"),
        (CLEAN.replace("site", "Date "), "Several columns"),
        (CLEAN.replace("Bern\n012", "Bern,x\n012"), "line 3"),
        (CLEAN.replace("Zürich", '"Zürich'), "Line 2.*quotes"),
        (CLEAN.replace("1997-02-03", "1997-02-30"), "not dates on line 3: '1997-02-30'"),
        (CLEAN.replace("1997-02-03", ""), "no time on line 3"),
        (CLEAN + "Total,3,,\n", "line 5"),
        (CLEAN.replace("012", ""), "no id on line 4"),
        (CLEAN.replace("1.5", "~2"), "'dose' has values that are not numbers on line 2: '~2'"),
        (with_dates("18/01/1997", "02/13/1997", "5/1/1997"), "mixes day-first"),
        (with_dates("1997-01-18T00:00Z", *DATES[1:]), "time zone.*lines 3, 4"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot be read"),
        ((CLEAN + "Zürich").encode() + b"\xe9", "Line 5 .* is not utf-8 text"),
        (b"PK\x03\x04 broken", "cannot be read"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x81", "not text"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(content, said, tmp_path):
    with pytest.raises(jm.InputError, match=said):
        jm.pack(
            MODEL,
            read(
                written(
                    tmp_path,
                    content.replace("Date ", "date") if isinstance(content, str) else content,
                )
            ),
        )


def test_a_missing_file_is_also_a_file_not_found_error(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv does not exist"):
        read(tmp_path / "absent.csv")


def test_a_file_past_the_limit_is_refused_even_when_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(jm.InputError, match="the limit for a file"):
        read(written(tmp_path, gzip.compress(100 * CLEAN.encode())))
