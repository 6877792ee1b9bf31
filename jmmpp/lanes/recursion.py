"""One step of the filter, given each row's interval matrix (paper §3).

Each function here takes a block of rows and returns a `Recursion` over them. `summing` and
`maximising` take `core`'s own steps. The others draw the state before each row as they go, from
the same exponentials, so that backward sampling has only pointers to follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.recursion import predict, predict_best
from ..xla import logspace, products
from ..xla.memory import store, store_apart, stored


class Recursion(NamedTuple):
    """``step(log filter, log weight, inputs of a row)`` gives the next log filter, and pointers."""

    step: Callable[[Array, Array, PyTree], tuple[Array, Array | None]]
    inputs: PyTree
    """A pytree of arrays whose last axis is the rows."""


def summing(first: Bool[Array, " rows"], log_matrix: Float[Array, "state state rows"]) -> Recursion:
    """Sum the previous state out. It has a gradient."""
    return Recursion(_summing_step, (first, _forgetting(first, log_matrix)))


def maximising(
    first: Bool[Array, " rows"], log_matrix: Float[Array, "state state rows"]
) -> Recursion:
    """Take the best previous state, and point to it."""
    return Recursion(_maximising_step, (first, _forgetting(first, log_matrix)))


def drawing(
    first: Bool[Array, " rows"],
    log_matrix: Float[Array, "state state rows"],
    log_stay: Float[Array, "state rows"] | None,
    uniform: Callable[[int], Float[Array, " rows"]],
) -> Recursion:
    """Sum the previous state out, and draw it too. ``uniform(n)`` gives each row's n-th."""
    log_matrix = _forgetting(first, log_matrix)
    rests = None if log_stay is None else _rests(log_stay, log_matrix, uniform(1))
    return Recursion(_drawing_step, (log_matrix, rests, uniform(0)))


def drawing_onward(
    first: Bool[Array, " rows"],
    log_matrix: Float[Array, "2 2 rows"],
    uniform: Float[Array, " rows"],
) -> Recursion:
    """`drawing`, for two states of which the second never leads back. It needs half the work."""
    entries = [_forgetting(first, log_matrix[a, b]) for a, b in ((0, 0), (0, 1), (1, 1))]
    return Recursion(_onward_step, (first, *entries, uniform))


def diagonal(matrix: Float[Array, "state state rows"]) -> Float[Array, "state rows"]:
    """Of each row's matrix."""
    return logspace.select(matrix, jnp.arange(len(matrix), dtype=jnp.int32)[:, None])


def point_back(
    weights: Float[Array, "state state lanes"] | list[Array],
    rests: Int[Array, "state lanes"] | None,
    uniform: Float[Array, " lanes"],
) -> Int[Array, "state lanes"]:
    """For each state, draw the one before it, or the number of states for "no move".

    `rests` is a draw of whether equal ends hold no move. Without cycles it is None: they never do.
    """
    states, choice = len(weights), logspace.pick(weights, uniform[None])
    equal = choice == np.arange(states, dtype=np.int32)[:, None]
    return jnp.where(equal if rests is None else equal & (rests > 0), states, choice)


@stored
def _forgetting(first: Array, log_matrix: Array) -> Array:
    """A matrix of ones forgets the previous subject, which keeps a branch out of the scan."""
    return jnp.where(jnp.expand_dims(first, range(log_matrix.ndim - 1)), 0, log_matrix)


@stored
def _rests(log_stay: Array, log_matrix: Array, uniform: Array) -> Int[Array, "state rows"]:
    """A draw of whether a path with equal ends holds no move."""
    return (logspace.log_positive(uniform)[None] < log_stay - diagonal(log_matrix)).astype(
        jnp.int32
    )


def _summing_step(previous: Array, log_weight: Array, row: PyTree) -> tuple[Array, None]:
    first, log_matrix = row
    # The previous subject's filter cancels in value, but it would reach the gradient.
    before = store_apart(jnp.where(first[None], 0, logspace.scaled(previous)))
    return log_weight + predict(before, log_matrix), None


def _maximising_step(previous: Array, log_weight: Array, row: PyTree) -> tuple[Array, Array]:
    first, log_matrix = row
    before = jnp.where(first[None], 0, logspace.scaled(previous))
    pointers = (before[:, None] + log_matrix).argmax(axis=0)
    return log_weight + predict_best(before, log_matrix), pointers.astype(jnp.int8)


def _onward_step(previous: Array, log_weight: Array, row: PyTree) -> tuple[Array, Array]:
    first, stay, move, stay_later, uniform = row
    ahead = previous[0] - previous[1]
    earlier, later = jnp.minimum(ahead, 0), jnp.minimum(-ahead, 0)
    lead = store((earlier + move) - (later + stay_later))
    lesser = store(jnp.exp(-jnp.abs(lead)))
    greater = jnp.maximum(earlier + move, later + stay_later)
    total = store(greater + logspace.log_positive(1 + lesser))
    moved = store((jnp.where(lead > 0, 1, lesser) >= uniform * (1 + lesser)).astype(jnp.int32))
    # On a first row both states get the same total, which forgets the previous subject.
    stayed = store(jnp.where(first, total, earlier + stay))
    second = np.arange(2, dtype="i4")[:, None]
    log_total = jnp.where(second > 0, total[None], stayed[None])
    return logspace.clamp(log_weight + log_total), (2 - 2 * second * moved[None]).astype(jnp.int8)


def _drawing_step(previous: Array, log_weight: Array, row: PyTree) -> tuple[Array, Array]:
    log_matrix, rests, uniform = row
    log_total, weights = products.weigh(previous, log_matrix)
    pointers = point_back(weights, rests, uniform)
    return logspace.clamp(log_weight + log_total), pointers.astype(jnp.int8)
