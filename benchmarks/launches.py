"""What a sweep costs on a GPU: kernel launches, and waits of the host for a loop's condition.

Kernels are counted in the program as compiled for a T4. Where XLA does not know a loop's
trips, they are counted by running the same program on the CPU.
"""

import collections
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from jax import lax

import jmmpp as jm
from jmmpp import core
from jmmpp.arrays import stack
from jmmpp.inference.tables import flattened

from . import cohorts, gpu
from .timing import Row, Sweeper

_SWEEPS = 3
_FREE = {
    "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all",
    "async-done", "copy-done", None,
}  # fmt: skip


class Cost(NamedTuple):
    """Of a sweep or a call."""

    launches: float
    syncs: float


@contextlib.contextmanager
def _named_loops(trips: collections.Counter | None) -> Iterator[None]:
    """Number the loops as they are traced, and count their `trips` as they run."""
    numbers = itertools.count()

    def watched(real: Callable[..., object], place: int) -> Callable[..., object]:
        def loop(*arguments: object, **named: object) -> object:
            name, body = f"LOOP{next(numbers)}_", arguments[place]

            def counted(*carry: object) -> object:
                if trips is not None:
                    jax.debug.callback(lambda: trips.update([name]))
                return body(*carry)

            with jax.named_scope(name):
                return real(*arguments[:place], counted, *arguments[place + 1 :], **named)

        return loop

    jax.clear_caches()
    with (
        mock.patch.object(lax, "while_loop", watched(lax.while_loop, 1)),
        mock.patch.object(lax, "fori_loop", watched(lax.fori_loop, 2)),
    ):
        yield


def cost_of(text: str, trips: dict[str, int]) -> Cost:
    """Of a call, from its compiled program and the trips that its named loops made.

    Every branch of a conditional is counted as if it were taken.
    """
    pattern = r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}"
    parts = {m[1] or m[2]: m[3].splitlines() for m in re.finditer(pattern, text, re.S | re.M)}

    def of(part: str, runs: float) -> np.ndarray:
        total = np.zeros(2)
        for line in parts[part]:
            kind = (found := re.search(r"[\])}] ([a-z][\w\-]*)\(", line)) and found[1]
            called = dict(re.findall(r"(body|condition|to_apply)=%?([\w.\-]+)", line))
            if kind == "while" and (known := re.search(r'known_trip_count":\{"n":"(\d+)', line)):
                total += of(called["body"], runs * int(known[1]))
            elif kind == "while":
                made = trips.get(re.findall(r"LOOP\d+_", line)[-1], 0)
                total += of(called["body"], made) + of(called["condition"], made + runs)
                total[1] += made + runs
            elif kind == "conditional":
                branches = " ".join(re.findall(r"_computations?=(\{[^}]*|[%\w.\-]+)", line))
                total += sum(of(name, runs) for name in re.findall(r"[\w.\-]+", branches))
                total[1] += runs
            elif kind == "call":
                total += of(called["to_apply"], runs)
            elif kind not in _FREE:
                total[0] += runs
        return total

    return Cost(*of("ENTRY ", 1))


def _counted(program: Callable[..., object], *arguments: object) -> tuple[str, dict[str, int]]:
    """The program for a T4, and its loops' trips."""
    trips: collections.Counter = collections.Counter()
    with _named_loops(trips):
        jax.block_until_ready(jax.jit(program)(*arguments))
        jax.effects_barrier()
    with _named_loops(None):
        return gpu.for_a_t4(program, *arguments).as_text(), trips


def measured(case: cohorts.Case, values: dict) -> Cost:
    """Of one sweep of four chains. What a call does once is spread over its usual hundreds."""
    with gpu.as_on_a_gpu(), jax.enable_x64(True):
        program, arguments = gpu.sweeps(case.model, case.cohort, values, _SWEEPS)
        text, trips = _counted(program, *arguments)
    return Cost(*np.subtract(cost_of(text, trips), cost_of(text, {})) / _SWEEPS)


def of_the_density(model: jm.Model, cohort: jm.Cohort, draws: dict) -> tuple[Cost, int]:
    """Of one call at some draws, with the wait for its result; and the points that it takes."""
    with gpu.as_on_a_gpu(), jax.enable_x64(True):
        program, arguments = gpu.likelihoods(model, cohort, draws)
        cost = cost_of(*_counted(program, *arguments))
    return cost._replace(syncs=cost.syncs + 1), int(arguments[-1])


def of_a_series(function: Callable[..., object], states: int, count: int) -> Cost:
    """Of one of `core`'s functions on so many events, in parallel."""
    random = np.random.default_rng(0)
    time = np.cumsum(random.exponential(size=count))
    generator = (np.ones((states, states)) - states * np.eye(states)) / 10
    process = core.Process(np.ones(states) / states, generator, np.linspace(0.5, 2, states))
    events = core.Events(time, np.ones(count, bool), time[-1])
    given = (process, events, random.normal(size=(count, states)))
    with gpu.as_on_a_gpu(), jax.enable_x64(True):
        return cost_of(*_counted(functools.partial(function, parallel=True), *given))


def _with_a_long_subject(case: cohorts.Case, visits: int) -> cohorts.Case:
    rows, end = case.frame.iloc[:visits], case.frame.end.max()
    long = rows.assign(id=-1, end=end, time=np.linspace(0, end, visits, endpoint=False))
    return cohorts.Case(pd.concat([case.frame, long], ignore_index=True))


def series_launches() -> Iterator[Row]:
    """One series of a million events, in float64."""
    functions = {
        "a likelihood": core.log_likelihood,
        "its gradient": jax.value_and_grad(core.log_likelihood),
        "the smoother": core.smooth,
        "backward sampling": functools.partial(core.sample_states, jax.random.key(0)),
    }
    for states, (name, function) in itertools.product((2, 3), functions.items()):
        cost = of_a_series(function, states, 10**6)
        label = f"GPU launches for a million events and {states} states: {name}"
        yield Row(label, [cost.launches], "<= 2000", f"{cost.syncs:.0f} host syncs")
    case = cohorts.named("ex1")
    rows = case.frame.iloc[np.arange(10**6) % len(case.frame)]
    time = np.cumsum(np.random.default_rng(0).exponential(0.1, len(rows)))
    cohort = jm.read_cohort(rows.assign(time=time), time="time", end="last_visit")
    cost = of_the_density(case.model, cohort, stack([case.start]))[0]
    yield Row("The same for a fit's own likelihood", [cost.launches], "<= 2000")


def frailty_launches() -> Iterator[Row]:
    """The Metropolis kernel and its warm-up in float64, on nafld with a visit frailty."""
    from . import likelihood  # It needs NumPyro, which the tests of launches do without.

    model, cohort = likelihood.nafld()
    fit = jm.fit(model, cohort, draws=64, progress=False)
    cost, points = of_the_density(model, cohort, flattened(fit.posterior, 256))
    title, detail = "per step: nafld with a visit frailty", f"a call takes {points} points"
    yield Row(f"GPU launches {title}", [cost.launches / points], "<= 494", detail)
    yield Row(f"GPU host syncs {title}", [cost.syncs / points], "<= 39")
    with gpu.counting_calls(points) as calls:
        jm.fit(model, cohort, draws=4, progress=False)
    yield Row("Blocking calls in its warm-up and its checks", [len(calls)], "<= 190")


def launches() -> Iterator[Row]:
    """Four chains in float64, on copd, from where a chain has settled."""
    small = cohorts.named("copd")
    settled = Sweeper(small.model, small.cohort, small.start)
    settled.seconds(200)
    values = settled.values
    for subjects, most in ((1000, 500), (76_888, 800)):
        case = cohorts.named("copd", subjects)
        plain = measured(case, values)
        yield Row(f"GPU launches per sweep: {subjects:,} subjects", [plain.launches], f"<= {most}")
        yield Row(f"GPU host syncs per sweep: {subjects:,} subjects", [plain.syncs], "<= 20")
        for visits in (520, 10_000):
            longer = measured(_with_a_long_subject(case, visits), values)
            label = f"The launches with a subject of {visits:,} visits added, over those without"
            yield Row(label, [longer.launches / plain.launches], "<= 2", f"{longer.launches:.0f}")
