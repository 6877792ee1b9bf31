"""Give each simulated visit as many values as a like visit in the records has."""

import numpy as np
from jaxtyping import Float, Int

from ..batch.batch import Batch
from ..data.histories import Histories
from ..model.model import Model
from ..model.params import Params
from ..model.rates import frailty_parameter
from .simulate_values import Sampler, in_series

_ORDINALS, _PERIODS = 20, 10


def _ordinal(subject: Int[np.ndarray, " visits"]) -> Int[np.ndarray, " visits"]:
    return np.arange(len(subject)) - np.searchsorted(subject, subject)


def _explained(kind: Int[np.ndarray, " visits"], size: Int[np.ndarray, " visits"]) -> float:
    """The sum of squares between kinds, less what so many kinds would explain by chance."""
    count, total = np.bincount(kind), np.bincount(kind, size - size.mean())
    return (total**2 / np.maximum(count, 1)).sum() - (count > 0).sum() * size.var()


class Templates:
    """One outcome's pattern of missing and repeated values, and its covariates.

    Visits are alike if they have the same place in their subjects' records or, where that
    explains the pattern better, if they fall in the same period. A visit copies one of its
    own subject's where there is a like one, and otherwise anyone's.
    """

    def __init__(self, model: Model, column: str, histories: Histories, batch: Batch) -> None:
        self._sampler, self._subjects = Sampler(model, column, histories, batch), len(histories.ids)
        self._level_sd = frailty_parameter(column) if column in model.levels else None
        self._subject, time = (
            histories.visits.subject[histories.new_visit],
            histories.visits.time[histories.new_visit],
        )
        seen = batch.outcomes[column].observed[batch.record_row]
        self._size = np.bincount(np.cumsum(histories.new_visit) - 1, seen).astype(int)
        self._last = min(_ordinal(self._subject).max(), _ORDINALS)
        edges = np.quantile(time, np.arange(1, _PERIODS) / _PERIODS)
        self._edges, kind = None, self._kind(self._subject, time, None)
        by_period = self._kind(self._subject, time, edges)
        if _explained(by_period, self._size) > _explained(kind, self._size):
            self._edges, kind = edges, by_period
        code = kind * self._subjects + self._subject
        self._order, self._code = np.argsort(code, kind="stable"), np.sort(code)
        frame = histories.visits.table.frame
        self._personal = any(
            name not in frame or frame[name].groupby(histories.visits.subject).nunique().max() <= 1
            for name in model.outcomes[column].covariates
        )

    def _kind(self, subject: np.ndarray, time: np.ndarray, edges: np.ndarray | None) -> np.ndarray:
        ordinal = _ordinal(subject)
        if edges is None:
            return np.minimum(ordinal, self._last)
        return (ordinal > 0) * _PERIODS + np.searchsorted(edges, time)

    def _like(
        self, random: np.random.Generator, subject: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        start = self._kind(subject, time, self._edges) * self._subjects
        low, high = np.zeros(len(subject), int), np.full(len(subject), len(self._code))
        for first, width in ((start, self._subjects), (start + subject, 1)):
            left, right = np.searchsorted(self._code, [first, first + width])
            low, high = np.where(right > left, [left, right], [low, high])
        return self._order[random.integers(low, high)]

    def draw(
        self,
        random: np.random.Generator,
        params: Params,
        subject: Int[np.ndarray, " visits"],
        time: Float[np.ndarray, " visits"],
        state: Int[np.ndarray, " visits"],
    ) -> tuple[Int[np.ndarray, " values"], Float[np.ndarray, " values"]]:
        """The visit that each value belongs to, and the values."""
        like, rows = self._like(random, subject, time), self._sampler.rows
        visit = np.repeat(np.arange(len(like)), self._size[like])
        row = rows.items[(np.cumsum(self._size) - self._size)[like[visit]] + _ordinal(visit)]
        if self._personal:  # Another's visit lends its pattern, but not its subject's traits.
            borrowed = (self._subject[like] != subject)[visit]
            row[borrowed] = rows.pick(random, subject[visit][borrowed])
        level = None
        if self._level_sd is not None:
            level = random.normal(0, params[self._level_sd], self._subjects)[subject[visit]]
        sampler, series = self._sampler, (subject[visit], time[visit])
        drawn = sampler.draw(random, params, row, state[visit], level=level)
        return visit, in_series(sampler.model, sampler.column, params, drawn, series)
