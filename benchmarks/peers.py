"""Whole processes to an ESS of 400, beside peers. Every cache starts empty.

A peer cannot stop by itself, so its draws are doubled until they suffice, and only that last
process counts. pymc-marketing runs in the interpreter that `PYMC_PYTHON` names.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .data import DATA
from .timing import Row, run_python

_SCRIPTS = Path(__file__).with_name("peer_fits")
_OURS = """
import sys
import pandas as pd
import jmmpp as jm

{}
fit = jm.fit(model, cohort, ess=400, progress=False)
print(fit.summary()[["ess", "ess_tail"]].min(axis=None))
"""
_CDNOW = """
rows = pd.read_csv(sys.argv[1]).query("date <= '1997-09-30'")
cohort = jm.read_cohort(rows, subject="customer", time="date", end="1997-09-30", unit="weeks")
model = jm.Model(jm.progressive(1, death=True), frailty=("visits", "death"))
"""
_NAFLD = """
people = pd.read_csv(sys.argv[1] + "/nafld-subjects.csv")[["id", "blind_end"]]
window = {"start": 0, "end": "blind_end", "subjects": people}
cohort = jm.read_cohort(sys.argv[1] + "/nafld.csv", subject="id", time="years", **window)
model = jm.Model(jm.progressive(2, death=True), {"hdl": jm.outcomes.LogNormal()}, frailty="visits")
"""


def _timed(python: str, *arguments: object) -> tuple[float, float]:
    """CPU seconds, compilers' included, and the figure that the process printed."""
    with tempfile.TemporaryDirectory() as cache:
        caches = dict.fromkeys(("JMMPP_CACHE", "NUMBA_CACHE_DIR"), cache)
        caches["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        seconds, printed = run_python(python, *arguments, **caches)
    return seconds, float(printed.split()[-1])


def _beside(label: str, ours: str, python: str, script: str, data: Path, draws: int) -> Row:
    before = _timed(sys.executable, "-c", _OURS.format(ours), data)
    while (theirs := _timed(python, _SCRIPTS / script, data, draws))[1] < 400:
        draws *= 2
    after = _timed(sys.executable, "-c", _OURS.format(ours), data)
    detail = f"{after[0]:.0f} s for an ESS of {after[1]:.0f}, against {theirs[0]:.0f} s for "
    return Row(
        label, [x[0] / theirs[0] for x in (before, after)], "<= 0.333", detail + f"{theirs[1]:.0f}"
    )


def pymc() -> Iterator[Row]:
    python = os.environ.get("PYMC_PYTHON", sys.executable)
    label = "Time over pymc-marketing's: Pareto/NBD on cdnow"
    yield _beside(label, _CDNOW, python, "pymc_cdnow.py", DATA / "cdnow.csv", 3000)


def numpyro() -> Iterator[Row]:
    label = "Time over NumPyro's: nafld with a visit frailty"
    yield _beside(label, _NAFLD, sys.executable, "numpyro_nafld.py", DATA, 800)


_PHOTONS = """
import sys
import jmmpp as jm

cohort = jm.read_cohort(sys.argv[1], subject="burst", time="tick", end="last_visit", ties="keep")
model = jm.Model(jm.reversible(3), {"colour": jm.outcomes.Categorical()}, visits="ignored")
if sys.argv[2] == "maximum":
    print(jm.maximize(model, cohort, progress=False).log_likelihood)
else:
    summary = jm.fit(model, cohort, ess=eval(sys.argv[2]), progress=False).summary()
    assert summary.r_hat.max() <= 1.01
    print(summary.ess.min())
"""


def photons() -> Iterator[Row]:
    """Beside the maximum of `H2MM_C`, on its default settings. Both must reach the same height."""
    file = DATA / "photons.csv.gz"
    theirs = _timed(sys.executable, _SCRIPTS / "h2mm_photons.py", file)
    tasks = {"our maximum": "maximum", "a posterior with `ess=400`": "400", "a default one": "None"}
    for label, task in tasks.items():
        seconds, found = _timed(sys.executable, "-c", _PHOTONS, file, task)
        assert found > theirs[1] - 0.01 if task == "maximum" else found >= 400
        detail = f"{seconds:.0f} against {theirs[0]:.0f} s; {found:,.2f}"
        yield Row(f"Time over H2MM_C's maximum: {label}", [seconds / theirs[0]], "<= 1", detail)
