"""Cells as text, what counts as missing, and errors that name the rows."""

import contextlib
import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..errors import InputError, listing, named

# "None", "-" and "?" can be a level of a factor, but not a number.
MISSING_LABELS = ("na", "n/a", "#n/a", "nan", "null", "<na>", "nat", ".", "\\n")
MISSING_NUMBERS = (
    *MISSING_LABELS,
    "none",
    "missing",
    "unknown",
    "n.a.",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
)
_ERRORS = r"#[A-ZÀ-Ý¡¿][A-ZÀ-Ý/0_]+[!?]|Err:\d{3}|#{4,}"
"""As spreadsheets write them in any language, and a number too wide for its cell."""
TEXT = pd.StringDtype("pyarrow")


@dataclasses.dataclass(frozen=True)
class Spelling:
    """How a table writes numbers, labels and missing values."""

    decimal: str | None = None
    """As the user gave it."""
    missing: tuple[str, ...] | None = None
    from_text: bool = False
    """Whether the source had no types, so that a column of digits means numbers."""
    delimiter: str | None = None
    usual_decimal: str | None = None
    """What the times show. Every model reads them, so they may settle another column's."""
    marks_seen: frozenset[str] = frozenset()
    """The decimal marks of all columns. They can raise a doubt, but never settle one."""
    keys: tuple[Hashable, ...] = ()
    """The columns of ids and times, in which no number is a code for missing."""
    labels: Mapping[Hashable, Mapping[Hashable, str]] = dataclasses.field(default_factory=dict)
    """By column and code, as Stata, SPSS and SAS keep them."""

    def codes(self, column: pd.Series) -> dict[str, float]:
        """The spellings of a missing value that are numbers, and apply to this column."""
        return {} if column.name in self.keys else self._codes()

    def words(self, column: pd.Series, usual: tuple[str, ...]) -> list[str]:
        """All the spellings that apply to it."""
        spared = self._codes() if column.name in self.keys else {}
        return [w for w in (usual if self.missing is None else self.missing) if w not in spared]

    def _codes(self) -> dict[str, float]:
        found = {}
        for text in self.missing or ():
            with contextlib.suppress(ValueError):
                found[text] = float(text.replace(",", "."))
        return {text: code for text, code in found.items() if not np.isnan(code)}


PLAIN = Spelling(decimal=".", missing=())
"""Of a table whose values have all been read already."""


def is_text(column: pd.Series) -> bool:
    """Whether the column holds strings or arbitrary objects."""
    return column.dtype == object or (
        pd.api.types.is_string_dtype(column.dtype)
        and not isinstance(column.dtype, pd.CategoricalDtype)
    )


def as_text(cell: object) -> str:
    """Any cell, even bytes that are no text. A whole number has no decimal point."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        return str(int(cell))
    text = cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
    return text.encode(errors="backslashreplace").decode()


def tidy(column: pd.Series) -> pd.Series:
    """As text with no spaces around it. Blank cells are missing."""
    try:
        text = column.astype(TEXT)
    except (ValueError, TypeError, NotImplementedError):  # Bytes, lists and the like.
        cells = [as_text(cell) for cell in column.astype(object)]
        text = pd.Series(cells, column.index, TEXT, column.name).where(column.notna().to_numpy())
    text = text.str.strip()
    blank = holds(text == "")
    return text.mask(blank) if blank.any() else text


def written(column: pd.Series) -> pd.Series:
    """`tidy`, with no decimal point in a whole number."""
    is_typed = column.dtype == object or column.dtype.kind == "f"
    return tidy(column.map(as_text, na_action="ignore") if is_typed else column)


def holds(condition: pd.Series) -> Bool[np.ndarray, " rows"]:
    """A condition on a column, false where the cell is missing."""
    return condition.to_numpy(dtype=bool, na_value=False)


def places(index: pd.Index) -> pd.Index:
    """Rows' labels as one level: "4 of a.csv" in a table of several parts."""
    if index.nlevels == 1:
        return index
    return pd.Index([f"{row} of {part}" for part, row in index], name=index.names[-1])


def _in_order(column: pd.Series) -> pd.Series:
    try:
        return column.sort_index()
    except TypeError:
        return column


def rows(column: pd.Series, where: Bool[np.ndarray, " rows"]) -> str:
    """For example "lines 4, 9"."""
    found = places(_in_order(column[where]).index)
    return named(found.name or "row", found)


def refuse(
    column: pd.Series, where: Bool[np.ndarray, " rows"], problem: str, advice: str = ""
) -> None:
    """Raise an error that names the column, the rows and their values, if there are any."""
    if np.any(where):
        values = _in_order(column[where]).dropna()
        values = (tidy(values) if values.dtype == object else values).unique()
        shown = f": {listing(values, 3)}" if len(values) else ""
        message = f"Column {column.name!r} {problem} on {rows(column, where)}{shown}. {advice}"
        raise InputError(message.strip())


def refuse_spreadsheet_errors(column: pd.Series, spelling: Spelling) -> None:
    """A cell such as #DIV/0! is neither a number nor a level."""
    if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        text = without_missing(tidy(column), spelling, MISSING_LABELS)
        advice = "Correct them, or list the spellings of a missing value in `missing=`."
        refuse(column, holds(text.str.fullmatch(_ERRORS)), "has spreadsheet errors", advice)


def without_missing(text: pd.Series, spelling: Spelling, usual: tuple[str, ...]) -> pd.Series:
    """Tidy text with each spelling of a missing value made missing."""
    absent = holds(text.str.lower().isin(spelling.words(text, usual)))
    return text.mask(absent) if absent.any() else text
