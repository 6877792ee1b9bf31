"""Notice two usual layouts of a table that, read as one row for each visit, give wrong rates."""

import re
import warnings
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..errors import InputError, counted, warn
from . import numerals
from .clock import Clock
from .marks import Rows
from .non_visits import interval_starts
from .table import Table, column_key, words_of

_PLACES = re.compile(
    r"site|cent(er|re|ro)|zentrum|\bctr\b|\bclinic\b|klinik|hosp|practice|facility|\binst\b"
    r"|institut|stud(y|ie)|trial|cohort|registry|country|region|store|shop|branch|colony"
)
"""In the name of a column within which ids are often numbered."""
_FEWEST = 3
"""Subjects who must show a sign."""
_ROWS = 200_000
"""Of a large table, the first so many stand for it."""


def _head(rows: Rows) -> Rows:
    """Whole subjects."""
    if len(rows.subject) <= _ROWS:
        return rows
    return rows.take(np.arange(np.searchsorted(rows.subject, rows.subject[_ROWS], side="right")))


def _others(table: Table, used: Collection[object]) -> Iterator[pd.Series]:
    """The columns that no option names."""
    taken = {column_key(name) for name in used}
    return (column for name, column in table.frame.items() if column_key(name) not in taken)


def _codes(column: pd.Series) -> Int[np.ndarray, " rows"]:
    try:
        return pd.factorize(column)[0]
    except (TypeError, NotImplementedError):  # Cells that cannot be hashed.
        return np.zeros(len(column), int)


def _varies(codes: Int[np.ndarray, " rows"], within: Int[np.ndarray, " rows"]) -> np.ndarray:
    """How many values more than one there are within each."""
    pairs = np.unique(within.astype(np.int64) * (codes.max() + 2) + codes + 1)
    return np.bincount(pairs // (codes.max() + 2)).clip(1) - 1


def _flipping(rows: Rows, codes: Int[np.ndarray, " rows"]) -> int:
    """The subjects in which a column goes back to an earlier value, if that is its habit.

    The second largest site's ids are then nearly all the largest's too.
    """
    changes = np.bincount(rows.subject, (np.diff(codes, prepend=0) != 0) & ~rows.is_first)
    flips = int((changes > _varies(codes, rows.subject)).sum())
    holders = np.sort(_varies(rows.subject, codes) + 1)
    return flips * (flips >= max(_FEWEST, holders[-2] / 2, rows.is_first.sum() / 10))


def _splits_others(rows: Rows, codes: np.ndarray, columns: list[np.ndarray]) -> bool:
    """Whether something that differs within ids, such as a date of birth, does not within both."""
    both = pd.factorize(rows.subject.astype(np.int64) * (codes.max() + 1) + codes)[0]
    if both.max() + 1 > len(both) / 2:
        return False
    return any(
        not _varies(other, both).any()
        and _varies(other, codes).any()
        and np.count_nonzero(_varies(other, rows.subject)) >= _FEWEST
        for other in columns
    )


def _restarts(rows: Rows, codes: np.ndarray, order: Int[np.ndarray, " rows"] | None) -> bool:
    """Whether the file lists one value after another, with the ids rising afresh under each."""
    if order is None:
        return False
    in_file = np.argsort(order[: len(codes)])
    is_new = np.diff(codes[in_file]) != 0
    return is_new.sum() == codes.max() and bool(
        (np.diff(rows.subject[in_file])[~is_new] >= 0).all()
    )


def warn_of_shared_ids(
    rows: Rows, order: Int[np.ndarray, " rows"] | None, subject: list[str], used: Collection[object]
) -> None:
    """A site that flips back and forth within ids is the sign of several subjects under one id.

    So do the setting of a visit and many an outcome, so the name or the table must say more.
    `order` is where each row was in the file, and `used` has the columns that options name.
    """
    rows = _head(rows)
    if rows.is_first.sum() < _FEWEST:
        return
    found = [(x.name, _codes(x)) for x in _others(rows.table, used)]
    few = len(rows.subject) / 4
    for name, codes in found:
        if codes.min() < 0 or not 0 < codes.max() < few or not (flips := _flipping(rows, codes)):
            continue
        columns = [x for other, x in found if other != name]
        if (
            _PLACES.search(words_of(name))
            or _restarts(rows, codes, order)
            or _splits_others(rows, codes, columns)
        ):
            both = ", ".join(f'"{x}"' for x in (name, *subject))
            return warn(
                f"Column {name!r} flips back and forth within {counted(flips, 'id')}, as it would "
                f"if the ids began afresh for each {name}. Several subjects would then pass for "
                f"one, and their rates would add up. If so, give `subject=[{both}]`."
            )


def _start_column(rows: Rows, clock: Clock, used: Collection[object]) -> Hashable | None:
    """One that holds the time of the row before."""
    some = rows.take(np.arange(min(len(rows.subject), 200)))
    names = (x.name for x in _others(some.table, used) if len(pd.unique(_codes(x))) > 2)
    return next((name for name in names if interval_starts(some, name, clock) is not None), None)


def _flags(column: pd.Series, table: Table) -> np.ndarray | None:
    if len(pd.unique(_codes(column))) > 3:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return numerals.flags(column, table.spelling)
    except InputError:
        return None


def warn_of_non_visits(
    rows: Rows, is_end: Bool[np.ndarray, " rows"], clock: Clock, used: Collection[object]
) -> None:
    """A flag that is 0 on subjects' last rows is the sign of rows that only end follow-up.

    It must be 0 nowhere else, unless the rows are intervals. `used` holds what the options name.
    """
    rows = _head(rows)
    if rows.is_first.sum() < _FEWEST:
        return
    is_open = ~is_end[: len(rows.subject)]
    at_last = rows.ticks == rows.ticks[rows.is_last][np.cumsum(rows.is_first) - 1]
    for column in _others(rows.table, used):
        if (flags := _flags(column, rows.table)) is None:
            continue
        zero = (flags == 0) & is_open
        closed = np.unique(rows.subject[zero & at_last])
        after_ones = np.isin(closed, rows.subject[flags == 1]).sum()
        if after_ones < _FEWEST or len(closed) < (rows.is_last & is_open).sum() / 2:
            continue
        if (zero & ~at_last).any() and _start_column(rows, clock, used) is None:
            continue
        return warn(
            f"Column {column.name!r} is 0 or false on the last row of "
            f"{counted(len(closed), 'subject')}, as where a row only marks the end of follow-up. "
            "Every row was read as a visit, which would make the rates too high. If those rows "
            f'are none, give `event="{column.name}"`.'
        )


def warn_of_intervals(rows: Rows, clock: Clock, used: Collection[object]) -> None:
    """A covariate of an interval would act only after it, were the row read as a moment."""
    rows = _head(rows)
    start = _start_column(rows, clock, used)
    others = () if start is None else _others(rows.table, [*used, start])
    changing = [x.name for x in others if _varies(_codes(x), rows.subject).any()]
    if changing:
        warn(
            f"The rows look like intervals that begin at {start!r}, but {changing[0]!r} was taken "
            "to hold from each row's time on. If it holds over the interval, give "
            f'`start="{start}"`.'
        )
