"""A table whose columns are found by loose name and whose rows can be named in errors."""

import collections
import dataclasses
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..errors import InputError, suggest
from . import cells, numerals
from .options import ReadOptions

HEADER_SEARCH = 200
"""Rows of a file in which its header is looked for."""


def column_key(name: object) -> str:
    """A column's name, less its letter case and stray spaces."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_]+", " ", text).strip().casefold()


def words_of(name: object) -> str:
    """`column_key`, with a space too where a capital letter begins a word."""
    return column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))


def match_column(name: object, columns: Iterable[Hashable]) -> Hashable | None:
    """The one column that `name` means, or None."""
    columns = list(columns)
    matches = [column for column in columns if column == name]
    matches = matches or [column for column in columns if column_key(column) == column_key(name)]
    if len(matches) > 1:
        raise InputError(f"Several columns are named {name!r}. Rename all but the one to use.")
    return matches[0] if matches else None


def header_row(rows: Sequence[Sequence[str]], key: str | None) -> tuple[int, bool]:
    """The header's position under any titles, and whether it names the column `key`."""
    rows = rows[:HEADER_SEARCH]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = collections.Counter(count for count in filled if count).most_common(1)
    least = usual[0][0] if usual else 0
    named = [
        position
        for position, row in enumerate(rows)
        if key is not None and column_key(key) in map(column_key, row)
    ]
    if named:
        return next((position for position in named if filled[position] >= least), named[0]), True
    return next((position for position, count in enumerate(filled) if count >= least), 0), False


class Wanted(NamedTuple):
    """Which of a cohort's tables is being looked for in a file."""

    role: str
    """ "visits", "subjects" or "changes"."""
    key_column: str | None
    """In a file, the header is the first row that names it."""
    taken: tuple[tuple[int, str] | None, ...] = ()
    """`Table.sheet` of those that were read already."""
    unlikely_column: str | None = None
    """A sheet that has it is the last to be chosen."""


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Rows as they were read. The frame's index is how the user would find each row."""

    frame: pd.DataFrame
    name: str
    spelling: cells.Spelling
    shows_labels: bool = False
    """Whether `shown` puts labels in place of their codes, as Stata does."""
    sheet: tuple[int, str] | None = None
    """The checksum of the workbook that it came from, and its sheet there."""

    @classmethod
    def from_text(
        cls, frame: pd.DataFrame, name: str, options: ReadOptions, delimiter: str | None = None
    ) -> Self:
        """From a text file's cells or a sheet's. Blank rows and nameless blank columns go."""
        names = [str(column).strip() for column in frame.columns]
        columns = [cells.tidy(x) if x.dtype == cells.TEXT else x for _, x in frame.items()]
        kept = [i for i, column in enumerate(columns) if names[i] or column.notna().any()]
        frame = pd.DataFrame({i: columns[i] for i in kept}, index=frame.index)
        frame.columns = [names[i] for i in kept]
        frame = _without_blank_rows(frame)
        return cls(frame, name, _spelling_of(frame, options)).spelt(
            from_text=True, delimiter=delimiter
        )

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str, options: ReadOptions) -> Self:
        """From typed columns. A named index counts as columns."""
        levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
        if levels:
            frame = frame.reset_index(levels).reset_index(drop=True)
        elif isinstance(frame.index, pd.MultiIndex) or not frame.index.is_unique:
            frame = frame.reset_index(drop=True)
        frame = _without_blank_rows(frame.rename_axis("row"))
        return cls(frame, name, _spelling_of(frame, options))

    def spelt(self, **changes: Any) -> Self:
        """The table with more known of its spelling."""
        return dataclasses.replace(self, spelling=dataclasses.replace(self.spelling, **changes))

    def keyed(self, subject: Sequence[Hashable], time: Hashable | None) -> Self:
        """The table, once it knows which columns are its ids and its times."""
        time = None if time is None else self.find(time)
        marks = set() if time is None else numerals.marks_at_top(self.frame[time])
        return self.spelt(
            keys=tuple(name for name in (*map(self.find, subject), time) if name is not None),
            usual_decimal=marks.pop() if len(marks) == 1 else None,
        )

    def shown(self) -> pd.DataFrame:
        """A copy of the frame, for its user."""
        frame = self.frame.copy()
        for name, named in self.spelling.labels.items() if self.shows_labels else ():
            if name in frame and frame[name].dropna().isin(list(named)).all():
                frame[name] = frame[name].map(named).astype("category")
        return frame

    def take(self, rows: np.ndarray) -> Self:
        """These rows, by position."""
        return dataclasses.replace(self, frame=self.frame.take(rows))

    def find(self, name: object) -> Hashable | None:
        """The column that `name` means, or None."""
        return match_column(name, self.frame.columns)

    def column(self, name: object, role: str) -> pd.Series:
        """The column given for the option `role`, or an error that offers the near match."""
        found = self.find(name)
        if found is None:
            raise InputError(
                f"There is no column {name!r} in {self.name} (asked for by `{role}=`). "
                + suggest(name, self.frame.columns)
            )
        return self.frame[found]


def _spelling_of(frame: pd.DataFrame, options: ReadOptions) -> cells.Spelling:
    missing = options.get("missing")
    return cells.Spelling(
        options.get("decimal"),
        None if missing is None else tuple(str(text).strip().lower() for text in missing),
        marks_seen=frozenset().union(*(numerals.marks_at_top(x) for _, x in frame.items())),
    )


def _without_blank_rows(frame: pd.DataFrame) -> pd.DataFrame:
    filled = np.zeros(len(frame), bool)
    for _, column in frame.items():
        filled |= column.notna().to_numpy()
        if filled.all():
            return frame
    return frame[filled]
