"""Interleaved timing, and the rows that measures report."""

import os
import resource
import subprocess
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jmmpp as jm
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.inference.engine import Engine
from jmmpp.inference.placement import Placement
from jmmpp.inference.programs import CHUNK

Timer = Callable[[], float]
ROUNDS = 7


class Row(NamedTuple):
    """One line of the table."""

    measure: str
    values: list[float]
    target: str = ""
    detail: str = ""


def interleaved(*timers: Timer, rounds: int = ROUNDS) -> np.ndarray:
    """Each timer's figure in each round. Taking turns makes a busy machine slow them alike."""
    for timer in timers:
        timer()
    return np.array([[timer() for timer in timers] for _ in range(rounds)]).T


def seconds_of(task: Callable[[], object]) -> float:
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def run_python(python: str, *arguments: object, **environment: str) -> tuple[float, str]:
    """`run_command`, with no warnings."""
    return run_command(python, "-W", "ignore", *arguments, **environment)


def run_command(*words: object, **environment: str) -> tuple[float, str]:
    """The CPU seconds of a process and of those that it starts, and what it printed."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [*map(str, words)]
    printed = subprocess.check_output(command, env=os.environ | environment, text=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, printed


def sweeps_for(rows: int, states: int = 2) -> int:
    """Enough to time. On the full cohort, as many as in one of `jm.fit`'s chunks."""
    return int(np.clip(2e7 / rows / states**2, 8, 10 * CHUNK))


class Sweeper:
    """Chains that advance as `jm.fit` advances them."""

    def __init__(
        self,
        model: jm.Model,
        cohort: jm.Cohort,
        start: dict,
        chains: int = 1,
        precision: str = "float64",
    ) -> None:
        batch = jm.pack(model, cohort)
        self.engine = Engine(
            model, Placement(model, batch, np.dtype(precision)), resolve_priors(model, batch)
        )
        self._states, self._done = [self.engine.start(start, 50)] * chains, 0
        self._sources = np.arange(2 * chains, dtype=np.uint32).reshape(chains, 2)

    @property
    def values(self) -> dict[str, np.ndarray]:
        """Where the first chain is."""
        return dict(self._states[0].position.items())

    def seconds(self, sweeps: int) -> float:
        """Per sweep of every chain."""
        began, last = time.perf_counter(), self._done + sweeps
        while self._done < last:
            count = min(CHUNK, last - self._done)
            self._states, _ = self.engine.sweep(self._states, self._sources, self._done, count)
            self._done += count
        return (time.perf_counter() - began) / sweeps


def under_plain_jit(model: jm.Model, cohort: jm.Cohort, start: dict, sweeps: int) -> Timer:
    """`jm.gibbs` in a caller's own loop, with XLA's default options."""

    @jax.jit
    def run(batch: jm.Batch, state: object, key: jax.Array) -> object:
        step = jm.gibbs(model, batch).step
        return jax.lax.fori_loop(
            0, sweeps, lambda i, state: step(jax.random.fold_in(key, i), state)[0], state
        )

    with jax.enable_x64(True):
        batch = jax.device_put(jm.pack(model, cohort))
        state = run(batch, jm.gibbs(model, batch).init(model.params(**start)), jax.random.key(0))

    def timer() -> float:
        with jax.enable_x64(True):
            return (
                seconds_of(lambda: jax.block_until_ready(run(batch, state, jax.random.key(1))))
                / sweeps
            )

    return timer
