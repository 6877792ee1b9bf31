"""Lay the tails out, and run along them, whether each has a lane or they share lanes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._backend import manual
from ..arrays import Leaf, module_of
from .batch import Subjects, TailLanes
from .lanes import lay_out

T = TypeVar("T")

_SPARE = 4096
"""Cells of padding that are never worth sharing lanes for."""


def lay_tails(
    segments: Int[np.ndarray, " subjects"],
    last: Int[np.ndarray, " subjects"],
    states: int,
    may_share: bool,
) -> tuple[Int[np.ndarray, "segment lanes"], np.ndarray, TailLanes | None]:
    """The point of the timeline in each cell, and whether the cell is more than padding.

    Each subject's tail is its `segments` points up to the point `last`.
    """
    depth = np.arange(max(segments.max(), 1))[:, None]
    if not may_share or depth.size * len(last) <= 2 * segments.sum() + _SPARE:
        return np.minimum(last - segments + 1 + depth, last), depth < segments, None
    layout = lay_out(segments, states, may_link=False)
    subject = np.repeat(np.arange(len(last)), segments)
    place = np.arange(len(subject)) - (np.cumsum(segments) - segments)[subject]
    cell = layout.rows(subject, place)

    def placed(values: np.ndarray) -> np.ndarray:
        cells = np.zeros(layout.grid.size, values.dtype)
        cells[cell] = values
        return cells.reshape(-1, layout.grid.lanes)

    first, final = place == 0, place == segments[subject] - 1
    lanes = TailLanes(
        placed(subject.astype(np.int32)), placed(first), placed(final), cell[first], cell[final]
    )
    return placed((last - segments + 1)[subject] + place), placed(place >= 0), lanes


def owners(subjects: Subjects) -> Int[Leaf, "segment lanes"]:
    """Whose each segment is."""
    if subjects.tail_lanes is not None:
        return subjects.tail_lanes.subject
    module, shape = module_of(subjects.tail_gap), subjects.tail_gap.shape
    return module.broadcast_to(module.arange(shape[1], dtype=np.int32), shape)


def per_subject(subjects: Subjects, x: Float[Array, "segment lanes"]) -> Float[Array, " subjects"]:
    """Sums over each tail."""
    if subjects.tail_lanes is None:
        return x.sum(axis=0)
    return jnp.zeros(len(subjects.fate), x.dtype).at[owners(subjects)].add(x)


def at_end(subjects: Subjects, x: Leaf, first: bool = False) -> Leaf:
    """From (segment, ..., lanes), the values on each tail's last segment, or on its first."""
    lanes = subjects.tail_lanes
    if lanes is None:
        return x[0 if first else -1]
    cells = module_of(x).moveaxis(x, 0, -2)
    return cells.reshape(*cells.shape[:-2], -1)[..., lanes.first_at if first else lanes.last_at]


def last_group(subjects: Subjects) -> Int[Leaf, " subjects"] | None:
    """The group in force just before each window ends."""
    return None if subjects.tail_group is None else at_end(subjects, subjects.tail_group)


def scan(
    subjects: Subjects,
    step: Callable[[Array, PyTree], tuple[Array, T]],
    start: Array,
    inputs: PyTree,
    reverse: bool = False,
) -> tuple[Array, T]:
    """`lax.scan` along each tail. The carry's last axis is subjects outside and lanes inside."""
    lanes = subjects.tail_lanes
    if lanes is None and len(subjects.tail_gap) == 1:  # A gradient can drop what is not used.
        carry, made = step(start, jax.tree.map(lambda x: x[0], inputs))
        return carry, jax.tree.map(lambda x: x[None], made)
    start = manual.like(start, inputs)
    if lanes is None:
        return lax.scan(step, start, inputs, reverse=reverse)

    def restarting(carry: Array, segment: PyTree) -> tuple[Array, PyTree]:
        subject, restarts, own = segment
        carry = jnp.where(jnp.broadcast_to(restarts, carry.shape), start[..., subject], carry)
        carry, made = step(carry, own)
        return carry, (carry, made)

    segments = (lanes.subject, lanes.last if reverse else lanes.first, inputs)
    _, (carried, made) = lax.scan(
        restarting, start[..., lanes.subject[0]], segments, reverse=reverse
    )
    return at_end(subjects, carried, first=reverse), made


def begins(subjects: Subjects) -> Float[Array, "segment lanes"]:
    """The time from its tail's start to each segment's."""
    start = jnp.zeros(len(subjects.fate), subjects.tail_gap.dtype)
    return scan(subjects, lambda time, gap: (time + gap, time), start, subjects.tail_gap)[1]
