"""Forward filtering and backward sampling over lanes of rows (paper §3).

Subjects lie end to end in lanes, and a flag restarts the recursion. Rows are
visited in blocks that fit in cache: each block's matrices are made in bulk, so
that only the recursion is inside the inner scan. The filter holds logarithms,
state by state, so a state that the data have all but ruled out can still return.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8, PyTree

from .. import limits
from ..core import recursion as core_recursion
from ..kernels import random
from ..xla import logspace, manual, widths
from ..xla.fusing import fused
from ..xla.logspace import scaled
from ..xla.memory import stored
from . import recursion
from .factored import Factors

T = TypeVar("T")


class Grid(NamedTuple):
    """Where rows lie: flat row r is at ``unravel_index(r, (blocks, steps, lanes))``."""

    blocks: int
    steps: int
    lanes: int
    linked: bool = False
    """Whether a subject may run on from the end of one lane into the next."""
    hops: int = 0
    """On a GPU's linked grid, no subject runs over 2^hops lanes. It is 0 on any other."""
    parts: int = 1
    """The blocks fall into so many equal runs, and subject i lies within run i % parts."""

    @property
    def block_size(self) -> int:
        return self.steps * self.lanes

    @property
    def stride(self) -> int:
        """The steps in each trip of a loop, down the lanes or along a bridge."""
        return widths.STRIDE if self.hops else 1

    @property
    def size(self) -> int:
        return self.blocks * self.block_size


class Terms(NamedTuple):
    """What one block of rows contributes to the likelihood."""

    first: Bool[Array, " rows"]
    """Whether the row starts a subject."""
    log_matrix: Float[Array, "state state rows"]
    """eta, over the gap that ends at the row."""
    log_stay: Float[Array, "state rows"] | None
    """The part of eta's diagonal with no move at all, if a path can return to a state."""
    log_weight: Float[Array, "state rows"]
    """The row's own evidence: visit rate, outcomes and, on a first row, the initial law."""
    load: Float[Array, " rows"] | None = None
    """What `Factors` takes in place of the matrices."""
    landing: Int[Array, "state rows"] | None = None
    """A permutation that follows the row's evidence, and is its own inverse."""


def landed(x: Array, landing: Int[Array, "state lanes"] | None) -> Array:
    """(state, lanes), or (state, ..., lanes), after a row's permutation of the first axis."""
    if landing is None:
        return x
    return logspace.select(x[:, None], jnp.expand_dims(landing, range(1, x.ndim - 1)))


class Filtered(NamedTuple):
    """The filter at every row, up to a factor per row."""

    log_filter: Float[Array, "steps state lanes"]
    log_scale: Float[Array, "steps lanes"]
    """Over a subject, these add up to the scale of `at`'s value on its last row."""
    pointers: Int8[Array, "steps state lanes"] | None
    """For each state that a row may be in, a draw of the state at the row before.

    The number of states, as a value, means that the chain did not move in between.
    On a subject's first row a pointer means nothing.
    """
    back: Float[Array, "steps state state lanes"] | None = None
    """The law of the state at the row before, given a row's own. It is 0 on a first row."""

    def at(self, rows: Int[Array, " points"]) -> Float[Array, "state points"]:
        """The log filter at these flat rows, with a largest entry of 0."""
        return scaled(at_rows(self.log_filter, rows))


def at_rows(
    x: Float[Array, "steps state lanes"], rows: Int[Array, " points"]
) -> Float[Array, "state points"]:
    """The vectors at these flat rows."""
    _, states, lanes = x.shape
    if x.size >= limits.INDEX:  # One flat index would overflow.
        return x[rows // lanes, :, rows % lanes].T
    corner = (rows // lanes) * (states * lanes) + rows % lanes
    return logspace.lookup(
        x.ravel(), corner[None] + lanes * jnp.arange(states, dtype=jnp.int32)[:, None]
    )


def by_step(x: Array, lanes: int) -> Array:
    """(..., rows) to (steps, ..., lanes)."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, lanes), -2, 0)


def by_row(x: Array) -> Array:
    """The inverse of `by_step`."""
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)


def _scanned(rows: PyTree, grid: Grid, in_place: bool) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """What to scan down a block, and how each item of that gives its step's rows.

    Reading them `in_place` saves a transpose, but would be slow to reverse for a gradient.
    """
    if not in_place:
        return jax.tree.map(lambda x: by_step(x, grid.lanes), rows), lambda row: row
    rows = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, grid.lanes), rows)
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def read(step: Int[Array, ""]) -> PyTree:
        return jax.tree.map(lambda x: take(x, step, x.ndim - 2), rows)

    return jnp.arange(grid.steps, dtype=jnp.int32), read


def _down(
    grid: Grid, step: Callable[[Array, PyTree], tuple[Array, T]], start: Array, rows: PyTree
) -> tuple[Array, T]:
    """`lax.scan` down a block's lanes."""
    return fused(lambda: lax.scan(step, start, rows, unroll=grid.stride))


def forward(
    terms: Callable[[Array], Terms],
    grid: Grid,
    source: random.Stream | None = None,
    factors: Factors | None = None,
    with_back: bool = False,
    onward: bool = False,
    best: bool = False,
) -> Filtered:
    """Run the filter over ``terms(block)`` for each block.

    Parameters
    ----------
    source, factors
        With a source, pointers are drawn too: through the factors, if there are any.
    with_back
        Without one, whether to give `Filtered.back`, for `smoothed`.
    onward
        Whether it is known that no move leads to an earlier state.
    best
        Whether to run Viterbi's recursion, whose pointers are to the best state before.
    """
    weight = jax.eval_shape(terms, jnp.int32(0)).log_weight

    def recursion_for(made: Terms, index: Array) -> recursion.Recursion:
        if best:
            return recursion.maximising(made.first, made.log_matrix)
        if source is None:
            return recursion.summing(made.first, made.log_matrix)
        rows = index * grid.block_size + jnp.arange(grid.block_size, dtype=jnp.int32)
        if factors is not None and made.load is not None:
            return factors.drawing(made.first, made.load, source, rows)
        uniform = functools.partial(random.uniform, source, rows, dtype=weight.dtype)
        if onward and len(made.log_weight) == 2:
            return recursion.drawing_onward(made.first, made.log_matrix, uniform(0))
        return recursion.drawing(made.first, made.log_matrix, made.log_stay, uniform)

    def block(carry: Array, index: Array) -> tuple[Array, Filtered]:
        made = terms(index)
        # An absurd outcome's common factor is set aside, or it would swamp the other terms.
        log_weight = logspace.bounded(made.log_weight)
        common = logspace.largest(log_weight)
        advance, inputs = recursion_for(made, index)
        rows = (log_weight - common[None], inputs, made.landing)
        inputs, read = _scanned(rows, grid, in_place=source is not None)

        def step(previous: Array, item: PyTree) -> tuple[Array, PyTree]:
            row = read(item)
            current, pointers = jax.tree.map(
                lambda x: landed(x, row[2]), advance(previous, *row[:2])
            )
            return current, (current, pointers)

        end, (log_filter, pointers) = _down(grid, step, carry, inputs)
        grown = jnp.where(
            by_step(made.first, grid.lanes), 0, logspace.largest(jnp.swapaxes(log_filter, 0, 1))
        )
        filtered = Filtered(log_filter, by_step(common, grid.lanes) + grown, pointers)
        if with_back:
            before = jnp.concatenate([carry[None], log_filter[:-1]])
            first, log_matrix = inputs[1]
            back = core_recursion.look_back(before, log_matrix) * jnp.where(first, 0, 1)[
                :, None, None
            ].astype(end.dtype)
            filtered = filtered._replace(back=_for_landed(back, inputs[2]))
        return end, filtered

    # Recomputing a block for its gradient keeps memory at one filter per row.
    body = jax.checkpoint(block, prevent_cse=False) if grid.blocks > 1 else block
    start = manual.like(jnp.zeros((weight.shape[0], grid.lanes), weight.dtype), weight)
    if grid.linked:
        start = _incoming(terms, grid, start)
    filtered = lax.scan(body, start, jnp.arange(grid.blocks, dtype=jnp.int32))[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), filtered)


def _for_landed(
    back: Float[Array, "steps state state lanes"], landing: Int[Array, "steps state lanes"] | None
) -> Float[Array, "steps state state lanes"]:
    """The same laws, given each row's state after its `landing`."""
    if landing is None:
        return back
    return jax.vmap(landed)(back.swapaxes(1, 2), landing).swapaxes(1, 2)


def smoothed(
    filtered: Filtered, last_row: Int[Array, " subjects"], last: Float[Array, "state subjects"]
) -> Float[Array, "steps state lanes"]:
    """The law of each row's state given all records, from that on each subject's `last_row`.

    The filter must have been run `with_back`, on lanes that are not linked.
    """
    assert filtered.back is not None
    step, lane = jnp.divmod(last_row, filtered.log_filter.shape[-1])
    ends = jnp.zeros_like(filtered.log_filter).at[step, :, lane].set(last.T)
    return core_recursion.backward(filtered.back, 0 * ends[0], ends)[1]


@stored
def _extended(product: Float[Array, "state state lanes"], row: Terms) -> Array:
    """The log product of a lane's rows, with one more."""
    product = jnp.where(row.first[None, None], 0, logspace.log_product(product, row.log_matrix))
    product += row.log_weight[None]
    return (
        product
        if row.landing is None
        else landed(product.swapaxes(0, 1), row.landing).swapaxes(0, 1)
    )


def _incoming(
    terms: Callable[[Array], Terms], grid: Grid, zeros: Array
) -> Float[Array, "state lanes"]:
    """The filter at the end of the lane before each.

    Every lane's rows are first multiplied into one matrix, all lanes at once. That
    costs a second pass, and lets one long series use every lane.
    """

    def rescaled(product: Array) -> Array:
        return logspace.clamp(product - logspace.largest(logspace.largest(product))[None, None])

    def step(sofar: Array, row: Terms) -> tuple[Array, Array]:
        return rescaled(_extended(sofar, row)), row.first

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(sofar: Array, index: Array) -> tuple[Array, Array]:
        made = terms(index)
        made = made._replace(
            log_stay=None, load=None, log_weight=scaled(logspace.bounded(made.log_weight))
        )
        made = jax.tree.map(lambda x: by_step(x, grid.lanes), made)
        return _down(grid, step, sofar, made)

    def across(before: Array, lane: tuple[Array, Array]) -> tuple[Array, Array]:
        product, restarts = lane
        kept = jnp.where(restarts, 0, before)  # As in `recursion`, for the gradient's sake.
        return scaled(core_recursion.predict(kept, product)), before

    identity = jnp.where(
        np.eye(len(zeros), dtype=bool)[..., None], zeros[None], logspace.floor(zeros.dtype)
    )
    lanes, first = lax.scan(block, identity, jnp.arange(grid.blocks, dtype=jnp.int32))
    restarts = first.any(axis=(0, 1))
    if not grid.hops:
        return lax.scan(across, zeros[:, 0], (jnp.moveaxis(lanes, -1, 0), restarts))[1].T
    # Each hop doubles the lanes that a product spans, until it holds its subject's first row.
    for reach in _reaches(grid):
        longer = rescaled(logspace.log_product(jnp.roll(lanes, reach, axis=-1), lanes))
        lanes = jnp.where(restarts[None, None], lanes, longer)
        restarts |= jnp.roll(restarts, reach)
    return jnp.roll(scaled(lanes[0]), 1, axis=-1)


def _reaches(grid: Grid) -> list[int]:
    return [2**hop for hop in range(grid.hops) if 2**hop < grid.lanes]


def backward(
    pointers: Int8[Array, "steps state lanes"],
    final: Int8[Array, " rows"],
    grid: Grid,
    landing: Int[Array, "state rows"] | None = None,
) -> tuple[Int[Array, " rows"], Int[Array, " rows"]]:
    """Follow the pointers back from each subject's `final` state (-1 on other rows).

    Returns each row's state, before any `landing`, and the pointer that it took.
    """
    states = pointers.shape[1]
    if landing is not None:  # With no move, the state before is the one that the row landed from.
        unmoved = by_step(landing, grid.lanes).astype(pointers.dtype)
        state = backward(jnp.where(pointers == states, unmoved, pointers), final, grid)[0]
        taken = by_row(pointers).astype(jnp.int32)
        return logspace.select(landing, state), logspace.select(taken, state)
    packed = states < 8  # A row's pointers then fit one word, and the step vectorises.
    if packed:
        pointers = logspace.total(
            [pointers[:, k].astype(jnp.int32) << 4 * k for k in range(states)]
        )
    rows = (pointers, final.reshape(-1, grid.lanes).astype(jnp.int32))

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        choices, forced = row[0].astype(jnp.int32), row[1]
        # State and pointer travel as one number, which makes the step a single kernel.
        state, taken = later & 255, later >> 8
        stays, free = -(taken == states).astype(jnp.int32), forced >> 31
        state = ((state & stays) | (taken & ~stays)) & free | (forced & ~free)
        pointer = (choices >> 4 * state) & 15 if packed else logspace.select(choices, state)
        both = state | (pointer << 8)
        return both, both

    def from_end(state: Array) -> tuple[Array, Array]:
        start = jnp.broadcast_to(state << 8, grid.lanes)
        return lax.scan(step, start, rows, reverse=True, unroll=grid.stride)

    ends = jnp.zeros(grid.lanes, jnp.int32)
    if grid.linked:
        # What each lane hands to the one before, for each state that it may itself end in.
        heads = jax.vmap(lambda state: from_end(state)[0], out_axes=1)(
            jnp.arange(states, dtype=jnp.int32)
        )
        handed = jnp.where(heads >> 8 == states, heads & 255, heads >> 8)
        ends = _ends(handed, grid)
    both = fused(lambda: from_end(ends)[1]).ravel()
    return both & 255, both >> 8


def _ends(handed: Int[Array, "lanes state"], grid: Grid) -> Int[Array, " lanes"]:
    """The state that each lane is handed by the next."""
    if not grid.hops:
        return lax.scan(lambda end, lane: (lane[end], end), jnp.int32(0), handed, reverse=True)[1]
    # A lane that holds a subject's last row hands on one state, whatever it is handed.
    handed = handed.T
    for reach in _reaches(grid):
        handed = logspace.select(handed[:, None], jnp.roll(handed, -reach, axis=-1))
    return jnp.roll(handed[0], -1)
