"""Maxima beside msm's, and the fits that set out from a maximum or from each other.

All are in CPU seconds, with no cache. `msm` needs Rscript and that package.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jmmpp as jm

from . import predictions
from .timing import Row, run_command, run_python

_OURS = """
import sys
import jmmpp as jm

cohort = jm.read_cohort(
    sys.argv[1], subject="id", time="years", end="last_visit", state="grade", died="died"
)
model = jm.Model(
    jm.progressive(2, death=True),
    visits="ignored",
    transition_covariates="age + male",
    priors={"initial": jm.priors.Fixed([1, 0])},
)
found = jm.maximize(model, cohort, progress=False)
assert found.summary().se.notna().all()
print(found.log_likelihood)
"""
_THEIRS = Path(__file__).with_name("peer_fits") / "msm_panel.R"


def panel(count: int) -> pd.DataFrame:
    """Six reviews about a year apart, of which a death at an exact time may cut some off."""
    random = np.random.default_rng(0)
    age, male = random.normal(65, 8, count).round(1), random.integers(2, size=count)
    risk = np.exp(0.04 * (age - 65) + 0.3 * male)
    onset, early, later = (random.exponential(1 / (rate * risk)) for rate in (0.15, 0.04, 0.2))
    death = np.where(early < onset, early, onset + later)
    years = (np.arange(6) + random.uniform(-0.2, 0.2, (count, 6))) * (np.arange(6) > 0)
    subject, review = np.nonzero(years < death[:, None])
    seen = years[subject, review]
    dead = np.flatnonzero(death < years[:, -1])
    alive = pd.DataFrame({"id": subject, "years": seen, "grade": 1 + (seen > onset[subject])})
    ends = pd.DataFrame({"id": dead, "years": death[dead], "died": 1})
    rows = pd.concat([alive.assign(died=0), ends]).sort_values(["id", "years"])
    return rows.assign(age=age[rows.id], male=male[rows.id], grade=rows.grade.astype("Int8"))


def msm() -> Iterator[Row]:
    """Whole processes, from a CSV file to standard errors. Both must reach the same height."""
    for count, rounds, target in ((300, 3, ""), (50_000, 1, "<= 1")):
        with tempfile.TemporaryDirectory() as folder:
            panel(count).to_csv(file := Path(folder) / "panel.csv", index=False)
            runs = [
                (
                    run_python(sys.executable, "-c", _OURS, file),
                    run_command("Rscript", _THEIRS, file),
                )
                for _ in range(rounds)
            ]
        ours, theirs = np.array(runs, float).transpose(1, 2, 0)
        np.testing.assert_allclose(ours[1], theirs[1], atol=0.05)
        detail = f"{np.median(ours[0]):.3g} against {np.median(theirs[0]):.3g} s"
        yield Row(f"A maximum over msm's: {count:,} subjects", ours[0] / theirs[0], target, detail)


def _seconds(task: Callable[..., object], *arguments: object) -> float:
    """With nothing compiled beforehand."""
    jax.clear_caches()
    began = time.process_time()
    task(*arguments, progress=False)
    return time.process_time() - began


_TWO_MODELS = """
import time
import jmmpp as jm
from benchmarks.maxima import panel

cohort = jm.read_cohort(
    panel(300), subject="id", time="years", end="last_visit", state="grade", died="died"
)
for formula in ("age + male", "age"):
    model = jm.Model(jm.progressive(2, death=True), visits="ignored", transition_covariates=formula)
    jm.maximize(model, cohort, progress=False)
    print(time.process_time())
"""


def second_model() -> Iterator[Row]:
    """Another formula on the same records, in the same process."""
    runs = [run_python(sys.executable, "-c", _TWO_MODELS)[1].split() for _ in range(3)]
    first, second = np.diff(np.array(runs, float), prepend=0).T
    detail = f"{np.median(second):.2g} against {np.median(first):.2g} s"
    yield Row("A second model's maximum over the first's", second / first, "<= 1", detail)


def _lives(count: int) -> jm.Cohort:
    """A hazard that rises with time, and differs between 50 sites."""
    random = np.random.default_rng(0)
    site = np.arange(count) % 50
    life = 4 * random.weibull(1.5, count) * np.exp(random.normal(0, 0.27, 50)[site])
    end = np.minimum(life, random.uniform(2, 8, count))
    people = pd.DataFrame({"id": range(count), "end": end, "died": life == end, "site": site})
    rows = pd.DataFrame({"id": people.id, "t": 0})
    return jm.read_cohort(rows, subject="id", time="t", end="end", died="died", subjects=people)


def blocks() -> Iterator[Row]:
    """Default fits, imports left out."""
    constant = jm.Model(jm.progressive(1, death=True), visits="ignored")
    _seconds(jm.fit, constant, _lives(100))
    for formula, count in (("s(elapsed())", 700), ("(1|site)", 750)):
        models = (constant.replace(transition_covariates=formula), constant)
        ours, plain = np.array(
            [[_seconds(jm.fit, x, _lives(count)) for x in models] for _ in range(3)]
        ).T
        detail = f"{np.median(ours):.2g} against {np.median(plain):.2g} s"
        yield Row(f"A fit with {formula} over one of a constant rate", ours / plain, "", detail)


def folds() -> Iterator[Row]:
    """Five progressive states on pbcseq."""
    model, cohort = predictions.MODEL, predictions.pbcseq()[2]
    one = _seconds(jm.fit, model, cohort)
    five = _seconds(jm.cross_validate, model, cohort, predictions.LANDMARK, predictions.HORIZON)
    yield Row("Five folds over one fit", [five / one], "<= 2", f"{five:.0f} against {one:.0f} s")
