"""The columns that say what a row is: a death, another exit, a planned visit or an exact move."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..errors import InputError, named, warn
from . import cells, levels, numerals
from .clock import Clock
from .histories import Fate
from .table import Table

_NO_EXIT = ("0", "no", "none", "false", "alive", "living", "censored")


class Rows(NamedTuple):
    """A table sorted by subject and time."""

    table: Table
    subject: Int[np.ndarray, " rows"]
    ticks: Float[np.ndarray, " rows"]

    @property
    def is_first(self) -> Bool[np.ndarray, " rows"]:
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def is_last(self) -> Bool[np.ndarray, " rows"]:
        return np.diff(self.subject, append=-1) != 0

    def take(self, kept: Int[np.ndarray, " kept"]) -> "Rows":
        return Rows(self.table.take(kept), self.subject[kept], self.ticks[kept])


class Endings(NamedTuple):
    """How each window is recorded to end. The fields are as in `Histories`."""

    fate: Int[np.ndarray, " subjects"]
    exit: Int[np.ndarray, " subjects"] | None
    exit_names: tuple[str, ...]
    is_end: Bool[np.ndarray, " rows"]
    """The rows that are a death or an exit, and not a visit."""
    death_time: Float[np.ndarray, " subjects"] | None = None
    """In ticks, where `died=` holds times. It is NaN for the living."""

    @property
    def ended(self) -> Bool[np.ndarray, " subjects"]:
        died = self.fate == Fate.DIED
        return died if self.exit is None else died | (self.exit >= 0)

    def without(self, undone: Bool[np.ndarray, " subjects"]) -> "Endings":
        """With these subjects still there."""
        fate = np.where(undone & (self.fate == Fate.DIED), Fate.ALIVE, self.fate).astype(np.int8)
        return self._replace(
            fate=fate, exit=None if self.exit is None else np.where(undone, -1, self.exit)
        )


def _home(rows: Rows, baseline: Table | None, name: str) -> Table:
    return baseline if baseline is not None and rows.table.find(name) is None else rows.table


def _holds_times(column: pd.Series, table: Table, clock: Clock) -> bool:
    """Among numbers, only blanks beside values that no status would take can be times."""
    values, unreadable = numerals.parse(column, table.spelling)
    given = values[~np.isnan(values)]
    if clock.epoch is None:
        unlike_codes = ((given % 1 != 0) | (given > 9)).mean() > 0.5 if len(given) else False
        return bool(unlike_codes) and len(given) < len(values) and not unreadable.any()
    dated = cells.holds(cells.tidy(column).str.contains(r"\d.*\d.*\d"))
    return bool(dated.sum() > (unreadable.sum() + len(given)) / 2)


def _read_death_times(rows: Rows, ids: pd.Index, table: Table, died: str, clock: Clock) -> Endings:
    ticks = clock.ticks(table.column(died, "died"), table.spelling)
    if table is rows.table:
        ticks = one_for_each(ticks, rows, ids, died, "time of death")
    fate = np.where(np.isnan(ticks), Fate.ALIVE, Fate.DIED).astype(np.int8)
    return Endings(fate, None, (), np.zeros(len(rows.subject), bool), ticks)


def one_for_each(
    ticks: Float[np.ndarray, " rows"],
    rows: Rows,
    ids: pd.Index,
    column: object,
    what: str,
    known: Float[np.ndarray, " subjects"] | None = None,
) -> Float[np.ndarray, " subjects"]:
    """Each subject's one time, from any of its rows. It must agree with any that is `known`."""
    found = np.full(len(ids), np.nan) if known is None else known.copy()
    filled = ~np.isnan(ticks)
    unset = filled & np.isnan(found)[rows.subject]
    found[rows.subject[unset]] = ticks[unset]
    if (differs := filled & (ticks != found[rows.subject])).any():
        who = named("subject", ids[np.unique(rows.subject[differs])])
        raise InputError(f"Column {column!r} differs within {who}. A subject has one {what}.")
    return found


def _read_deaths(
    rows: Rows, ids: pd.Index, baseline: Table | None, died: str | None, clock: Clock
) -> Endings:
    count = len(ids)
    fate = np.full(count, Fate.UNKNOWN, np.int8)
    is_death = np.zeros(len(rows.subject), bool)
    if died is None:
        return Endings(fate, None, (), is_death)
    table = _home(rows, baseline, died)
    column = table.column(died, "died")
    try:
        flags = numerals.flags(column, table.spelling, of_death=True)
    except InputError:
        if not _holds_times(column, table, clock):
            raise
        return _read_death_times(rows, ids, table, died, clock)
    if np.isnan(flags).any() and not (flags == 0).any():
        warn(
            f"Column {died!r} has no false values, so its blanks were read as false. To mark a "
            "subject's fate as unknown, write 0 for the others and leave only that one's blank."
        )
        flags = np.nan_to_num(flags)
    if table is baseline:
        latest = flags
    else:
        latest, is_death = np.zeros(count), flags == 1
        latest[rows.subject] = flags
        latest[rows.subject[is_death]] = 1
    fate[latest == 0], fate[latest == 1] = Fate.ALIVE, Fate.DIED
    return Endings(fate, None, (), is_death)


def read_endings(
    rows: Rows,
    ids: pd.Index,
    baseline: Table | None,
    died: str | None,
    exit: str | None,
    clock: Clock,
) -> Endings:
    """Resolve `died` and `exit`. A column of exits that names "death" records the deaths too."""
    deaths = _read_deaths(rows, ids, baseline, died, clock)
    fate, is_end = deaths.fate, deaths.is_end
    if exit is None:
        return deaths
    table = _home(rows, baseline, exit)
    labels = levels.labels(table.column(exit, "exit"), table.spelling, declared=True)
    texts = [str(label) for label in labels.categories]
    texts = ["death" if text.lower() == "death" else text for text in texts]
    names = [text for text in texts if text != "death" and text.lower() not in _NO_EXIT]
    places = {name: place for place, name in enumerate(names)} | {"death": len(names)}
    taken = codes = np.array([*(places.get(text, -1) for text in texts), -1])[labels.codes]
    if table is not baseline:
        taken, is_end = np.full(len(ids), -1), is_end | (codes >= 0)
        taken[rows.subject[codes >= 0]] = codes[codes >= 0]
    dead = taken == len(names)
    if died is None and "death" in texts:
        fate = np.where(dead, Fate.DIED, Fate.ALIVE).astype(np.int8)
    if (both := (taken >= 0) & np.where(dead, fate == Fate.ALIVE, fate == Fate.DIED)).any():
        raise InputError(
            f"Columns {died!r} and {exit!r} disagree on how the window of "
            f"{named('subject', ids[both])} ended. Record only the first death or exit."
        )
    fate = np.where(dead, Fate.DIED, fate).astype(np.int8)
    return Endings(fate, np.where(dead, -1, taken), tuple(names), is_end, deaths.death_time)


def read_flag(
    table: Table, role: str, given: str | bool | None, optional: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"] | None:
    """A column, or True for every row. A blank is false if nothing else is, or if `optional`."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.ones(len(optional), bool) if given else None
    column = table.column(given, role)
    flags = numerals.flags(column, table.spelling)
    if (flags == 0).any():
        problem = f"says which rows are {'visits' if role == 'event' else role}, but is missing"
        cells.refuse(column, np.isnan(flags) & ~optional, problem, "Fill it in.")
    return flags == 1


def for_whole_visit(
    flags: Bool[np.ndarray, " rows"] | None, new_visit: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"] | None:
    """True on all of a visit's rows if it is on any."""
    visit = np.cumsum(new_visit) - 1
    return None if flags is None else (np.bincount(visit, flags) > 0)[visit]


def exact_ends(
    rows: Rows,
    baseline: Table | None,
    endings: Endings,
    given: str | bool | None,
    flags: Bool[np.ndarray, " rows"] | None,
) -> Bool[np.ndarray, " subjects"] | None:
    """Whose death or exit is marked as exact, on its row or in `subjects=`."""
    if flags is None:
        return None
    found = endings.ended
    if isinstance(given, str):
        listed = baseline is not None and baseline.find(given) is not None
        marked = read_flag(baseline, "exact", given, ~found) if baseline and listed else None
        found = found & (False if marked is None else marked)
        found[rows.subject[endings.is_end]] = flags[endings.is_end]
    return found
