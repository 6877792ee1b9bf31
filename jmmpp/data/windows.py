"""Each subject's window, and the checks that rows lie inside it."""

import contextlib
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..aliases import Time
from ..errors import InputError, named, suggest
from . import cells, placeholders
from .clock import Clock
from .marks import Endings, Rows, one_for_each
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
    opening: Bool[np.ndarray, " rows"],
    is_visit: Bool[np.ndarray, " rows"],
    is_missed: Bool[np.ndarray, " rows"],
    *,
    time: str,
    start: Time | None,
    end: Time,
    marked_by: dict[str, str],
    strict: bool,
    meanings: Mapping[Time, Time],
) -> Windows:
    """Resolve `start` and `end`. If `strict`, refuse what lies outside a window and took place.

    With no `start`, a window opens at its first row for which `opening` holds.
    `marked_by` holds whichever of `died` and `exit` were given, and `meanings` is `placeholders=`.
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
    first[rows.subject[opening][::-1]] = rows.ticks[opening][::-1]
    last[rows.subject] = rows.ticks
    death[rows.subject[is_death]] = rows.ticks[is_death]
    if endings.death_time is not None:
        death = np.fmin(death, endings.death_time)
        last = np.where(np.isnan(endings.death_time), last, death)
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
    after = strict & ~is_missed & (rows.ticks > death[rows.subject])
    refuse_rows(after, f"visits after a recorded {what}", f"Correct its time, {drop}")

    meant = {key: tick_of("placeholders", value, clock) for key, value in meanings.items()}
    opens = first if start is None else _bound("start", start, rows, ids, baseline, clock, meant)
    ends_at_visit = isinstance(end, str) and end == LAST_VISIT and rows.table.find(end) is None
    closes = last if ends_at_visit else _bound("end", end, rows, ids, baseline, clock, meant)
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
    late = strict & ~is_missed & (rows.ticks > closes[rows.subject])
    advice = f"Give a later `end=`, {drop}"
    if (
        clock.epoch is not None
        and late.any()
        and (rows.ticks - closes[rows.subject])[late].max() < 86_400
    ):
        advice += " A date with no time of day means the midnight at which it begins."
    refuse_rows(late, "times after the window's end", advice)
    early = strict & (rows.ticks < opens[rows.subject]) & (is_visit | is_death)
    refuse_rows(early, "times before the window's start", f"Give an earlier `start=`, {drop}")
    endings = endings.without(death > closes)
    planned = np.where(endings.ended & (np.isnan(death) | (closes == death)), np.nan, closes)
    closes = np.fmin(closes, death)
    refuse_subjects(strict & (closes < opens), "The window ends before it starts for {}.")
    inside = rows.ticks[(rows.ticks >= opens[rows.subject]) & (rows.ticks <= closes[rows.subject])]
    for bound, given, ticks in (("start", start, opens), ("end", end, closes)):
        from_rows = given is None or (bound == "end" and ends_at_visit)
        source = f"Column {time!r}" if from_rows else f"`{bound}={given!r}`"
        placeholders.check_bounds(ticks, inside, bound, source, clock, ids, meant)
    # A row that only ends follow-up leaves a silence after the last visit.
    ends_at_visit = ends_at_visit and bool((is_visit | is_death)[rows.is_last].all())
    return Windows(opens, closes, planned, endings, ends_at_visit)


def _ticks(
    column: pd.Series,
    spelling: cells.Spelling,
    role: str,
    clock: Clock,
    meant: Mapping[Time, float],
) -> Float[np.ndarray, " rows"]:
    """Bounds, with what is `meant` for each placeholder.

    Among numbers, only a negative one can be a code for a missing bound.
    """
    if clock.epoch is None and (codes := spelling.codes(column)):
        kept = tuple(text for text in spelling.missing or () if codes.get(text, -1) < 0)
        spelling = dataclasses.replace(spelling, missing=kept)
    given = np.full(len(column), np.nan)
    if meant:  # By their text first, since a date cannot hold them all.
        keys = placeholders.as_written(pd.Series([cells.as_text(key) for key in meant]))
        by_text = dict(zip(keys, meant.values(), strict=True))
        given = placeholders.as_written(column).map(by_text).to_numpy(float, na_value=np.nan)
        column = column.mask(~np.isnan(given))
    try:
        ticks = clock.ticks(column, spelling)
    except (InputError, OverflowError, pd.errors.OutOfBoundsDatetime):
        placeholders.refuse_unreadable(column, role, clock)
        raise
    for key, tick in meant.items():
        with contextlib.suppress(InputError):
            given = np.where(ticks == tick_of(role, key, clock), tick, given)
    return np.where(np.isnan(given), ticks, given)


def _bound(
    role: str,
    given: Time,
    rows: Rows,
    ids: pd.Index,
    baseline: Table | None,
    clock: Clock,
    meant: Mapping[Time, float],
) -> Float[np.ndarray, " subjects"]:
    """A start or an end for each subject, from a value or a column of either table."""
    tables = [table for table in (baseline, rows.table) if table is not None]
    homes = [table for table in tables if isinstance(given, str) and table.find(given) is not None]
    if not homes:
        columns = [column for table in reversed(tables) for column in table.frame.columns]
        is_meant = isinstance(given, Hashable) and given in meant
        return np.full(len(ids), meant[given] if is_meant else tick_of(role, given, clock, columns))
    bounds = np.full(len(ids), np.nan)
    for table in homes:
        ticks = _ticks(table.column(given, role), table.spelling, role, clock, meant)
        is_listed = table is baseline
        bounds = (
            ticks if is_listed else one_for_each(ticks, rows, ids, given, f"window {role}", bounds)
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
