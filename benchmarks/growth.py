"""Time and memory at ten times the subjects, and at ten times the length of one series."""

import sys
from collections.abc import Iterator

import numpy as np

from .timing import Row, run_python

_MEASURED = """
import re, sys, time
import jax, numpy as np
import jmmpp as jm
from benchmarks import cohorts, timing
from jmmpp.inference.evaluation import Density

def memory(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**10

kind, size = sys.argv[1], int(sys.argv[2])
case = cohorts.named("copd", size) if kind == "subjects" else cohorts.one_series(size)
open("/proc/self/clear_refs", "w").write("5")  # Simulating has a peak of its own.
began = time.process_time()
jm.fit(case.model, case.cohort, ess=400, progress=False).subjects()
whole, peak = time.process_time() - began, memory("VmHWM")
sweeper = timing.Sweeper(case.model, case.cohort, case.start)
sweeper.seconds(20)
density = Density.of(sweeper.engine)
one_pass = lambda: timing.seconds_of(lambda: density.by_subject(sweeper.values))
print(whole, peak, *np.median(timing.interleaved(lambda: sweeper.seconds(5), one_pass), axis=1))
"""
_FIGURES = ("a whole fit, s", "its peak memory, MiB", "a warm sweep, s", "a likelihood, s")


def growth() -> Iterator[Row]:
    """Each in a fresh process. A fit has `ess=400`, and is followed by `fit.subjects()`."""
    for kind, size in (("subjects", 2000), ("visits", 10**5)):
        small, large = (
            np.array(run_python(sys.executable, "-c", _MEASURED, kind, x)[1].split(), float)
            for x in (size, 10 * size)
        )
        for name, ours, base in zip(_FIGURES, large, small, strict=True):
            label = f"{10 * size:,} {kind} over {size:,}: {name}"
            yield Row(label, [ours / base], "<= 12", f"{ours:.3g} against {base:.3g}")
