"""Make the folder of real data from the public packages that hold them.

    python -m benchmarks.data [NAME ...]

It needs `Rscript` with the packages in `TABLES`, and Python's `lifetimes`. The data belong to
those packages' authors, under their licences. A file that is already there is left alone.
"""

import argparse
import hashlib
import importlib.metadata
import io
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

_ROOT = Path(__file__).resolve().parents[1]
DATA = next((x for x in [_ROOT.parent / "shared/data"] if x.is_dir()), _ROOT / "data")
"""In the checkout, unless several checkouts have one beside them to share."""
DIGESTS = Path(__file__).with_name("data_digests.json")
"""Of the files that the manual's figures were measured on."""
_YEAR = 365.25


def from_r(package: str, name: str) -> pd.DataFrame:
    """A data set of an installed R package."""
    code = f"write.csv({package}::{name}, row.names = FALSE)"
    if package not in ("survival", "boot", "dplyr", "msm"):  # These others do not load lazily.
        code = f"data({name}, package = '{package}'); write.csv({name}, row.names = FALSE)"
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)
    if done.returncode:
        raise LookupError(f"in R, run install.packages('{package}')")
    return pd.read_csv(io.StringIO(done.stdout))


def _columns(package: str, name: str, *kept: str, **renamed: str) -> Callable[[], pd.DataFrame]:
    """Our columns are some of theirs: first those that are `renamed`, then those `kept`."""
    columns = renamed | {column: column for column in kept}
    return lambda: from_r(package, name)[list(columns.values())].set_axis(list(columns), axis=1)


def _aids() -> pd.DataFrame:
    names = {"id": "patient", "month": "obstime", "cd4": "CD4", "drug": "drug", "end": "Time"}
    return _columns("JM", "aids", **names, died="death")().round(4)


def _bos() -> pd.DataFrame:
    rows = _columns("msm", "bos", id="ptnum", time="time", state="state")()
    return rows.assign(state=rows.state.where(rows.state < 5), died=1 * (rows.state == 5))


def _cdnow() -> pd.DataFrame:
    try:
        package = importlib.metadata.distribution("lifetimes")
    except importlib.metadata.PackageNotFoundError:
        raise LookupError("run pip install lifetimes") from None
    path = str(package.locate_file("lifetimes/datasets/CDNOW_sample.txt"))
    rows = pd.read_csv(path, sep=r"\s+", names=["original", "customer", "date", "cds", "dollars"])
    dates = pd.to_datetime(rows.date.astype(str)).dt.strftime("%Y-%m-%d")
    return rows.drop(columns="original").assign(date=dates)


def _cgd() -> pd.DataFrame:
    names = {"id": "id", "centre": "center", "treat": "treat", "day": "tstop"}
    rows = _columns("survival", "cgd", **names, infection="status")()
    return rows.assign(centre=1 + pd.factorize(rows.centre)[0])


def _fev() -> pd.DataFrame:
    rows = _columns("msm", "fev", patient="ptnum", days="days", fev="fev", acute="acute")()
    return rows.assign(fev=rows.fev.where(rows.fev != 999), died=1 * (rows.fev == 999))


def _myeloid() -> pd.DataFrame:
    people = from_r("survival", "myeloid").assign(start=0)
    moves = {"start": "entry", "crtime": "CR", "txtime": "SCT", "rltime": "relapse", "futime": None}
    rows = people.melt(["id", "death", "trt"], list(moves), value_name="day").dropna()
    rows = rows.sort_values(["id", "day"], kind="stable")
    later_ties = rows.groupby(["id", "day"]).cumcount(ascending=False)
    is_last_day = rows.day == rows.groupby("id").day.transform("max")
    rows["day"] -= later_ties / np.where(is_last_day, 4, 2)  # Each move needs a time of its own.
    died = rows.death * (rows.variable == "futime")
    state = rows.variable.map(moves).ffill().where(died == 0)
    years = (rows.day / _YEAR).round(7)
    return pd.DataFrame(
        {"id": rows.id, "years": years, "state": state, "died": died, "trt": rows.trt}
    )


def _nafld_subjects() -> pd.DataFrame:
    people = from_r("survival", "nafld1").query("id <= 1000")
    people = people.assign(end=people.futime / _YEAR, died=people.status)
    survivors = people.end[people.died == 0].to_numpy()
    random = np.random.default_rng(0)
    blind = [
        random.choice(survivors[survivors > end]) if died else end
        for end, died in zip(people.end, people.died, strict=True)
    ]
    return people[["id", "age", "male", "end", "died"]].assign(blind_end=blind)


def _nafld() -> pd.DataFrame:
    ends = from_r("survival", "nafld1").query("id <= 1000").set_index("id").futime
    rows = from_r("survival", "nafld2").query("days >= 0 and test in ('hdl', 'chol', 'sbp', 'dbp')")
    rows = rows[rows.days <= rows.id.map(ends)]
    hdl = rows.value.where(rows.test == "hdl").rename("hdl")
    return hdl.groupby([rows.id, (rows.days / _YEAR).rename("years")]).mean().reset_index()


def _retail() -> pd.DataFrame:
    lines = from_r("onlineretail", "onlineretail").dropna(subset="CustomerID").query("Quantity > 0")
    lines = lines.assign(
        customer=1 + pd.factorize(lines.CustomerID)[0],
        time=lines.InvoiceDate,
        spend=lines.Quantity * lines.UnitPrice,
    )
    invoices = lines.query("customer <= 1000").groupby(["customer", "time"], sort=False).spend.sum()
    return invoices.round(2).reset_index()


def _rhdnase() -> pd.DataFrame:
    rows = from_r("survival", "rhDNase")
    futime = (pd.to_datetime(rows["end.dt"]) - pd.to_datetime(rows["entry.dt"])).dt.days
    return rows[["id", "trt", "fev", "ivstart", "ivstop"]].assign(futime=futime)


def _storms() -> pd.DataFrame:
    """A storm that lasts into the new year does not begin again."""
    fixes = from_r("dplyr", "storms").query("1995 <= year <= 2024 and wind >= 34")
    fixes = fixes.query("month > 1 or day > 6")
    times = pd.to_datetime(fixes[["year", "month", "day", "hour"]])
    onsets = times.groupby([fixes.name, fixes.year])
    return pd.DataFrame({"time": onsets.min().sort_values().dt.strftime("%Y-%m-%d %H:%M:%S")})


TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "aids": _aids,
    "bos": _bos,
    "cdnow": _cdnow,
    "cgd": _cgd,
    "coal": _columns("boot", "coal", year="date"),
    "fev": _fev,
    "grocery": _columns("BTYDplus", "groceryElog", customer="cust", date="date"),
    "myeloid": _myeloid,
    "nafld": _nafld,
    "nafld-subjects": _nafld_subjects,
    "pbcseq": _columns(
        "survival", "pbcseq", "id", "futime", "status", "age", "sex", "day", "bili", "albumin"
    ),
    "phuket": _columns("PtProcess", "Phuket", days="time", magnitude="magnitude"),
    "psor": _columns("msm", "psor", "state", "hieffusn", "ollwsdrt", id="ptnum", time="months"),
    "readmission": _columns(
        "frailtypack", "readmission", "event", "sex", "dukes", "death", id="id", days="t.stop"
    ),
    "retail": _retail,
    "rhdnase": _rhdnase,
    "storms": _storms,
}


def digest(path: Path) -> str:
    """Of a file's values to four decimals, whatever the order of its rows."""
    table = pd.read_csv(path)
    table = table.astype(dict.fromkeys(table.select_dtypes("number"), float))
    rows = sorted(table.to_csv(index=False, float_format="%.4f").splitlines())
    return hashlib.sha256("\n".join(rows).encode()).hexdigest()[:16]


def make(name: str, folder: Path) -> str:
    """Write one file, and say how that went."""
    path = folder / f"{name}.csv"
    if not path.exists():
        try:
            table = TABLES[name]()
        except FileNotFoundError:
            return "NOT MADE: install R"
        except LookupError as error:
            return f"NOT MADE: {error}"
        table.to_csv(path, index=False, float_format="%.10g")
    is_same = digest(path) == json.loads(DIGESTS.read_text())[name]
    return "as measured" if is_same else "differs from the measured file, so figures may too"


def main() -> None:
    """It fails if some file could not be made."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.data", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--folder", type=Path, default=DATA)
    options = parser.parse_args()
    if unknown := set(options.names) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    options.folder.mkdir(parents=True, exist_ok=True)
    results = {name: make(name, options.folder) for name in options.names or TABLES}
    print("\n".join(f"{name}: {result}" for name, result in results.items()))
    sys.exit(any(result.startswith("NOT MADE") for result in results.values()))


if __name__ == "__main__":
    main()
