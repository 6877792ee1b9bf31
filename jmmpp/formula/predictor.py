"""The parameters of a linear predictor: its coefficients, and its blocks with a learnt scale.

A block is a grouping's levels, or a penalised spline's columns. Each of its effects is the
block's sd times a standard score z, so that every parameter's prior stands alone.
"""

from collections.abc import Iterable
from typing import Any

from . import columns_in_terms, groupings, smooths_of

DIMS = {
    "coef": "term",
    "group_sd": "grouping",
    "group_z": "group",
    "smooth_sd": "smooth",
    "smooth_z": "basis",
}
"""The last axis of each, by the suffix of its name."""
KINDS = ("group", "smooth")


def parameters_of(
    formulas: Iterable[str], lead: tuple[str, ...], intercept: bool = False
) -> dict[str, tuple[str, tuple[str, ...]]]:
    """Support and dimensions, by suffix.

    Parameters
    ----------
    formulas
        All that act on one owner.
    lead
        The axis of its elements, if each has effects of its own.
    intercept
        Whether the intercept is a coefficient, and not a baseline.
    """
    formulas = list(formulas)
    has = {
        "coef": intercept or any(map(columns_in_terms, formulas)),
        "group": any(groupings.split(text).groupings for text in formulas),
        "smooth": any(map(smooths_of, formulas)),
    }
    return {
        suffix: ("positive" if suffix.endswith("_sd") else "real", (*lead, dim))
        for suffix, dim in DIMS.items()
        if has[suffix.partition("_")[0]]
    }


def predictor_values(values: Any, owner: str) -> dict[str, Any]:
    """Those of an owner's that its linear predictor reads, by suffix."""
    return {x: values[f"{owner}_{x}"] for x in DIMS if f"{owner}_{x}" in values}


def scale_of(name: str) -> str:
    """The sd that goes with some standard scores."""
    return name.removesuffix("_z") + "_sd"
