"""The recursions for one long series, in a number of steps that grows with its logarithm.

Products of the slots' matrices are associative, so they can be taken in any order (Särkkä and
García-Fernández 2021; Hassan, Särkkä and García-Fernández 2021). The series is cut into short lanes
and handed to `lanes`, which is how a fit runs it on a GPU. The work grows with the cube of the
states, where `recursion`'s grows with their square.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from . import lanes
from .lanes import Grid
from .recursion import Filtered

_STEPS = 16
"""Down each lane. Joining the lanes then takes less work than reducing them."""


def _grid(slots: int) -> Grid:
    count = -(-slots // _STEPS)
    return Grid(1, _STEPS, count, hops=(count - 1).bit_length())


def _laid(x: Shaped[Array, "slot *rest"], grid: Grid, fill: float = 0) -> Array:
    """As (step, ..., lane), with the `fill` after the last slot."""
    x = jnp.pad(x, [(0, grid.size - len(x)), *[(0, 0)] * (x.ndim - 1)], constant_values=fill)
    return jnp.moveaxis(x.reshape(grid.lanes, grid.steps, *x.shape[1:]), 0, -1)


def _in_order(x: Shaped[Array, "step *rest lane"], slots: int) -> Shaped[Array, "slot *rest"]:
    """The inverse of `_laid`."""
    return jnp.moveaxis(x, -1, 0).reshape(-1, *x.shape[1:-1])[:slots]


def forward(
    log_start: Float[Array, " W"],
    log_matrix: Float[Array, "T W W"],
    log_weight: Float[Array, "T W"],
) -> Filtered:
    """As `recursion.forward` with `summing`. The start is a first row of its own."""
    slots = 1 + len(log_weight)
    grid = _grid(slots)
    first = jnp.arange(slots, dtype=jnp.int32) == 0
    log_matrix = jnp.pad(log_matrix, ((1, 0), (0, 0), (0, 0)))
    log_weight = jnp.concatenate([log_start[None], log_weight])
    rows = [lanes.by_row(_laid(x, grid)) for x in (first, log_matrix, log_weight)]
    found = lanes.forward(lambda _: lanes.Terms(*rows), grid)
    return jax.tree.map(lambda x: _in_order(x, slots)[1:], found)


def backward(
    back: Float[Array, "T W W"], last: Float[Array, " W"]
) -> tuple[Float[Array, " W"], Float[Array, "T W"]]:
    """As `recursion.backward`."""
    slots = 1 + len(back)
    grid = _grid(slots)
    back = _laid(jnp.pad(back, ((1, 0), (0, 0), (0, 0))), grid)
    ends = _laid(jnp.pad(last[None], ((slots - 1, 0), (0, 0))), grid)
    laws = _in_order(lanes.smoother(back, ends, grid), slots)
    return laws[0], laws[1:]


def follow(
    pointers: Int[Array, "T W"], last: Int[Array, ""]
) -> tuple[Int[Array, ""], Int[Array, " T"]]:
    """As `recursion.follow`."""
    slots = 1 + len(pointers)
    grid = _grid(slots)
    final = _laid(jnp.pad(last[None], (slots - 1, 0), constant_values=-1), grid, -1)
    pointers = _laid(jnp.pad(pointers, ((1, 0), (0, 0))), grid)
    states = lanes.backward(pointers, final.ravel(), grid)[0]
    states = _in_order(states.reshape(grid.steps, grid.lanes), slots)
    return states[0], states[1:]
