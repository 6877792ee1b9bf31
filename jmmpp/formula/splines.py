"""Formulaic's splines, with defaults that suit a fit and its later use."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from .. import limits
from .knots import rounded

_CUBIC = re.compile(r"c[cr]\(")
_BOUNDS = ("lower_bound", "upper_bound")


def _spans_a_margin(terms: Iterable[Iterable[str]]) -> bool:
    """Whether each term with `cr` or `cc` comes with the term that it would leave without it.

    The columns of such a spline add up to 1, so they then repeat that term.
    """
    sets = [set(term) - {"1"} for term in terms]
    return all(term - {name} in sets for term in sets for name in term if _CUBIC.match(name))


def functions(
    terms: Iterable[Iterable[str]], subject: Int[np.ndarray, " rows"]
) -> dict[str, Callable[..., Any]]:
    """`bs`, `cr` and `cc`, for terms with these factors, on rows of these subjects."""
    centred = {"constraints": "center"} if _spans_a_margin(terms) else {}
    defaults = {"bs": {"extrapolation": "clip"}, "cr": centred, "cc": centred}
    return {name: functools.partial(_spline, name, x, subject) for name, x in defaults.items()}


def _spline(
    name: str,
    defaults: dict[str, Any],
    subject: Int[np.ndarray, " rows"],
    *arguments: Any,
    _state: dict[str, Any],
    **named: Any,
) -> Any:
    """The knots that it takes from the data are `rounded`. What a fit has learnt comes first."""
    from formulaic.transforms import TRANSFORMS

    transform = TRANSFORMS[name]
    given = defaults | inspect.signature(transform).bind(*arguments, **named).arguments
    x = np.asarray(given.pop("x"), float)
    if len(_state.get("knots", ())) > 2 * limits.LEVELS:
        raise ValueError(f"{name}() has over {limits.LEVELS} knots")
    if not _state:
        exact: dict[str, Any] = {}
        transform(x, **given, _state=exact)
        repeats = given.get("degree", 3) if name == "bs" else 0
        knots = np.array(exact["knots"], float)[repeats : len(exact["knots"]) - repeats]
        # The range of cc is its period, which must hardly change.
        knots = rounded(knots, x, subject, 100 if name == "cc" else 10).tolist()
        for bound, knot in zip(_BOUNDS, (knots[0], knots[-1]), strict=True):
            given[bound] = knot if given.get(bound) is None else given[bound]
        if given.pop("df", None) is not None:
            given["knots"] = knots[1:-1]
    return transform(x, **given, _state=_state)


def pooled(states: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """What a transform learnt on each part of a cohort, made into one.

    A spline covers every part's range, with the mean of their inner knots. Anything else
    is the first part's.
    """
    if "knots" not in states[0]:
        return states[0]
    knots = np.array([state["knots"] for state in states], float)
    lower, upper = knots[:, :1], knots[:, -1:]
    merged = np.where((knots == lower).all(axis=0), lower.min(), knots.mean(axis=0))
    merged = np.where((knots == upper).all(axis=0), upper.max(), merged).tolist()
    return states[0] | {"knots": merged, "lower_bound": merged[0], "upper_bound": merged[-1]}
