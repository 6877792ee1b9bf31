"""Rows of baseline values with no time, as REDCap exports them among the visits."""

import dataclasses

import pandas as pd

from ..errors import counted, listing, warn
from . import cells
from .table import Table


def split_baseline(table: Table, subject: list[str], time: str) -> tuple[Table, Table | None]:
    """The visits, and a table of subjects if the rows with no time plainly are one.

    They are if every subject has one, and if they fill columns that the visits leave blank.
    """
    times = table.column(time, "time")
    keys = [table.find(name) for name in subject]
    if not keys or None in keys or not (undated := times.isna()).any():
        return table, None
    ids = pd.MultiIndex.from_arrays([cells.tidy(table.frame[key]) for key in keys])
    if undated.all() or not ids[undated].is_unique or not ids.isin(ids[undated]).all():
        return table, None
    filled = table.frame.notna()
    in_baseline, in_visits = (filled[rows].any().to_numpy() for rows in (undated, ~undated))
    if not (own := in_baseline & ~in_visits).any():
        return table, None
    is_id = table.frame.columns.isin(keys)
    shared = table.frame.columns[in_baseline & in_visits & ~is_id]
    warn(
        f"Read {counted(int(undated.sum()), 'row')} with no {time!r} as the subjects' baseline "
        f"values of {listing(table.frame.columns[own], 8)}."
        + f" Their values of {listing(shared, 8)} were left out."
        * bool(len(shared))
    )
    visits = dataclasses.replace(table, frame=table.frame.loc[~undated, ~own])
    return visits, dataclasses.replace(table, frame=table.frame.loc[undated, own | is_id])


def advice(columns: list[str], time: str) -> str:
    """For rows with no time that could not be told from visits."""
    if len(columns) != 1:
        return "Every row needs one."
    (subject,) = columns
    return (
        "Every visit needs one. If such rows hold baseline values, pass them apart. In pandas: "
        f"subjects=frame[frame[{time!r}].isna()].dropna(axis=1, how='all').groupby({subject!r})"
        f".first().reindex(frame[{subject!r}].unique()).reset_index(), with "
        f"frame.dropna(subset={time!r}).dropna(axis=1, how='all') as the visits."
    )
