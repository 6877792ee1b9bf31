"""The steps in which a column that follows the clock acts on the rates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import limits

LEAST_BANDS = 32
"""Across the fitted range, or across one cycle."""
_LIFE = 128
"""A range up to which no band is wider than 1."""
_DOUBLINGS = 8
_STRIDES = np.repeat([1, 11, 23, 47, 97, 197, 397, 797, 1597], [1024, *[128] * 8])
"""Bands to a segment, when looking far ahead. Primes land on every part of a cycle alike."""


def even_edges(least: float, most: float) -> Float[np.ndarray, " edge"]:
    """Edges that cover a range, a power of two apart."""
    span = most - least or 1.0
    width = 2.0 ** math.floor(math.log2(span / LEAST_BANDS))
    width = min(width, 1.0) if span <= _LIFE else width
    return width * np.arange(math.floor(least / width), math.floor(most / width) + 2)


def outer_edges(
    low: float, high: float, width: float
) -> tuple[Float[np.ndarray, " edge"], Float[np.ndarray, " edge"]]:
    """From `low` down and from `high` up, with a width that doubles every 32 bands."""
    doublings = np.arange(LEAST_BANDS * _DOUBLINGS) // LEAST_BANDS
    distance = np.append(0, np.cumsum(width * 2.0**doublings))
    return low - distance[::-1], high + distance


def ranges(
    first: Int[np.ndarray, " subjects"], count: Int[np.ndarray, " subjects"]
) -> tuple[Int[np.ndarray, " points"], Int[np.ndarray, " points"]]:
    """For each subject, `count` numbers from `first`. Returns whose each is, and the numbers."""
    limits.require_memory(
        300.0 * count.sum(),
        f"Following {count.sum():,} changes of covariates",
        "Use a coarser calendar, or fewer subjects.",
    )
    subject = np.repeat(np.arange(len(count), dtype=np.int32), count)
    return subject, np.arange(len(subject)) + (first - np.cumsum(count) + count)[subject]


class Bands(NamedTuple):
    """Within a band the column acts with its value at the band's middle."""

    edges: tuple[float, ...]
    width: float
    """Of a usual band in the fitted range."""
    speed: float
    """What the column gains in one unit of time."""
    mean: float
    """At the subjects' starts."""
    step: float = 0.0
    """The width of the bands past the `edges`, which then never end. At 0 the value holds."""
    period: float = 0.0
    """After which the terms repeat, if that is known."""
    dated: bool = False
    """Whether the column is read off the calendar."""

    @classmethod
    def covering(cls, parts: Sequence["Bands"]) -> "Bands":
        """From those of a cohort's parts."""
        return parts[0]._replace(
            edges=tuple(sorted({edge for part in parts for edge in part.edges})),
            mean=sum(part.mean for part in parts) / len(parts),
            step=min((part.step for part in parts if part.step), default=0.0),
        )

    def _band(self, value: Float[np.ndarray, " points"]) -> Int[np.ndarray, " points"]:
        """The number of the band that each value is in, or enters within rounding error."""
        edges = np.asarray(self.edges)
        value = value + 1e-9 * self.width + 1e-13 * np.abs(value) + 1e-7 * self.period
        band = np.searchsorted(edges, value) - 1
        if not self.step:
            return band.clip(0, len(edges) - 2)
        beyond = np.floor((value - value.clip(edges[0], edges[-1])) / self.step)
        return band.clip(0) + beyond.clip(-(2**53), 2**53).astype(int)

    def _edge(self, band: Int[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Where each band begins."""
        listed = band.clip(0, len(self.edges) - 1)
        return np.asarray(self.edges)[listed] + self.step * (band - listed)

    def middle(self, value: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Of the band that each value is in. All cycles share their middles."""
        band = self._band(value)
        if self.period:
            band %= len(self.edges) - 1
        return (self._edge(band) + self._edge(band + 1)) / 2

    def crossed(
        self, low: Float[np.ndarray, " subjects"], high: Float[np.ndarray, " subjects"], every: bool
    ) -> tuple[Int[np.ndarray, " points"], Float[np.ndarray, " points"]]:
        """The edges that each subject passes, after `low` and up to `high`.

        Parameters
        ----------
        low, high
            Values of the column. `high` may be infinite unless `every` is set.
        every
            If false, endless bands are sampled once a subject has passed 1,024 of them.

        Returns
        -------
        Whose each edge is, and its value.
        """
        first = self._band(low)
        count = np.maximum(self._band(np.minimum(high, 1e100)) - first, 0)
        if every or not self.step:
            subject, band = ranges(first + 1, count)
            return subject, self._edge(band)
        offsets = np.cumsum(_STRIDES)
        subject, place = ranges(0 * first, np.searchsorted(offsets, count, side="right"))
        return subject, self._edge(first[subject] + offsets[place])
