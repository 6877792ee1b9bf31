"""Each subject's window and recorded fate, and the checks that rows lie inside it."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..aliases import Time
from ..errors import InputError, named, suggest, warn
from . import cells, numerals
from .clock import Clock
from .cohort import Fate
from .table import Table

LAST_VISIT = "last_visit"


class Rows(NamedTuple):
    """A table sorted by subject and time."""

    table: Table
    subject: Int[np.ndarray, " rows"]
    ticks: Float[np.ndarray, " rows"]


class Windows(NamedTuple):
    """Starts and ends, in the clock's ticks."""

    start: Float[np.ndarray, " subjects"]
    end: Float[np.ndarray, " subjects"]
    planned_end: Float[np.ndarray, " subjects"]
    fate: Int[np.ndarray, " subjects"]
    is_death: Bool[np.ndarray, " rows"]
    ends_at_visit: bool


def read_windows(
    rows: Rows,
    ids: pd.Index,
    baseline: Table | None,
    clock: Clock,
    *,
    time: str,
    start: Time | None,
    end: Time,
    died: str | None,
) -> Windows:
    """Resolve `start`, `end` and `died`."""
    fate, is_death = _read_fates(rows, ids, baseline, died)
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
        "more than one death",
        f"`died=` marks only the row of a death. If {died!r} is a status that is repeated on each "
        "of a subject's rows, move it to a table with one row per subject, pass that as "
        "`subjects=`, and give `end=` the column with the time of death or last contact. In "
        f"pandas: subjects=frame.groupby({ids.name!r}).last().reset_index(), with "
        f"frame.drop(columns={died!r}) as the visits.",
    )
    refuse_rows(rows.ticks > death[rows.subject], "visits after a recorded death", "")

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
    late = rows.ticks > closes[rows.subject]
    advice = "Give a later `end=`, or remove those rows."
    if (
        clock.epoch is not None
        and late.any()
        and (rows.ticks - closes[rows.subject])[late].max() < 86_400
    ):
        advice += " A date with no time of day means the midnight at which it begins."
    refuse_rows(late, "times after the window's end", advice)
    early = rows.ticks < opens[rows.subject]
    refuse_rows(
        early, "times before the window's start", "Give an earlier `start=`, or remove those rows."
    )
    planned = np.where((fate == Fate.DIED) & (np.isnan(death) | (closes == death)), np.nan, closes)
    closes = np.where(np.isnan(death), closes, death)
    refuse_subjects(closes < opens, "The window ends before it starts for {}.")
    return Windows(opens, closes, planned, fate, is_death, ends_at_visit)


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
        return np.full(len(ids), _value(role, given, rows.table, baseline, clock))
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


def _value(role: str, given: Time, table: Table, baseline: Table | None, clock: Clock) -> float:
    if pd.api.types.is_list_like(given):
        raise InputError(
            f"`{role}=` takes one value or a column's name, not a {type(given).__name__}."
        )
    value = pd.Series([given], name=role)
    try:
        (tick,) = clock.ticks(value, cells.Spelling(usual_decimal="."))
    except InputError as error:
        if ("dates=" in str(error) and "ambiguous" in str(error)) or "time zone" in str(error):
            raise
        tick = np.nan
    if np.isnan(tick):
        kind = "a number" if clock.epoch is None else "a date"
        columns = [*table.frame.columns, *(() if baseline is None else baseline.frame.columns)]
        hint = (
            f" {suggest(given, [*columns, LAST_VISIT] if role == 'end' else columns)}"
            if isinstance(given, str) and given[:1].isalpha()
            else ""
        )
        raise InputError(
            f"`{role}=` is {given!r}, which is neither a column nor {kind} like the times.{hint}"
        )
    return float(tick)


def _read_fates(
    rows: Rows, ids: pd.Index, baseline: Table | None, died: str | None
) -> tuple[np.ndarray, np.ndarray]:
    fate = np.full(len(ids), Fate.UNKNOWN, np.int8)
    is_death = np.zeros(len(rows.subject), bool)
    if died is None:
        return fate, is_death
    per_subject = baseline is not None and rows.table.find(died) is None
    table = baseline if baseline is not None and per_subject else rows.table
    flags = numerals.flags(table.column(died, "died"), table.spelling, of_death=True)
    if np.isnan(flags).any() and not (flags == 0).any():
        warn(
            f"Column {died!r} has no false values, so its blanks were read as false. To mark a "
            "subject's fate as unknown, write 0 for the others and leave only that one's blank."
        )
        flags = np.nan_to_num(flags)
    if per_subject:
        latest = flags
    else:
        latest, is_death = np.zeros(len(ids)), flags == 1
        latest[rows.subject] = flags
        latest[rows.subject[is_death]] = 1
    fate[latest == 0], fate[latest == 1] = Fate.ALIVE, Fate.DIED
    return fate, is_death
