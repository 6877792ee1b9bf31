"""Plan how a tier's distinct intervals get their matrices.

Times are usually rounded, to days for instance. Each gap is then the sum of two shorter ones,
and its matrix is their product, which costs far less than an exponential.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

PRODUCTS = 8
"""That are made at once."""


class Intervals(NamedTuple):
    """Those with the same three fields have the same matrix."""

    gap: Float[np.ndarray, "*intervals"]
    group: Int[np.ndarray, "*intervals"]
    jumps: Bool[np.ndarray, "*intervals"]


class Recipe(NamedTuple):
    """A table starts with the identity. Then come the `direct` matrices, and then products."""

    direct: Intervals
    factors: Int[np.ndarray, "product 2"]
    """Places in the table. No run of `PRODUCTS` has a factor of its own."""
    place: Int[np.ndarray, " intervals"]

    def padded(self, width: int) -> "Recipe":
        """With the direct matrices in whole runs of `width`."""
        count = len(self.direct.gap)
        extra = -count % width
        factors, place = (x + extra * (x > count) for x in self[1:])
        return Recipe(Intervals(*(np.pad(x, (0, extra)) for x in self.direct)), factors, place)


def distinct_of(intervals: Intervals) -> tuple[Intervals, Int[np.ndarray, " intervals"]]:
    """Gaps that differ by the rounding of a subtraction count as one."""
    mantissa, exponent = np.frexp(intervals.gap)
    gap = np.ldexp(np.round(mantissa * 2**40), exponent - 40)
    keys, place = np.unique(2 * intervals.group + intervals.jumps + 1j * gap, return_inverse=True)
    group, jumps = np.divmod(keys.real.astype(np.int32), 2)
    return Intervals(keys.imag, group, jumps > 0), place


def _step(gap: Float[np.ndarray, " gaps"]) -> float | None:
    """The step of which all these positive gaps are multiples, if there is one."""
    rises = np.diff(np.unique(gap), prepend=0)
    rises = rises[rises > 1e-7 * gap.max()]
    step = gap.max() / np.round(gap.max() / rises.min())
    return (
        step if np.abs(gap / step - np.round(gap / step)).max() < 1e-8 * gap.min() / step else None
    )


def recipe_for(intervals: Intervals, dearer: float) -> Recipe:
    """An exponential costs as much as `dearer` products."""
    moves = (intervals.gap > 0) | intervals.jumps
    distinct, found = distinct_of(Intervals(*(x[moves] for x in intervals)))
    plan = Recipe(distinct, np.zeros((0, 2), int), 1 + np.arange(len(distinct.gap)))
    if not distinct.jumps.all() and (step := _step(distinct.gap[~distinct.jumps])):
        other = _by_halving(distinct, step)
        if len(other.factors) < dearer * (len(distinct.gap) - len(other.direct.gap)):
            plan = other
    place = np.zeros(len(moves), np.int32)
    place[moves] = plan.place[found]
    return plan._replace(place=place)


def _by_halving(distinct: Intervals, step: float) -> Recipe:
    """A key is a group and a count of steps, which is 0 for an exact move."""
    wide = 2**32
    wanted = distinct.group.astype(np.int64) * wide + np.round(distinct.gap / step).astype(np.int64)

    def halves(keys: np.ndarray) -> np.ndarray:
        count = keys % wide
        return np.stack([keys - count // 2, keys - count + count // 2], axis=1)

    needed = [np.unique(wanted)]
    while (longer := needed[-1][needed[-1] % wide > 1]).size:
        needed.append(np.unique(halves(longer)))
    keys = np.unique(np.concatenate(needed))
    depth = np.ceil(np.log2(np.maximum(keys % wide, 1))).astype(int)
    place, direct = np.zeros(len(keys), int), keys[depth == 0]
    place[depth == 0], filled = 1 + np.arange(len(direct)), 1 + len(direct)
    factors = [np.zeros((0, 2), int)]
    for level in range(1, depth.max() + 1):
        own = np.flatnonzero(depth == level)
        place[own] = filled + np.arange(len(own))
        made = place[np.searchsorted(keys, halves(keys[own]))]
        factors.append(np.pad(made, ((0, -len(own) % PRODUCTS), (0, 0))))
        filled += len(factors[-1])
    group, count = np.divmod(direct, wide)
    return Recipe(
        Intervals(count * step, group.astype(np.int32), count == 0),
        np.concatenate(factors),
        place[np.searchsorted(keys, wanted)],
    )
