"""The subjects' ids, and whose each row of a table is."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..errors import InputError, named, warn
from . import cells, levels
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


def _ids(table: Table, subject: str, known: pd.Index | None = None) -> pd.Categorical:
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


def positions(
    table: Table, subject: str, ids: pd.Index, absent_from: str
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
    table: Table, baseline: Table | None, subject: str | None
) -> tuple[pd.Index, Int[np.ndarray, " rows"], Table | None]:
    """The sorted ids, each row's position among them, and the subjects' table in their order."""
    if subject is None:
        return pd.Index([1], name="subject"), np.zeros(len(table.frame), np.int32), None
    labels = _ids(baseline or table, subject)
    ids = pd.Index(labels.categories, name=subject)
    _warn_of_totals(ids, baseline or table)
    if baseline is None:
        return ids, labels.codes.astype(np.int32), None
    repeated = np.bincount(labels.codes, minlength=len(ids)) > 1
    if repeated.any() or ids.empty:
        problem = f"several for {named('subject', ids[repeated])}" if len(ids) else "no rows"
        raise InputError(f"`subjects=` must have one row per subject, but has {problem}.")
    owner = positions(table, subject, ids, "`subjects=` has no row")
    return ids, owner.astype(np.int32), baseline.take(np.argsort(labels.codes))
