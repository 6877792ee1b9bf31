"""This checkout beside another: ``python -m benchmarks.against FOLDER [MEASURE ...]``.

Each runs in a process of its own, on the same core, and they take turns. The other
comes from ``git archive COMMIT | tar -x -C FOLDER``, in a folder beside this one.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import first_gradient
from .data import DATA
from .timing import interleaved, run_python

MEASURES = {
    "copd": 21,
    "ex1": 21,
    "copd, default priors": 21,
    "5 states": 11,
    "76,888 subjects": 7,
    "copd, plain jit": 11,
    "ex1, plain jit": 11,
    "reading": 3,
    "compiling": 7,
    "value": 21,
    "gradient": 21,
    "forecast": 3,
} | {f"first gradient, {name}": 5 for name in first_gradient.CASES}
"""And their rounds."""

_WORKER = """
import functools, pathlib, pickle, sys, tempfile
import jax
import jmmpp as jm
from benchmarks import cohorts, scale, sweeps, timing

folder = tempfile.TemporaryDirectory()

def shared(make):
    # Two checkouts may simulate other records, so both take those of the first to ask.
    def case(*name):
        path = pathlib.Path(sys.argv[1], repr(name))
        if not path.exists():
            path.write_bytes(pickle.dumps(make(*name)))
        return pickle.loads(path.read_bytes())
    return case

cohorts.named, cohorts.with_states = shared(cohorts.named), shared(cohorts.with_states)

@functools.cache
def timer(name):
    if name in ("value", "gradient"):
        jax.config.update("jax_enable_x64", True)
        case = cohorts.named("copd")
        total = lambda *inputs: jm.log_likelihood(case.model, *inputs).sum()
        run = jax.jit(total if name == "value" else jax.value_and_grad(total))
        inputs = case.model.params(**case.start), jax.device_put(jm.pack(case.model, case.cohort))
        calls = lambda: [jax.block_until_ready(run(*inputs)) for _ in range(30)]
        return lambda: timing.seconds_of(calls)
    if name == "forecast":  # With a level, visit stages and the days of the week.
        import numpy as np, pandas as pd
        random = np.random.default_rng(0)
        days = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(200, size=120), "D")
        rows = pd.DataFrame({"id": np.arange(120) % 30, "day": days, "y": random.normal(size=120)})
        cohort = jm.read_cohort(rows, subject="id", time="day", end="2020-07-31", unit="weeks")
        values = {"initial": [0.7, 0.3], "transition_rate": 0.03, "visit_rate": [0.05, 0.2]}
        values |= {"visit_coef": np.linspace(-0.2, 0.2, 6), "visit_frailty_shape": 0.7}
        values |= {"y_mean": [0, 0.2], "y_sd": 0.8, "y_frailty_sd": 0.5}
        model = jm.Model(
            jm.reversible(2, death=True), {"y": jm.outcomes.Normal()}, frailty=("visits", "y"),
            visit_stages=2, visit_covariates="weekday()",
            priors={name: jm.priors.Fixed(x) for name, x in values.items()},
        )
        fit = jm.fit(model, cohort, draws=5, chains=1, progress=False)
        return lambda: timing.seconds_of(lambda: fit.forecast(26)) / 5
    if name == "reading":
        path, model = scale._written(folder.name, 1), scale._full().model
        read = functools.partial(jm.read_cohort, path, subject="id", time="time", end="end")
        return lambda: timing.seconds_of(lambda: jm.pack(model, read()))
    if name == "compiling":
        case = cohorts.named("copd")
        first = lambda: timing.Sweeper(case.model, case.cohort, case.start).seconds(1)
        return lambda: jax.clear_caches() or timing.seconds_of(first)
    if name == "76,888 subjects":
        case = cohorts.named("copd", sweeps.FULL)
    else:
        case = cohorts.with_states(5) if name == "5 states" else cohorts.named(name.split(",")[0])
    count = timing.sweeps_for(len(case.frame), case.living)
    if "plain" in name:
        return timing.under_plain_jit(case.model, case.cohort, case.start, count)
    model = case.model.replace(priors={}) if "default" in name else case.model
    sweeper = timing.Sweeper(model, case.cohort, case.start)
    sweeper.seconds(20)
    return functools.partial(sweeper.seconds, count)

for line in sys.stdin:
    print(timer(line.strip())(), flush=True)
"""


def _seconds(worker: subprocess.Popen, name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def _first_gradient(root: Path | str, case: str) -> float:
    path = str(Path(root).resolve())
    return float(
        run_python(sys.executable, first_gradient.__file__, case, DATA, PYTHONPATH=path)[1]
    )


def main(other: str, *names: str) -> None:
    """Print each measure's time here over its time there."""
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    os.environ["JMMPP_CACHE"] = "off"
    with contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        records = stack.enter_context(tempfile.TemporaryDirectory())
        command = [sys.executable, "-W", "ignore", "-c", _WORKER, records]
        roots = (Path(__file__).parents[1], other)
        workers = [
            stack.enter_context(subprocess.Popen(command, cwd=root, **pipes)) for root in roots
        ]
        for name in names or MEASURES:
            timers = [functools.partial(_seconds, worker, name) for worker in workers]
            if name.startswith("first gradient"):
                timers = [functools.partial(_first_gradient, x, name.split()[-1]) for x in roots]
            ours, theirs = interleaved(*timers, rounds=MEASURES[name])
            low, median, high = np.quantile(ours / theirs, [0.25, 0.5, 0.75])
            detail = f"quartiles {low:.3f} to {high:.3f}; {np.median(ours):.3g} s here"
            print(f"| {name} | {median:.3f} | {detail} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
