"""Leave out what lies outside the windows, and close them early."""

import contextlib
import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..aliases import Time
from ..errors import InputError
from . import cells
from .histories import Events, Fate, Histories
from .planned import within_windows
from .windows import tick_of


def _between(histories: Histories) -> Events:
    """The rows within the windows that are not visits, and what the rows that go say of the starts.

    The last row before a start still holds then. A subject that keeps no row at all keeps
    the values that never changed, and those that age.
    """
    (table, subject, time), count = histories.visits, len(histories.ids)
    is_visit = np.ones(len(time), bool)
    if (others := histories.between) is not None:  # A loaded cohort has only covariates there.
        subject, time = np.append(subject, others.subject), np.append(time, others.time)
        order = np.lexsort((time, subject))
        frame = pd.concat([table.frame, others.table.frame])
        table = dataclasses.replace(table, frame=frame).take(order)
        subject, time, is_visit = subject[order], time[order], order < len(is_visit)
    kept = (time >= 0) & (time <= histories.length[subject])
    row = np.full(count, -1)
    row[subject[time < 0]] = np.flatnonzero(time < 0)
    bare = (row < 0) & (np.bincount(subject, kept, count) == 0)
    theirs = np.flatnonzero(bare[subject])
    row[subject[theirs]] = theirs
    chosen = np.union1d(row[row >= 0], np.flatnonzero(kept & ~is_visit))
    frame = table.frame.take(chosen).copy()
    for place in range(frame.shape[1]) if len(theirs) else ():
        if histories.ages(str(frame.columns[place])):
            continue
        codes = pd.factorize(cells.tidy(table.frame.iloc[theirs, place]))[0]
        changes = (np.diff(codes) != 0) & (np.diff(subject[theirs]) == 0)
        if (varies := np.isin(subject[chosen], subject[theirs][1:][changes])).any():
            frame.isetitem(place, frame.iloc[:, place].mask(varies))
    return Events(dataclasses.replace(table, frame=frame), subject[chosen], time[chosen])


def inside(histories: Histories) -> Histories:
    """Without the rows outside a window, or the subjects whose window ends before it starts."""
    _, subject, time = histories.visits
    late = time > histories.length[subject]
    kept, remaining = (time >= 0) & ~late, np.flatnonzero(histories.length >= 0)
    if not len(remaining):
        raise InputError("No subject is left: every window ends before it starts.")
    if histories.exact is not None and histories.exact_end is not None:
        cut = late & ~(np.append(False, late[:-1]) & (np.diff(subject, prepend=-1) == 0))
        cut &= ~histories.ended[subject]
        exact_end = histories.exact_end.copy()
        exact_end[subject[cut]] = histories.exact[cut]
        histories = dataclasses.replace(histories, exact_end=exact_end)
    if histories.between is not None or not (kept.all() or histories.starts_at_visit):
        histories = dataclasses.replace(histories, between=_between(histories))
    histories = (histories if kept.all() else histories.with_rows(kept)).subset(remaining)
    return within_windows(histories)


def until(histories: Histories, time: Time) -> Histories:
    """See `Cohort.until`."""
    tick = tick_of("time", time, histories.clock)
    if (histories.since_start(slice(None), tick) < 0).all():
        raise InputError(f"No subject's window had opened by {time!r}.")
    arguments = dict(histories.arguments)
    with contextlib.suppress(InputError):  # An end that names a column stays as it is.
        if tick_of("end", arguments.get("end", ""), histories.clock) > tick:
            arguments["end"] = time if isinstance(time, str | int | float) else str(time)
    return cut_at(dataclasses.replace(histories, arguments=arguments), tick)


def cut_at(histories: Histories, tick: float) -> Histories:
    """With no window past this tick of the clock."""
    return closed(histories, histories.since_start(slice(None), tick))


def as_known(histories: Histories, landmark: Float[np.ndarray, " subjects"]) -> Histories:
    """Each subject's records as they stood at a time within its window, with no word of any later.

    Whether moves were being timed is judged from the rows so far.
    """
    known = closed(histories, landmark)
    if known.exact is not None:
        rows, exact = (
            np.bincount(known.visits.subject, x, len(known.ids))
            for x in (known.follow_ups, known.follow_ups & known.exact)
        )
        is_timed = (exact == rows) & ((rows > 0) | bool(known.exact.all()))
        known = dataclasses.replace(known, exact_end=is_timed)
    if (changes := known.changes) is not None:
        kept = np.flatnonzero(changes.time <= known.length[changes.subject])
        changes = Events(changes.table.take(kept), changes.subject[kept], changes.time[kept])
    return dataclasses.replace(
        known, changes=changes, planned=known.length, ends_at_visit=False, blind=True
    )


def closed(histories: Histories, limit: Float[np.ndarray, " subjects"]) -> Histories:
    """With no window past these times since the starts."""
    cut = limit < histories.length
    undone = cut & (histories.fate == Fate.DIED)
    return inside(
        dataclasses.replace(
            histories,
            length=np.where(cut, limit, histories.length),
            planned=np.where(cut, limit, np.minimum(histories.planned, limit)),
            fate=np.where(undone, Fate.ALIVE, histories.fate).astype(np.int8),
            exit=None if histories.exit is None else np.where(cut, -1, histories.exit),
        )
    )
