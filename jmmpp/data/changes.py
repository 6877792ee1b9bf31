"""Read `changes=`: covariates that change between visits, for each subject or for all."""

import dataclasses
import re

import numpy as np

from ..aliases import TableSource
from ..errors import InputError, warn
from . import cells, levels
from .histories import Calendar, Events, Histories
from .options import ReadOptions
from .ordering import repeated
from .sources import open_table
from .subjects import positions
from .table import Table, Wanted, column_key, words_of

_ID_NAMES = (
    r"^(record |study )?id$|^(p|pt|pat|sub|subj|usubj|cust)id$|^mrn$|^ptnum$"
    r"|^(patient|subject|participant|person|customer|client|member|user|animal)"
    r"( ?(id|no|nr|num|number|code|key))?$"
)


def with_changes(
    histories: Histories,
    sources: TableSource | list[TableSource] | None,
    subject: list[str],
    time: str,
    options: ReadOptions,
) -> Histories:
    """A table with no column of ids is a calendar, which is kept once and not per subject."""
    taken = tuple(x.sheet for x in (histories.visits.table, histories.baseline) if x is not None)
    for source in [] if sources is None else sources if isinstance(sources, list) else [sources]:
        table = open_table(source, Wanted("changes", time, taken), options).keyed(subject, time)
        found = _read(table, histories, subject, time)
        if (histories.calendar if isinstance(found, Calendar) else histories.changes) is not None:
            raise InputError("`changes=` takes at most one table by subject, and one calendar.")
        if isinstance(found, Calendar):
            histories = dataclasses.replace(histories, calendar=found)
        else:
            histories = dataclasses.replace(histories, changes=found)
    return histories


def _check_no_ids(table: Table, histories: Histories, subject: str, time: str) -> None:
    """Ids under another name would make one subject's changes everyone's."""
    ids = histories.ids.astype(str)
    for name, column in table.frame.items():
        if name == table.find(time):
            continue
        words = words_of(name)
        is_named = bool(re.search(_ID_NAMES, words)) or column_key(subject) in words.split()
        found = levels.labels(column, table.spelling, histories.ids).categories
        known = found.astype(str).isin(ids)
        # A month or a flag is a small number too, so those must be most of the subjects.
        is_small = found.dtype.kind in "iuf" and len(found) and found.max() < 400
        is_telling = len(found) >= max(3, len(ids) / 2) if is_small else len(found) > 0
        problem = (
            f"{table.name} in `changes=` has no column {subject!r}, so it would be one calendar "
            f"for everyone, but its column {name!r} looks like the subjects' ids. If so, rename "
            f"it to {subject!r}. If not, leave it out or give it another name."
        )
        if is_named and len(known) and known.mean() > 0.9:
            raise InputError(problem)
        if is_named or (is_telling and known.all()):
            warn(problem)


def _read(table: Table, histories: Histories, subject: list[str], time: str) -> Events | Calendar:
    times = table.column(time, "time")
    ticks = histories.clock.ticks(times, table.spelling)
    cells.refuse(times, np.isnan(ticks), "of `changes=` has no time")
    shared = bool(subject) and all(table.find(name) is None for name in subject)
    if shared:
        _check_no_ids(table, histories, subject[-1], time)
    owner = np.zeros(len(ticks), int)
    if subject and not shared:
        owner = positions(table, subject, histories.ids, "The cohort has no window")
    order = np.lexsort((ticks, owner))
    cells.refuse(
        times.take(order),
        repeated(owner[order], ticks[order]),
        "of `changes=` repeats a time" if shared else "of `changes=` repeats a subject's time",
        f"With no column {subject[-1]!r}, it is one calendar for all subjects." if shared else "",
    )
    keys = [table.find(name) for name in (*(() if shared else subject), time)]
    values = dataclasses.replace(table, frame=table.frame.drop(columns=keys)).take(order)
    if shared:
        return Calendar(values, ticks[order])
    return Events(values, owner[order], histories.since_start(owner[order], ticks[order]))
