"""Which row of which of a cohort's tables gives a column its value at some time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data import cells, levels
from ..data.histories import Events, Histories
from ..errors import InputError


class Points(NamedTuple):
    """Times at which values are wanted."""

    subject: Int[np.ndarray, " points"]
    time: Float[np.ndarray, " points"]
    record: Int[np.ndarray, " points"]
    """The visit row whose values apply, or -1 before the subject's first."""
    early: Bool[np.ndarray, " points"] | None = None
    """Whether the point comes before the visits at its own time."""

    @classmethod
    def first(cls, count: int = 1) -> "Points":
        """The first row of the first subject, `count` times."""
        return cls(np.zeros(count, int), np.zeros(count), np.zeros(count, int))

    @classmethod
    def at(cls, histories: Histories, subject: np.ndarray, time: np.ndarray) -> "Points":
        """With the latest visit row at or before each time."""
        points = cls(subject, time, subject)
        return cls(subject, time, _latest(histories.visits.subject, histories.visits.time, points))


class Source(NamedTuple):
    """A column, and which of its rows applies at each point."""

    column: pd.Series
    spelling: cells.Spelling
    rows: Int[np.ndarray, " points"]

    def read(self, parse: Callable[[pd.Series, cells.Spelling], Any]) -> Any:
        """The parsed values at the points. A missing one is an error."""
        used = np.zeros(len(self.column), bool)
        used[self.rows] = True
        column = self.column if used.all() else self.column[used]
        cells.refuse_spreadsheet_errors(column, self.spelling)
        values = parse(column, self.spelling)
        cells.refuse(
            column,
            np.asarray(pd.isna(values)),
            "is a covariate, and is missing",
            "Fill it in, or remove those rows.",
        )
        return values[np.cumsum(used)[self.rows] - 1]

    def refuse(self, where: np.ndarray, problem: str, advice: str = "") -> None:
        """Name the rows behind the points at which `where` holds, if any."""
        cells.refuse(
            self.column, np.isin(np.arange(len(self.column)), self.rows[where]), problem, advice
        ) if where.any() else None


def carried(histories: Histories, name: str, points: Points) -> Source:
    """A column whose value holds from each row until the subject's next."""
    table, found = histories.home_of(name)
    column, changes, calendar = table.frame[found], histories.changes, histories.calendar
    if table is histories.baseline:
        return Source(column, table.spelling, points.subject)
    if changes is not None and table is changes.table:
        rows = _latest(changes.subject, changes.time, points)
    elif calendar is not None and table is calendar.table:
        if histories.blind:
            points = points._replace(time=np.minimum(points.time, histories.length[points.subject]))
        rows = _in_calendar(histories, calendar.ticks, points)
    else:
        return _on_rows(histories, name, points)
    own = Source(column, table.spelling, rows)
    if (rows >= 0).all():
        return own
    if (listed := _listed(histories, name)) is not None:
        return _filled(own, listed, points.subject)
    who = histories.subjects_named(points.subject[rows < 0])
    raise InputError(
        f"`changes=` gives no {name!r} at the start of {who}. Add a row at or before it."
    )


def _listed(histories: Histories, name: str) -> pd.Series | None:
    table = histories.baseline
    return None if table is None or table.find(name) is None else table.column(name, "subjects")


def rows_between(histories: Histories, name: str) -> Events | None:
    """Those that are not visits and that have a value of this column, with only that column."""
    between = histories.between
    if between is None or (found := between.table.find(name)) is None:
        return None
    table = dataclasses.replace(between.table, frame=between.table.frame[[found]])
    rows = np.flatnonzero(levels.labels(table.frame[found], table.spelling).codes >= 0)
    return Events(table.take(rows), between.subject[rows], between.time[rows])


def _on_rows(histories: Histories, name: str, points: Points) -> Source:
    """A column of the visits' table. Of two rows at one time, the visit has the last word."""
    table, owner, time = histories.visits
    own = Source(table.column(name, "covariates"), table.spelling, points.record)
    listed = _listed(histories, name)
    if (between := rows_between(histories, name)) is not None:
        early = False if points.early is None else points.early
        until = np.where(early, np.nextafter(points.time, -np.inf), points.time)
        latest = _latest(between.subject, between.time, points._replace(time=until))
        # What `subjects=` says of the start comes after any row before that.
        before = -np.inf if listed is None else np.nextafter(0, -1)
        is_later = np.append(between.time, -np.inf)[latest] > np.append(time, before)[points.record]
        own = own._replace(rows=np.where(is_later, -1, own.rows))
        own = _filled(own, between.table.frame.iloc[:, 0], np.where(is_later, latest, -1))
        owner = np.append(owner, between.subject)
    if (own.rows >= 0).all():
        return own
    if listed is not None:
        return _filled(own, listed, points.subject)
    # A value that never changes within a subject was known from the start.
    codes, first = pd.factorize(own.column)[0], np.full(len(histories.ids), -1)
    first[owner[::-1]] = np.arange(len(owner))[::-1]
    unknown = (np.bincount(owner, codes != codes[first[owner]], len(first)) > 0) | (first < 0)
    if (unknown := (own.rows < 0) & unknown[points.subject]).any():
        raise InputError(
            f"Column {name!r} has no value before the first visit of "
            f"{histories.subjects_named(points.subject[unknown])}. Give its value at the start in "
            "`subjects=`."
        )
    return own._replace(rows=np.where(own.rows < 0, first[points.subject], own.rows))


def _filled(found: Source, other: pd.Series, rows: Int[np.ndarray, " points"]) -> Source:
    """With these rows of another column, at the points that have none yet."""
    parts = [part.set_axis(cells.places(part.index)) for part in (found.column, other)]
    both = pd.concat(parts).rename_axis(parts[0].index.name).rename(found.column.name)
    wanted = (found.rows < 0) & (rows >= 0)
    return Source(both, found.spelling, np.where(wanted, len(found.column) + rows, found.rows))


def _in_calendar(
    histories: Histories, ticks: Float[np.ndarray, " rows"], points: Points
) -> Int[np.ndarray, " points"]:
    """Ticks are rounded on the way, so the subject's own times have the last word."""
    nearly = histories.origin[points.subject] + points.time * histories.clock.ticks_per_unit
    after = np.searchsorted(ticks, nearly, side="right")
    padded = np.concatenate([[-np.inf], ticks, [np.inf]])
    early, late = (histories.since_start(points.subject, padded[after + k]) for k in (0, 1))
    return after - 1 + (late <= points.time) - (early > points.time)


def _latest(subject: np.ndarray, time: np.ndarray, points: Points) -> Int[np.ndarray, " points"]:
    # Complex numbers sort by their real part, and then by their imaginary part.
    rows = np.searchsorted(subject + 1j * time, points.subject + 1j * points.time, side="right") - 1
    owner = np.pad(subject, (0, 1), constant_values=-1)[rows]
    return np.where((rows >= 0) & (owner == points.subject), rows, -1)
