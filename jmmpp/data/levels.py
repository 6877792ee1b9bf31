"""Read a column as ids or as a factor's levels, and tell a factor from a number."""

import collections
import dataclasses
import decimal
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from .. import limits
from ..errors import InputError, listing, warn
from . import cells, numerals
from .cells import Spelling, holds
from .table import column_key

_NO_ANSWER = re.compile(
    r"refus|declin|unknown|missing|not? (answer|appl|known|rec|stated)|n.t know|^n/?a$", re.I
)
_PLAIN = {
    **dict.fromkeys(range(0x300, 0x334)),  # Accents.
    **dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-"),
    **dict.fromkeys([0x60, 0x2BC, *range(0x2018, 0x201C)], "'"),
    **dict.fromkeys(range(0x201C, 0x2020), '"'),
}
_MOST_UNASKED = 12
"""Levels past which text that looks like a quantity is not taken for a factor."""
_QUANTITIES = {
    "numbers with a symbol or a unit": r"[-+(]?(([A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP) ?[-+]?[\d.,' ]+\)?"
    r"|[\d.,' \xa0]+ ?([%‰$€£¥₹]|°[CF]?|kg|g|mg|lbs?|cm|mm|ml|years?|yrs?|months?|days?|min))",
    "dates or durations": r"\d{4}-\d\d(-\d\d.*)?|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*"
    r"|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}.*|[A-Za-z]{3,9}\.? +\d{1,2},? \d{4}.*"
    r"|(-?\d+ days?,? \+?)?\d+:\d\d(:[\d.]+)?",
    "numbers with leading zeros": r"\d+(\.\d+)?",
}


def labels(
    column: pd.Series,
    spelling: Spelling,
    known: Sequence[Hashable] | None = None,
    declared: bool = False,
) -> pd.Categorical:
    """Ids or levels, sorted unless the column is an ordered category.

    Text becomes numbers only where no two labels merge and no leading zero is lost. A level
    that is one of the `known` is spelt as there. With `declared`, unseen ones are kept.
    """
    if known is not None and len(known) and isinstance(known[0], str):
        spelling = dataclasses.replace(spelling, from_text=False)
    readings = [_as_they_stand(column, spelling, declared)]
    if column.name in spelling.labels:
        readings.insert(0, _by_label(readings[0], column, spelling, declared))
    if known is None:
        return readings[0]
    texts = pd.Index(known).astype(str)
    readings = [_respelt(found, known, texts) for found in readings]
    return min(
        readings, key=lambda found: _strangers(found.remove_unused_categories(), texts).sum()
    )


def _as_they_stand(column: pd.Series, spelling: Spelling, declared: bool) -> pd.Categorical:
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = column.array
        if not declared or len(found.categories) > limits.LEVELS:
            found = found.remove_unused_categories()
        if found.ordered:
            return _without_codes(_plain(found), column, spelling)
        codes, distinct = found.codes, found.categories
    else:
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):  # Cells that cannot be hashed.
            codes, distinct = pd.factorize(cells.tidy(column))
    values = pd.Series(distinct, name=column.name)
    if values.dtype == object:
        values = values.infer_objects()
    if is_text := cells.is_text(values):
        values = cells.written(values)
        values = cells.without_missing(values.str.normalize("NFC"), spelling, cells.MISSING_LABELS)
        if spelling.from_text:
            values = _retyped(values, spelling)
            is_text = cells.is_text(values)
    elif pd.api.types.is_float_dtype(values.dtype):
        whole = (values % 1 == 0).all() and (values.abs() < 2**53).all()
        # Through text, so that 0.1 in single precision is 0.1.
        values = values.astype("int64") if whole else values.astype(str).astype(float)
    inner, levels = pd.factorize(values, sort=True)
    levels = pd.Index(levels.tolist())
    found = pd.Categorical.from_codes(np.append(inner, -1)[codes], levels)
    if is_text and len(levels) and holds(values.dropna().str.fullmatch(r"[0-9]+")).all():
        ordered = sorted(levels, key=lambda text: (len(text.lstrip("0")), text.lstrip("0"), text))
        found = found.reorder_categories(ordered)
    return _without_codes(_plain(found), column, spelling)


def _plain(found: pd.Categorical) -> pd.Categorical:
    """Labels that are neither text nor numbers, such as intervals, become text."""
    if found.categories.dtype.kind in "biuf" or all(
        isinstance(x, str) for x in found.categories[:1000]
    ):
        return found
    return found.rename_categories([str(label) for label in found.categories])


def _without_codes(found: pd.Categorical, column: pd.Series, spelling: Spelling) -> pd.Categorical:
    codes = {_meaning(text) for text in spelling.codes(column)}
    absent = [level for level in found.categories if _meaning(level) in codes] if codes else []
    return found.remove_categories(absent) if absent else found


def _retyped(text: pd.Series, spelling: Spelling) -> pd.Series:
    present = text.dropna()
    if holds(present.str.fullmatch(r"(0|-?[1-9][0-9]{0,17})([.,]0)?")).all():
        whole = text.str.replace(r"[.,]0$", "", regex=True).astype("int64[pyarrow]").astype("Int64")
        if whole.nunique() == present.nunique():
            return whole
    custom = "," if spelling.delimiter == ";" else "."
    mark = spelling.decimal or max(numerals.marks_shown(present), default=custom)
    if holds(present.str.fullmatch(rf"-?(0|[1-9][0-9]{{0,8}})([{mark}][0-9]{{1,6}})?")).all():
        decimals = pd.Series(numerals.as_floats(text.str.replace(",", ".")))
        if decimals.nunique() == present.nunique():
            return decimals
    return text


def _by_label(
    found: pd.Categorical, column: pd.Series, spelling: Spelling, declared: bool
) -> pd.Categorical:
    """A code with no label stands for itself, and codes that share one stay apart."""
    named, absent = spelling.labels[column.name], spelling.codes(column).values()
    uses = collections.Counter(named.values())
    unseen = [c for c, text in named.items() if c not in absent and not _NO_ANSWER.search(text)]
    codes = dict.fromkeys([*found.categories, *(unseen if declared else [])])
    texts = [
        cells.as_text(code)
        if code not in named
        else named[code] + f" ({cells.as_text(code)})" * (uses[named[code]] > 1)
        for code in codes
    ]
    merged, distinct = pd.factorize(pd.Series(texts, dtype=object))
    renamed = pd.Categorical.from_codes(np.append(merged, -1)[found.codes], distinct)
    return _as_they_stand(pd.Series(renamed), Spelling(missing=spelling.missing), declared)


def _meaning(level: object) -> Hashable:
    """What is the same in 1, 1.0 and "1,0", or in True and "TRUE"."""
    text = str(level)
    if re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d{1,3})?", text):
        return decimal.Decimal(text.replace(",", "."))
    return text.lower() if text.lower() in ("true", "false") else text


def _strangers(found: pd.Categorical, texts: pd.Index) -> np.ndarray:
    return texts.get_indexer(found.categories.astype(str)) < 0


def _respelt(found: pd.Categorical, known: Sequence[Hashable], texts: pd.Index) -> pd.Categorical:
    """Rename a level that means just what one known level does, unless another claims that."""
    strange = _strangers(found, texts)
    if not strange.any():
        return found
    own, theirs = (
        collections.Counter(map(_meaning, found.categories)),
        collections.defaultdict(list),
    )
    for level in known:
        theirs[_meaning(level)].append(level)
    renamed = [
        theirs[key][0] if new and own[key := _meaning(level)] == 1 == len(theirs[key]) else level
        for level, new in zip(found.categories, strange, strict=True)
    ]
    return found.rename_categories(pd.Index(renamed))


def twins(names: Iterable[Hashable]) -> list[Hashable]:
    """Those that differ from another only in case, spaces, accents or the form of punctuation."""
    alike = collections.defaultdict(list)
    for name in dict.fromkeys(names):
        plain = unicodedata.normalize("NFD", column_key(name)).translate(_PLAIN)
        alike[plain.rstrip(".")].append(name)
    return [name for found in alike.values() if len(found) > 1 for name in found]


def _question_quantities(column: pd.Series, spelling: Spelling, kind: str) -> None:
    """Many levels that look like a quantity are refused. A few may be doses or periods."""
    text = cells.without_missing(cells.tidy(column), spelling, cells.MISSING_NUMBERS).dropna()
    distinct = pd.Series(text.unique())
    if not len(distinct) or holds(distinct.str.fullmatch(_QUANTITIES[kind])).mean() <= 0.8:
        return
    message = (
        f"Column {column.name!r} holds {kind}, such as {listing(distinct[:2])}, and as a "
        f"factor would have {len(distinct):,} levels. Write them as plain numbers or, if a "
        f"factor is meant, write C({column.name}) in the formula."
    )
    if len(distinct) > _MOST_UNASKED:
        raise InputError(message)
    if len(distinct) > 1 and kind != "numbers with leading zeros":
        warn(message.replace("as a factor would have", "was read as a factor with"))


def covariate(
    column: pd.Series, spelling: Spelling, computed: bool = False
) -> np.ndarray | pd.Categorical:
    """Numbers if the column holds numbers, and otherwise a factor.

    Labelled codes are a factor if all have labels, unless they are `computed` with.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return labels(column, spelling, declared=True)
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        kind = "durations" if column.dtype.kind == "m" else "dates"
        raise InputError(
            f"Column {column.name!r} holds {kind}. A covariate must be numbers or labels."
        )
    values, unreadable = numerals.parse(column, spelling)
    readable = np.isfinite(values)
    if (named := spelling.labels.get(column.name)) and not unreadable.any():
        present = set(np.unique(values[readable]).tolist())
        answers = {code for code, text in named.items() if not _NO_ANSWER.search(text)}
        if present <= set(named) and present & answers and not computed:
            return labels(column, spelling, declared=True)
    if cells.is_text(column) and holds(cells.tidy(column).str.fullmatch(r"0[0-9]+")).any():
        _question_quantities(column, spelling, "numbers with leading zeros")
        return labels(column, spelling)
    # Mostly numbers with a few words is a slip, which a factor would hide.
    if unreadable.any() and unreadable.sum() > 0.05 * (unreadable | readable).sum():
        text = cells.tidy(column)
        if text[readable].nunique() <= 4 * text[unreadable].nunique():
            for kind in list(_QUANTITIES)[:2]:
                _question_quantities(column, spelling, kind)
            if readable.sum() > unreadable.sum() and (text[unreadable].value_counts() == 1).all():
                warn(
                    f"Column {column.name!r} holds numbers except on "
                    f"{cells.rows(column, unreadable)} ({listing(text[unreadable], 3)}), and so "
                    f"was read as a factor. Correct that or, if a factor is meant, write "
                    f"C({column.name}) in the formula."
                )
            return labels(column, spelling, declared=True)
    return measured(column, spelling)


def measured(column: pd.Series, spelling: Spelling) -> np.ndarray:
    """Numbers, with a warning of codes whose labels say that they are none."""
    values = numerals.numbers(column, spelling)
    for code, text in spelling.labels.get(column.name, {}).items():
        if (
            _NO_ANSWER.search(text)
            and not isinstance(code, str)
            and (found := values == code).any()
        ):
            warn(
                f"Column {column.name!r} has the code {cells.as_text(code)}, labelled {text!r}, on "
                f"{cells.rows(column, found)}. It was read as a number. If it is none, list it in "
                "`missing=`."
            )
    return values
