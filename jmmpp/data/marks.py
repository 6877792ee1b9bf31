"""The columns that say what a row is: a death, another exit, a planned visit or an exact move."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..errors import InputError, named, warn
from . import cells, levels, numerals
from .histories import Fate
from .table import Table

_NO_EXIT = ("0", "no", "none", "false", "alive", "living", "censored")


class Rows(NamedTuple):
    """A table sorted by subject and time."""

    table: Table
    subject: Int[np.ndarray, " rows"]
    ticks: Float[np.ndarray, " rows"]


class Endings(NamedTuple):
    """How each window is recorded to end. The fields are as in `Histories`."""

    fate: Int[np.ndarray, " subjects"]
    exit: Int[np.ndarray, " subjects"] | None
    exit_names: tuple[str, ...]
    is_end: Bool[np.ndarray, " rows"]
    """The rows that are a death or an exit, and not a visit."""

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


def _read_deaths(rows: Rows, count: int, baseline: Table | None, died: str | None) -> Endings:
    fate = np.full(count, Fate.UNKNOWN, np.int8)
    is_death = np.zeros(len(rows.subject), bool)
    if died is None:
        return Endings(fate, None, (), is_death)
    table = _home(rows, baseline, died)
    flags = numerals.flags(table.column(died, "died"), table.spelling, of_death=True)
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
    rows: Rows, ids: pd.Index, baseline: Table | None, died: str | None, exit: str | None
) -> Endings:
    """Resolve `died` and `exit`. A column of exits that names "death" records the deaths too."""
    fate, _, _, is_end = deaths = _read_deaths(rows, len(ids), baseline, died)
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
    return Endings(fate, np.where(dead, -1, taken), tuple(names), is_end)


def read_flag(
    table: Table, role: str, given: str | bool | None, optional: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"] | None:
    """A column, or True for every row. A blank is false if nothing else is, or if `optional`."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.ones(len(optional), bool) if given else None
    column = table.column(given, role)
    flags = numerals.flags(column, table.spelling)
    if (flags == 0).any():
        problem = f"says which rows are {role}, but is missing"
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
