"""`read_cohort`: from a table of visits to a checked `Cohort`."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyarrow
from jaxtyping import Bool, Float

from ..aliases import TableSource, Time
from ..arguments import checked
from ..errors import InputError, choose, counted, warn
from . import cells, layouts, non_visits, planned, undated
from .ageing import Ageing, with_ageing
from .changes import with_changes
from .clock import Clock
from .cohort import Cohort
from .cutting import inside
from .histories import Events, Histories
from .marks import Rows, exact_ends, for_whole_visit, read_endings, read_flag
from .options import ReadOptions, check_options
from .ordering import count_duplicates, repeated, sorting
from .sources import open_table
from .subjects import columns_named, identify
from .table import Table, Wanted
from .windows import LAST_VISIT, Windows, read_windows


@checked
def read_cohort(
    source: TableSource,
    *,
    subject: str | Sequence[str] | None = None,
    time: str,
    end: Time,
    start: Time | None = None,
    unit: str | None = None,
    ties: str = "merge",
    died: str | None = None,
    subjects: TableSource | None = None,
    state: str | None = None,
    changes: TableSource | list[TableSource] | None = None,
    scheduled: str | bool | None = None,
    exposure: str | None = None,
    exact: str | bool | None = None,
    exit: str | None = None,
    ageing: Ageing = None,
    outside: str = "error",
    event: str | None = None,
    attended: str | None = None,
    timetable: Iterable[float] | None = None,
    **options: Unpack[ReadOptions],
) -> Cohort:
    """Read visit records, one row per visit, in any order.

    Parameters
    ----------
    source
        A path (CSV, TSV or other delimited text, compressed or not; Parquet; Excel;
        SAS; SPSS; Stata), a folder or a pattern of such parts, a data frame, or any
        table that offers an Arrow stream.
    subject
        The column of ids. None means that all rows are one series. For ids that are unique
        only within a site, name both, as in ``["site", "id"]``. An id is then like ``"A:7"``.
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
        In `subjects`, it is true for a subject who died at its `end`. In either table
        it may instead hold the date of death, and be blank for the living.
    subjects
        A table with one row per subject, for windows and baseline covariates.
        It admits subjects with no visit.
    state
        A column of known states: ``2``, a set such as ``1|2``, or missing.
    changes
        A table of covariates that change between visits, with the `subject` and
        `time` columns. A row's values hold until the subject's next row, and rows
        after a window drive its forecasts. Without the `subject` column it is one
        calendar for everyone. A list can hold one table of each kind.
    scheduled
        A flag column, or True for all rows. The visit was planned, so it gives outcomes
        and shows that the subject is alive, but does not count towards the visit rate.
    exposure
        A column that multiplies the visit rate, carried forward like a covariate. At 0
        no visit can be seen, while the states go on.
    exact
        A flag column, or True for all rows. The chain made no move since the row
        before, and any change of `state` happened at this row's time.
    exit
        A column that names the recorded exit that was taken, and is otherwise blank.
        It works like `died`, on a row or in `subjects`.
    ageing
        Columns that grow with the clock: in years with dates, and otherwise in the unit
        of the times. A mapping gives each its own unit, as in ``{"age": "years"}``. A value
        belongs to its row's time, and one in `subjects` to the window's start.
    outside
        ``"drop"`` leaves out the rows outside their window, and says how many.
    event
        A flag column. A row on which it is false is no visit: it extends follow-up, also for
        ``end="last_visit"``, and may change covariates. If `start` names the column at which each
        row's interval begins, the row's covariates hold over that interval.
    attended
        A flag column. Each row is a planned visit, and this says whether it took place. One that
        was missed is evidence of a silent exit. With `scheduled`, other rows are unplanned visits.
    timetable
        The same, for records of only the visits made: the planned times since each window opened.
        Each takes the nearest visit within half the gap to its neighbours, or else was missed.
        Any other visit is an unplanned one.
    **options
        `dates`, `timezone`, `decimal`, `delimiter`, `encoding`, `sheet`, `missing` and
        `placeholders`, for what a file leaves open. An error names the one it needs.
    """
    check_options(options)
    choose("ties", ties, ("merge", "keep"))
    choose("outside", outside, ("error", "drop"))
    if end is None:
        raise InputError(f'Give `end=`: a value, a column or "{LAST_VISIT}".')
    if subject is None and subjects is not None:
        raise InputError("`subjects=` needs `subject=`, the column of ids that both tables share.")
    if attended is not None and timetable is not None:
        raise InputError("Give `attended=` or `timetable=`, not both: each says what was missed.")
    timetable = None if timetable is None else planned.read_timetable(timetable)
    keys = columns_named(subject)
    table = open_table(source, Wanted("visits", time), options).keyed(keys, time)
    if subjects is None:
        table, baseline = undated.split_baseline(table, keys, time)
    else:
        wanted = Wanted("subjects", keys[-1], (table.sheet,), unlikely_column=time)
        baseline = open_table(subjects, wanted, options).keyed(keys, None)
    times = table.column(time, "time")
    if table.frame.empty and baseline is None:
        raise InputError(f"There are no rows in {table.name}.")
    ids, owner, baseline = identify(table, baseline, keys)
    clock, ticks = _read_times(times, table, baseline, unit, end, options)
    cells.refuse(times, np.isnan(ticks), "has no time", undated.advice(keys, time))

    order = sorting(table, owner, ticks)
    rows = Rows(
        table if order is None else table.take(order),
        *(x if order is None else x[order] for x in (owner, ticks)),
    )
    used = [*keys, time, died, exit, state, scheduled, exact, event, attended]
    layouts.warn_of_shared_ids(rows, order, keys, used)
    endings = read_endings(rows, ids, baseline, died, exit, clock)
    is_visit = non_visits.read_visits(rows, event, endings.is_end)
    is_missed = planned.read_missed(rows, attended, is_visit)
    bounded, starts = non_visits.as_intervals(rows, start, event, clock)
    opens_early = non_visits.opens_every_window(rows, is_visit | endings.is_end, len(ids))
    is_visit &= ~is_missed
    marked_by = {role: name for role, name in (("died", died), ("exit", exit)) if name is not None}
    windows = read_windows(
        bounded,
        ids,
        baseline,
        clock,
        endings,
        rows.is_first if opens_early else is_visit,
        is_visit,
        is_missed,
        time=time,
        start=start,
        end=end,
        marked_by=marked_by,
        strict=outside == "error",
        meanings=options.get("placeholders") or {},
    )
    are_planned = attended is not None if scheduled is None else scheduled
    histories = dataclasses.replace(
        _histories(rows, ids, baseline, clock, windows, is_visit, ties, are_planned, exact),
        starts_at_visit=start is None and not opens_early,
        state_column=None if state is None else table.column(state, "state").name,
        exposure=exposure,
        arguments={"time": time},
    )
    if event is not None or is_missed.any():
        between = non_visits.between_visits(rows, is_visit, starts, histories)
        histories = dataclasses.replace(histories, between=between)
    if attended is not None:
        histories = planned.with_missed_rows(histories, rows, is_missed)
    if event is None:
        layouts.warn_of_non_visits(rows, endings.is_end, clock, used)
    else:
        non_visits.warn_of_later_ends(rows, is_visit, windows, end)
        if starts is None:
            layouts.warn_of_intervals(rows, clock, used)
    histories = with_ageing(with_changes(histories, changes, keys, time, options), ageing)
    _check_columns(histories)
    subject = keys if len(keys) > 1 else next(iter(keys), None)
    arguments: dict[str, object] = {"subject": subject, "time": time, "end": end, "start": start}
    arguments |= {"unit": clock.unit, "ties": ties, "died": died, "state": state}
    observed: dict[str, object] = {"scheduled": scheduled, "exposure": exposure, "exact": exact}
    units = dict.fromkeys(histories.ageing) | dict(histories.ageing_units)
    observed |= {"exit": exit, "event": event, "attended": attended, "timetable": timetable}
    observed |= {"ageing": units if histories.ageing_units else list(units)}
    observed |= {} if outside == "error" else {"outside": outside}
    arguments |= {name: value for name, value in observed.items() if value}
    # Arrow would keep what parsing freed, some 80 bytes a row, for as long as the fit runs.
    pyarrow.default_memory_pool().release_unused()
    histories = dataclasses.replace(histories, arguments=_remembered(arguments, options))
    histories = histories if outside == "error" else _dropping(histories, rows, windows)
    return Cohort(planned.on_timetable(histories))


def _histories(
    rows: Rows,
    ids: pd.Index,
    baseline: Table | None,
    clock: Clock,
    windows: Windows,
    is_visit: Bool[np.ndarray, " rows"],
    ties: str,
    scheduled: str | bool | None,
    exact: str | bool | None,
) -> Histories:
    """The visits, on each subject's own clock."""
    endings = windows.endings
    is_planned = read_flag(rows.table, "scheduled", scheduled, ~is_visit)
    timed = read_flag(rows.table, "exact", exact, ~is_visit)
    exact_end = exact_ends(rows, baseline, endings, exact, timed)
    if exact is True and exact_end is not None:  # An exit after the window's end is a row too.
        exact_end[rows.subject[endings.is_end]] = True
    if timed is not None and exact_end is not None:  # So is the end of follow-up.
        closing = rows.is_last & ~is_visit & (rows.ticks == windows.end[rows.subject])
        exact_end[rows.subject[closing & timed]] = True
    if not is_visit.all():
        kept = np.flatnonzero(is_visit)
        rows = rows.take(kept)
        is_planned, timed = (None if x is None else x[kept] for x in (is_planned, timed))
    tied = repeated(rows.subject, rows.ticks)
    new_visit = ~tied if ties == "merge" else np.ones(len(tied), bool)
    elapsed = (rows.ticks - windows.start[rows.subject]) / clock.ticks_per_unit
    return Histories(
        ids=ids,
        origin=windows.start,
        length=(windows.end - windows.start) / clock.ticks_per_unit,
        planned=(windows.planned_end - windows.start) / clock.ticks_per_unit,
        fate=endings.fate,
        visits=Events(rows.table, rows.subject, elapsed),
        new_visit=new_visit,
        clock=clock,
        starts_at_visit=False,
        ends_at_visit=windows.ends_at_visit,
        baseline=baseline,
        duplicates=count_duplicates(rows.table, tied),
        exit=endings.exit,
        exit_names=endings.exit_names,
        scheduled=for_whole_visit(is_planned, new_visit),
        exact=for_whole_visit(timed, ~tied),
        exact_end=exact_end,
    )


def _check_columns(histories: Histories) -> None:
    if (exposure := histories.exposure) is not None:
        histories.require_column("exposure", exposure)
        if histories.ages(exposure):
            raise InputError(f"Column {exposure!r} cannot be both an exposure and ageing.")
    if histories.exact is not None and histories.state_column is None:
        raise InputError("`exact=` says when the known state changed, so it needs `state=`.")


def _dropping(histories: Histories, rows: Rows, windows: Windows) -> Histories:
    outside = (rows.ticks < windows.start[rows.subject]) | (rows.ticks > windows.end[rows.subject])
    kept = inside(histories)
    lost = histories.length < 0
    if outside.any() or lost.any():
        where = f" ({cells.rows(rows.table.frame.iloc[:, 0], outside)})" if outside.any() else ""
        whole = f" No time is left of {histories.subjects_named(lost)}." if lost.any() else ""
        warn(f"Left out {counted(int(outside.sum()), 'row')} outside a window{where}.{whole}")
    return dataclasses.replace(kept, dropped=int(outside.sum()))


def _remembered(arguments: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """In a form that JSON can hold."""
    given = {name: value for name, value in options.items() if value is not None}
    found: dict[str, Any] = {
        name: value if isinstance(value, str | int | float | list | dict | None) else str(value)
        for name, value in (arguments | given).items()
    }
    if (missing := options.get("missing")) is not None:
        found["missing"] = [str(text) for text in missing]
    if (meanings := options.get("placeholders")) is not None:
        found["placeholders"] = {str(key): str(value) for key, value in meanings.items()}
    if isinstance(sheets := options.get("sheet"), Mapping):
        found["sheet"] = dict(sheets)
    return found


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
    codes = [code for code in table.spelling.codes(times.rename(None)).values() if code < 0]
    if codes and clock.epoch is None and (coded := np.isin(ticks, codes)).any():
        warn(
            f"A code in `missing=` is the time on {cells.rows(times, coded)}, and was read as one."
        )
    return clock, ticks
