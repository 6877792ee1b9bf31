"""The steps in which a column that grows with the clock acts on the rates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_LEAST_BANDS, _LIFE = 32, 128
"""Bands across the fitted range, and a range up to which none is wider than 1."""
_DOUBLINGS = 8


class Bands(NamedTuple):
    """Within a band the column acts with its value at the band's middle.

    Bands have one `width` from `low` to `high`. Outside, the width doubles every 32 bands,
    and after 256 of them, which is over 60 times the fitted range, the value holds.
    """

    low: float
    high: float
    width: float
    speed: float
    """What the column gains in one unit of time."""
    mean: float
    """At the subjects' starts."""

    @classmethod
    def over(cls, least: float, most: float, speed: float, mean: float) -> "Bands":
        span = most - least or 1.0
        width = 2.0 ** math.floor(math.log2(span / _LEAST_BANDS))
        width = min(width, 1.0) if span <= _LIFE else width
        low, high = math.floor(least / width), math.floor(most / width) + 1
        return cls(low * width, high * width, width, speed, float(mean))

    @classmethod
    def covering(cls, parts: Sequence["Bands"]) -> "Bands":
        """From those of a cohort's parts."""
        lows, highs, _, speeds, means = zip(*parts, strict=True)
        return cls.over(min(lows), max(highs), speeds[0], sum(means) / len(means))

    @property
    def edges(self) -> Float[np.ndarray, " edge"]:
        inner = self.low + self.width * np.arange(round((self.high - self.low) / self.width) + 1)
        outer = np.cumsum(self.width * 2.0 ** (np.arange(32 * _DOUBLINGS) // 32))
        return np.concatenate([self.low - outer[::-1], inner, self.high + outer])

    def middle(self, value: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Of the band that each value is in, or enters within rounding error."""
        edges = self.edges
        slack = 1e-9 * self.width + 1e-14 * np.abs(value)
        band = np.clip(np.searchsorted(edges, value + slack) - 1, 0, len(edges) - 2)
        return (edges[band] + edges[band + 1]) / 2
