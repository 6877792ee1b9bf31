"""The columns that follow the clock, and so are known at any time.

They are the time column, the ageing columns, and those behind `elapsed()`, `season()` and
`weekday()`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..data import levels, wall_clock
from ..data.clock import SECONDS
from ..data.histories import Histories
from ..errors import InputError
from ..formula.time_terms import ELAPSED, SEASON, WEEKDAY
from .encoding import Encoding
from .sources import Points, carried

Subjects = Int[np.ndarray, " points"]
Values = Float[np.ndarray, " points"]


_PART = 2**18


def in_parts(
    function: Callable[[Subjects, Values], Values], subject: Subjects, x: Values
) -> Values:
    """Reading a calendar takes a dozen arrays on the way, each as long as its points."""
    found = np.empty(len(x))
    for first in range(0, len(x), _PART):
        own = slice(first, first + _PART)
        found[own] = function(subject[own], x[own])
    return found


class Reading(NamedTuple):
    """One such column, for one cohort."""

    histories: Histories
    start: Float[np.ndarray, " subjects"]
    speed: float
    """What it gains in one unit of time."""
    calendar: str | None = None
    """ "years" or "days", if it is read off the calendar."""

    @classmethod
    def of(cls, histories: Histories, name: str, encoding: Encoding) -> "Reading":
        """At the speed that the `encoding` has learnt, if it has."""
        clock = histories.clock
        if name == ELAPSED:
            return cls(histories, np.zeros(len(histories.ids)), 1.0)
        is_time = histories.is_time(name)
        if name not in (SEASON, WEEKDAY) and not is_time:
            known = encoding.bands.get(name)
            speed = histories.ageing_speed(name) if known is None else known.speed
            return cls(histories, _age_at_start(histories, name, speed), speed)
        if clock.epoch is None:
            if not is_time:
                raise InputError(
                    f"{name} needs dates, and these times are numbers. Read them as dates, or "
                    "write the cycle in the formula, as in sin(2 * np.pi * t) + cos(2 * np.pi * t)."
                )
            return cls(histories, histories.origin, 1.0)
        unit = "days" if name == WEEKDAY else "years"
        read = wall_clock.day_number if name == WEEKDAY else wall_clock.decimal_year
        speed = clock.ticks_per_unit / SECONDS[unit]
        return cls(histories, read(clock, histories.origin), speed, unit)

    def at(self, subject: Subjects, time: Values) -> Values:
        """Its values at times since these subjects' starts."""
        if self.calendar is None:
            return self.start[subject] + self.speed * time
        read = wall_clock.day_number if self.calendar == "days" else wall_clock.decimal_year
        return read(self.histories.clock, self.histories.ticks(subject, time))

    def when(self, subject: Subjects, value: Values) -> Values:
        """The inverse of `at`."""
        if self.calendar is None:
            return (value - self.start[subject]) / self.speed
        by_day = self.calendar == "days"
        ticks = wall_clock.from_day_number if by_day else wall_clock.from_decimal_year
        return self.histories.since_start(subject, ticks(self.histories.clock, value))


def _age_at_start(histories: Histories, name: str, speed: float) -> Float[np.ndarray, " subjects"]:
    """A value belongs to its row's time, and one in `subjects=` to the window's start.

    The last row up to the start serves best, then `subjects=`, and then the first later row.
    """
    everyone = np.arange(len(histories.ids))
    if histories.ages_from_start(name):
        at_start = Points.at(histories, everyone, 0.0 * everyone)
        return carried(histories, name, at_start).read(levels.measured)
    subject, time, value = histories.timed_values(name)
    rows = pd.Series(value - speed * time, subject)
    choices = [rows[time <= 0].groupby(level=0).last(), rows[time > 0].groupby(level=0).first()]
    if histories.baseline is not None and histories.baseline.find(name) is not None:
        column = histories.baseline.column(name, "ageing")
        choices.insert(1, pd.Series(levels.measured(column, histories.baseline.spelling)))
    start = np.full(len(everyone), np.nan)
    for choice in choices:
        start = np.where(np.isnan(start), choice.reindex(everyone).to_numpy(float), start)
    if np.isnan(start).any():
        raise InputError(
            f"Column {name!r} is a covariate, and is missing on every row of "
            f"{histories.subjects_named(np.isnan(start))}. Give its value on any one row, or at "
            "the window's start in `subjects=`."
        )
    return start
