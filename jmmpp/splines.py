"""Formulaic's splines, with defaults that suit a fit and its later use."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_CUBIC = re.compile(r"c[cr]\(")


def _spans_a_margin(formula: Any) -> bool:
    """Whether each term with `cr` or `cc` comes with the term that it would leave without it.

    The columns of such a spline add up to 1, so they then repeat that term.
    """
    terms = [{factor.expr for factor in term.factors} - {"1"} for term in formula]
    return all(term - {name} in terms for term in terms for name in term if _CUBIC.match(name))


def context(formula: Any) -> dict[str, Any]:
    """`bs`, `cr` and `cc` for a parsed formula. What a fit has already learnt overrides them."""
    from formulaic.transforms import TRANSFORMS

    centred = {"constraints": "center"} if _spans_a_margin(formula) else {}
    defaults = {"bs": {"extrapolation": "clip"}, "cr": centred, "cc": centred}
    return {
        name: functools.update_wrapper(functools.partial(TRANSFORMS[name], **own), TRANSFORMS[name])
        for name, own in defaults.items()
    }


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
