"""A generator with killing, in uniformized form.

With rho the largest rate of leaving a state, R = I + (Q - Lambda) / rho has no
negative entry, and exp((Q - Lambda) gap) = exp(-x) exp(R x) for x = rho gap.
That x, the expected number of events of the dominating process, is the *load*.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import logspace
from .._backend.memory import store


class Graph(NamedTuple):
    """What is known of the moves before any rate is."""

    living: int
    """The leading states. Any further ones are absorbing, and have no visits."""
    diameter: int
    """The most moves needed to get from a state to any that it can reach."""
    cyclic: bool


class Generator(eqx.Module):
    """The last axis has length 1 if all rows share the generator."""

    step: Float[Array, "state state rows"]
    """R: the chance of each move at an event of the dominating process."""
    rate: Float[Array, " rows"]
    """rho: the rate of that process."""
    leaving: Float[Array, "state rows"]
    """The chance of any move or visit at such an event: 1 - diag(R)."""
    graph: Graph = eqx.field(static=True)
    table: Float[Array, "state state entry"] | None = None
    """See `transition.tabulated`."""

    def alive(self) -> "Generator":
        """The generator of the living states."""
        n = self.graph.living
        table = None if self.table is None else self.table[:n, :n]
        return Generator(self.step[:n, :n], self.rate, self.leaving[:n], self.graph, table)


def identity(size: int, dtype: np.dtype) -> Float[Array, "state state 1"]:
    """The identity matrix, for every row."""
    return jnp.asarray(np.eye(size)[:, :, None], dtype)


def uniformize(
    moves: Float[Array, "state state rows"], killing: Float[Array, "state rows"], graph: Graph
) -> Generator:
    """From the off-diagonal rates, and the rates of leaving the chain by a visit."""
    exits = store(logspace.total(jnp.swapaxes(moves, 0, 1)) + killing)
    rate = jnp.maximum(logspace.largest(exits), math.sqrt(jnp.finfo(moves.dtype).tiny))
    step = jnp.where(identity(len(moves), moves.dtype) > 0, (rate[None] - exits)[:, None], moves)
    return Generator(step / rate[None, None], rate, exits / rate[None], graph)
