"""Random tables in every format and dialect, with random columns that nothing reads."""

import csv
import decimal
import warnings

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest

import jmmpp as jm

from .reading import by_row

TEXT = [
    ["1,2", "3"],
    ["250.0", "401.9"],
    ["21,5", "7"],
    ["1.234,5", "1,234.5"],
    ['say "ah"', "a;b|c\td"],
    ["two\nlines", "NA"],
    ["31/12/2020", "12/31/2020"],
    ["Total", "=1+1", "", "ü"],
]
TYPED = [[b"\xff\x00", b"a"], [[1, 2], []], [{"a": 1}, {"a": 2}], [decimal.Decimal("1.5"), None]]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d%b%Y", "%b %e %Y", "%d.%m.%Y"]


def table(random, typed):
    size = int(random.integers(2, 30))
    days = random.choice(700, size, replace=False)
    frame = pd.DataFrame(
        {
            "id": random.integers(1, 5, size),
            "t": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "y": (10.0 ** random.integers(0, 5) * random.uniform(1, 9, size)).round(
                random.integers(5)
            ),
            "g": random.choice(["north", "south"], size),
        }
    )
    frame.loc[random.random(size) < 0.2 * (np.arange(size) > 0), "y"] = np.nan
    if random.random() < 0.4:
        frame["t"] = days / random.choice([1, 4, 1000])
    pool = TEXT + TYPED * typed
    for number in range(random.integers(4)):
        cells = pool[random.integers(len(pool))]
        column = pd.Series([cells[n] for n in random.integers(len(cells), size=size)], dtype=object)
        frame.insert(random.integers(frame.shape[1] + 1), f"x{number}", column)
    return frame


def delimited(frame, folder, random):
    mark, delimiter = ".,"[random.integers(2)], ",;\t| "[random.integers(5)]
    digits, grouped = random.choice(["", ".4f"]), "," * (random.random() < 0.3)
    # Against the delimiter's custom, a grouped 1575 is byte for byte another table's 1.575.
    grouped *= bool(digits) or mark == ("," if delimiter == ";" else ".")

    def written(number):
        text = format(int(number) if number % 1 == 0 else number, grouped + digits)
        return text if mark == "." else text.translate(str.maketrans(".,", ",."))

    frame = frame.assign(y=frame.y.map(written, na_action="ignore"))
    frame["t"] = (
        frame.t.dt.strftime(str(random.choice(DATES)))
        if frame.t.dtype.kind == "M"
        else frame.t.map(lambda t: f"{t:.4f}".replace(".", mark))
    )
    if delimiter == " ":  # A line of such a file is always one row.
        frame = frame.replace({"two\nlines": "two lines", "": "-"})
    path = folder / f"a.csv{random.choice(['', '.gz', '.bz2', '.xz', '.zip'])}"
    frame.to_csv(
        path,
        sep=delimiter,
        index=False,
        na_rep="NA",
        encoding=random.choice(["utf-8", "utf-8-sig", "utf-16"]) if path.suffix == ".csv" else None,
        quoting=csv.QUOTE_ALL if delimiter == " " or random.random() < 0.3 else csv.QUOTE_MINIMAL,
        lineterminator=random.choice(["\n", "\r\n"]),
    )
    return path


def in_parts(suffix, write):
    def save(frame, folder, random):
        for number, rows in enumerate(np.array_split(np.arange(len(frame)), 2)):
            write(frame.iloc[rows], folder / f"part-{number}.{suffix}")
        return folder if random.random() < 0.5 else folder / "part-*"

    return save


def one_file(suffix, write):
    return lambda frame, folder, _: (write(frame, path := folder / f"a.{suffix}"), path)[1]


FORMATS = {
    "text": delimited,
    "text parts": in_parts("csv", lambda frame, path: frame.to_csv(path, index=False)),
    "xlsx": one_file("xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    "dta": one_file("dta", lambda frame, path: frame.to_stata(path, version=118)),
    "sav": one_file("sav", pyreadstat.write_sav),
    "zsav": one_file("zsav", lambda frame, path: pyreadstat.write_sav(frame, path, compress=True)),
    "xpt": one_file("xpt", pyreadstat.write_xport),
    "parquet": one_file("parquet", pd.DataFrame.to_parquet),
    "parquet parts": in_parts("parquet", pd.DataFrame.to_parquet),
    "pandas": lambda frame, *_: frame,
    "polars": lambda frame, *_: polars.from_pandas(frame),
}


def meaning(source, dated):
    end = "2022-01-01" if dated else 800
    cohort = jm.read_cohort(source, subject="id", time="t", end=end, unit="days")
    assert repr(cohort)
    return [cohort.ids, cohort.windows().follow_up, *by_row(cohort, "y", "g")]


@pytest.mark.parametrize("many", [1, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", FORMATS)
def test_a_table_gives_the_same_cohort_or_asks(kind, many, tmp_path):
    count, asked = many * (40 if kind == "text" else 4), 0
    for seed in range(count):
        random, folder = np.random.default_rng([seed, len(kind)]), tmp_path / str(seed)
        folder.mkdir()
        frame = table(random, typed=kind.startswith("p"))
        dated = frame.t.dtype.kind == "M"
        with warnings.catch_warnings(action="ignore"):
            truth = meaning(frame[["id", "t", "y", "g"]], dated)
            try:
                found = meaning(FORMATS[kind](frame, folder, random), dated)
            except jm.InputError as error:
                assert kind == "text" and ("`decimal=" in str(error) or "`dates=" in str(error)), (
                    seed
                )
                asked += 1
                continue
        for ours, theirs in zip(found, truth, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, err_msg=f"seed {seed}")
    assert asked <= count / 8
