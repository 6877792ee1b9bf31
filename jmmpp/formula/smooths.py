"""``s(x)``: a straight line in x, and a penalised natural cubic spline about it.

The spline's columns are scaled so that independent coefficients with one sd give the penalty
(Wood 2017, §5.8). That is on the second derivative times the squared spacing of the knots, so the
curve bends as freely between close knots as between distant ones (Eilers and Marx 1996).

A cubic carries its slope into a stretch with no data, and across a wide one it swings far past
anything that was seen. Such a *gap* is crossed by a straight line instead, with a bulge that grows
with the curve's usual bend. No row tells of the bulge, so it widens the interval there.
"""

import ast
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError
from .knots import rounded

_USUAL, _FEWEST, _MOST = 10, 3, 40
"""Knots."""
_MOST_GAPS = 8


class Spline(NamedTuple):
    """Where one was placed."""

    knots: tuple[float, ...]
    gaps: tuple[int, ...] = ()
    """The places of the knots at which a gap begins. It ends at the next."""
    holds: bool = False
    """Whether it keeps its value past its ends, where a natural spline goes straight on."""

    @property
    def middle(self) -> float:
        """About the median. The straight part is 0 there, so a baseline is of ordinary size."""
        return float(np.median(self.knots))

    @property
    def columns(self) -> int:
        return len(self.knots) - (0 if self.gaps else 2)

    def line(self, x: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """The straight part."""
        if self.holds:
            x = np.where(np.isfinite(x), x.clip(self.knots[0], self.knots[-1]), x)
        return x - self.middle

    def basis(self, x: Float[np.ndarray, " points"]) -> Float[np.ndarray, "basis points"]:
        """The smoothest column first. With coefficients of sd 1, the curve's mean square is 1."""
        pieces = _pieces(self)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        found = pieces(inside).T
        if (is_past := x != inside).any():
            found[:, is_past] += pieces(inside[is_past], 1).T * (x - inside)[is_past]
        return found


def knot_count(call: ast.Call, formula: str) -> int:
    """Refuse arguments that `s` does not take. Returns the knots that it asks for."""
    given = [keyword.value for keyword in call.keywords if keyword.arg == "k"]
    count = getattr(given[0], "value", None) if given else _USUAL
    is_whole = type(count) is int and _FEWEST <= count <= _MOST
    if len(call.args) != 1 or len(given) < len(call.keywords) or not is_whole:
        raise InputError(
            f"In the formula {formula!r}, s() takes one number for each row and, optionally, "
            f"from {_FEWEST} to {_MOST} knots, as in s(age, k=6)."
        )
    assert isinstance(count, int)
    return count


def place(
    term: str, count: int, values: Float[np.ndarray, " rows"], subject: Int[np.ndarray, " rows"]
) -> Spline:
    """A spline of about `count` knots for these values, which are of these subjects."""
    finite = np.sort(values[np.isfinite(values)])
    distinct = np.unique(finite)
    if len(distinct) < _FEWEST:
        raise InputError(
            f"{term} needs at least {_FEWEST} different values, and these data have "
            f"{len(distinct)}. Use the column itself, without s()."
        )
    widest = np.argsort(-np.diff(distinct), kind="stable")[:_MOST]
    low, high = distinct[widest], distinct[widest + 1]
    is_gap = np.zeros(len(widest), bool)
    while True:
        stretches = np.split(finite, np.searchsorted(finite, np.sort(high[is_gap])))
        each = [_quantiles(x, max(round(count * len(x) / len(finite)), 2)) for x in stretches]
        knots = np.concatenate(each)
        gaps = np.cumsum([len(x) for x in each[:-1]], dtype=int) - 1
        spline = Spline(tuple(knots.tolist()), tuple(gaps.tolist()))
        swing = np.where(is_gap, 0, _swing(spline, low, high))
        if swing.max() <= 1 or is_gap.sum() == _MOST_GAPS:
            return spline._replace(knots=tuple(rounded(knots, values, subject).tolist()))
        is_gap[swing.argmax()] = True


def _quantiles(values: Float[np.ndarray, " rows"], count: int) -> Float[np.ndarray, " knot"]:
    """Both ends of the values, and quantiles of those between."""
    distinct = np.unique(values)
    if len(distinct) <= count:
        return distinct
    shares = np.arange(1, count - 1) / (count - 1)
    inner = np.quantile(values[(values > distinct[0]) & (values < distinct[-1])], shares)
    if np.diff(inner).min(initial=np.inf) < 1e-6 * np.ptp(distinct):  # One value is very common.
        inner = np.quantile(distinct, shares)
    return np.concatenate([distinct[:1], inner, distinct[-1:]])


def _swing(
    spline: Spline, low: Float[np.ndarray, " stretch"], high: Float[np.ndarray, " stretch"]
) -> Float[np.ndarray, " stretch"]:
    """The prior sd of the curve's departure from its chord over each stretch, in its usual size."""
    start, end = spline.basis(low), spline.basis(high)
    departures = [
        spline.basis(low + share * (high - low)) - start - share * (end - start)
        for share in (1 / 3, 2 / 3)
    ]
    return np.linalg.norm(departures, axis=1).max(axis=0)


def pooled(parts: Sequence[Spline]) -> Spline:
    """From those of a cohort's parts: the whole range, and the mean of the inner knots."""
    places = np.linspace(0, 1, max(len(x.knots) for x in parts))
    each = np.array([np.interp(places, np.linspace(0, 1, len(x.knots)), x.knots) for x in parts])
    knots = np.array([each.min(), *each.mean(axis=0)[1:-1], each.max()])
    spacing = np.diff(knots)
    swing = _swing(Spline(tuple(knots.tolist())), knots[:-1], knots[1:])
    gaps = np.flatnonzero((swing > 1) & (spacing > np.median(spacing)))
    return Spline(tuple(knots.tolist()), tuple(gaps.tolist()))


def _heights(knots: Float[np.ndarray, " knot"]) -> Float[np.ndarray, "knot basis"]:
    """The columns at the knots."""
    from scipy.interpolate import CubicSpline

    cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    spacing = np.diff(knots)
    bends = cardinal(knots[1:-1], 2) * (spacing[:-1] * spacing[1:])[:, None]
    # The pseudo-inverse leaves out the straight lines. Its columns are orthogonal over the knots.
    _, sizes, shapes = np.linalg.svd(bends, full_matrices=False)
    heights = (shapes.T / sizes)[:, ::-1]
    signs = np.sign(np.cos(np.arange(len(knots))) @ heights)  # The same under any LAPACK.
    return heights * signs / np.sqrt((heights**2).sum(axis=1).mean())


def _heights_with_gaps(knots: Float[np.ndarray, " knot"]) -> Float[np.ndarray, "knot basis"]:
    """As if the knots were evenly spaced. A trend along them comes first, and the bulge last."""
    even = np.linspace(-1, 1, len(knots))
    heights = np.column_stack([even, _heights(even), 0 * even])
    lines = np.linalg.qr(np.vander(knots - knots.mean(), 2))[0]
    heights -= lines @ (lines.T @ heights)
    return heights / np.sqrt((heights**2).sum(axis=1).mean())


@functools.lru_cache(maxsize=64)
def _pieces(spline: Spline) -> Any:
    """The columns as one of SciPy's piecewise polynomials."""
    from scipy.interpolate import CubicSpline, PPoly

    knots = np.array(spline.knots, float)
    heights = _heights_with_gaps(knots) if spline.gaps else _heights(knots)
    spacing = np.diff(knots)
    powers = np.zeros((4, len(spacing), spline.columns))
    powers[2:] = np.diff(heights, axis=0) / spacing[:, None], heights[:-1]
    for first, last in itertools.pairwise([-1, *spline.gaps, len(spacing)]):
        own = slice(first + 1, last + 1)
        if last - first > 2:
            powers[:, first + 1 : last] = CubicSpline(knots[own], heights[own], bc_type="natural").c
    for gap in spline.gaps:
        # A parabola that leaves its chord by half as much as a knot leaves that of its neighbours.
        # By the whole of that, its log-normal tail would lift a mean rate past both ends' rates.
        rise = np.sqrt((np.diff(heights, 2, axis=0) ** 2).sum(axis=1).mean()) / 4
        powers[1:3, gap, -1] = -4 * rise / spacing[gap] ** 2, 4 * rise / spacing[gap]
    return PPoly(powers, knots)


def sums_of_squares(columns: int) -> Float[np.ndarray, " basis"]:
    """Of each column over its knots, were they evenly spaced."""
    return (_heights(np.arange(columns + 2.0)) ** 2).sum(axis=0)
