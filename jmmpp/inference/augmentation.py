"""Draw the hidden paths, and their sufficient statistics (paper §4.2, steps 1 and 2)."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .. import limits
from .._backend import logspace, widths
from .._backend.tally import add_at, tally
from ..batch import tails
from ..batch.batch import Batch
from ..core import bridge, lanes, random
from ..core.generator import Generator
from ..errors import InputError
from .dynamics import Dynamics
from .filtering import Forward, at_last_rows

T = TypeVar("T")


class Skeleton(NamedTuple):
    """The phases at the ends of every interval: the rows', and then the tails' segments."""

    row: Int[Array, " rows"]
    tail: Int[Array, "segment lanes"]
    source: Int[Array, " rows"]
    """The phase at the row before."""
    tail_source: Int[Array, "segment lanes"]
    final: Int[Array, " subjects"]
    """Just before the window ends."""
    moved: tuple[Bool[Array, "steps lanes"], Bool[Array, "segment lanes"]]
    """The intervals that need a bridge."""
    jumped: Bool[Array, " rows"] | None
    """The rows on which an exactly timed move is made."""
    memory: Int[Array, " rows"]
    """Of the `Recall`."""


class Statistics(NamedTuple):
    """The paper's N_i, R_l and N_lm, for each group or each subject."""

    visits: Float[Array, "state groups"]
    dwell: Float[Array, "state groups"]
    jumps: Float[Array, "transition groups"]
    advances: Float[Array, "state groups"] | None = None
    """The stages completed towards visits, less each visit's last."""
    planned: Float[Array, "2 state"] | None = None
    """The planned visits that were made and that were missed, over all groups."""


def draw_skeleton(source: random.Stream, dynamics: Dynamics, forward: Forward) -> Skeleton:
    """Draw each subject's last phase, then its tail forwards and its rows backwards."""
    batch, chain, dtype = dynamics.batch, dynamics.chain, forward.at_last.dtype
    subjects, segments = batch.subjects, len(forward.tails.log_matrix)
    draws = jnp.arange(1 + segments * (2 if chain.cyclic else 1), dtype=jnp.int32)[:, None]
    everyone = jnp.arange(batch.n_subjects, dtype=jnp.int32)
    tail_lanes = jnp.arange(subjects.tail_gap.shape[1], dtype=jnp.int32)
    uniforms = random.uniform(source, tail_lanes[None], draws, dtype)
    recall = dynamics.recall
    log_last = at_last_rows(batch, forward.filtered)
    log_last += recall.tiled(forward.tails.whole[: chain.living])
    pair = logspace.pick(logspace.normalise(log_last), random.uniform(source, everyone, 0, dtype))

    def phase_of(pair: Array) -> Array:
        return pair % chain.living if recall.slots else pair

    def ahead(phase: Array, segment: tuple[Array, Array, Array]) -> tuple[Array, PyTree]:
        matrix, onward, uniform = segment
        reach = logspace.select(matrix, phase)
        drawn = logspace.pick(logspace.normalise(reach + onward), uniform)
        return drawn, (phase, drawn, logspace.select(reach, drawn))

    inputs = (forward.tails.log_matrix, forward.tails.onward, uniforms[1 : 1 + segments])
    at_end, (earlier, later, log_reach) = tails.scan(subjects, ahead, phase_of(pair), inputs)
    tail_moved = (earlier != later).ravel()
    if chain.cyclic:
        generator = dynamics.generator(jax.tree.map(jnp.ravel, subjects.tail_group))
        log_stay = (
            -logspace.select(generator.leaving, later.ravel())
            * generator.rate
            * subjects.tail_gap.ravel()
        )
        if (log_absence := dynamics.log_absence) is not None and subjects.tail_missed is not None:
            log_stay += jnp.where(subjects.tail_missed, log_absence[later], 0).ravel()
        tail_moved |= uniforms[1 + segments :].ravel() > jnp.exp(log_stay - log_reach.ravel())

    assert forward.filtered.pointers is not None
    final = jnp.full(batch.grid.size, -1, jnp.int8).at[subjects.last_row].set(pair.astype(jnp.int8))
    landing = jax.tree.map(recall.permutation, dynamics.landing(batch, chain.living))
    row, pointer = lanes.backward(forward.filtered.pointers, final, batch.grid, landing)
    row_moved = (pointer < len(log_last)) & ~batch.rows.first
    jumped = None
    if batch.rows.jumps is not None:
        jumped = row_moved & batch.rows.jumps
        row_moved &= ~batch.rows.jumps
    return Skeleton(
        phase_of(row),
        later,
        phase_of(lanes.pointed_to(pointer, len(log_last))),
        earlier,
        at_end,
        (row_moved.reshape(-1, batch.grid.lanes), tail_moved.reshape(later.shape)),
        jumped,
        row // chain.living,
    )


def of_interval(interval: Int[Array, " slots"], for_rows: Array, for_tails: Array) -> Array:
    """Look intervals up, in the rows or in the tails."""
    row = jnp.take(for_rows, interval, mode="clip")
    tail = jnp.take(for_tails.ravel(), interval - len(for_rows), mode="clip")
    return jnp.where(interval < len(for_rows), row.astype(tail.dtype), tail)


def buffer_width(batch: Batch) -> int:
    """How many intervals are bridged at once. Any width gives the same paths."""
    return widths.buffer(batch.grid.size + batch.subjects.tail_gap.size)


def fold_moves(
    source: random.Stream,
    dynamics: Dynamics,
    skeleton: Skeleton,
    fold: Callable[[T, bridge.Moves], T],
    start: T,
    width: int,
) -> T:
    """Fill in the paths between the skeleton's points, and fold their moves into `start`."""
    rows, subjects = dynamics.batch.rows, dynamics.batch.subjects
    if not dynamics.chain.entries:
        return start

    if (jumped := skeleton.jumped) is not None:
        every = jnp.arange(len(jumped), dtype=jnp.int32)
        source_phase = jnp.where(jumped, skeleton.source, 0)
        start = fold(start, bridge.Moves(jumped, every, source_phase, skeleton.row, 0 * rows.gap))

    def describe(interval: Array) -> bridge.Intervals:
        return bridge.Intervals(
            of_interval(interval, skeleton.source, skeleton.tail_source),
            of_interval(interval, skeleton.row, skeleton.tail),
            of_interval(interval, rows.gap, subjects.tail_gap),
        )

    def generator_of(interval: Array) -> Generator:
        if rows.group is None or subjects.tail_group is None:
            return dynamics.generator(None)
        return dynamics.generator(of_interval(interval, rows.group, subjects.tail_group))

    return bridge.fold_moves(
        source,
        skeleton.moved,
        describe,
        generator_of,
        fold,
        start,
        width=width,
        # An exit ends a path early, so short pieces save events. Otherwise long ones save rounds.
        piece=8 if dynamics.chain.exits else 24,
        longest=dynamics.batch.longest_gap,
        stride=dynamics.batch.grid.stride,
    )


class Tallies:
    """Sums over the paths, by group or by subject.

    Each interval first counts wholly towards the state in which it ends. Every
    move then hands the time before it back to the state that it left.
    """

    def __init__(self, dynamics: Dynamics, skeleton: Skeleton, by_subject: bool) -> None:
        batch = dynamics.batch
        self._dynamics, self._skeleton = dynamics, skeleton
        self._size = batch.n_subjects if by_subject else batch.groups.size
        chain, intervals = dynamics.chain, batch.grid.size + batch.subjects.tail_gap.size
        if max(intervals, max(chain.entries, chain.size) * (self._size + 1)) >= limits.INDEX:
            raise InputError(
                f"{intervals:,} intervals, with {chain.entries:,} kinds of move for each of "
                f"{self._size:,} subjects or sets of covariates, are too many for one device. Use "
                "fewer subjects, or spread them over `devices=`."
            )
        # With few kinds of move, a sum per slot of the buffer is cheaper than a scatter.
        self._each_slot = self._size == 1 and chain.entries <= 8 and batch.rows.jumps is None
        self._rows, self._tails = batch.rows.group, batch.subjects.tail_group
        if by_subject:
            self._rows = jnp.minimum(batch.rows.subject, batch.n_subjects - 1)
            self._tails = tails.owners(batch.subjects)

    def empty(self, width: int) -> list[Array]:
        """The count of each kind of move, and their summed times into their intervals."""
        shape = (self._dynamics.chain.entries * self._size, *([width] if self._each_slot else []))
        return [jnp.zeros(shape, self._dynamics.params.dtype)] * 2

    def add(self, sums: list[Array], moves: bridge.Moves) -> list[Array]:
        cell = self._dynamics.chain.entry_of(moves.source, moves.target) * self._size
        if self._rows is not None and self._tails is not None:
            cell += of_interval(moves.interval, self._rows, self._tails)
        cell = jnp.where(moves.real, cell, len(sums[0]))
        values = [jnp.ones_like(moves.elapsed), moves.elapsed]
        if self._each_slot:
            own = cell[None] == jnp.arange(sums[0].shape[0], dtype=jnp.int32)[:, None]
            return [
                total + jnp.where(own, value[None], 0)
                for total, value in zip(sums, values, strict=True)
            ]
        return add_at(sums, cell, values)

    def _by_state(self, phase: Array, group: Array | None, *values: Array) -> Array:
        states = len(self._dynamics.chain.opening)
        cell = self._dynamics.chain.state_of(phase.ravel()) * self._size + (
            0 if group is None else group.ravel()
        )
        flat = [value.ravel() for value in values]
        return tally(cell, flat, states * self._size).reshape(len(values), states, self._size)

    def finish(self, sums: list[Array]) -> Statistics:
        chain, batch, skeleton = self._dynamics.chain, self._dynamics.batch, self._skeleton
        gap = batch.rows.gap
        visits, dwell = self._by_state(
            skeleton.row, self._rows, batch.rows.counted.astype(gap.dtype), gap
        )
        dwell += self._by_state(skeleton.tail, self._tails, batch.subjects.tail_gap)[0]
        counts, elapsed = (
            (x.sum(axis=1) if self._each_slot else x).reshape(chain.entries, self._size)
            for x in sums
        )
        sources, targets = np.nonzero(chain.allowed)
        states = np.arange(len(chain.opening))[:, None]
        handed_back = (states == chain.state[sources]) * 1 - (states == chain.state[targets])
        dwell += _combined(handed_back, elapsed)
        jumps = _combined(
            np.arange(len(chain.source))[:, None] == chain.move[sources, targets], counts
        )
        if chain.exits:
            taken = [(batch.subjects.exit == k).astype(gap.dtype) for k in range(chain.exits)]
            last = None if self._tails is None else tails.at_end(batch.subjects, self._tails)
            ends = self._by_state(skeleton.final, last, *taken).reshape(-1, self._size)
            cell = (chain.target - len(states)) * len(states) + chain.source
            jumps += _combined(cell[:, None] == np.arange(len(ends)), ends)
        staging = (states == chain.state[sources]) & chain.advances[sources, targets]
        advances = _combined(staging, counts) if chain.staged else None
        return Statistics(visits, jnp.maximum(dwell, 0), jumps, advances, self._planned())

    def _planned(self) -> Float[Array, "2 state"] | None:
        chain, batch, skeleton = self._dynamics.chain, self._dynamics.batch, self._skeleton
        if batch.rows.planned is None or batch.subjects.tail_missed is None:
            return None
        state = chain.state_of(jnp.append(skeleton.row, skeleton.tail))
        made = jnp.pad(batch.rows.planned > 0, (0, skeleton.tail.size))
        missed = jnp.append(batch.rows.planned < 0, batch.subjects.tail_missed)
        counts = [x.astype(batch.rows.gap.dtype) for x in (made, missed)]
        return tally(state, counts, len(chain.opening))


def _combined(weights: np.ndarray, rows: Float[Array, "row groups"]) -> Float[Array, "sum groups"]:
    """Fixed sums and differences of rows."""
    return jnp.dot(jnp.asarray(weights, rows.dtype), rows, precision=lax.Precision.HIGHEST)
