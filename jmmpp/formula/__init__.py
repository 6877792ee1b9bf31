"""Formulas, from their text to a design matrix.

A formula may come from someone else's file, so none of it is ever run as Python. `parsing` makes
a tree of each factor, and `expressions` checks that tree and works it out itself. Formulaic gets
only plain names to combine into terms, and finished columns to encode.
"""

from .matrix import (
    Range,
    Terms,
    columns_by_term,
    evaluate,
    has_derived_levels,
    pooled_state,
    spline_ranges,
    with_levels,
)
from .parsing import (
    INTERCEPT,
    columns_in_terms,
    columns_of,
    computed_with,
    factors_of,
    learns,
    smooths_of,
)

__all__ = [
    "INTERCEPT",
    "Range",
    "Terms",
    "columns_by_term",
    "columns_in_terms",
    "columns_of",
    "computed_with",
    "evaluate",
    "factors_of",
    "has_derived_levels",
    "learns",
    "pooled_state",
    "smooths_of",
    "spline_ranges",
    "with_levels",
]
