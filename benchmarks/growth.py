"""Time and memory at ten times the subjects, and at ten times the length of one series."""

import functools
import sys
from collections.abc import Iterator

import numpy as np

from jmmpp.inference.evaluation import Density

from . import cohorts
from .timing import Row, Sweeper, Timer, interleaved, run_python, seconds_of

_WHOLE = """
import re, sys, time
import jmmpp as jm
from benchmarks import growth

case = growth.CASES[sys.argv[1]](int(sys.argv[2]))
open("/proc/self/clear_refs", "w").write("5")  # Simulating has a peak of its own.
began = time.process_time()
jm.fit(case.model, case.cohort, ess=400, progress=False).subjects()
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time() - began, int(peak) / 2**10)
"""
CASES = {"subjects": functools.partial(cohorts.named, "copd"), "visits": cohorts.one_series}
_FIGURES = ("a whole fit, s", "its peak memory, MiB", "a warm sweep, s", "a likelihood, s")


def _warm(kind: str, size: int) -> tuple[Timer, Timer]:
    """For a sweep and for a likelihood."""
    case = CASES[kind](size)
    sweeper = Sweeper(case.model, case.cohort, case.start)
    sweeper.seconds(20)
    density = Density.of(sweeper.engine)
    one_pass = functools.partial(density.by_subject, sweeper.values)
    return functools.partial(sweeper.seconds, 20), functools.partial(seconds_of, one_pass)


def growth() -> Iterator[Row]:
    """A whole fit has a process of its own and `ess=400`, and is followed by `fit.subjects()`."""
    for kind, size in (("subjects", 2000), ("visits", 10**5)):
        sizes = (size, 10 * size)
        whole = [run_python(sys.executable, "-c", _WHOLE, kind, x)[1].split() for x in sizes]
        figures = [*np.array(whole, float).T[..., None]]
        for timers in zip(*(_warm(kind, x) for x in sizes), strict=True):
            figures.append(interleaved(*timers, rounds=21))
        for name, (small, large) in zip(_FIGURES, figures, strict=True):
            label = f"{10 * size:,} {kind} over {size:,}: {name}"
            detail = f"{np.median(large):.3g} against {np.median(small):.3g}"
            yield Row(label, list(large / small), "<= 12", detail)
