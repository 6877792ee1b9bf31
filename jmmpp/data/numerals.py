"""Read a column as numbers or flags, or say which cells cannot be."""

import decimal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from . import cells
from .cells import Spelling, holds

_YES_NO = dict.fromkeys(("true", "t", "yes", "y", "checked"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n", "unchecked"), 0.0
)
_DEAD_ALIVE = dict.fromkeys(("dead", "died", "death", "deceased"), 1.0) | dict.fromkeys(
    ("alive", "living", "censored"), 0.0
)
# Typographic minus signs, spaces and apostrophes, and full-width digits and marks.
_LOOK_ALIKES = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '") | {
    code + 0xFEE0: code for code in range(0x21, 0x7F)
}
_TYPED = (int, float, decimal.Decimal, np.integer, np.floating, np.bool_)

Parsed = tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]


def marks_shown(text: pd.Series) -> set[str]:
    """The marks that some number in the column can only be using as a decimal point."""
    shown = set()
    for mark, other in (".,", ",."):
        point, group = f"[{mark}]", f"[{other}' ]"
        pattern = (
            rf"[-+]?([0-9]*{point}([0-9]{{1,2}}|[0-9]{{4,}})|(0|[0-9]{{4,}})?{point}[0-9]+|[0-9]*{point}[0-9]+[eE][-+]?[0-9]+"
            rf"|[0-9]{{1,3}}({group}[0-9]{{3}})+{point}[0-9]+|[0-9]{{1,3}}([{other}][0-9]{{3}}){{2,}})"
        )
        if holds(text.str.fullmatch(pattern)).any():
            shown.add(mark)
    return shown


def marks_at_top(column: pd.Series) -> set[str]:
    """`marks_shown` by the first rows' text."""
    head = column.iloc[:1000]
    if not cells.is_text(head) or all(str(cell).isalnum() for cell in head.to_numpy(object)):
        return set()
    return marks_shown(cells.tidy(head[~_is_typed(head)]))


def _is_typed(column: pd.Series) -> Bool[np.ndarray, " rows"]:
    """The cells that are numbers already, in a column of objects."""
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return np.zeros(len(column), bool)
    return np.array([isinstance(cell, _TYPED) for cell in column], bool)


def parse(column: pd.Series, spelling: Spelling) -> Parsed:
    """The column as floats with NaN where missing, and which cells are not numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if pd.api.types.is_numeric_dtype(column.dtype):
        values, unreadable = column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    elif (typed := _is_typed(column)).any():
        values, unreadable = np.zeros(len(column)), np.zeros(len(column), bool)
        values[typed] = column.to_numpy()[typed].astype(float)
        values[~typed], unreadable[~typed] = _parse_text(column[~typed], spelling)
    else:
        values, unreadable = _parse_text(column, spelling)
    if codes := list(spelling.codes(column).values()):
        # A code such as 999.9 is not the same number in a file's single precision.
        single = values.dtype != column.dtype and getattr(column.dtype, "itemsize", 8) == 4
        values = np.where(
            np.isin(values, np.array(codes, "f4" if single else float)), np.nan, values
        )
    return values, unreadable


def _parse_text(column: pd.Series, spelling: Spelling) -> Parsed:
    if column.dtype == cells.TEXT and (found := _parse_plain(column, spelling)):
        return found
    text = cells.without_missing(cells.tidy(column), spelling, cells.MISSING_NUMBERS)
    if found := _parse_plain(text, spelling):
        return found
    if holds(text.str.contains("[^ -~]")).any():
        text = text.str.translate(_LOOK_ALIKES)
    mark = spelling.decimal or _decimal_of(column, text, spelling)
    group = "[,' ]" if mark == "." else "[.' ]"
    whole = rf"([0-9]+|[0-9]{{1,3}}({group}[0-9]{{3}})+)"
    valid = holds(
        text.str.fullmatch(rf"[-+]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?")
    )
    plain = text.where(valid).str.replace(group, "", regex=True).str.replace(",", ".")
    return as_floats(plain), ~valid & text.notna().to_numpy()


def _parse_plain(text: pd.Series, spelling: Spelling) -> Parsed | None:
    """The quick reading, which is enough for most columns."""
    if spelling.decimal == ",":
        return None
    try:
        values = as_floats(text)
    except ValueError:
        return None
    decimal_points = (
        spelling.decimal == "."
        or (spelling.delimiter == "," and spelling.usual_decimal != ",")
        or "." in marks_shown(text.iloc[:1000])
        or not holds(text.str.contains(".", regex=False)).any()
    )
    return (values, np.zeros(len(text), bool)) if decimal_points else None


def as_floats(text: pd.Series) -> Float[np.ndarray, " rows"]:
    """Text that is written as Python writes numbers."""
    return text.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan)


def _decimal_of(column: pd.Series, text: pd.Series, spelling: Spelling) -> str:
    """The column's own cells decide, and then the times' or the delimiter's custom."""
    shown, custom = marks_shown(text), "," if spelling.delimiter == ";" else "."
    if len(shown) == 1:
        return shown.pop()
    if shown or spelling.usual_decimal:
        return spelling.usual_decimal or custom
    for mark, other, name in ((",", ".", "commas"), (".", ",", "points")):
        unclear = holds(text.str.fullmatch(rf"[-+]?[0-9]{{1,3}}[{mark}][0-9]{{3}}"))
        if not unclear.any():
            continue
        # 1.200 beside 950: a writer that kept those zeros would have written 950.000.
        grouped = holds(text.str.fullmatch("[-+]?[1-9][0-9]{2}")).any() and (
            holds(text[unclear].str.endswith("0")).any() or (mark != custom and unclear.sum() > 2)
        )
        doubted = grouped or other in spelling.marks_seen
        if grouped if mark != custom else not doubted or spelling.delimiter == ",":
            return custom
        cells.refuse(
            column,
            unclear,
            f"has {name} that could mark decimals or thousands",
            f'Give `decimal="{mark}"` if they mark decimals, or `decimal="{other}"` if not.',
        )
    return custom


def numbers(column: pd.Series, spelling: Spelling) -> Float[np.ndarray, " rows"]:
    """Finite numbers, with NaN where missing."""
    values, unreadable = parse(column, spelling)
    advice = "Correct them, or list the spellings of a missing value in `missing=`."
    cells.refuse(column, unreadable, "has values that are not numbers", advice)
    cells.refuse(column, np.isinf(values), "has infinite values")
    return values


def flags(
    column: pd.Series, spelling: Spelling, of_death: bool = False
) -> Float[np.ndarray, " rows"]:
    """1 for true and 0 for false, with NaN where missing."""
    words = _YES_NO | _DEAD_ALIVE
    if pd.api.types.is_numeric_dtype(column.dtype):
        values, unreadable = parse(column, spelling)
        # Labels say which code is true, unless they only name the two values of an outcome.
        present = np.unique(values[~np.isnan(values)]).tolist()
        named = [str(spelling.labels.get(column.name, {}).get(x)).strip().lower() for x in present]
        if present and set(named) <= set(words if of_death or set(present) - {0, 1} else _YES_NO):
            values = (
                pd.Series(values).map(dict(zip(present, named, strict=True))).map(words).to_numpy()
            )
    else:
        said = cells.tidy(column).str.lower().map(words).to_numpy(dtype=float, na_value=np.nan)
        values, unreadable = parse(column.where(np.isnan(said)), spelling)
        values = np.where(np.isnan(said), values, said)
    other = unreadable | ~(np.isnan(values) | (values == 0) | (values == 1))
    problem = (
        "must hold 0 and 1, or words such as yes and no or dead and alive, but has other values"
    )
    cells.refuse(column, other, problem)
    return values
