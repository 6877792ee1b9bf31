"""The moments between visits at which covariates change: by subject, by calendar or by clock."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .. import limits
from ..data import cells
from ..data.histories import Calendar, Histories, Moments
from ..formula import columns_of
from ..model.model import Model
from .bands import ranges
from .clocks import Reading, in_parts
from .encoding import Encoding
from .sources import rows_between


def exposure_of(model: Model, histories: Histories) -> str | None:
    """The cohort's column of exposures, if the model has a rate for it to act on."""
    used = any(rate.exposed and rate.modelled for rate in model.rates)
    return histories.exposure if used else None


def rate_columns(model: Model, histories: Histories) -> list[str]:
    """The columns on which the rates of moves and of visits depend."""
    names = [name for rate in model.rates for text in rate.formulas for name in columns_of(text)]
    return list(dict.fromkeys([*names, *filter(None, [exposure_of(model, histories)])]))


def moving(histories: Histories, encoding: Encoding, names: Iterable[str]) -> list[str]:
    """The columns whose values are known between visits and after them."""
    tables = [part.table for part in (histories.changes, histories.calendar) if part is not None]
    return [n for n in names if n in encoding.bands or any(t.find(n) is not None for t in tables)]


def calendar_changes(calendar: Calendar, name: str) -> Bool[np.ndarray, " rows"]:
    """The rows of a calendar that give a column its first value or a new one."""
    column = calendar.table.column(name, "changes")
    return np.diff(pd.factorize(cells.tidy(column))[0], prepend=-2) != 0


def _off_visits(histories: Histories, name: str) -> Moments:
    """When rows that are not visits give a column of their table a new value."""
    visits = histories.visits
    if (between := rows_between(histories, name)) is None or visits.table.find(name) is None:
        return visits.subject[:0], visits.time[:0]
    subject, time = np.append(between.subject, visits.subject), np.append(between.time, visits.time)
    both = pd.concat([part.table.column(name, "covariates") for part in (between, visits)])
    order = np.lexsort((time, subject))
    is_new = np.diff(pd.factorize(both)[0][order], prepend=-2) != 0
    is_new |= np.diff(subject[order], prepend=-1) != 0
    is_new |= np.roll(time[order] < 0, 1)
    rows = order[is_new & (order < len(between.time))]
    rows = rows[time[rows] != histories.length[subject[rows]]]
    return subject[rows], time[rows]


def changes_between(
    histories: Histories,
    names: Iterable[str],
    encoding: Encoding,
    low: Float[np.ndarray, " subjects"],
    high: Float[np.ndarray, " subjects"],
    *,
    fitted: bool = False,
) -> Moments:
    """When these columns change, in no order and perhaps repeated.

    Parameters
    ----------
    low, high
        Times since each subject's start, strictly between which the moments lie.
    fitted
        Whether the times span records. Then `high` itself counts, and no band is passed over.
    """
    everyone = np.arange(len(histories.ids))
    found = [(np.zeros(0, np.int32), np.zeros(0))]
    changes, calendar = histories.changes, histories.calendar
    names = list(dict.fromkeys(names))
    found += [_off_visits(histories, name) for name in names if name not in encoding.bands]
    for name in moving(histories, encoding, names):
        if name in encoding.bands:
            reading = Reading.of(histories, name, encoding)
            least, most = (reading.at(everyone, time) for time in (low, high))
            subject, edge = encoding.bands[name].crossed(least, most, every=fitted)
            found.append((subject, in_parts(reading.when, subject, edge)))
            continue
        table = histories.home_of(name)[0]
        if changes is not None and table is changes.table:
            if not any(part[1] is changes.time for part in found):
                found.append(changes[1:])
        elif calendar is not None and table is calendar.table:
            ticks = calendar.ticks[calendar_changes(calendar, name)]
            known = np.minimum(high, histories.length) if histories.blind else high
            first = np.searchsorted(ticks, histories.ticks(everyone, low))
            after = np.searchsorted(ticks, histories.ticks(everyone, known)) + 1
            subject, row = ranges(first, np.maximum(np.minimum(after, len(ticks)) - first, 0))
            time = histories.since_start(subject, ticks[row])
            is_known = time <= known[subject]
            found.append((subject[is_known], time[is_known]))
    subject, time = (np.concatenate(parts) for parts in zip(*found, strict=True))
    inside = (time > low[subject]) & ((time <= high[subject]) if fitted else (time < high[subject]))
    return subject[inside], time[inside]


def distinct(subject: Int[np.ndarray, " points"], time: Float[np.ndarray, " points"]) -> Moments:
    """In order, and once each."""
    both = np.unique(subject + 1j * time)
    return both.real.astype(np.int32), both.imag


def with_starts(moments: Moments, start: Float[np.ndarray, " subjects"]) -> Moments:
    """Each subject's `start` and then its moments, in order and once each."""
    return distinct(np.append(np.arange(len(start)), moments[0]), np.append(start, moments[1]))


def side_by_side(subject: Int[np.ndarray, " points"]) -> Int[np.ndarray, "segment subjects"]:
    """Sorted points with a column per subject, padded by repeating its last."""
    count = np.bincount(subject)
    limits.require_memory(
        200.0 * count.max() * len(count),
        f"Following {len(count):,} subjects through up to {count.max():,} changes of covariates",
        "Ask for less time, or for some subjects with cohort.select.",
    )
    return np.cumsum(count) - count + np.minimum(np.arange(count.max())[:, None], count - 1)
