"""What a sweep costs on a GPU: kernel launches, and waits of the host for a loop's condition.

Kernels are counted in the program as compiled for a T4. Where XLA does not know a loop's
trips, they are counted by running the same program on the CPU.
"""

import collections
import contextlib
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

from . import cohorts, gpu
from .timing import Row, Sweeper

_SWEEPS = 3
_FREE = {
    "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all",
    "async-done", "copy-done", None,
}  # fmt: skip


class Cost(NamedTuple):
    """Of one sweep."""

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


def cost_of(text: str, trips: dict[str, int], sweeps: int) -> Cost:
    """From a compiled program, and the trips that its named loops made in so many sweeps.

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

    # What a call does once, outside its sweeps, is spread over the hundreds that it usually makes.
    whole, trips = of("ENTRY ", 1), {}
    return Cost(*(whole - of("ENTRY ", 1)) / sweeps)


def measured(case: cohorts.Case | jm.Fit, values: dict, kernel: Callable = gpu.sweeps) -> Cost:
    """Of one sweep of four chains, or of the density at one point."""
    trips: collections.Counter = collections.Counter()
    with gpu.as_on_a_gpu(), jax.enable_x64(True):
        program, arguments = kernel(case.model, case.cohort, values, _SWEEPS)
        with _named_loops(trips):
            jax.block_until_ready(jax.jit(program)(*arguments))
            jax.effects_barrier()
        with _named_loops(None):
            return cost_of(gpu.for_a_t4(program, *arguments).as_text(), trips, _SWEEPS)


def _with_a_long_subject(case: cohorts.Case, visits: int) -> cohorts.Case:
    rows, end = case.frame.iloc[:visits], case.frame.end.max()
    long = rows.assign(id=-1, end=end, time=np.linspace(0, end, visits, endpoint=False))
    return cohorts.Case(pd.concat([case.frame, long], ignore_index=True))


def frailty_launches() -> Iterator[Row]:
    """One chain's Metropolis step in float64, on nafld with a visit frailty."""
    from . import likelihood  # It needs NumPyro, which the tests of launches do without.

    fit = jm.fit(*likelihood.nafld(), draws=8, progress=False)
    cost = measured(fit, {k: x[0, -1].values for k, x in fit.posterior.items()}, gpu.likelihoods)
    yield Row("GPU launches per step: nafld with a visit frailty", [cost.launches], "")
    yield Row("GPU host syncs per step: nafld with a visit frailty", [cost.syncs], "")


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
