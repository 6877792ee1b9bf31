"""Put rows in order, and find those that repeat a time or a whole row."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..errors import counted, warn
from . import cells, numerals
from .table import Table


def repeated(
    subject: Int[np.ndarray, " rows"], ticks: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Rows with the subject and time of the row before."""
    return (np.diff(subject, prepend=-1) == 0) & (np.diff(ticks, prepend=np.nan) == 0)


def sorting(
    table: Table, subject: np.ndarray, ticks: np.ndarray
) -> Int[np.ndarray, " rows"] | None:
    """The order by subject and time, or None if rows are in it already.

    Rows at one time go by their cells, so that a file's order never changes a draw.
    """
    step = np.diff(subject)
    if ((step > 0) | ((step == 0) & (np.diff(ticks) > 0))).all():
        return None
    order = np.lexsort((ticks, subject))
    repeats = repeated(subject[order], ticks[order])
    tied = np.flatnonzero(repeats | np.append(repeats[1:], False))
    if len(tied):
        frame = table.frame.take(order[tied])
        by_name = sorted(
            range(frame.shape[1]), key=lambda i: str(frame.columns[i]).lower(), reverse=True
        )
        keys = [_rank(frame.iloc[:, position], table.spelling) for position in by_name]
        order[tied] = order[tied][np.lexsort((*keys, np.cumsum(~repeats)[tied]))]
    return order


def _rank(column: pd.Series, spelling: cells.Spelling) -> np.ndarray:
    """A sorting key that is the same for a number and for its text."""
    lenient = dataclasses.replace(
        spelling, decimal=spelling.decimal or spelling.usual_decimal or "."
    )
    values, unreadable = numerals.parse(column, lenient)
    return pd.factorize(cells.tidy(column), sort=True)[0] if unreadable.any() else values


def count_duplicates(table: Table, tied: Bool[np.ndarray, " rows"]) -> int:
    """Warn of the rows that repeat another in every cell. Only those `tied` in time can."""
    if not tied.any():
        return 0
    candidates = table.frame[tied | np.append(tied[1:], False)]
    as_text = pd.DataFrame(dict(enumerate(cells.tidy(x).array for _, x in candidates.items())))
    copies = as_text.duplicated().to_numpy()
    if copies.any():
        where = cells.rows(candidates.iloc[:, 0], copies)
        warn(
            f"Kept {counted(int(copies.sum()), 'exact duplicate row')} of {table.name} ({where}). "
            "Remove them if they are copies and not separate records."
        )
    return int(copies.sum())
