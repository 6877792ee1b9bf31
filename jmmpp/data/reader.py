"""`read_cohort`: from a table of visits to a checked `Cohort`."""

import dataclasses
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow
from jaxtyping import Bool, Float, Int

from ..aliases import TableSource, Time
from ..arguments import checked
from ..errors import InputError, choose, counted, named, warn
from . import cells, levels, numerals
from .clock import Clock
from .cohort import Cohort, Events, Histories
from .options import ReadOptions, check_options
from .sources import open_table
from .table import Table
from .windows import LAST_VISIT, Rows, read_windows

_TOTALS = r"(.* )?(grand|sub)?(total[se]?|sum(me)?|gesamt|mean|average|(over)?all):?( .*)?"


@checked
def read_cohort(
    source: TableSource,
    *,
    subject: str | None = None,
    time: str,
    end: Time,
    start: Time | None = None,
    unit: str | None = None,
    ties: str = "merge",
    died: str | None = None,
    subjects: TableSource | None = None,
    state: str | None = None,
    changes: TableSource | None = None,
    **options: Unpack[ReadOptions],
) -> Cohort:
    """Read visit records, one row per visit, in any order.

    Parameters
    ----------
    source
        A path (CSV, TSV or other delimited text, compressed or not; Parquet; Excel;
        SAS; SPSS; Stata), a folder or a pattern of such parts, or a pandas or Polars frame.
    subject
        The column of ids. None means that all rows are one series.
    time
        The column of times: numbers or dates.
    end
        The end of the window: a value, a column, or ``"last_visit"``.
    start
        None starts each clock at the first visit, which then gives an outcome but
        does not count towards the visit rate (paper §2.2). With a value or a
        column, the clock starts there and every visit counts.
    unit
        For dates, ``"seconds"`` to ``"years"``. Numbers stay as given.
    ties
        ``"merge"``: rows at one time are one visit with several outcomes.
        ``"keep"``: each is a visit.
    died
        A column that is true on a row that is a death, not a visit. Subjects
        without one are alive at `end`, unless their last row leaves it missing.
        In `subjects`, it is true for a subject who died at its `end`.
    subjects
        A table with one row per subject, for windows and baseline covariates.
        It admits subjects with no visit.
    state
        A column of known states: ``2``, a set such as ``1|2``, or missing.
    changes
        A table of covariates that change between visits, with the `subject` and
        `time` columns. A row's values hold until the subject's next row.
    **options
        `dates`, `timezone`, `decimal`, `delimiter`, `encoding`, `sheet` and
        `missing`, for what a file leaves open. An error names the one it needs.
    """
    check_options(options)
    choose("ties", ties, ("merge", "keep"))
    if end is None:
        raise InputError(f'Give `end=`: a value, a column or "{LAST_VISIT}".')
    if subject is None and subjects is not None:
        raise InputError("`subjects=` needs `subject=`, the column of ids that both tables share.")
    table = open_table(source, time, options).keyed(subject, time)
    side: ReadOptions = {**options, "sheet": None}
    baseline = (
        None if subjects is None else open_table(subjects, subject, side).keyed(subject, None)
    )
    times = table.column(time, "time")
    if table.frame.empty and baseline is None:
        raise InputError(f"There are no rows in {table.name}.")
    ids, owner, baseline = _identify(table, baseline, subject)
    clock, ticks = _read_times(times, table, baseline, unit, end, options)

    order = _sorting(table, owner, ticks)
    rows = Rows(
        table if order is None else table.take(order),
        *(x if order is None else x[order] for x in (owner, ticks)),
    )
    windows = read_windows(rows, ids, baseline, clock, time=time, start=start, end=end, died=died)
    if windows.is_death.any():
        kept = np.flatnonzero(~windows.is_death)
        rows = Rows(rows.table.take(kept), rows.subject[kept], rows.ticks[kept])

    def since_start(found: Rows) -> Events:
        elapsed = (found.ticks - windows.start[found.subject]) / clock.ticks_per_unit
        return Events(found.table, found.subject, elapsed)

    tied = _repeats(rows.subject, rows.ticks)
    arguments = {"subject": subject, "time": time, "end": end, "start": start, "unit": clock.unit}
    changed = None
    if changes is not None:
        changed = since_start(
            _read_changes(
                open_table(changes, time, side).keyed(subject, time), ids, clock, subject, time
            )
        )
    # Arrow would keep what parsing freed, some 80 bytes a row, for as long as the fit runs.
    pyarrow.default_memory_pool().release_unused()
    return Cohort(
        Histories(
            ids=ids,
            origin=windows.start,
            length=(windows.end - windows.start) / clock.ticks_per_unit,
            planned=(windows.planned_end - windows.start) / clock.ticks_per_unit,
            fate=windows.fate,
            visits=since_start(rows),
            new_visit=~tied if ties == "merge" else np.ones(len(tied), bool),
            clock=clock,
            starts_at_visit=start is None,
            ends_at_visit=windows.ends_at_visit,
            baseline=baseline,
            changes=changed,
            state_column=None if state is None else table.column(state, "state").name,
            arguments=_remembered(
                arguments | {"ties": ties, "died": died, "state": state}, options
            ),
            duplicates=_count_duplicates(rows.table, tied),
        )
    )


def _remembered(arguments: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """In a form that JSON can hold."""
    given = {name: value for name, value in options.items() if value is not None}
    found: dict[str, Any] = {
        name: value if isinstance(value, str | int | float | None) else str(value)
        for name, value in (arguments | given).items()
    }
    if (missing := options.get("missing")) is not None:
        found["missing"] = [str(text) for text in missing]
    return found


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


def _positions(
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


def _identify(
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
    owner = _positions(table, subject, ids, "`subjects=` has no row")
    return ids, owner.astype(np.int32), baseline.take(np.argsort(labels.codes))


def _read_times(
    times: pd.Series,
    table: Table,
    baseline: Table | None,
    unit: str | None,
    end: Time,
    options: ReadOptions,
) -> tuple[Clock, Float[np.ndarray, " rows"]]:
    home = next(
        (t for t in (table, baseline) if t and isinstance(end, str) and t.find(end) is not None),
        None,
    )
    ends = pd.Series([end], name="end") if home is None else home.column(end, "end").dropna()
    if times.empty:
        return Clock.of(ends, table.spelling, unit, None, options)[0], np.zeros(0)
    clock, ticks = Clock.of(
        times, table.spelling, unit, ends.iloc[0] if len(ends) else None, options
    )
    cells.refuse(times, np.isnan(ticks), "has no time", "Every row needs one.")
    codes = [code for code in table.spelling.codes(times.rename(None)).values() if code < 0]
    if codes and clock.epoch is None and (coded := np.isin(ticks, codes)).any():
        warn(
            f"A code in `missing=` is the time on {cells.rows(times, coded)}, and was read as one."
        )
    return clock, ticks


def _repeats(
    subject: Int[np.ndarray, " rows"], ticks: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Rows with the subject and time of the row before."""
    return (np.diff(subject, prepend=-1) == 0) & (np.diff(ticks, prepend=np.nan) == 0)


def _sorting(
    table: Table, subject: np.ndarray, ticks: np.ndarray
) -> Int[np.ndarray, " rows"] | None:
    """The order by subject and time, or None if rows are in it already.

    Rows at one time go by their cells, so that a file's order never changes a draw.
    """
    step = np.diff(subject)
    if ((step > 0) | ((step == 0) & (np.diff(ticks) > 0))).all():
        return None
    order = np.lexsort((ticks, subject))
    repeats = _repeats(subject[order], ticks[order])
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


def _count_duplicates(table: Table, tied: Bool[np.ndarray, " rows"]) -> int:
    candidates = table.frame[tied | np.append(tied[1:], False)] if tied.any() else table.frame[:0]
    copies = (
        pd.DataFrame(dict(enumerate(cells.tidy(x).array for _, x in candidates.items())))
        .duplicated()
        .to_numpy()
        if len(candidates)
        else np.zeros(0, bool)
    )
    if copies.any():
        where = cells.rows(candidates.iloc[:, 0], copies)
        warn(
            f"Kept {counted(int(copies.sum()), 'exact duplicate row')} of {table.name} ({where}). "
            "Remove them if they are copies and not separate records."
        )
    return int(copies.sum())


def _read_changes(
    table: Table, ids: pd.Index, clock: Clock, subject: str | None, time: str
) -> Rows:
    times = table.column(time, "time")
    ticks = clock.ticks(times, table.spelling)
    cells.refuse(times, np.isnan(ticks), "of `changes=` has no time")
    owner = np.zeros(len(ticks), int)
    if subject is not None:
        owner = _positions(table, subject, ids, "The cohort has no window")
    order = np.lexsort((ticks, owner))
    cells.refuse(
        times.take(order),
        _repeats(owner[order], ticks[order]),
        "of `changes=` repeats a subject's time",
    )
    keys = [table.find(name) for name in (subject, time) if name is not None]
    values = dataclasses.replace(table, frame=table.frame.drop(columns=keys))
    return Rows(values.take(order), owner[order], ticks[order])
