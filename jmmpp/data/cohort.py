"""Visit records, checked and sorted, with each subject's window."""

import dataclasses
import enum
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..arguments import checked_methods
from ..display import Displayed
from ..errors import InputError, counted, named, suggest
from . import cells, numerals
from .clock import Clock
from .table import Table


class Fate(enum.IntEnum):
    """What is known of a subject at the end of its window."""

    UNKNOWN = 0
    ALIVE = 1
    DIED = 2


class Events(NamedTuple):
    """A table whose rows are sorted by subject and time."""

    table: Table
    subject: Int[np.ndarray, " rows"]
    """Position in the cohort's ids."""
    time: Float[np.ndarray, " rows"]
    """Since the subject's start, in the cohort's unit."""


@dataclasses.dataclass(frozen=True)
class Histories:
    """What a cohort holds. Not part of the public interface."""

    ids: pd.Index
    origin: Float[np.ndarray, " subjects"]
    """Each window's start, in the clock's ticks."""
    length: Float[np.ndarray, " subjects"]
    planned: Float[np.ndarray, " subjects"]
    """How long each window would have been without a recorded death, or NaN if that is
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

    def subjects_named(self, where: np.ndarray) -> str:
        """For example "subjects 4, 9". `where` is a mask over subjects, or their positions."""
        return named("subject", self.ids[where].unique())

    def home_of(self, name: str) -> tuple[Table, Hashable]:
        """The table that holds a column, and the column's name there."""
        tables = [self.visits.table, self.changes and self.changes.table, self.baseline]
        found = [(t, t.find(name)) for t in tables if t is not None and t.find(name) is not None]
        if not found:
            columns = [column for t in tables if t is not None for column in t.frame.columns]
            raise InputError(f"The cohort has no column {name!r}. {suggest(name, columns)}")
        if self.changes and [t for t, _ in found[:2]] == tables[:2]:
            raise InputError(f"Column {name!r} is both in the visits and in `changes=`. Keep one.")
        return found[0]

    @property
    def counts(self) -> Bool[np.ndarray, " rows"]:
        """The rows that count towards the visit rate (paper §2.2)."""
        opening = np.diff(self.visits.subject, prepend=-1) != 0
        return self.new_visit & ~(opening & self.starts_at_visit)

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

        return dataclasses.replace(
            self,
            **{
                name: getattr(self, name)[chosen]
                for name in ("ids", "origin", "length", "planned", "fate")
            },
            visits=of(self.visits),
            new_visit=self.new_visit[position[self.visits.subject] >= 0],
            baseline=self.baseline and self.baseline.take(chosen),
            changes=self.changes and of(self.changes),
        )

    def positions(self, ids: Hashable | Iterable[Hashable]) -> Int[np.ndarray, " ids"]:
        """Where these subjects are. An id may be given as text."""
        wanted = pd.Index(np.atleast_1d(np.asarray(ids, object)))
        found = self.ids.astype(str).get_indexer(wanted.astype(str))
        if (found < 0).any():
            raise InputError(f"The cohort has no {named('subject', wanted[found < 0].unique())}.")
        return found

    def when(
        self, subject: np.ndarray | slice | int, time: Float[np.ndarray, " rows"]
    ) -> np.ndarray | pd.DatetimeIndex:
        """Times since a subject's start, as the user's own numbers or dates."""
        return self.clock.show(self.origin[subject] + time * self.clock.ticks_per_unit)

    def resolution(self) -> float:
        """The step to which times are rounded, or 0 if they show none."""
        gaps = np.diff(self.visits.time)[np.diff(self.visits.subject) == 0]
        gaps = gaps[gaps > 0][:100_000]
        if len(gaps) < 10:
            return 0.0
        steps = gaps / gaps.min()
        regular = np.abs(steps - np.round(steps)).max() < 0.05
        return float(gaps.min()) if regular else 0.0


@checked_methods
class Cohort(Displayed):
    """Visit records with a window per subject. Made by `read_cohort` or `simulate`."""

    def __init__(self, histories_of: Histories) -> None:
        self._histories = histories_of

    @property
    def ids(self) -> pd.Index:
        """The subjects' ids, sorted. Every per-subject array is in this order."""
        return self._histories.ids

    @property
    def unit(self) -> str | None:
        """The unit of time, if one was given."""
        return self._histories.clock.unit

    @property
    def n_subjects(self) -> int:
        return len(self.ids)

    @property
    def n_visits(self) -> int:
        """Visits, counting merged ties once."""
        return int(self._histories.new_visit.sum())

    def __len__(self) -> int:
        return self.n_subjects

    def select(self, ids: Hashable | Iterable[Hashable]) -> "Cohort":
        """The cohort of these subjects alone."""
        chosen = np.unique(self._histories.positions(ids))
        if not len(chosen):
            raise InputError("Select at least one subject.")
        return Cohort(self._histories.subset(chosen))

    def to_frame(self) -> pd.DataFrame:
        """The visit rows as they were read, sorted by subject and time."""
        histories = self._histories
        frame, visits = histories.visits.table.shown(), histories.visits
        # A saved fit keeps ids and times apart from the table.
        for argument in ("time", "subject"):
            name = histories.arguments.get(argument)
            if name is not None and visits.table.find(name) is None:
                values = (
                    histories.when(visits.subject, visits.time)
                    if argument == "time"
                    else histories.ids[visits.subject]
                )
                frame.insert(0, name, values)
        return frame

    def windows(self) -> pd.DataFrame:
        """Per subject: `start`, `end`, `follow_up`, `visits`, and `died` (missing if not known)."""
        histories, everyone = self._histories, slice(None)
        died = pd.array(histories.fate == Fate.DIED, dtype="boolean")
        died[histories.fate == Fate.UNKNOWN] = pd.NA
        columns = {
            "start": histories.when(everyone, 0 * histories.length),
            "end": histories.when(everyone, histories.length),
            "follow_up": histories.length,
            "visits": np.bincount(
                histories.visits.subject[histories.new_visit], minlength=len(self)
            ),
            "died": died,
        }
        return pd.DataFrame(columns, index=histories.ids)

    def _facts(self) -> tuple[str, dict[str, str]]:
        histories = self._histories
        visits, unit = self.windows()["visits"], self.unit or "time units"
        first, last = histories.clock.show(
            np.array(
                [
                    histories.origin.min(),
                    (histories.origin + histories.length * histories.clock.ticks_per_unit).max(),
                ]
            )
        )
        table = histories.visits.table
        missing = {}
        for position, name in enumerate(table.frame.columns):
            column = table.frame.iloc[:, position]
            if cells.is_text(column):
                column = _with_missing(column, table.spelling)
            missing[name] = int(column.isna().sum())
            if table.spelling.codes(column):
                try:
                    values, words = numerals.parse(column, table.spelling)
                except InputError:  # The mark is in doubt, which matters only if a model reads it.
                    lenient = dataclasses.replace(table.spelling, decimal=".")
                    values, words = numerals.parse(column, lenient)
                missing[name] = int((np.isnan(values) & ~words).sum())
        once, never = ((visits == count).sum() for count in (1, 0))
        usual, watched = visits.median(), np.median(histories.length)
        total = float(f"{histories.length.sum():.6g}")
        facts = {
            "Subjects": f"{len(self):,} ({once:,} with one visit, {never:,} with none)",
            "Visits": f"{self.n_visits:,} (median {usual:g} per subject, most {visits.max():,})",
            "Follow-up": f"{total:,.12g} {unit} (median {watched:.4g} per subject)",
            "Period": f"{_shown(first)} to {_shown(last)}",
            "Clock starts": "at the first visit"
            if histories.starts_at_visit
            else "at the given start",
            "Ties merged": counted(int((~histories.new_visit).sum()), "row"),
            "Exact duplicates": counted(histories.duplicates, "row"),
            "Values missing": ", ".join(f"{k}: {n:,}" for k, n in missing.items() if n) or "none",
            "Columns": ", ".join(map(str, table.frame.columns)),
        }
        if (histories.fate != Fate.UNKNOWN).any():
            died, unknown = ((histories.fate == fate).sum() for fate in (Fate.DIED, Fate.UNKNOWN))
            facts["Recorded deaths"] = f"{died:,} (fate unknown for {counted(unknown, 'subject')})"
        return "Cohort", facts


def _with_missing(column: pd.Series, spelling: cells.Spelling) -> pd.Series:
    text = cells.tidy(column)
    numeric = cells.holds(text.iloc[:1000].str.fullmatch(r"[-+]?[\d.,]*\d")).any()
    return cells.without_missing(
        text, spelling, cells.MISSING_NUMBERS if numeric else cells.MISSING_LABELS
    )


def _shown(time: object) -> str:
    return str(time).removesuffix(" 00:00:00") if isinstance(time, pd.Timestamp) else f"{time:.10g}"


def histories_of(cohort: object) -> Histories:
    """What a cohort holds, or an error if this is no cohort."""
    if not isinstance(cohort, Cohort):
        kind = type(cohort).__name__
        raise InputError(f"Expected a Cohort, not a {kind}. Make one with jm.read_cohort(...).")
    return cohort._histories
