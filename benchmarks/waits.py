"""The wait for an answer: CPU time of whole processes on real data, beside the first release's.

The release is unpacked from git. Both sides run from compiled bytecode, as installed code does.
"""

import contextlib
import functools
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jmmpp as jm

from .timing import Row

RELEASE, ROUNDS = "56e7815", 3
ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared/data"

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


class _Sides:
    """This checkout and the release, each run in a process of its own."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._cache, self._release = folder, folder / "cache", folder / "release"
        self._release.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE, "jmmpp"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=self._release, check=True)
        self._environment = os.environ | {
            "JMMPP_CACHE": str(self._cache),
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
            "PYTHONPATH": "",
        }
        self.ours = functools.partial(self._seconds, ROOT)
        self.theirs = functools.partial(self._seconds, self._release)
        for side in (self.ours, self.theirs):
            side("-m", "jmmpp", "demo", "--subjects=20", "--draws=10", "--quiet", f"--out={folder}")

    def forget(self) -> None:
        shutil.rmtree(self._cache, ignore_errors=True)

    def _seconds(self, root: Path, *arguments: str) -> float:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, "-W", "ignore", *arguments]
        subprocess.run(command, cwd=root, env=self._environment, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


@contextlib.contextmanager
def _sides() -> Iterator[_Sides]:
    with tempfile.TemporaryDirectory() as folder:
        yield _Sides(Path(folder))


def _row(label: str, ours: np.ndarray, theirs: np.ndarray, most: float) -> Row:
    detail = f"{np.median(ours):.2g} against {np.median(theirs):.2g} s"
    return Row(label, list(ours / theirs), f"<= {most}", detail)


def fits() -> Iterator[Row]:
    """From the start of a process to a converged default fit."""
    with _sides() as sides:
        for name, (reading, model) in CASES.items():
            given = {"path": str(DATA / f"{name}.csv"), "reading": reading, "model": model}
            times = []
            for dropped in range(1, ROUNDS + 1):
                whole, fewer = (_FIT.format(dropped=count, **given) for count in (0, dropped))
                sides.forget()
                turns = ((sides.ours, whole), (sides.theirs, whole), (sides.ours, fewer))
                times.append([side("-c", text) for side, text in turns])
            first, theirs, later = np.array(times).T
            yield _row(f"First fit over the release's: {name}", first, theirs, 0.5)
            yield _row(f"Later fit over the release's: {name}", later, theirs, 0.2)


def commands() -> Iterator[Row]:
    """On cdnow, each run for a second time."""
    flags = [f"--{name}={value}" for name, value in CASES["cdnow"][0].items()]
    with _sides() as sides:
        fit = ["fit", str(DATA / "cdnow.csv"), *flags, "--states=2", "--death", "--out={out}"]
        for label, words, most in (
            ("`jmmpp --help`", ["--help"], 0.25),
            ("`jmmpp fit` with its report", fit, 0.25),
            ("`jmmpp predict`", ["predict", "{out}/fit.nc", "--horizon=39"], 0.25),
        ):
            ours, theirs = (
                ["-m", "jmmpp", *(word.format(out=sides.folder / side) for word in words)]
                for side in ("ours", "theirs")
            )
            sides.ours(*ours)
            times = np.array([(sides.ours(*ours), sides.theirs(*theirs)) for _ in range(ROUNDS)])
            yield _row(f"{label} again, over the release's", *times.T, most)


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
        yield Row(label, [names.count("jit(chunk)")], "<= 3")
