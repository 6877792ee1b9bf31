"""Lengths of time that users give."""

import datetime

import numpy as np
import pandas as pd

from ..data.clock import SECONDS
from ..errors import InputError


def as_duration(name: str, given: object, unit: str | None) -> float:
    """A length of time in the fit's unit."""
    if isinstance(given, datetime.timedelta | np.timedelta64) and unit is not None:
        given = pd.Timedelta(given).total_seconds() / SECONDS[unit]
    if (
        isinstance(given, bool | np.timedelta64)
        or not isinstance(given, int | float | np.number)
        or not 0 <= given < np.inf
    ):
        raise InputError(
            f"`{name}=` must be a length of time in {unit or 'the unit of the times'}, 0 or "
            f"more, not {given!r}."
        )
    return float(given)
