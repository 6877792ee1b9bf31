"""What a cohort holds: sorted rows, and each subject's window and recorded end."""

import dataclasses
import enum
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..errors import ArgumentError, InputError, named, suggest
from . import levels
from .clock import SECONDS, Clock
from .ids import joined
from .table import Table, column_key

SUBJECT_ARRAYS = ("origin", "length", "planned", "fate", "exit", "exact_end")
ROW_FLAGS = ("new_visit", "scheduled", "exact", "attended")

Moments = tuple[Int[np.ndarray, " moments"], Float[np.ndarray, " moments"]]
"""Subjects, and times since their starts."""


class Fate(enum.IntEnum):
    """What the records say of a subject's death, at the end of its window."""

    UNKNOWN = 0
    ALIVE = 1
    """No death happened, although another exit may have."""
    DIED = 2


class Events(NamedTuple):
    """A table whose rows are sorted by subject and time."""

    table: Table
    subject: Int[np.ndarray, " rows"]
    """Position in the cohort's ids."""
    time: Float[np.ndarray, " rows"]
    """Since the subject's start, in the cohort's unit."""


class Calendar(NamedTuple):
    """Covariates that change for all subjects at once, in order of time."""

    table: Table
    ticks: Float[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True)
class Histories:
    """What a cohort holds. Not part of the public interface."""

    ids: pd.Index
    origin: Float[np.ndarray, " subjects"]
    """Each window's start, in the clock's ticks."""
    length: Float[np.ndarray, " subjects"]
    planned: Float[np.ndarray, " subjects"]
    """How long each window would have been without a recorded exit, or NaN if that is
    not known.
    """
    fate: Int[np.ndarray, " subjects"]
    visits: Events
    new_visit: Bool[np.ndarray, " rows"]
    """False on a row that only adds outcomes to the visit before it."""
    clock: Clock
    starts_at_visit: bool
    ends_at_visit: bool = False
    baseline: Table | None = None
    changes: Events | None = None
    state_column: Hashable | None = None
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    """How the records were read, so that new ones can be read alike."""
    duplicates: int = 0
    encoding: Any = None
    """For a simulated cohort, the levels and terms that its parameters refer to."""
    exit: Int[np.ndarray, " subjects"] | None = None
    """The place in `exit_names` of the recorded exit that ends each window, or -1."""
    exit_names: tuple[str, ...] = ()
    scheduled: Bool[np.ndarray, " rows"] | None = None
    exact: Bool[np.ndarray, " rows"] | None = None
    """No move was made since the row before, except perhaps at this row's own time."""
    exact_end: Bool[np.ndarray, " subjects"] | None = None
    """No move was made between the last visit and the window's end."""
    exposure: str | None = None
    ageing: tuple[str, ...] = ()
    ageing_units: tuple[tuple[str, str], ...] = ()
    """Ageing columns with their units, where the user or the rows named one."""
    repeated_ages: tuple[str, ...] = ()
    """Ageing columns that repeat a subject's value at its start on each of its rows."""
    calendar: Calendar | None = None
    between: Events | None = None
    """Rows of the visits' table that are not visits, and only give covariates. For a subject whose
    rows were cut, one of them says what held at the window's start."""
    dropped: int = 0
    blind: bool = False
    """Whether a calendar's values after each window's end are to be taken as unknown."""
    missed: Moments | None = None
    """The planned visits that did not take place, in order, where the records tell of them."""
    attended: Bool[np.ndarray, " rows"] | None = None
    """The planned visits that did, and that would otherwise be among the `missed`."""
    grace: float | None = None
    """With a timetable, how long after a planned time a window must last for that to count."""

    @property
    def ended(self) -> Bool[np.ndarray, " subjects"]:
        """Whose window ends in a recorded death or another recorded exit."""
        died = self.fate == Fate.DIED
        return died if self.exit is None else died | (self.exit >= 0)

    def ageing_speed(self, name: str) -> float:
        """What an ageing column gains in one unit of time."""
        units = {column_key(column): unit for column, unit in self.ageing_units}
        unit = units.get(column_key(name), None if self.clock.epoch is None else "years")
        return 1.0 if unit is None else SECONDS[str(self.clock.unit)] / SECONDS[unit]

    def ages(self, name: str) -> bool:
        """Whether a column grows with the clock."""
        return column_key(name) in map(column_key, self.ageing)

    def ages_from_start(self, name: str) -> bool:
        """Whether a column is one of the `repeated_ages`."""
        return column_key(name) in map(column_key, self.repeated_ages)

    def is_time(self, name: str) -> bool:
        """Whether a column is the one that the times were read from."""
        time, find = self.arguments.get("time"), self.visits.table.find
        return name == time or (find(name) is not None and find(name) == find(time))

    def timed_values(
        self, name: str
    ) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """The subject, the time and the number on each row with a time that has this column.

        A calendar gives each subject the row that is in force at its start, or else its first.
        """
        parts = [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
        for table, subject, time in filter(None, (self.between, self.visits, self.changes)):
            if table.find(name) is not None:
                values = levels.measured(table.column(name, "ageing"), table.spelling)
                parts.append((subject, time, values))
        if self.calendar is not None and self.calendar.table.find(name) is not None:
            table, ticks = self.calendar
            everyone = np.arange(len(self.ids))
            row = np.maximum(np.searchsorted(ticks, self.origin, side="right") - 1, 0)
            values = levels.measured(table.column(name, "ageing"), table.spelling)
            parts.append((everyone, self.since_start(everyone, ticks[row]), values[row]))
        subject, time, values = (np.concatenate(x) for x in zip(*parts, strict=True))
        known = np.flatnonzero(~np.isnan(values))
        known = known[np.lexsort((time[known], subject[known]))]
        return subject[known], time[known], values[known]

    def ticks(self, subject: np.ndarray | slice | int, time: np.ndarray) -> np.ndarray:
        """Times since these subjects' starts as ticks of the clock."""
        return self.origin[subject] + time * self.clock.ticks_per_unit

    def since_start(self, subject: np.ndarray | slice, ticks: np.ndarray | float) -> np.ndarray:
        """Ticks of the clock as times since these subjects' starts."""
        return (ticks - self.origin[subject]) / self.clock.ticks_per_unit

    def subjects_named(self, where: np.ndarray) -> str:
        """For example "subjects 4, 9". `where` is a mask over subjects, or their positions."""
        return named("subject", self.ids[where].unique())

    def home_of(self, name: str) -> tuple[Table, Hashable]:
        """The table that holds a column, and the column's name there."""
        changing = (self.visits, self.changes, self.calendar)
        tables = [*(part and part.table for part in changing), self.baseline]
        found = [(t, t.find(name)) for t in tables if t is not None and t.find(name) is not None]
        if not found:
            columns = [column for t in tables if t is not None for column in t.frame.columns]
            raise InputError(f"The cohort has no column {name!r}. {suggest(name, columns)}")
        if sum(table is not self.baseline for table, _ in found) > 1:
            first = "the visits" if found[0][0] is tables[0] else "the calendar"
            raise InputError(f"Column {name!r} is both in {first} and in `changes=`. Keep one.")
        return found[0]

    def require_column(self, option: str, name: object) -> None:
        """Refuse the value of an option unless it names a column of one of the tables."""
        if not isinstance(name, str):
            raise ArgumentError(f"`{option}=` takes a column's name, not {name!r}.")
        try:
            self.home_of(name)
        except InputError as error:
            raise InputError(f"`{option}=` cannot be used. {error}") from None

    @property
    def counts(self) -> Bool[np.ndarray, " rows"]:
        """The rows that count towards the visit rate (paper §2.2)."""
        return self.follow_ups if self.scheduled is None else self.follow_ups & ~self.scheduled

    @property
    def follow_ups(self) -> Bool[np.ndarray, " rows"]:
        """The visits, scheduled or not, less any that opens a window."""
        opening = np.diff(self.visits.subject, prepend=-1) != 0
        return self.new_visit & ~(opening & self.starts_at_visit)

    def with_rows(self, kept: Bool[np.ndarray, " rows"]) -> "Histories":
        """With only these visit rows."""
        table, subject, time = self.visits
        flags: dict[str, Any] = {name: getattr(self, name) for name in ROW_FLAGS}
        return dataclasses.replace(
            self,
            visits=Events(table.take(np.flatnonzero(kept)), subject[kept], time[kept]),
            **{name: x[kept] for name, x in flags.items() if x is not None},
        )

    @property
    def last_visit(self) -> Float[np.ndarray, " subjects"]:
        """Time of each subject's last visit, or 0."""
        last = np.zeros(len(self.ids))
        last[self.visits.subject] = self.visits.time
        return last

    def subset(self, chosen: Int[np.ndarray, " chosen"]) -> "Histories":
        """The subjects at these positions, which must be in increasing order."""
        if len(chosen) == len(self.ids):
            return self
        position = np.full(len(self.ids), -1, np.int32)
        position[chosen] = np.arange(len(chosen))

        def of(events: Events) -> Events:
            rows = np.flatnonzero(position[events.subject] >= 0)
            return Events(
                events.table.take(rows), position[events.subject[rows]], events.time[rows]
            )

        own = self.with_rows(position[self.visits.subject] >= 0)
        if self.missed is not None:
            subject, time = position[self.missed[0]], self.missed[1]
            own = dataclasses.replace(own, missed=(subject[subject >= 0], time[subject >= 0]))
        arrays: dict[str, Any] = {name: getattr(self, name) for name in ("ids", *SUBJECT_ARRAYS)}
        return dataclasses.replace(
            own,
            **{name: x[chosen] for name, x in arrays.items() if x is not None},
            visits=own.visits._replace(subject=position[own.visits.subject]),
            between=self.between and of(self.between),
            baseline=self.baseline and self.baseline.take(chosen),
            changes=self.changes and of(self.changes),
        )

    def positions(self, ids: Hashable | Iterable[Hashable]) -> Int[np.ndarray, " ids"]:
        """Where these subjects are. An id may be given as text, or as the tuple of its columns."""
        if isinstance(self.arguments.get("subject"), list) and not isinstance(ids, str):
            given = [ids] if isinstance(ids, tuple) and not isinstance(ids[0], tuple) else ids
            ids = [joined(x) if isinstance(x, tuple) else x for x in given]  # type: ignore[union-attr]
        wanted = pd.Index(np.atleast_1d(np.asarray(ids, object)))
        found = self.ids.astype(str).get_indexer(wanted.astype(str))
        if (found < 0).any():
            raise InputError(f"The cohort has no {named('subject', wanted[found < 0].unique())}.")
        return found

    def when(
        self, subject: np.ndarray | slice | int, time: Float[np.ndarray, " rows"]
    ) -> np.ndarray | pd.DatetimeIndex:
        """Times since a subject's start, as the user's own numbers or dates."""
        return self.clock.show(self.ticks(subject, time))

    def resolution(self) -> float:
        """The step to which times are rounded, or 0 if they show none."""
        subject, time = self.visits.subject, self.visits.time
        later = 1 + np.flatnonzero((np.diff(subject) == 0) & (np.diff(time) > 0))[:100_000]
        if len(later) < 10:
            return 0.0
        gaps = time[later] - time[later - 1]
        if self.clock.epoch is not None:
            ends = [pd.DatetimeIndex(self.when(subject[x], time[x])) for x in (later - 1, later)]
            if all(x.is_month_end.all() or (x.day == ends[0].day[0]).all() for x in ends):
                # Months, quarters and years are of unequal lengths, so they are counted.
                months = np.diff([12 * x.year + x.month for x in ends], axis=0)[0]
                month = SECONDS["months"] / self.clock.ticks_per_unit
                gaps = months * month if months.all() else gaps
        steps = gaps / gaps.min()
        regular = np.abs(steps - np.round(steps)).max() < 0.05
        return float(gaps.min()) if regular else 0.0
