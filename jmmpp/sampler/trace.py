"""What a stretch of sweeps leaves behind."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..arrays import Leaf, unstack
from ..model.params import Params
from .sweep import GibbsState

FEW_VISITS = 3
"""A state with fewer counts towards the statistic `idle_share`."""

Values = dict[str, Leaf]


class Trace(NamedTuple):
    """What some sweeps of one or more chains produced.

    Sweeps are the last axis before a parameter's own.
    """

    draws: Values
    stats: Values


class Chunk(NamedTuple):
    """What a compiled call returns."""

    state: GibbsState
    trace: Trace
    log_likelihood: Float[Leaf, " subjects"]
    """Before the last sweep, if it was asked for."""


def placed(states: Sequence[GibbsState], values: Values) -> list[GibbsState]:
    """Each chain's state, moved to its own of these values."""
    return [
        state._replace(position=Params(own))
        for state, own in zip(states, unstack(values), strict=True)
    ]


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
