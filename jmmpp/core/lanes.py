"""The recursions for a whole cohort, whose subjects lie end to end in lanes.

There is then almost no padding. Rows are visited in blocks that fit in cache, and each block's
matrices are made in bulk, so that only the recursion is inside the inner scan.

A long subject may run on from one lane into the next. Each lane is then first reduced to one
matrix, and those are joined in hops that double (Hillis and Steele 1986).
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
from .._backend import logspace, manual
from .._backend.fusing import fused
from .._backend.memory import stored
from . import recursion
from .recursion import Filtered, Step

T = TypeVar("T")


class Grid(NamedTuple):
    """Where rows lie: flat row r is at ``unravel_index(r, (blocks, steps, lanes))``."""

    blocks: int
    steps: int
    lanes: int
    hops: int = 0
    """No subject runs over 2^hops lanes. It is 0 where each keeps to one."""
    stride: int = 1
    """The steps in each trip of a loop, down the lanes or along a bridge."""

    @property
    def block_size(self) -> int:
        return self.steps * self.lanes

    @property
    def size(self) -> int:
        return self.blocks * self.block_size

    def as_one_block(self) -> "Grid":
        return self._replace(blocks=1, steps=self.blocks * self.steps)


class Terms(NamedTuple):
    """What some rows contribute to the likelihood."""

    first: Bool[Array, " rows"]
    """Whether the row starts a subject."""
    log_matrix: Float[Array, "state state rows"]
    """eta, over the gap that ends at the row."""
    log_weight: Float[Array, "state rows"]
    """The row's own evidence: visit rate, outcomes and, on a first row, the initial law."""
    landing: Int[Array, "state rows"] | None = None
    """A permutation that follows the row's evidence, and is its own inverse."""
    log_rest: Float[Array, "state rows"] | None = None
    """The share of eta's diagonal with no move at all, if a path can return to a state."""
    load: Float[Array, " rows"] | None = None
    """What `Factors` takes in place of the matrices."""

    def landed(self) -> "Terms":
        """The same likelihood with no `landing`, and nothing that only sampling needs."""
        log_matrix = landed(self.log_matrix.swapaxes(0, 1), self.landing).swapaxes(0, 1)
        return Terms(self.first, log_matrix, landed(self.log_weight, self.landing))


class Recursion(NamedTuple):
    """A step of the filter, and its inputs for a block of rows."""

    step: Step
    inputs: PyTree
    """Arrays whose last axis is the rows."""


def summing(terms: Terms, _block: Int[Array, ""]) -> Recursion:
    """The filter itself."""
    return Recursion(recursion.summing, terms.landed().log_matrix)


def looking_back(terms: Terms, _block: Int[Array, ""]) -> Recursion:
    """The filter, ready for `smoothed`."""
    return Recursion(recursion.looking_back, terms.landed().log_matrix)


def maximising(terms: Terms, _block: Int[Array, ""]) -> Recursion:
    """Viterbi's recursion."""
    return Recursion(recursion.maximising, terms.landed().log_matrix)


def landed(x: Array, landing: Int[Array, "state lanes"] | None) -> Array:
    """(state, lanes), or (state, ..., lanes), after a row's permutation of the first axis."""
    if landing is None:
        return x
    return logspace.select(x[:, None], jnp.expand_dims(landing, range(1, x.ndim - 1)))


def at_rows(
    x: Float[Array, "steps state lanes"], rows: Int[Array, " points"]
) -> Float[Array, "state points"]:
    """The vectors at these flat rows."""
    _, states, lanes = x.shape
    if x.size >= limits.INDEX:  # One flat index would overflow.
        return x[rows // lanes, :, rows % lanes].T
    corner = rows + lax.div(rows, jnp.asarray(lanes, rows.dtype)) * ((states - 1) * lanes)
    offsets = lanes * jnp.arange(states, dtype=jnp.int32)[:, None]
    return logspace.lookup(x.ravel(), corner[None] + offsets)


def by_step(x: Array, lanes: int) -> Array:
    """(..., rows) to (steps, ..., lanes)."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, lanes), -2, 0)


def by_row(x: Array) -> Array:
    """The inverse of `by_step`."""
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)


def of_all_rows(terms: Callable[[Array], Terms], grid: Grid) -> Terms:
    """The `Terms.landed` of every block. A gradient makes each again, and so keeps little."""
    if grid.blocks == 1:
        return terms(jnp.int32(0)).landed()
    of_block = jax.checkpoint(lambda index: terms(index).landed(), prevent_cse=False)
    return jax.tree.map(by_row, lax.map(of_block, jnp.arange(grid.blocks, dtype=jnp.int32)))


def _hopping(grid: Grid, hop: Callable[[T, Callable[[Array, int], Array]], T], start: T) -> T:
    """Repeat ``hop(carry, roll)``, where ``roll(x, side)`` moves twice as many lanes each time."""

    def one(number: Array, carry: T) -> T:
        return hop(carry, lambda x, side: jnp.roll(x, side * (1 << number), axis=-1))

    hops = min(grid.hops, (grid.lanes - 1).bit_length())
    return lax.fori_loop(0, hops, one, start, unroll=grid.stride > 1)


def forward(
    terms: Callable[[Array], Terms],
    grid: Grid,
    recursion_for: Callable[[Terms, Array], Recursion] = summing,
) -> Filtered:
    """Run the filter over every row.

    Parameters
    ----------
    terms
        Gives those of a block, from its number.
    grid
        Where the rows lie.
    recursion_for
        Gives the step to take, from a block's terms and its number.

    Returns
    -------
    Arrays whose leading axis runs down the whole of the lanes.
    """

    def block(carry: Array, index: Array) -> tuple[Array, Filtered]:
        made = terms(index)
        step, inputs = recursion_for(made, index)
        rows = (inputs, logspace.bounded(landed(made.log_weight, made.landing)), made.first)
        inputs, log_weight, first = jax.tree.map(lambda x: by_step(x, grid.lanes), rows)
        filtered = recursion.forward(step, carry, inputs, log_weight, first, grid.stride)
        return filtered.log_filter[-1], filtered

    terms = jax.jit(terms)  # So that it is traced once.
    weight = jax.eval_shape(terms, jnp.int32(0)).log_weight
    start = manual.like(jnp.zeros((weight.shape[0], grid.lanes), weight.dtype), weight)
    if grid.hops:
        start = _from_earlier_lanes(terms, grid, start)
    if grid.blocks == 1:
        return block(start, jnp.int32(0))[1]
    filtered = lax.scan(block, start, jnp.arange(grid.blocks, dtype=jnp.int32))[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), filtered)


def _from_earlier_lanes(
    terms: Callable[[Array], Terms], grid: Grid, zeros: Float[Array, "state lanes"]
) -> Float[Array, "state lanes"]:
    """The filter at the end of the lane before each. It costs a second pass over the rows."""

    def rescaled(product: Array) -> Array:
        return logspace.clamp(product - logspace.largest(logspace.largest(product))[None, None])

    @stored
    def extended(product: Array, row: Terms) -> Array:
        longer = logspace.log_product(product, row.log_matrix)
        return jnp.where(row.first[None, None], 0, longer) + row.log_weight[None]

    def block(product: Array, index: Array) -> tuple[Array, Array]:
        made = terms(index).landed()
        made = made._replace(log_weight=logspace.scaled(logspace.bounded(made.log_weight)))
        rows = jax.tree.map(lambda x: by_step(x, grid.lanes), made)
        down = functools.partial(lax.scan, lambda *x: (rescaled(extended(*x)), None))
        return fused(lambda: down(product, rows, unroll=grid.stride)[0]), rows.first.any(axis=0)

    def hop(carry: tuple[Array, Array], roll: Callable[..., Array]) -> tuple[Array, Array]:
        """A product stops growing once it holds its subject's first row."""
        product, restarts = carry
        longer = rescaled(logspace.log_product(roll(product, 1), product))
        return jnp.where(restarts[None, None], product, longer), restarts | roll(restarts, 1)

    eye = np.eye(len(zeros), dtype=bool)[..., None]
    identity = jnp.where(eye, zeros[None], logspace.floor(zeros.dtype))
    product, restarts = lax.scan(block, identity, jnp.arange(grid.blocks, dtype=jnp.int32))
    product = _hopping(grid, hop, (product, restarts.any(axis=0)))[0]
    return jnp.roll(product[0], 1, axis=-1)


class Smoothed(NamedTuple):
    """Given all of each subject's records."""

    states: Float[Array, "steps state lanes"]
    """The law of each row's state."""
    back: Float[Array, "steps state state lanes"]
    """The law of the state at the row before, given the row's own. It is 0 on a first row."""


def smoothed(
    filtered: Filtered, grid: Grid, first: Bool[Array, " rows"], ends: Float[Array, "state rows"]
) -> Smoothed:
    """Run the smoother over every row.

    Parameters
    ----------
    filtered, grid
        As `forward` gave and took them, `looking_back`.
    first
        Whether each row starts a subject.
    ends
        The law of the state on each subject's last row, and 0 on the other rows.
    """
    assert filtered.pointers is not None
    back = jnp.where(by_step(first, grid.lanes)[:, None, None], 0, filtered.pointers)
    return Smoothed(smoother(back, by_step(ends, grid.lanes), grid), back)


def smoother(
    back: Float[Array, "steps state state lanes"],
    ends: Float[Array, "steps state lanes"],
    grid: Grid,
) -> Float[Array, "steps state lanes"]:
    """`Smoothed.states`, from `Smoothed.back`."""
    later = _from_later_lanes(back, ends, grid) if grid.hops else jnp.zeros_like(ends[0])
    return recursion.backward(back, later, ends)[1]


def _from_later_lanes(back: Array, ends: Array, grid: Grid) -> Float[Array, "state lanes"]:
    """The law that each lane is handed by the next. A lane hands on an affine function of it."""

    def hop(carry: tuple[Array, Array], roll: Callable[..., Array]) -> tuple[Array, Array]:
        slope, handed = carry
        further = recursion.retreat(slope, roll(handed, -1))
        return logspace.product(slope, roll(slope, -1)), handed + further

    zeros = 0 * ends[0]
    identity = zeros[None] + jnp.eye(len(zeros), dtype=zeros.dtype)[..., None]
    slope = lax.scan(lambda x, own: (logspace.product(own, x), None), identity, back, reverse=True)
    handed = recursion.backward(back, zeros, ends)[0]
    return jnp.roll(_hopping(grid, hop, (slope[0], handed))[1], -1, axis=-1)


def backward(
    pointers: Int8[Array, "steps state lanes"],
    final: Int8[Array, " rows"],
    grid: Grid,
    landing: Int[Array, "state rows"] | None = None,
) -> tuple[Int[Array, " rows"], Int[Array, " rows"]]:
    """Follow the pointers back from each subject's `final` state (-1 on other rows).

    Returns each row's state, before any `landing`, and the pointer that it took: see `sampling`.
    """
    states = pointers.shape[1]
    packed = states < 8  # A row's pointers then fit one word, and the step vectorises.
    if packed:
        pointers = logspace.total(
            [pointers[:, k].astype(jnp.int32) << 4 * k for k in range(states)]
        )
    rows = (pointers, final.reshape(-1, grid.lanes).astype(jnp.int32))

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        choices, forced = row[0].astype(jnp.int32), row[1]
        # State and pointer travel as one number, which makes the step a single kernel.
        free = forced >> 31
        state = pointed_to(later >> 16, states) & free | (forced & ~free)
        pointer = (choices >> 4 * state) & 15 if packed else logspace.select(choices, state)
        both = state | (pointer << 16)
        return both, both

    def from_end(state: Array) -> tuple[Array, Array]:
        start = manual.like(jnp.broadcast_to(state << 16, grid.lanes), rows)
        return lax.scan(step, start, rows, reverse=True, unroll=grid.stride)

    ends = jnp.zeros(grid.lanes, jnp.int32)
    if grid.hops:
        # What each lane hands to the one before, for each state that it may itself end in.
        # One that holds a subject's last row hands on one state, whatever it is handed.
        heads = jax.vmap(lambda state: from_end(state)[0])(jnp.arange(states, dtype=jnp.int32))
        handed = pointed_to(heads >> 16, states)
        handed = _hopping(grid, lambda x, roll: logspace.select(x[:, None], roll(x, -1)), handed)
        ends = jnp.roll(handed[0], -1)
    both = fused(lambda: from_end(ends)[1]).ravel()
    state = both & 0xFFFF
    return state if landing is None else logspace.select(landing, state), both >> 16


def pointed_to(pointer: Int[Array, "*shape"], states: int) -> Int[Array, "*shape"]:
    """The state before, whether or not the chain has moved since."""
    return pointer - (states & -(pointer >= states).astype(pointer.dtype))
