"""One step of the filter, given each row's interval matrix (paper §3).

Each function here takes a block of rows and returns a `Recursion` over them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from . import logspace


class Recursion(NamedTuple):
    """``step(log filter, log weight, inputs of a row)`` gives the next log filter, and pointers."""

    step: Callable[[Array, Array, Any], tuple[Array, Array | None]]
    inputs: Any
    """A pytree of arrays whose last axis is the rows."""


def scaled(x: Float[Array, "state *rows"]) -> Float[Array, "state *rows"]:
    """Logarithms shifted so that each row's largest is 0."""
    return x - logspace.largest(x)[None]


def summing(first: Bool[Array, " rows"], log_matrix: Float[Array, "state state rows"]) -> Recursion:
    """Sum the previous state out. It has a gradient."""
    return Recursion(_summing_step, (first, _forgetting(first, log_matrix)))


def drawing(
    first: Bool[Array, " rows"],
    log_matrix: Float[Array, "state state rows"],
    log_stay: Float[Array, "state rows"] | None,
    uniform: Callable[[int], Float[Array, " rows"]],
) -> Recursion:
    """Sum the previous state out, and draw it too. ``uniform(n)`` gives each row's n-th."""
    log_matrix, rests = _forgetting(first, log_matrix), None
    if log_stay is not None:
        rests = logspace.log_positive(uniform(1))[None] < log_stay - diagonal(log_matrix)
        rests = logspace.settle(rests.astype(jnp.int32))
    return Recursion(_drawing_step, (log_matrix, rests, uniform(0)))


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


def _forgetting(first: Array, log_matrix: Array) -> Array:
    """A matrix of ones forgets the previous subject, which keeps a branch out of the scan."""
    return logspace.settle(jnp.where(first[None, None], 0, log_matrix))


def _summing_step(previous: Array, log_weight: Array, row: Any) -> tuple[Array, None]:
    first, log_matrix = row
    # The previous subject's filter cancels in value, but it would reach the gradient.
    before = logspace.keep_apart(jnp.where(first[None], 0, scaled(previous)))
    joint = [before[state][None] + log_matrix[state] for state in range(len(previous))]
    if len(joint) != 2:
        return log_weight + logspace.log_total(joint), None
    # One of the two terms is 1. One test picks it, so that a tie has the right gradient.
    lead = joint[0] - joint[1]
    greater = logspace.keep_apart(jnp.where(lead > 0, joint[0], joint[1]))
    lesser = jnp.exp(logspace.keep_apart(jnp.where(lead > 0, -lead, lead)))
    total = logspace.settle(logspace.clamp(greater + logspace.log_positive(1 + lesser)))
    return log_weight + total, None


def _drawing_step(previous: Array, log_weight: Array, row: Any) -> tuple[Array, Array]:
    log_matrix, rests, uniform = row
    states, top = len(previous), logspace.largest(previous)
    weights: Array | list[Array]
    if states == 2:
        # One of the two weights is 1, which saves an exponential.
        joint = [(previous[state] - top)[None] + log_matrix[state] for state in range(2)]
        scale = logspace.keep_apart(logspace.largest(joint))
        lead = logspace.settle(joint[0] - joint[1])
        lesser = jnp.exp(-jnp.abs(lead))
        weights = [jnp.where(lead > 0, 1, lesser), jnp.where(lead > 0, lesser, 1)]
        total = 1 + lesser
    else:
        before = logspace.settle(previous - top[None])
        scale = logspace.settle(
            logspace.largest([before[k][None] + log_matrix[k] for k in range(states)])
        )
        weights = jnp.exp(before[:, None] + log_matrix - scale[None])
        total = logspace.settle(logspace.total(weights))
    current = logspace.clamp(log_weight + scale + logspace.log_positive(total))
    return current, point_back(weights, rests, uniform).astype(jnp.int8)
