"""Every point of every subject's window that the filter must stop at, in order."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..data.histories import Histories
from .moments import Moments

START, SAME_DAY, HOLD, VISIT, MISSED, CHANGE, QUERY, END = range(8)
"""A SAME_DAY is a change that comes before the events at its own time. A HOLD is the instant
before an exactly timed visit. A MISSED is a planned visit that did not take place."""


class Timeline(NamedTuple):
    """Rows sorted by subject, time and kind."""

    subject: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    kind: Int[np.ndarray, " rows"]
    origin: Int[np.ndarray, " rows"]
    """Position among the visit rows, the changes or the queries."""
    first: Bool[np.ndarray, " rows"]
    in_tail: Bool[np.ndarray, " rows"]
    """Whether the row comes after the subject's last visit."""

    @property
    def gap(self) -> Float[np.ndarray, " rows"]:
        return np.where(self.first, 0, np.diff(self.time, prepend=0))

    def latest(self, where: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """For each row, the subject's last row so far at which `where` holds, or -1."""
        found = np.maximum.accumulate(np.where(where, np.arange(len(where), dtype=np.int32), -1))
        return np.where(self.subject[found] == self.subject, found, -1)

    def held_after(self, histories: Histories) -> Bool[np.ndarray, " rows"] | None:
        """Whether the chain is known to stay in its state from each row until the next."""
        if histories.exact is None or histories.exact_end is None:
            return None
        closes = np.flatnonzero((self.kind == VISIT) | (self.kind == END))
        visit = np.where(self.kind[closes] == VISIT, self.origin[closes], -1)
        at_end = histories.exact_end[self.subject[closes]]
        exact = np.where(visit < 0, at_end, np.append(histories.exact, False)[visit])
        following = np.searchsorted(closes, np.arange(len(self.kind)), side="right")
        return np.append(exact, False)[following] & (self.kind != END)


def timeline(
    histories: Histories, changes: Moments, same_day: Moments, queries: Moments | None = None
) -> Timeline:
    """Merge starts, visits made and missed, ends, changes of covariates and any queries.

    `same_day` holds the changes that come before the events at their own time.
    """
    everyone = np.arange(len(histories.ids), dtype=np.int32)
    parts: dict[int, tuple[np.ndarray, ...]] = {
        VISIT: (
            histories.visits.subject,
            histories.visits.time,
            np.arange(len(histories.visits.time), dtype=np.int32),
        )
    }
    if not histories.starts_at_visit:
        parts[START] = (everyone, 0 * histories.length, everyone)
    if histories.exact is not None:
        _, subject, time = histories.visits
        later = (np.diff(subject, prepend=-1) != 0) | (np.diff(time, prepend=0) > 0)
        rows = np.flatnonzero(histories.exact & later & (time > 0))
        parts[HOLD] = (subject[rows], time[rows], rows)
    inside = changes[1] < histories.length[changes[0]]
    changes = (changes[0][inside], changes[1][inside])
    others = {SAME_DAY: same_day, MISSED: histories.missed, CHANGE: changes, QUERY: queries}
    for which, moments in others.items():
        if moments is not None and len(moments[0]):
            parts[which] = (*moments, np.arange(len(moments[0]), dtype=np.int32))
    parts[END] = (everyone, histories.length, everyone)

    kinds = sorted(parts)
    subject, time, origin = (
        np.concatenate([parts[kind][field] for kind in kinds]) for field in range(3)
    )
    kind = np.repeat(np.array(kinds, np.int8), [len(parts[kind][0]) for kind in kinds])
    interleaved = not {HOLD, *others}.isdisjoint(parts)
    order = np.lexsort((time, subject)) if interleaved else np.argsort(subject, kind="stable")
    subject, kind = subject[order].astype(np.int32), kind[order]
    last_alive = np.zeros(len(everyone), np.int32)
    alive = np.flatnonzero(kind <= VISIT)
    last_alive[subject[alive]] = alive
    in_tail = np.arange(len(order), dtype=np.int32) > last_alive[subject]
    first = np.diff(subject, prepend=-1) != 0
    return Timeline(subject, time[order], kind, origin[order].astype(np.int32), first, in_tail)
