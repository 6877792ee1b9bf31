"""Lay subjects end to end in lanes of nearly equal length."""

import heapq
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..kernels.filter import Grid
from ..xla import widths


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


def lay_out(lengths: Int[np.ndarray, " subjects"], states: int, may_link: bool) -> Layout:
    """Give each subject in turn, longest first, to the shortest lane.

    Where a long subject would leave few lanes, all are joined and cut into equal lanes instead.
    """
    most_lanes, block = widths.lane_capacity(states)
    total, longest = int(lengths.sum()), int(lengths.max())
    lanes = int(np.clip(total // longest, 1, min(most_lanes, block)))
    if may_link and longest > 512 and 4 * lanes < most_lanes:
        lanes = min(most_lanes, 16 * -(-math.isqrt(total) // 16))
        return Layout(
            _grid(-(-total // lanes), lanes, block)._replace(linked=True),
            np.cumsum(lengths) - lengths,
        )
    lanes = widths.vectorised(lanes)
    lane, offset = np.zeros((2, len(lengths)), np.int64)
    heap = [(0, index) for index in range(lanes)]
    order = np.argsort(-lengths, kind="stable")
    for subject, length in zip(order.tolist(), lengths[order].tolist(), strict=True):
        offset[subject], lane[subject] = filled, index = heap[0]
        heapq.heapreplace(heap, (filled + length, index))
    grid = _grid(max(heap)[0], lanes, block)
    return Layout(grid, lane * grid.blocks * grid.steps + offset)


def _grid(depth: int, lanes: int, block: int) -> Grid:
    blocks = -(-depth // max(block // lanes, 1))
    return Grid(blocks, -(-depth // blocks), lanes)
