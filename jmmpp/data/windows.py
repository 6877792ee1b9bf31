"""Each subject's window, and the checks that rows lie inside it."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..aliases import Time
from ..errors import InputError, named, suggest
from . import cells
from .clock import Clock
from .marks import Endings, Rows
from .table import Table

LAST_VISIT = "last_visit"


class Windows(NamedTuple):
    """Starts and ends, in the clock's ticks."""

    start: Float[np.ndarray, " subjects"]
    end: Float[np.ndarray, " subjects"]
    planned_end: Float[np.ndarray, " subjects"]
    endings: Endings
    """Less those that fall after their window."""
    ends_at_visit: bool


def read_windows(
    rows: Rows,
    ids: pd.Index,
    baseline: Table | None,
    clock: Clock,
    endings: Endings,
    *,
    time: str,
    start: Time | None,
    end: Time,
    marked_by: dict[str, str],
    strict: bool,
) -> Windows:
    """Resolve `start` and `end`. If `strict`, refuse what lies outside a window.

    `marked_by` holds whichever of `died` and `exit` were given.
    """
    is_death = endings.is_end
    what = "death or exit" if "exit" in marked_by else "death"
    role, died = next(reversed(marked_by.items()), ("died", None))
    times = rows.table.column(time, "time")

    def refuse_rows(where: np.ndarray, problem: str, advice: str) -> None:
        if where.any():
            who = named("subject", ids[np.unique(rows.subject[where])])
            cells.refuse(times, where, f"has {problem} for {who},", advice)

    def refuse_subjects(where: np.ndarray, problem: str) -> None:
        if where.any():
            raise InputError(problem.format(named("subject", ids[where])))

    first, last, death = np.full((3, len(ids)), np.nan)
    first[rows.subject[~is_death][::-1]] = rows.ticks[~is_death][::-1]
    last[rows.subject] = rows.ticks
    death[rows.subject[is_death]] = rows.ticks[is_death]
    deaths = np.bincount(rows.subject[is_death], minlength=len(ids))
    refuse_rows(
        is_death & (deaths[rows.subject] > 1),
        f"more than one {what}",
        f"`{role}=` marks only the row of a {what}. If {died!r} is a status that is repeated on "
        "each of a subject's rows, move it to a table with one row per subject, pass that as "
        "`subjects=`, and give `end=` the column with the time of death or last contact. In "
        f"pandas: subjects=frame.groupby({ids.name!r}).last().reset_index(), with "
        f"frame.drop(columns={died!r}) as the visits.",
    )
    drop = 'or leave those rows out with `outside="drop"`.'
    after = strict & (rows.ticks > death[rows.subject])
    refuse_rows(after, f"visits after a recorded {what}", f"Correct its time, {drop}")

    opens = first if start is None else _bound("start", start, rows, ids, baseline, clock)
    ends_at_visit = isinstance(end, str) and end == LAST_VISIT and rows.table.find(end) is None
    closes = last if ends_at_visit else _bound("end", end, rows, ids, baseline, clock)
    refuse_subjects(
        np.isnan(opens),
        "There is no start for {}"
        + (
            ": with no visit the clock has nowhere to start. Give `start=`."
            if start is None
            else f" in column {start!r}."
        ),
    )
    refuse_subjects(
        np.isnan(closes) & np.isnan(death),
        "There is no end for {}"
        + (
            f': "{LAST_VISIT}" needs a visit. Give `end=` a value or a column.'
            if ends_at_visit
            else " in the column of ends."
        ),
    )
    late = strict & (rows.ticks > closes[rows.subject])
    advice = f"Give a later `end=`, {drop}"
    if (
        clock.epoch is not None
        and late.any()
        and (rows.ticks - closes[rows.subject])[late].max() < 86_400
    ):
        advice += " A date with no time of day means the midnight at which it begins."
    refuse_rows(late, "times after the window's end", advice)
    early = strict & (rows.ticks < opens[rows.subject])
    refuse_rows(early, "times before the window's start", f"Give an earlier `start=`, {drop}")
    endings = endings.without(death > closes)
    planned = np.where(endings.ended & (np.isnan(death) | (closes == death)), np.nan, closes)
    closes = np.fmin(closes, death)
    refuse_subjects(strict & (closes < opens), "The window ends before it starts for {}.")
    return Windows(opens, closes, planned, endings, ends_at_visit)


def _ticks(table: Table, name: Hashable, role: str, clock: Clock) -> Float[np.ndarray, " rows"]:
    """Among numbers, only a negative one can be a code for a missing bound."""
    column, spelling = table.column(name, role), table.spelling
    if clock.epoch is None and (codes := spelling.codes(column)):
        kept = tuple(text for text in spelling.missing or () if codes.get(text, -1) < 0)
        spelling = dataclasses.replace(spelling, missing=kept)
    return clock.ticks(column, spelling)


def _bound(
    role: str, given: Time, rows: Rows, ids: pd.Index, baseline: Table | None, clock: Clock
) -> Float[np.ndarray, " subjects"]:
    """A start or an end for each subject, from a value or a column of either table."""
    named_column = isinstance(given, str)
    in_visits = named_column and rows.table.find(given) is not None
    bounds = np.full(len(ids), np.nan)
    if named_column and baseline is not None and baseline.find(given) is not None:
        bounds = _ticks(baseline, given, role, clock).copy()
    elif not in_visits:
        columns = [*rows.table.frame.columns, *(() if baseline is None else baseline.frame.columns)]
        return np.full(len(ids), tick_of(role, given, clock, columns))
    if in_visits:
        ticks = _ticks(rows.table, given, role, clock)
        filled = ~np.isnan(ticks)
        unset = filled & np.isnan(bounds)[rows.subject]
        bounds[rows.subject[unset]] = ticks[unset]
        differs = filled & (ticks != bounds[rows.subject])
        if differs.any():
            who = named("subject", ids[np.unique(rows.subject[differs])])
            raise InputError(
                f"Column {given!r} differs within {who}. A subject has one window {role}."
            )
    return bounds


def tick_of(role: str, given: Time, clock: Clock, columns: Sequence[Hashable] = ()) -> float:
    """One time that a user gave, where the name of one of `columns` would have done too."""
    if pd.api.types.is_list_like(given):
        other = " or a column's name" if columns else ""
        raise InputError(f"`{role}=` takes one value{other}, not a {type(given).__name__}.")
    value = pd.Series([given], name=role)
    try:
        (tick,) = clock.ticks(value, cells.Spelling(usual_decimal="."))
    except InputError as error:
        if ("dates=" in str(error) and "ambiguous" in str(error)) or "time zone" in str(error):
            raise
        tick = np.nan
    if np.isnan(tick):
        kind = "a number" if clock.epoch is None else "a date"
        if not columns:
            raise InputError(f"`{role}=` is {given!r}, which is not {kind} like the times.")
        hint = (
            f" {suggest(given, [*columns, LAST_VISIT] if role == 'end' else columns)}"
            if isinstance(given, str) and given[:1].isalpha()
            else ""
        )
        raise InputError(
            f"`{role}=` is {given!r}, which is neither a column nor {kind} like the times.{hint}"
        )
    return float(tick)
