"""Values that a lab gives only as past a limit, such as "<0.01"."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from . import cells, levels
from .cells import Spelling, holds

_SIGN = "(?:<=|>=|=<|=>|[<>\u2264\u2265\uff1c\uff1e])"


class Measured(NamedTuple):
    """A column of numbers, some of which are limits."""

    value: Float[np.ndarray, " rows"]
    side: Int[np.ndarray, " rows"] | None
    """-1 below the value, 1 above it and otherwise 0. None if no value is a limit."""
    or_equal: Bool[np.ndarray, " rows"] | None

    def as_text(self) -> pd.Categorical:
        """In a form that `measured` reads back exactly."""
        assert self.side is not None and self.or_equal is not None
        signs = np.array(["", ">", "<"], object)[self.side] + np.where(self.or_equal, "=", "")
        text = signs + np.array([repr(x) for x in self.value.tolist()], object)
        return pd.Categorical(np.where(np.isnan(self.value), None, text))


def has_limits(column: pd.Series) -> bool:
    """Whether any cell begins with a sign of inequality."""
    if not cells.is_text(column) and column.dtype != "category":
        return False
    return bool(holds(cells.tidy(column).str.match(_SIGN)).any())


def measured(column: pd.Series, spelling: Spelling) -> Measured:
    """As `levels.measured`, with limits."""
    if not has_limits(column):
        return Measured(levels.measured(column, spelling), None, None)
    text = cells.tidy(column)
    marked = holds(text.str.match(_SIGN))
    bare = text.str.replace(f"^{_SIGN} *", "", regex=True)
    advice = 'Write the limit itself, as in "<0.01".'
    problem = "has a limit that is not a number"
    cells.refuse(column, marked & ~holds(bare.str.contains("[0-9]")), problem, advice)
    if column.dtype != cells.TEXT:  # Typed cells stay as they are.
        bare = column.astype(object).where(~marked, bare.astype(object))
    below = holds(text.str.match("=?[<\u2264\uff1c]"))
    or_equal = marked & holds(text.str.contains("[=\u2264\u2265]"))
    side = np.where(below, -1, marked).astype(np.int8)
    return Measured(levels.measured(bare, spelling), side, or_equal)
