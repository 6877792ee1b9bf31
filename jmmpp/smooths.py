"""``s(x)``: a straight line in x, and a penalised natural cubic spline about it.

The spline's columns are scaled so that independent coefficients with one sd give the penalty
(Wood 2017, §5.8). That is on the second derivative times the squared spacing of the knots, so the
curve bends as freely between close knots as between distant ones (Eilers and Marx 1996).
"""

import ast
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .errors import InputError

Knots = tuple[float, ...]

_USUAL, _FEWEST, _MOST = 10, 3, 40
"""Knots."""


def is_smooth(term: str) -> bool:
    """Whether a term, as Formulaic writes it, is one."""
    return term.startswith("s(")


def check_call(call: ast.Call, formula: str, is_term: bool) -> None:
    """Refuse arguments that `s` does not take, and a call within some other expression."""
    if not is_term:
        raise InputError(f"In the formula {formula!r}, s() must be a term of its own.")
    given = [keyword.value for keyword in call.keywords if keyword.arg == "k"]
    count = getattr(given[0], "value", None) if given else _USUAL
    is_whole = type(count) is int and _FEWEST <= count <= _MOST
    if len(call.args) != 1 or len(given) < len(call.keywords) or not is_whole:
        raise InputError(
            f"In the formula {formula!r}, s() takes one number for each row and, optionally, "
            f"from {_FEWEST} to {_MOST} knots, as in s(age, k=6)."
        )


def s(x: np.ndarray, k: int = _USUAL) -> np.ndarray:
    """What Formulaic evaluates: the straight part."""
    return np.asarray(x, float)


def knots_for(term: str, values: Float[np.ndarray, " points"]) -> Knots:
    """At both ends of the values, and at quantiles of those between."""
    asked = re.search(r", k=(\d+)\)$", term)
    count = int(asked[1]) if asked else _USUAL
    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    if len(distinct) < _FEWEST:
        raise InputError(
            f"{term} needs at least {_FEWEST} different values, and these data have "
            f"{len(distinct)}. Use the column itself, without s()."
        )
    if len(distinct) <= count:
        return tuple(distinct.tolist())
    shares = np.arange(1, count - 1) / (count - 1)
    inner = np.quantile(values[(values > distinct[0]) & (values < distinct[-1])], shares)
    if np.diff(inner).min(initial=np.inf) < 1e-6 * np.ptp(distinct):  # One value is very common.
        inner = np.quantile(distinct, shares)
    return tuple(np.concatenate([distinct[:1], inner, distinct[-1:]]).tolist())


def middle(knots: Knots) -> float:
    """About the median. The straight part is 0 there, so a baseline is of ordinary size."""
    return float(np.median(knots))


def pooled(parts: Sequence[Knots]) -> Knots:
    """From those of a cohort's parts: the whole range, and the mean of the inner ones."""
    places = np.linspace(0, 1, max(map(len, parts)))
    each = np.array([np.interp(places, np.linspace(0, 1, len(x)), x) for x in parts])
    return (each.min().item(), *each.mean(axis=0)[1:-1].tolist(), each.max().item())


@functools.lru_cache(maxsize=64)
def _spline(knots: Knots) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import CubicSpline

    x = np.array(knots)
    cardinal = CubicSpline(x, np.eye(len(x)), bc_type="natural")
    spacing = np.diff(x)
    bends = cardinal(x[1:-1], 2) * (spacing[:-1] * spacing[1:])[:, None]
    # The pseudo-inverse leaves out the straight lines. Its columns are orthogonal over the knots.
    _, sizes, shapes = np.linalg.svd(bends, full_matrices=False)
    heights = (shapes.T / sizes)[:, ::-1]
    signs = np.sign(np.cos(np.arange(len(x))) @ heights)  # The same under any LAPACK.
    heights *= signs / np.sqrt((heights**2).sum(axis=1).mean())
    return CubicSpline(x, heights, bc_type="natural")


def basis(knots: Knots, x: Float[np.ndarray, " points"]) -> Float[np.ndarray, "basis points"]:
    """The smoothest column first. With coefficients of sd 1, the curve's mean square is 1."""
    return _spline(knots)(np.clip(x, knots[0], knots[-1])).T


def sums_of_squares(columns: int) -> Float[np.ndarray, " basis"]:
    """Of each column over its knots, were they evenly spaced."""
    knots = np.arange(columns + 2.0)
    return (basis(tuple(knots.tolist()), knots) ** 2).sum(axis=1)
