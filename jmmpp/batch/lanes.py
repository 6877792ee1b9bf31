"""Lay subjects end to end in lanes of nearly equal length."""

import heapq
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..lanes.filter import Grid
from ..xla import widths
from ..xla.target import on_cpu


class Layout(NamedTuple):
    """A grid, and where on it each subject begins."""

    grid: Grid
    begins: Int[np.ndarray, " subjects"]
    """Counted down the first lane, then down the second, and so on."""

    def rows(
        self, subject: Int[np.ndarray, " rows"], position: Int[np.ndarray, " rows"]
    ) -> Int[np.ndarray, " rows"]:
        """The flat row of each subject's `position`-th."""
        lane, step = np.divmod(self.begins[subject] + position, self.grid.blocks * self.grid.steps)
        return (step * self.grid.lanes + lane).astype(np.int32)


def rung(size: int) -> int:
    """The next of a few sizes, so that cohorts of like size share compiled code."""
    found = min(size, 1)
    while found < size:
        found = _above(found, 1)
    return found


def _above(size: int, rows_each: int) -> int:
    """At most 12% more than the next size, or 2% where running padding would outlast compiling."""
    return (size + 1) * (112 if size * rows_each < 2**18 else 102) // 100


def lay_out(
    lengths: Int[np.ndarray, " subjects"], states: int, may_link: bool, rounded: bool = False
) -> Layout:
    """Give each subject in turn, longest first, to the shortest lane.

    Where a long subject would leave few lanes, all are joined and cut into equal lanes instead.
    On a GPU they always are.
    A `rounded` grid is one of a few, and its very last row is padding.
    """
    most_lanes, block = widths.lane_capacity(states)
    total, longest = int(lengths.sum()), int(lengths.max())
    if may_link and not on_cpu():
        return Layout(_shallow(total, longest, block, rounded), np.cumsum(lengths) - lengths)
    lanes = int(np.clip(total // longest, 1, min(most_lanes, block)))
    if may_link and longest > 512 and 4 * lanes < most_lanes:
        lanes = min(most_lanes, 16 * -(-math.isqrt(total) // 16))
        lanes = widths.usual(lanes, total) if rounded else lanes
        grid = _grid(-(-(total + rounded) // lanes), lanes, block, rounded)
        return Layout(grid._replace(linked=True), np.cumsum(lengths) - lengths)
    lanes = widths.usual(lanes, total) if rounded else widths.vectorised(lanes)
    lane, offset, depth = _filled(lengths, lanes, spare=rounded)
    grid = _grid(depth, lanes, block, rounded)
    return Layout(grid, lane * grid.blocks * grid.steps + offset)


def lay_out_in_parts(lengths: Int[np.ndarray, " subjects"], states: int, parts: int) -> Layout:
    """A rounded layout in so many `Grid.parts`, or in one if long subjects would leave gaps."""
    lanes, block = widths.lane_capacity(states)
    steps = max(widths.fused_block(block, lanes) // lanes, 1)
    filled = [_filled(lengths[part::parts], lanes, spare=True) for part in range(parts)]
    blocks = -(-max(depth for *_, depth in filled) // steps)
    grid = Grid(blocks * parts, steps, lanes, parts=parts)
    if grid.size > 1.12 * lengths.sum():
        return lay_out(lengths, states, True, rounded=True)
    begins = np.zeros(len(lengths), np.int64)
    for part, (lane, offset, _) in enumerate(filled):
        begins[part::parts] = (lane * parts + part) * blocks * steps + offset
    return Layout(grid, begins)


def _filled(
    lengths: Int[np.ndarray, " subjects"], lanes: int, spare: bool
) -> tuple[Int[np.ndarray, " subjects"], Int[np.ndarray, " subjects"], int]:
    """Each subject's lane and first step, and the depth. The last lane may end in a `spare` row."""
    lane, offset = np.zeros((2, len(lengths)), np.int64)
    heap = [(0, index) for index in range(lanes)]
    order = np.argsort(-lengths, kind="stable")
    for subject, length in zip(order.tolist(), lengths[order].tolist(), strict=True):
        offset[subject], lane[subject] = filled, index = heap[0]
        heapq.heapreplace(heap, (filled + length, index))
    least, shortest = heap[0]
    if spare:
        lane = (lane - shortest - 1) % lanes
    return lane, offset, max(max(heap)[0], least + spare)


def _shallow(total: int, longest: int, block: int, rounded: bool) -> Grid:
    """For a GPU: as many linked lanes as a block can hold, with a few rows in each."""
    rows, steps = rung(total + 1) if rounded else total, widths.STRIDE
    blocks = -(-rows // block)
    hops = (longest // (blocks * steps) + 1).bit_length()
    return Grid(blocks, steps, -(-rows // (blocks * steps)), True, hops + rounded * (hops % 2))


def _grid(depth: int, lanes: int, block: int, rounded: bool) -> Grid:
    if not rounded:
        blocks = -(-depth // max(block // lanes, 1))
        return Grid(blocks, -(-depth // blocks), lanes)
    # As `rung`, through the depths that divide into whole blocks.
    most, found, steps = max(widths.fused_block(block, lanes) // lanes, 1), 1, 1
    while found < depth:
        limit, before = _above(found, lanes), found
        found, steps = max((limit - limit % n, n) for n in range(most - most // 4, most + 1))
        if limit <= 2 * most or found <= before:
            found = steps = limit
    return Grid(found // steps, steps, lanes)
