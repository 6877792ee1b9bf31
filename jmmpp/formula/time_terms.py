"""The functions of time that a formula can call: `elapsed`, `season` and `weekday`.

Each reads a column of its own, which is named like its call and which the cohort's clock fills.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError

ELAPSED, SEASON, WEEKDAY = COLUMNS = ("elapsed()", "season()", "weekday()")
"""They hold the time since the window opened, the decimal year, and the days since a Monday."""

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MOST_HARMONICS = 10


def check_call(call: ast.Call, formula: str) -> int:
    """Refuse arguments that the function does not take. Returns a season's harmonics, or 0."""
    name = ast.unparse(call.func)
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    if not given:
        return int(name == "season")
    if name != "season":
        raise InputError(f"In the formula {formula!r}, {name}() takes no argument.")
    harmonics = given[0].value if isinstance(given[0], ast.Constant) else None
    named_rightly = all(keyword.arg == "harmonics" for keyword in call.keywords)
    whole = type(harmonics) is int and 1 <= harmonics <= _MOST_HARMONICS
    if len(given) > 1 or not named_rightly or not whole:
        raise InputError(
            f"In the formula {formula!r}, season() takes only its number of harmonics, from 1 "
            f"to {_MOST_HARMONICS}, as in season(2)."
        )
    assert isinstance(harmonics, int)
    return harmonics


def functions(frame: pd.DataFrame) -> dict[str, Callable[..., Any]]:
    """The functions, on the rows of `frame`."""

    def elapsed() -> pd.Series:
        return frame[ELAPSED]

    def season(harmonics: int = 1) -> dict[str, np.ndarray]:
        angle = 2 * np.pi * (frame[SEASON].to_numpy() % 1)
        return {
            f"{wave.__name__}{number}": wave(number * angle)
            for number in range(1, harmonics + 1)
            for wave in (np.sin, np.cos)
        }

    def weekday() -> pd.Series:
        day = np.floor(frame[WEEKDAY].to_numpy() + 1e-8).astype(int) % 7
        return pd.Series(pd.Categorical.from_codes(day, _WEEKDAYS), frame.index)

    return {"elapsed": elapsed, "season": season, "weekday": weekday}
