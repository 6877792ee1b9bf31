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
