"""Times such as 9999-12-31, which stand for "still open" or "not known"."""

import datetime
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..aliases import Time
from ..errors import InputError, named, warn
from . import cells, wall_clock
from .clock import SECONDS, Clock

_ORIGINS = ("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01")
"""What programs write for a date of 0. So are any before `_EARLIEST`, if they open a year."""
_EARLIEST = 1801
_ALSO_BIRTHDAYS = ("1960-01-01", "1970-01-01")
_UNREADABLE = r".*\b(9999|4712|0001|1753)\b.*|(9999|2999|4712)\d{4}|2958465|2936549"
"""Those that may lie beyond what a date can hold, as they are written."""
_FAR = 20
"""Times the records' span, by which a bound that is no placeholder must miss them for a warning."""


def as_written(column: pd.Series) -> pd.Series:
    """Cells as a user would quote them."""
    return cells.written(column).str.removesuffix(" 00:00:00")


def _message(source: str, role: str, written: str, clock: Clock, latest: float) -> str:
    meaning = "the extract's last day" if role == "end" else "the time when observation began"
    example = clock.text(latest).split()[0] if np.isfinite(latest) else "..."
    return (
        f"{source} {written}, which looks like a placeholder and not the real {role} of a window. "
        f'Say what it means, such as {meaning}: `placeholders={{"{written}": "{example}"}}`. '
        "If it is real, let it mean itself."
    )


def refuse_unreadable(column: pd.Series, role: str, clock: Clock) -> None:
    """For a column of bounds that could not be read as dates."""
    text = as_written(column)
    if (found := cells.holds(text.str.fullmatch(_UNREADABLE))).any():
        source = f"Column {column.name!r} has, on {cells.rows(column, found)},"
        raise InputError(_message(source, role, text[found].iloc[0], clock, np.nan))


def _kinds(
    ticks: Float[np.ndarray, " points"], clock: Clock
) -> tuple[Bool[np.ndarray, " points"], Bool[np.ndarray, " points"]]:
    """Which times are usual placeholders, and which are placeholders only at times."""
    if clock.epoch is None:
        return np.isin(np.abs(ticks), 10.0 ** np.arange(3, 10) - 1), np.zeros(len(ticks), bool)
    year = wall_clock.decimal_year(clock, ticks)
    day = np.floor(wall_clock.day_number(clock, ticks))

    def among(dates: tuple[str, ...]) -> np.ndarray:
        days = (np.array(dates, "datetime64[D]") - np.datetime64("1970-01-05")).astype(int)
        return np.isin(day, days)

    future = year > datetime.date.today().year + 2
    ancient = (year < _EARLIEST) & (year % 1 < 0.003)
    return future | ancient | among(_ORIGINS), among(_ALSO_BIRTHDAYS)


def check_bounds(
    bounds: Float[np.ndarray, " subjects"],
    visits: Float[np.ndarray, " rows"],
    role: str,
    source: str,
    clock: Clock,
    ids: pd.Index,
    meant: Mapping[Time, float],
) -> None:
    """Refuse a placeholder that lies far from all other times, and warn of any bound that does.

    Parameters
    ----------
    bounds, visits
        The windows' starts or ends, as `role` says, and the visits' times, in ticks.
    source
        Where the bounds came from, for the message.
    meant
        The ticks that `placeholders=` gives, which are taken as they are.
    """
    if not len(visits):
        return
    distinct = np.unique(np.concatenate([bounds, [visits.min(), visits.max()]]))
    usual, possible = (x & ~np.isin(distinct, [*meant.values()]) for x in _kinds(distinct, clock))
    suspects = distinct[usual | possible]
    others = np.concatenate([distinct, visits])
    if clock.epoch is not None and usual[-1] and visits.min() > distinct[usual][0] - 1:
        suspects = suspects[~np.isin(suspects, visits)]  # Records may be shifted into the future.
    others = others[~np.isin(others, suspects)]
    if not len(others):
        return
    span = np.ptp(others)
    reach = 5 * span if clock.epoch is None else max(10 * SECONDS["years"], span / 2)
    far = np.isin(bounds, suspects)
    far &= (bounds > others.max() + reach) | (bounds < others.min() - reach)
    if far.any():
        tick = bounds[far][0]
        who = named("subject", ids[bounds == tick])
        example = others.max() if role == "end" else others.min()
        text = _message(f"{source} gives {who}", role, clock.text(tick), clock, example)
        if tick not in distinct[possible]:
            raise InputError(text)
        return warn(text)
    distance = np.maximum(bounds - visits.max(), visits.min() - bounds)
    far = (distance > _FAR * np.ptp(visits)) & ~np.isin(bounds, [*meant.values()])
    if far.any() and len(np.unique(visits)) >= 10:
        warn(
            f"{source} gives {named('subject', ids[far])} the {role} {clock.text(bounds[far][0])}, "
            f"though all visits lie from {clock.text(visits.min())} to {clock.text(visits.max())}. "
            "The time between counts as silence. Check that both are on one clock."
        )
