"""The subjects' ids, and whose each row of a table is."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..errors import InputError, listing, named, warn
from . import cells, levels
from .ids import joined, parts_of
from .table import Table

_TOTALS = r"(.* )?(grand|sub)?(total[se]?|sum(me)?|gesamt|mean|average|(over)?all):?( .*)?"


def _warn_of_totals(ids: pd.Index, table: Table) -> None:
    """Rows that sum the others up, or repeat the header, pass for a subject."""
    if ids.dtype.kind in "iufb":
        return
    text = cells.tidy(pd.Series(ids))
    numeric = cells.holds(text.str.fullmatch(r"[0-9]+"))
    odd = cells.holds(text.str.lower().str.fullmatch(_TOTALS)) | (~numeric & (numeric.mean() > 0.9))
    if odd.any():
        warn(
            f"{table.name} has the {named('subject', ids[odd])}, unlike its other ids. If such "
            "rows are totals or notes, remove them."
        )


def _labels(table: Table, subject: str, known: pd.Index | None = None) -> pd.Categorical:
    column, spelling = table.column(subject, "subject"), table.spelling
    if (
        column.name in spelling.labels
        and not column.dropna().isin(list(spelling.labels[column.name])).all()
    ):
        spelling = dataclasses.replace(spelling, labels={})
    labels = levels.labels(column, spelling, known)
    advice = "If that is a real id, list the spellings of a missing value in `missing=`."
    cells.refuse(
        column,
        labels.codes < 0,
        "has no id",
        advice if column[labels.codes < 0].notna().any() else "",
    )
    return labels


def columns_named(subject: str | Sequence[str] | None) -> list[str]:
    """The columns of `subject=`."""
    if not isinstance(subject, list | tuple):
        return [] if subject is None else [subject]  # type: ignore[list-item]
    if not subject or len(set(subject)) < len(subject):
        raise InputError(
            f"`subject=` must name a column or several different ones, not {subject!r}."
        )
    return list(subject)


def _ids(table: Table, subject: list[str], known: pd.Index | None = None) -> pd.Categorical:
    """Those of several columns are `joined`, and are sorted by one column after another."""
    if len(subject) == 1:
        return _labels(table, subject[0], known)
    theirs = [] if known is None else [*zip(*map(parts_of, known), strict=True)]
    spelt = [pd.Index(dict.fromkeys(own)) for own in theirs] or [None] * len(subject)
    parts = [_labels(table, name, own) for name, own in zip(subject, spelt, strict=True)]
    for name, part in zip(subject[:-1], parts, strict=False):
        if twins := levels.twins(part.categories):
            warn(
                f"Column {name!r} of {table.name} has values that differ only in spelling, whose "
                f"subjects were kept apart: {listing(twins)}. If they are one, write them alike."
            )
    rows = pd.DataFrame({place: part.codes for place, part in enumerate(parts)})
    codes = rows.groupby(list(rows.columns)).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    return pd.Categorical.from_codes(
        codes, [*map(joined, zip(*(x[first] for x in parts), strict=True))]
    )


def positions(
    table: Table, subject: list[str], ids: pd.Index, absent_from: str
) -> Int[np.ndarray, " rows"]:
    """Each row's place among `ids`.

    Ids match as text, since two files may type them differently.
    """
    labels = _ids(table, subject, ids)
    found = ids.astype(str).get_indexer(labels.categories.astype(str))
    if (found < 0).any():
        raise InputError(
            f"{absent_from} for {named('subject', labels.categories[found < 0])} of {table.name}."
        )
    return found[labels.codes]


def identify(
    table: Table, baseline: Table | None, subject: list[str]
) -> tuple[pd.Index, Int[np.ndarray, " rows"], Table | None]:
    """The sorted ids, each row's position among them, and the subjects' table in their order."""
    if not subject:
        return pd.Index([1], name="subject"), np.zeros(len(table.frame), np.int32), None
    labels = _ids(baseline or table, subject)
    ids = pd.Index(labels.categories, name=subject[0] if len(subject) == 1 else joined(subject))
    _warn_of_totals(ids, baseline or table)
    if baseline is None:
        return ids, labels.codes.astype(np.int32), None
    repeated = np.bincount(labels.codes, minlength=len(ids)) > 1
    if repeated.any() or ids.empty:
        problem = f"several for {named('subject', ids[repeated])}" if len(ids) else "no rows"
        both = ", ".join(f'"{name}"' for name in ("site", *subject))
        advice = f" If ids begin afresh at each site, name that too, as in `subject=[{both}]`."
        raise InputError(
            f"`subjects=` must have one row per subject, but has {problem}."
            + advice * bool(repeated.sum() > 1)
        )
    owner = positions(table, subject, ids, "`subjects=` has no row")
    return ids, owner.astype(np.int32), baseline.take(np.argsort(labels.codes))
