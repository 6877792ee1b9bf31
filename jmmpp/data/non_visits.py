"""Read `event=`: the rows that are not visits, and tables whose rows are intervals."""

import dataclasses
import warnings
from collections.abc import Hashable

import numpy as np
from jaxtyping import Bool, Float

from ..aliases import Time
from ..errors import ArgumentError, InputError, counted, warn
from . import cells
from .clock import Clock
from .histories import Events, Histories
from .marks import Rows, read_flag
from .windows import LAST_VISIT, Windows

_NEARLY_ALL = 0.9


def read_visits(
    rows: Rows, event: str | None, is_end: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Which rows are visits. A death or another exit never is."""
    if event is None:
        return ~is_end
    if isinstance(event, bool | np.bool_):
        raise ArgumentError(f"`event=` takes a column's name, not {event!r}.")
    is_event = read_flag(rows.table, "event", event, is_end)
    assert is_event is not None
    if (both := is_event & is_end).any():
        column = rows.table.column(event, "event")
        warn(
            f"Column {event!r} is true on {counted(int(both.sum()), 'row')} of a death or an exit "
            f"({cells.rows(column, both)}), and such a row is never a visit. If a visit took place "
            "at that time, give it a row of its own."
        )
    return is_event & ~is_end


def interval_starts(
    rows: Rows, column: Hashable, clock: Clock
) -> Float[np.ndarray, " rows"] | None:
    """A column's ticks, if nearly every row of a subject begins where the one before it ended."""
    follows = ~rows.is_first
    if not follows.any():
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            ticks = clock.ticks(rows.table.frame[column], rows.table.spelling)
    except (ValueError, TypeError, OverflowError):  # Then it is not a column of times.
        return None
    joins = (ticks == np.roll(rows.ticks, 1))[follows]
    is_one_each = (ticks == np.roll(ticks, 1))[follows].all()
    return ticks if joins.mean() >= 0.5 and not is_one_each else None


def as_intervals(
    rows: Rows, start: Time | None, event: str | None, clock: Clock
) -> tuple[Rows, Float[np.ndarray, " rows"] | None]:
    """If rows are intervals: those with only each subject's first `start`, and all the starts."""
    name = rows.table.find(start) if isinstance(start, str) else None
    if name is None or (starts := interval_starts(rows, name, clock)) is None:
        return rows, None
    if event is None:
        raise InputError(
            f"Column {name!r} differs within subjects, whose rows are intervals that each begin "
            "where the one before ended. Give `event=` the column that says which of them end in a "
            "visit."
        )
    column = rows.table.frame[name]
    cells.refuse(
        column,
        ~rows.is_first & (starts != np.roll(rows.ticks, 1)),
        "is where each row's interval begins, but is not where the one before it ended",
        "Fill each break with a row that is no event, and give it an `exposure=` of 0.",
    )
    frame = rows.table.frame.copy()
    frame[name] = column.where(rows.is_first)
    return rows._replace(table=dataclasses.replace(rows.table, frame=frame)), starts


def opens_every_window(rows: Rows, is_event: Bool[np.ndarray, " rows"], subjects: int) -> bool:
    """Whether each subject's first row is no visit or exit, and so can start its clock."""
    return int((rows.is_first & ~is_event).sum()) == subjects


def between_visits(
    rows: Rows,
    is_visit: Bool[np.ndarray, " rows"],
    starts: Float[np.ndarray, " rows"] | None,
    histories: Histories,
) -> Events:
    """See `Histories.between`. An interval's values hold from just after its start."""
    if starts is None:
        kept = np.flatnonzero(~is_visit)
        subject = rows.subject[kept]
        return Events(
            rows.table.take(kept), subject, histories.since_start(subject, rows.ticks[kept])
        )
    time = histories.since_start(rows.subject, starts)
    time = np.where(rows.is_first, time, np.nextafter(time, np.inf))
    return Events(rows.table, rows.subject, time)


def warn_of_later_ends(
    rows: Rows, is_visit: Bool[np.ndarray, " rows"], windows: Windows, end: Time
) -> None:
    """Time after the end of follow-up would pass for a silence."""
    last = rows.is_last & ~windows.endings.ended[rows.subject]
    early = last & ~is_visit & (rows.ticks < windows.end[rows.subject])
    if early.any() and (~is_visit[last]).mean() >= _NEARLY_ALL:
        warn(
            f"For {counted(int(early.sum()), 'subject')} the last row is no visit, and comes "
            f"before `end={end!r}`. If such a row is the end of follow-up, give "
            f'`end="{LAST_VISIT}"`.'
        )
