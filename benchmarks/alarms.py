"""How often is a right model warned of? ``python -m benchmarks.alarms [STUDY ...]``.

Each study fits real records on default settings, simulates 100 cohorts like them from that fit,
reads each as a user would, and fits it again briefly. It counts the warnings about the data and
the model, and times all the checks within the first fit, which with JMMPP_CACHE=off compiles
everything.
"""

import collections
import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jmmpp as jm
from jmmpp.fitting.job import Job

from .data import DATA

COHORTS = 100
_PLANNED = (0, 2, 6, 12, 18)
Real = tuple[jm.Model, jm.Cohort]


def myeloid(folder: Path = DATA) -> Real:
    """Exactly timed moves, at constant rates."""
    rows = pd.read_csv(folder / "myeloid.csv")
    steps = rows.groupby("id").state.shift() + "->" + rows.state.where(rows.died == 0, "death")
    moves = sorted(step for step in set(steps.dropna()) if len(set(step.split("->"))) == 2)
    options: dict[str, Any] = {"state": "state", "died": "died", "exact": True, "unit": "years"}
    cohort = jm.read_cohort(rows, subject="id", time="years", end="last_visit", **options)
    return jm.Model(jm.States(["entry", "CR", "SCT", "relapse"], moves), visits="ignored"), cohort


def like_myeloid(fit: jm.Fit, seed: int) -> jm.Cohort:
    windows = fit.cohort.windows()
    ends = np.resize(windows.follow_up[~windows.died.to_numpy(bool)], len(windows))
    design: dict[str, Any] = {"exact": True, "record_deaths": True, "visit_rate": 1e-9}
    return _simulated(fit, seed, subjects=len(ends), end=ends, **design)


def psor() -> Real:
    """Snapshots, with late entry on the time since onset."""
    rows = pd.read_csv(DATA / "psor.csv")
    cohort = jm.read_cohort(rows, subject="id", time="time", end="last_visit", state="state")
    return jm.Model(jm.States(list("1234"), ["1->2", "2->3", "3->4"]), visits="ignored"), cohort


def like_psor(fit: jm.Fit, seed: int) -> jm.Cohort:
    windows = fit.cohort.windows().rename_axis("subject")[["start", "end"]]
    visits = fit.cohort.to_frame().rename(columns={"id": "subject"})
    design = {"start": "start", "end": "end", "scheduled": visits, "visit_rate": 1e-9}
    rows = _simulated(fit, seed, subjects=windows, **design).to_frame()
    return jm.read_cohort(
        rows, subject="subject", time="time", end="last_visit", state="true_state"
    )


def nafld() -> Real:
    """The paper's model, with recorded deaths."""
    options: dict[str, Any] = {"start": 0, "end": "end", "died": "died", "unit": "years"}
    people = DATA / "nafld-subjects.csv"
    cohort = jm.read_cohort(
        DATA / "nafld.csv", subject="id", time="years", subjects=people, **options
    )
    return jm.Model(jm.progressive(2, death=True), {"hdl": jm.outcomes.LogNormal()}), cohort


def like_nafld(fit: jm.Fit, seed: int) -> jm.Cohort:
    ends = pd.read_csv(DATA / "nafld-subjects.csv").blind_end.to_numpy()
    return _simulated(fit, seed, subjects=len(ends), start=0.0, end=ends, record_deaths=True)


def nafld_unequal() -> Real:
    """With a frailty on visits and a level of HDL."""
    model, cohort = nafld()
    return model.replace(frailty=("visits", "hdl")), cohort


def aids() -> Real:
    """Missed visits, a hidden death, and a marker with memory."""
    rows = pd.read_csv(DATA / "aids.csv").assign(end=lambda x: x.end.where(x.died == 0, 21.4))
    cohort = jm.read_cohort(rows, subject="id", time="month", end="end", timetable=_PLANNED)
    model = jm.Model(jm.progressive(1, death=True), {"cd4": jm.outcomes.Normal()})
    return model.replace(autoregressive="cd4"), cohort


def like_aids(fit: jm.Fit, seed: int) -> jm.Cohort:
    ends = fit.cohort.windows().follow_up.to_numpy()
    rows = _simulated(fit, seed, subjects=len(ends), end=ends, scheduled=_PLANNED).to_frame()
    return jm.read_cohort(rows, subject="subject", time="time", end="end", timetable=_PLANNED)


def cdnow() -> Real:
    """Pareto/NBD: frailties, an unrecorded death, and dates."""
    rows = pd.read_csv(DATA / "cdnow.csv")[["customer", "date"]].drop_duplicates()
    cohort = jm.read_cohort(rows, subject="customer", time="date", end="1998-06-30", unit="weeks")
    return jm.Model(jm.progressive(1, death=True), frailty=("visits", "death")), cohort


def like_cdnow(fit: jm.Fit, seed: int) -> jm.Cohort:
    """As an extract: plain dates, a column of ends, whole ages, coupons and a calendar."""
    random, first = np.random.default_rng(seed), fit.cohort.windows().start.to_numpy()
    days = random.integers(200, 550, len(first))
    rows = _simulated(fit, seed, subjects=len(first), end=days / 7).to_frame()
    own, day = rows.subject.to_numpy() - 1, np.timedelta64(1, "D")
    age = random.uniform(18, 80, len(first))[own] + rows.time * 7 / 365.25
    columns = {"date": first[own] + (rows.time * 7).astype(int) * day, "age": age.astype(int)}
    rows = rows[["subject"]].assign(**columns, last=(first + days * day)[own]).drop_duplicates()
    sent = np.append(first, first + random.integers(1, 200, len(first)) * day)
    subject, coupon = np.divmod(np.arange(len(sent)), len(first))[::-1]
    coupons = pd.DataFrame({"subject": subject + 1, "date": sent, "coupon": coupon})
    months = pd.date_range("1997-01-01", "1999-01-01", freq="MS")
    changes = [coupons, pd.DataFrame({"date": months, "month": months.month})]
    options: dict[str, Any] = {"end": "last", "unit": "weeks", "ageing": "age", "changes": changes}
    cohort = jm.read_cohort(rows, subject="subject", time="date", **options)
    jm.pack(fit.model.replace(visit_covariates="coupon + month"), cohort)
    return cohort


STUDIES: dict[str, tuple[Callable[[], Real], Callable[[jm.Fit, int], jm.Cohort]]] = {
    "myeloid": (myeloid, like_myeloid),
    "psor": (psor, like_psor),
    "nafld": (nafld, like_nafld),
    "nafld-unequal": (nafld_unequal, like_nafld),
    "aids": (aids, like_aids),
    "cdnow": (cdnow, like_cdnow),
}


def _simulated(fit: jm.Fit, seed: int, **design: Any) -> jm.Cohort:
    with jax.enable_x64(True):
        return jm.simulate(jax.random.key(seed), fit.model, fit.params(), **design)


@contextlib.contextmanager
def _timing_checks() -> Iterator[list[float]]:
    spent: list[float] = []

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            found = check(*arguments)
            spent.append(time.process_time() - began)
            return found

        return call

    with mock.patch.object(Job, "reviewed", timed(Job.reviewed)):
        yield spent


def study(name: str) -> None:
    """Print what the checks add to a fit, and the count of each warning."""
    read, simulate = STUDIES[name]
    with warnings.catch_warnings(action="ignore"):
        real = read()
        with _timing_checks() as spent:
            began = time.process_time()
            fit = jm.fit(*real, progress=False)
            share = sum(spent) / (time.process_time() - began - sum(spent))
    counts: collections.Counter[str] = collections.Counter()
    warned = 0
    for seed in range(COHORTS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            brief: dict[str, Any] = {"draws": 200, "warmup": 100, "chains": 2, "sampler": "gibbs"}
            jm.fit(fit.model, simulate(fit, seed), **brief, seed=seed, progress=False)
        texts = {str(w.message)[:40] for w in caught if issubclass(w.category, jm.DataWarning)}
        counts.update(texts)
        warned += bool(texts)
    print(f"{name}: the checks add {share:.0%} to a fit, and {warned} of {COHORTS} cohorts warn.")
    print(dict(counts), flush=True)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or STUDIES:
        study(chosen)
