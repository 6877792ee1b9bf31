"""Notice a calendar that runs out while its values are still changing."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from ..data.histories import Histories
from ..errors import warn
from .encoding import Encoding
from .moments import calendar_changes

_RECENT = 12
"""Changes whose longest gap tells when the next one is overdue."""
_HABIT = 8
"""Changes after which a calendar that falls silent has more likely run out than settled."""


def _overdue_from(histories: Histories, name: str) -> float:
    """The tick by which the column should have changed again, or infinity if it has settled."""
    assert histories.calendar is not None
    ticks = histories.calendar.ticks
    changes = ticks[calendar_changes(histories.calendar, name)]
    is_habit = len(changes) > _HABIT
    if len(changes) < 3:
        return np.inf
    longest = np.diff(changes[1:] if is_habit else changes)[-_RECENT:].max()
    due = changes[-1] + longest
    last_end = histories.ticks(slice(None), histories.length).max()
    if ticks[-1] > due or (not is_habit and last_end > due + longest):
        return np.inf
    return float(due)


def warn_past_calendar(
    histories: Histories,
    names: Iterable[str],
    encoding: Encoding,
    until: Float[np.ndarray, " subjects"] | None = None,
) -> None:
    """Warn if these columns are wanted for longer than the calendar can speak for them.

    `until` is a time since each subject's start. Without it the windows themselves are meant.
    """
    if (calendar := histories.calendar) is None or histories.blind:
        return
    reach = histories.ticks(slice(None), histories.length if until is None else until).max()
    for name in dict.fromkeys(names):
        if name in encoding.bands or calendar.table.find(name) is None:
            continue
        if until is None and calendar_changes(calendar, name).sum() <= _HABIT:
            continue
        if reach > _overdue_from(histories, name):
            last = histories.clock.text(calendar.ticks[-1])
            value = calendar.table.column(name, "changes").iloc[-1]
            cycle = " For a yearly cycle, season() needs no calendar."
            warn(
                f"The calendar ends at {last}, while {name!r} was still changing. "
                f"{'The windows run' if until is None else 'This answer runs'} past that, with "
                f"{name!r} held at its last value, {value}. Add the later rows to `changes=` or, "
                "if that value does hold, one late row that repeats it."
                + cycle
                * (histories.clock.epoch is not None)
            )
