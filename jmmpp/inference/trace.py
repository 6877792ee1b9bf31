"""What a stretch of sweeps leaves behind."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..model.params import Values


class Trace(NamedTuple):
    """What some sweeps of one or more chains produced.

    Sweeps are the last axis before a parameter's own.
    """

    draws: Values
    stats: Values


def join(traces: Sequence[Trace]) -> Trace:
    """Traces end to end. A statistic that only some have is NaN in the others."""
    names = dict.fromkeys(name for trace in traces for name in trace.stats)
    filled = [
        Trace(
            t.draws,
            {n: t.stats.get(n, np.full_like(t.stats["log_likelihood"], np.nan)) for n in names},
        )
        for t in traces
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *filled)


class Buffer:
    """Joins traces in room that is made once. To copy many groups' draws each time is slow."""

    def __init__(self) -> None:
        self._room = self._latest = Trace({}, {})

    def joined(self, trace: Trace, more: Trace, sweeps: int) -> Trace:
        """As `join`, where the whole will come to so many `sweeps`."""
        first = _length(trace)
        last = first + _length(more)
        is_like = trace.stats.keys() == more.stats.keys()
        if trace is not self._latest or not is_like or last > _length(self._room):
            first, more = 0, join([trace, more])
            self._room = jax.tree.map(
                lambda x: np.empty((len(x), sweeps, *x.shape[2:]), x.dtype), more
            )
        for room, x in zip(jax.tree.leaves(self._room), jax.tree.leaves(more), strict=True):
            room[:, first:last] = x
        self._latest = jax.tree.map(lambda x: x[:, :last], self._room)
        return self._latest


def _length(trace: Trace) -> int:
    return trace.stats["log_likelihood"].shape[1]
