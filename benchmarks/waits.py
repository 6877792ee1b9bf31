"""The wait for an answer: CPU time of whole processes on real data, without the cache and with it.

They run from compiled bytecode, as installed code does.
"""

import sys
import tempfile
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jmmpp as jm

from .data import DATA
from .timing import Row, run_python

ROUNDS = 3

# How each file is read, and its model.
CASES = {
    "cdnow": (
        {"subject": "customer", "time": "date", "end": "1998-06-30", "unit": "weeks"},
        "jm.Model(jm.reversible(2, death=True))",
    ),
    "fev": (
        {"subject": "patient", "time": "days", "end": "last_visit", "died": "died"},
        "jm.Model(jm.progressive(2, death=True), {'fev': jm.outcomes.Normal()}, 'ignored')",
    ),
    "psor": (
        {"subject": "id", "time": "time", "end": "last_visit", "state": "state"},
        "jm.Model(jm.States(['1', '2', '3', '4'], ['1->2', '2->3', '3->4']), visits='ignored')",
    ),
    "coal": ({"time": "year", "end": "last_visit", "ties": "keep"}, "jm.Model(jm.reversible(2))"),
}

# The later process drops one more subject in each round or, from coal's one series, an event.
_FIT = """
import pandas as pd
import jmmpp as jm

rows = pd.read_csv({path!r})
rows = rows[~rows.iloc[:, 0].isin(rows.iloc[:, 0].unique()[:{dropped}])]
summary = jm.fit({model}, jm.read_cohort(rows, **{reading!r}), progress=False).summary()
assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400
"""
_LONGER = {
    "nafld with a visit frailty": "likelihood.nafld()",
    "cdnow with both frailties": "likelihood.cdnow()",
    "10,000 simulated patients": "cohorts.copd(10_000)",
}
_LONGER_FIT = """
import jmmpp as jm
from benchmarks import cohorts, likelihood

summary = jm.fit(*{}, progress=False, **{!r}).summary()
assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400
"""
_MYELOID = """
import jmmpp as jm
from benchmarks.alarms import myeloid

model, cohort = myeloid()
summary = jm.fit(model.replace(transition_covariates={!r}), cohort, progress=False).summary()
assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400
"""


def _seconds(cache: str, script: str) -> float:
    environment = {"JMMPP_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    return run_python(sys.executable, "-c", script, **environment)[0]


def fits() -> Iterator[Row]:
    """From the start of a process to a converged default fit."""
    for name, (reading, model) in CASES.items():
        given = {"path": str(DATA / f"{name}.csv"), "reading": reading, "model": model}
        times = []
        for dropped in range(1, ROUNDS + 1):
            with tempfile.TemporaryDirectory() as cache:
                scripts = (_FIT.format(dropped=count, **given) for count in (0, dropped))
                times.append([_seconds(cache, script) for script in scripts])
        first, later = np.array(times).T
        detail = f"{np.median(later):.2g} against {np.median(first):.2g} s"
        yield Row(f"A later fit over the first: {name}", list(later / first), "", detail)


def longer_fits() -> Iterator[Row]:
    """The same where sampling outlasts compiling, and with `ess=400` as a first fit."""
    for name, case in _LONGER.items():
        with tempfile.TemporaryDirectory() as cache:
            first, later = (_seconds(cache, _LONGER_FIT.format(case, {})) for _ in range(2))
        quick = _seconds("off", _LONGER_FIT.format(case, {"ess": 400}))
        detail = f"{later:.0f} against {first:.0f} s; {quick:.0f} s with `ess=400`"
        yield Row(f"A later fit over the first: {name}", [later / first], "", detail)


def changing_rates() -> Iterator[Row]:
    """First fits of the myeloid records, which must converge."""
    formulas = ("log(elapsed() + 0.1) + I(log(elapsed() + 0.1)**2)", None)
    times = [[_seconds("off", _MYELOID.format(x)) for x in formulas] for _ in range(ROUNDS)]
    changing, constant = np.array(times).T
    detail = f"{np.median(changing):.2g} against {np.median(constant):.2g} s"
    yield Row(
        "Rates that change over constant ones: myeloid", list(changing / constant), "<= 4", detail
    )


def resamples() -> Iterator[Row]:
    """Sweeps compiled in 50 short fits. Each comes with its own set of smaller programs."""
    names: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **more: names.append(more["fun_name"] * ("backend_compile" in event))
    )
    random = np.random.default_rng(0)
    for name, (reading, model) in CASES.items():
        if "subject" not in reading:
            continue
        subjects = [
            rows for _, rows in pd.read_csv(DATA / f"{name}.csv").groupby(reading["subject"])
        ]
        names.clear()
        for _ in range(50):
            chosen = [subjects[k] for k in random.integers(len(subjects), size=len(subjects))]
            rows = pd.concat(chosen, ignore_index=True)
            rows[reading["subject"]] = np.repeat(np.arange(len(chosen)), [*map(len, chosen)])
            jm.fit(eval(model), jm.read_cohort(rows, **reading), draws=8, warmup=8, progress=False)
        label = f"Sets of compilations in 50 fits of bootstrap resamples: {name}"
        yield Row(label, [max(names.count(f"jit({x})") for x in ("sweeps", "likelihoods"))], "<= 3")
