"""Planned visits that were made or missed: `attended=` and `timetable=`."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .. import limits
from ..errors import ArgumentError, InputError
from .histories import Events, Histories, Moments
from .marks import Rows, read_flag

_ON_TIME = 0.95
"""A planned visit counts once this share of those that were made would have taken place."""


def read_missed(
    rows: Rows, attended: str | None, is_visit: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Of the rows that would otherwise be visits, those that did not take place."""
    if isinstance(attended, bool | np.bool_):
        raise ArgumentError(f"`attended=` takes a column's name, not {attended!r}.")
    came = read_flag(rows.table, "attended", attended, ~is_visit)
    return np.zeros(len(is_visit), bool) if came is None else is_visit & ~came


def read_timetable(given: Iterable[float]) -> list[float]:
    """The distinct times, in order."""
    try:
        times = np.unique(np.array(list(given), float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if isinstance(given, str) or not (np.isfinite(times) & (times >= 0)).all() or not times.any():
        raise InputError(
            "`timetable=` takes the planned times since each window opened, as numbers in the "
            f"cohort's unit, such as [0, 2, 6]. It cannot be {given!r}."
        )
    return times.tolist()


def with_missed(
    histories: Histories, missed: Moments, counted: Bool[np.ndarray, " rows"]
) -> Histories:
    """With these planned visits missed, and the `counted` rows made.

    None counts as a window opens. Nor is one missed outside its window, at a recorded exit, twice,
    or at the time of a visit.
    """
    (subject, time), visits = missed, histories.visits
    length = histories.length[subject]
    kept = (time > 0) & np.where(histories.ended[subject], time < length, time <= length)
    keys = np.setdiff1d((subject + 1j * time)[kept], visits.subject + 1j * visits.time)
    return dataclasses.replace(
        histories,
        missed=(keys.real.astype(np.int32), keys.imag),
        attended=counted & histories.follow_ups & (visits.time > 0),
    )


def with_missed_rows(
    histories: Histories, rows: Rows, is_missed: Bool[np.ndarray, " rows"]
) -> Histories:
    """From the rows of the table. Those that were missed after a window's end give nothing."""
    if (between := histories.between) is not None:
        table, subject, time = between
        kept = np.flatnonzero(time <= histories.length[subject])
        between = Events(table.take(kept), subject[kept], time[kept])
    if histories.scheduled is None:
        raise InputError("`attended=` is for planned visits, so `scheduled=` cannot be False.")
    subject = rows.subject[is_missed]
    missed = (subject, histories.since_start(subject, rows.ticks[is_missed]))
    return with_missed(dataclasses.replace(histories, between=between), missed, histories.scheduled)


def _matches(
    histories: Histories, times: Float[np.ndarray, " planned"]
) -> tuple[Int[np.ndarray, " matched"], Int[np.ndarray, " matched"]]:
    """The rows that keep a planned time, and its place. Each time takes its nearest visit."""
    _, subject, time = histories.visits
    marks = np.union1d(0, times)
    edges = np.append(marks[1:] + marks[:-1], 3 * marks[-1] - marks[-2]) / 2
    place = np.searchsorted(edges, time) - (len(marks) - len(times))
    may_match = histories.new_visit & (place >= 0) & (place < len(times))
    if histories.arguments.get("scheduled") and histories.scheduled is not None:
        may_match &= histories.scheduled
    rows = np.flatnonzero(may_match)
    rows = rows[np.argsort(np.abs(time[rows] - times[place[rows]]), kind="stable")]
    rows = rows[~pd.Index(subject[rows] * len(times) + place[rows]).duplicated()]
    return rows, place[rows]


def on_timetable(histories: Histories) -> Histories:
    """Match the visits to any timetable that the records were read with."""
    if histories.arguments.get("timetable") is None:
        return histories
    times, (_, subject, time) = np.array(histories.arguments["timetable"]), histories.visits
    limits.require_memory(
        40.0 * len(times) * len(histories.ids), "This `timetable=`", "Give fewer times."
    )
    rows, place = _matches(histories, times)
    grace = histories.grace
    if grace is None:
        lateness = (time[rows] - times[place])[times[place] > 0]
        grace = max(float(np.quantile(lateness, _ON_TIME)), 0.0) if len(lateness) else 0.0
    # Near a window's end only the punctual can have come, so such a time says nothing of the rest.
    is_due = (times > 0) & (times + grace <= histories.length[:, None])
    counted, matched = np.zeros((2, len(time)), bool)
    counted[rows], matched[rows] = is_due[subject[rows], place], True
    is_due[subject[rows], place] = False
    scheduled = histories.scheduled
    if not histories.arguments.get("scheduled"):
        scheduled = matched[histories.new_visit][np.cumsum(histories.new_visit) - 1]
    absent, slot = np.nonzero(is_due)
    histories = dataclasses.replace(histories, scheduled=scheduled, grace=grace)
    return with_missed(histories, (absent, times[slot]), counted)


def within_windows(histories: Histories) -> Histories:
    """After windows have closed early."""
    if histories.missed is None or histories.attended is None:
        return histories
    return on_timetable(with_missed(histories, histories.missed, histories.attended))
