"""The moments between visits at which covariates change: by subject, by calendar or by age."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .. import limits
from ..data import cells
from ..data.histories import Histories
from ..formula import columns_of
from ..model.model import Model
from . import columns
from .ageing import Bands

Moments = tuple[Int[np.ndarray, " points"], Float[np.ndarray, " points"]]
"""Subjects, and times since their starts."""


def exposure_of(model: Model, histories: Histories) -> str | None:
    """The cohort's column of exposures, if the model has a rate for it to act on."""
    used = any(rate.exposed and rate.modelled for rate in model.rates)
    return histories.exposure if used else None


def rate_columns(model: Model, histories: Histories) -> list[str]:
    """The columns on which the rates of moves and of visits depend."""
    names = [name for rate in model.rates for text in rate.formulas for name in columns_of(text)]
    return list(dict.fromkeys([*names, *filter(None, [exposure_of(model, histories)])]))


def moving(histories: Histories, names: Iterable[str]) -> list[str]:
    """The columns whose values are known between visits and after them."""
    tables = [part.table for part in (histories.changes, histories.calendar) if part is not None]
    return [n for n in names if histories.ages(n) or any(t.find(n) is not None for t in tables)]


def _within(grid: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The subject and the value of each point of a sorted grid in that subject's range."""
    first = np.searchsorted(grid, low)
    count = np.maximum(np.searchsorted(grid, high, side="right") - first, 0)
    limits.require_memory(
        300.0 * count.sum(),
        f"Following {count.sum():,} changes of covariates",
        "Use a coarser calendar, or fewer subjects.",
    )
    subject = np.repeat(np.arange(len(low), dtype=np.int32), count)
    return subject, grid[np.arange(len(subject)) + (first - np.cumsum(count) + count)[subject]]


def changes_between(
    histories: Histories,
    names: Iterable[str],
    bands: Mapping[str, Bands],
    low: Float[np.ndarray, " subjects"],
    high: Float[np.ndarray, " subjects"],
) -> Moments:
    """Strictly between each subject's `low` and `high`, in no order, and perhaps repeated."""
    names = moving(histories, names)
    found = [(np.zeros(0, np.int32), np.zeros(0))]
    for name in (name for name in names if name in bands):
        start, speed = columns.at_start(histories, name), bands[name].speed
        subject, edge = _within(bands[name].edges, start + speed * low, start + speed * high)
        found.append((subject, (edge - start[subject]) / speed))
    homes = {name: histories.home_of(name) for name in names if not histories.ages(name)}
    changes, calendar = histories.changes, histories.calendar
    if changes is not None and any(table is changes.table for table, _ in homes.values()):
        found.append(changes[1:])
    if calendar is not None:
        new = np.zeros(len(calendar.ticks), bool)
        for table, column in homes.values():
            if table is calendar.table:
                new |= np.diff(pd.factorize(cells.tidy(table.frame[column]))[0], prepend=-2) != 0
        ranges = (histories.origin + x * histories.clock.ticks_per_unit for x in (low, high))
        subject, ticks = _within(calendar.ticks[new], *ranges)
        found.append((subject, histories.since_start(subject, ticks)))
    subject, time = (np.concatenate(parts) for parts in zip(*found, strict=True))
    inside = (time > low[subject]) & (time < high[subject])
    return subject[inside], time[inside]


def with_starts(moments: Moments, start: Float[np.ndarray, " subjects"]) -> Moments:
    """Each subject's `start` and then its moments, in order and once each."""
    both = np.unique(np.append(np.arange(len(start)) + 1j * start, moments[0] + 1j * moments[1]))
    return both.real.astype(np.int32), both.imag


def side_by_side(subject: Int[np.ndarray, " points"]) -> Int[np.ndarray, "segment subjects"]:
    """Sorted points with a column per subject, padded by repeating its last."""
    count = np.bincount(subject)
    limits.require_memory(
        200.0 * count.max() * len(count),
        f"Following {len(count):,} subjects through up to {count.max():,} changes of covariates",
        "Ask for less time, or for some subjects with cohort.select.",
    )
    return np.cumsum(count) - count + np.minimum(np.arange(count.max())[:, None], count - 1)
