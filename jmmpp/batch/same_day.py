"""A date with no time of day stands for its whole day.

A change with that date is therefore in force for that day's visits, moves and exits, unless it
is those events that set it.
"""

import dataclasses

import numpy as np
from jaxtyping import Complex

from ..data import levels, wall_clock
from ..data.histories import Histories
from ..errors import warn
from .encoding import Encoding
from .moments import Moments, distinct

_FEWEST, _NEARLY_ALL = 10, 0.9
"""Changes that must be seen, and the share of them that must fall on an event's date."""


def _dated_events(histories: Histories) -> Complex[np.ndarray, " events"]:
    """The visits and recorded exits that have no time of day, each as subject + 1j * time."""
    ended = np.flatnonzero(histories.ended)
    subject = np.append(histories.visits.subject, ended)
    time = np.append(histories.visits.time, histories.length[ended])
    whole = wall_clock.is_whole_day(histories.clock, histories.ticks(subject, time))
    return np.unique((subject + 1j * time)[whole & (time > 0)])


def before_events(histories: Histories, changes: Moments) -> Moments:
    """Those of the `changes` that come into force before an event with the same date."""
    subject, time = changes
    if histories.clock.epoch is None or not len(time):
        return subject[:0], time[:0]
    events = np.append(_dated_events(histories), np.inf)
    wanted = subject + 1j * time
    shared = events[np.searchsorted(events, wanted)] == wanted
    return distinct(subject[shared], time[shared])


def learn_measured(histories: Histories, names: list[str], encoding: Encoding) -> Encoding:
    """The encoding, with those of these columns that change only when something happens."""
    if encoding.measured is not None:
        return encoding
    names = [name for name in names if name not in encoding.bands]
    measured = tuple(name for name in names if _is_set_by_events(histories, name))
    for name in measured:
        warn(
            f"Column {name!r} of `changes=` nearly always changes on the date of a visit or an "
            "exit, so it was taken to be measured there, and acts only afterwards. If it was in "
            "force before them, give its rows an earlier time."
        )
    return dataclasses.replace(encoding, measured=measured)


def _is_set_by_events(histories: Histories, name: str) -> bool:
    """Whether all its changes are, or all those to one value, as when a stay in hospital begins."""
    changes = histories.changes
    if changes is None or histories.clock.epoch is None or changes.table.find(name) is None:
        return False
    events = _dated_events(histories)
    days = histories.length.sum() * histories.clock.ticks_per_unit / 86_400
    if len(events) > days / 2:  # Then most changes would fall on one by chance.
        return False
    table, subject, time = changes
    codes = levels.labels(table.column(name, "changes"), table.spelling).codes.astype(int)
    new = (np.diff(codes, prepend=-2) != 0) & (time > 0) & (time <= histories.length[subject])
    on_event = np.isin((subject + 1j * time)[new], events)
    count = np.append(np.bincount(codes[new] + 1), new.sum())
    hits = np.append(np.bincount(codes[new] + 1, on_event), on_event.sum())
    return bool(((count >= _FEWEST) & (hits >= _NEARLY_ALL * count)).any())
