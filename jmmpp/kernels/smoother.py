"""Further recursions over the filter's rows, for answers and residuals.

None is on the sampler's path.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..xla import logspace
from ..xla.logspace import scaled
from .filter import Filtered, Grid, Terms, by_step, landed

T = TypeVar("T")


def best_pointers(terms: Callable[[Array], Terms], grid: Grid) -> Filtered:
    """Viterbi's recursion: `filter.forward` with the best previous state in place of a draw."""

    def step(previous: Array, row: Terms) -> tuple[Array, Filtered]:
        joint = scaled(previous)[:, None] + row.log_matrix
        current = scaled(logspace.clamp(row.log_weight)) + jnp.where(
            row.first[None], 0, logspace.clamp(joint.max(axis=0))
        )
        current, best = (landed(x, row.landing) for x in (current, joint.argmax(axis=0)))
        return current, Filtered(current, current[0], best.astype(jnp.int8))

    return _scan_rows(step, terms, grid)


def log_onward(terms: Callable[[Array], Terms], grid: Grid) -> Float[Array, "steps state lanes"]:
    """The backward messages: the log-probability of a subject's later rows, up to a
    factor per row.
    """

    def step(later: Array, row: Terms) -> tuple[Array, Array]:
        earlier = logspace.log_apply(
            row.log_matrix,
            scaled(scaled(logspace.clamp(row.log_weight)) + landed(later, row.landing)),
        )
        return jnp.where(row.first[None], 0, earlier), later

    return _scan_rows(step, terms, grid, reverse=True)


def log_ahead(terms: Callable[[Array], Terms], grid: Grid) -> Float[Array, "steps state lanes"]:
    """Given the rows before: the log-probability of each state at a row, with no visit
    in the gap.
    """

    def step(previous: Array, row: Terms) -> tuple[Array, Array]:
        before = scaled(previous) - logspace.log_total(scaled(previous))[None]
        ahead = jnp.where(row.first[None], 0, logspace.log_total(before[:, None] + row.log_matrix))
        return landed(ahead + scaled(logspace.clamp(row.log_weight)), row.landing), ahead

    return _scan_rows(step, terms, grid)


def _scan_rows(
    step: Callable[[Array, Terms], tuple[Array, T]],
    terms: Callable[[Array], Terms],
    grid: Grid,
    reverse: bool = False,
) -> T:
    """Scan `step` down the lanes, block by block, with a vector per lane as its carry."""
    weight = jax.eval_shape(terms, jnp.int32(0)).log_weight

    def block(carry: Array, index: Array) -> tuple[Array, T]:
        return lax.scan(
            step,
            carry,
            jax.tree.map(lambda x: by_step(x, grid.lanes), terms(index)),
            reverse=reverse,
        )

    start = jnp.zeros((weight.shape[0], grid.lanes), weight.dtype)
    made = lax.scan(block, start, jnp.arange(grid.blocks, dtype=jnp.int32), reverse=reverse)[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), made)
