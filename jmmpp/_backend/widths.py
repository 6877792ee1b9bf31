"""How many things to do side by side, on the device at hand."""

import numpy as np

from .fusing import is_fusing
from .target import memory_statistics, on_cpu

NODES = 40
"""Of the frailties' quadrature, that run side by side."""
STRIDE = 4
"""The steps that a GPU takes in each trip of a loop, and the rows in each of its lanes."""


def nodes(on_rates: bool) -> int:
    """How many run side by side. Without a frailty `on_rates` there is one, and then padding."""
    return NODES if on_rates else 8


def points(numbers: int) -> int:
    """How many points a GPU weighs in each kernel, if a pass at one keeps so many numbers.

    Together they keep at most 2 GiB in float64, and at most a quarter of its memory.
    """
    room = min(2**31, memory_statistics().get("bytes_limit", 2**33) // 4)
    return int(np.clip(room // (8 * numbers), 1, 256))


def step_overhead(fused: bool) -> int:
    """The multiplications that take as long as setting off one step of a loop."""
    if not on_cpu():
        return 10**5
    return 100 if fused else 4000


def lane_capacity(states: int) -> tuple[int, int]:
    """The most lanes, and the most rows in a block.

    A CPU wants a block's matrices in cache, and rows that are not a power of two apart.
    A GPU wants few, wide steps.
    """
    if on_cpu():
        block = max(2**15 // states**2, 2**9)
        return 240 if block >= 960 else 112, block
    return 2**15, max(2**26 // states**3, 2**10)


def table_run(size: int) -> int:
    """The most interval matrices, of so many numbers each, to make at once."""
    return max((2**13 if on_cpu() else 2**20) // size, 4)


def fused_block(block: int, lanes: int) -> int:
    """With little to dispatch for each block, smaller ones stay in a nearer cache.

    A cohort with few lanes is small, and compiles sooner as one block.
    """
    return min(block, 2**11) if on_cpu() and lanes >= 240 else block


def usual(lanes: int, rows: int) -> int:
    """One of a few numbers of lanes, for so many rows, near to `lanes`.

    LLVM unrolls a loop over 32 or fewer, and does not vectorise it, so none is between 16 and 40.
    Lanes are kept deep, so that one long subject more or fewer does not change their number.
    """
    if lanes <= 16 or lanes > 240:
        return 1 << lanes.bit_length() - 1
    return max(width for width in (40, 112, 240) if width == 40 or width <= min(lanes, rows // 120))


def buffer(intervals: int) -> int:
    """How many of so many intervals to bridge at once."""
    if is_fusing():  # With nothing to dispatch, a narrow buffer waits less for its slowest slot.
        return 64 if intervals < 2**13 else 128
    if on_cpu():
        return int(np.clip(intervals // 160 * 32, 32, 480))
    return int(np.clip(intervals // 8, 1024, 2**17))
