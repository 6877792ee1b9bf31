"""Lay subjects end to end in lanes of nearly equal length."""

import heapq
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._backend import widths
from .._backend.target import on_cpu
from ..core.lanes import Grid

_MANY_STATES = 4
"""From so many, a CPU runs down one long lane sooner than it can link several."""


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


def rounded_size(size: int) -> int:
    """The next of a few sizes, so that cohorts of like size share compiled code."""
    found = min(size, 1)
    while found < size:
        found = _above(found, 1)
    return found


def _above(size: int, rows_each: int) -> int:
    """At most 12% more than the next size, or 2% where running padding would outlast compiling."""
    return (size + 1) * (112 if size * rows_each < 2**17 else 102) // 100


def lay_out(lengths: Int[np.ndarray, " subjects"], states: int, may_link: bool = True) -> Layout:
    """Give each subject in turn, longest first, to the shortest lane.

    Where a long subject would leave few lanes, all are joined and cut into equal lanes instead.
    On a GPU they always are. The grid is one of a few, and its very last row is padding.
    """
    most_lanes, block = widths.lane_capacity(states)
    total = int(lengths.sum())
    longest = int(lengths.max())
    end_to_end = np.cumsum(lengths) - lengths
    if may_link and not on_cpu():
        return Layout(_shallow(total, longest, block), end_to_end)
    lanes = int(np.clip(total // longest, 1, min(most_lanes, block)))
    if may_link and states < _MANY_STATES and longest > 512 and 4 * lanes < most_lanes:
        lanes = widths.usual(min(most_lanes, 16 * -(-math.isqrt(total) // 16)), total)
        grid = _grid(-(-(total + 1) // lanes), lanes, block)
        return Layout(grid._replace(hops=lanes.bit_length()), end_to_end)
    lanes = widths.usual(lanes, total)
    lane, offset, depth = _filled(lengths, lanes)
    grid = _grid(depth, lanes, block)
    return Layout(grid, lane * grid.blocks * grid.steps + offset)


def _filled(
    lengths: Int[np.ndarray, " subjects"], lanes: int
) -> tuple[Int[np.ndarray, " subjects"], Int[np.ndarray, " subjects"], int]:
    """Each subject's lane and first step, and the depth. The last lane ends in a spare row."""
    lane, offset = np.zeros((2, len(lengths)), np.int64)
    heap = [(0, index) for index in range(lanes)]
    order = np.argsort(-lengths, kind="stable")
    for subject, length in zip(order.tolist(), lengths[order].tolist(), strict=True):
        offset[subject], lane[subject] = filled, index = heap[0]
        heapq.heapreplace(heap, (filled + length, index))
    least, shortest = heap[0]
    return (lane - shortest - 1) % lanes, offset, max(max(heap)[0], least + 1)


def _shallow(total: int, longest: int, block: int) -> Grid:
    """For a GPU: as many linked lanes as a block can hold, with a few rows in each."""
    rows = rounded_size(total + 1)
    steps = widths.STRIDE
    blocks = -(-rows // block)
    hops = (longest // (blocks * steps) + 1).bit_length()
    return Grid(blocks, steps, -(-rows // (blocks * steps)), hops + hops % 2, widths.STRIDE)


def _grid(depth: int, lanes: int, block: int) -> Grid:
    """As `rounded_size`, through the depths that divide into whole blocks."""
    most = max(widths.fused_block(block, lanes) // lanes, 1)
    found = steps = 1
    while found < depth:
        limit, before = _above(found, lanes), found
        found, steps = max((limit - limit % n, n) for n in range(most - most // 4, most + 1))
        if limit <= 2 * most or found <= before:
            found = steps = limit
    return Grid(found // steps, steps, lanes)
