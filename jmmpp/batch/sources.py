"""Which row of which of a cohort's tables gives a column its value at some time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data import cells
from ..data.histories import Histories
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
        rows = points.record
    own = Source(column, table.spelling, rows)
    if (rows >= 0).all():
        return own
    if histories.baseline is not None and histories.baseline.find(name) is not None:
        return _filled(own, histories.baseline.column(name, "subjects"), points.subject)
    if table is not histories.visits.table:
        who = histories.subjects_named(points.subject[rows < 0])
        raise InputError(
            f"`changes=` gives no {name!r} at the start of {who}. Add a row at or before it."
        )
    if (earlier := histories.earlier) is not None and earlier.table.find(name) is not None:
        before, place = earlier.table.column(name, "covariates"), np.full(len(histories.ids), -1)
        place[earlier.subject] = np.where(before.notna(), np.arange(len(before)), -1)
        own = _filled(own, before, place[points.subject])
    owner, codes = histories.visits.subject, pd.factorize(column)[0]
    first = np.searchsorted(owner, np.arange(len(histories.ids)))
    unknown = np.bincount(owner, codes != codes[first[owner]], len(first)) + (
        np.bincount(owner, minlength=len(first)) == 0
    )
    if (unknown := (own.rows < 0) & (unknown[points.subject] > 0)).any():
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
    return np.where((rows >= 0) & (np.append(subject, -1)[rows] == points.subject), rows, -1)
