"""Read `changes=`: covariates that change between visits, for each subject or for all."""

import dataclasses

import numpy as np

from ..aliases import TableSource
from ..errors import InputError
from . import cells
from .histories import Calendar, Events, Histories
from .options import ReadOptions
from .ordering import repeated
from .sources import open_table
from .subjects import positions
from .table import Table


def with_changes(
    histories: Histories,
    sources: TableSource | list[TableSource] | None,
    subject: str | None,
    time: str,
    options: ReadOptions,
) -> Histories:
    """A table with no column of ids is a calendar, which is kept once and not per subject."""
    for source in [] if sources is None else sources if isinstance(sources, list) else [sources]:
        table = open_table(source, time, options).keyed(subject, time)
        found = _read(table, histories, subject, time)
        if (histories.calendar if isinstance(found, Calendar) else histories.changes) is not None:
            raise InputError("`changes=` takes at most one table by subject, and one calendar.")
        if isinstance(found, Calendar):
            histories = dataclasses.replace(histories, calendar=found)
        else:
            histories = dataclasses.replace(histories, changes=found)
    return histories


def _read(table: Table, histories: Histories, subject: str | None, time: str) -> Events | Calendar:
    times = table.column(time, "time")
    ticks = histories.clock.ticks(times, table.spelling)
    cells.refuse(times, np.isnan(ticks), "of `changes=` has no time")
    shared = subject is not None and table.find(subject) is None
    owner = np.zeros(len(ticks), int)
    if subject is not None and not shared:
        owner = positions(table, subject, histories.ids, "The cohort has no window")
    order = np.lexsort((ticks, owner))
    cells.refuse(
        times.take(order),
        repeated(owner[order], ticks[order]),
        "of `changes=` repeats a time" if shared else "of `changes=` repeats a subject's time",
        f"With no column {subject!r}, it is one calendar for all subjects." if shared else "",
    )
    keys = [table.find(name) for name in (None if shared else subject, time) if name is not None]
    values = dataclasses.replace(table, frame=table.frame.drop(columns=keys)).take(order)
    if shared:
        return Calendar(values, ticks[order])
    return Events(values, owner[order], histories.since_start(owner[order], ticks[order]))
