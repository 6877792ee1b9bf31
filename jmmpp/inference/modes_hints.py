"""Rough guesses at the state behind each visit, from which short trial chains set out."""

import numpy as np
from jaxtyping import Float, Int

from ..batch.batch import Batch
from ..data.histories import Histories
from ..model.model import Model

_REACHES = (2, 6, 0, 20, 1)
"""Neighbouring visits on each side that a guess averages over."""


class Hints:
    """Each guess scores visits by a blend of their gaps and outcomes, and cuts the scores
    into states.
    """

    def __init__(self, model: Model, histories: Histories, batch: Batch) -> None:
        self._states, self._in_order = len(model.states.names), not model.chain.cyclic
        self._subject, self._time = histories.visits.subject, histories.visits.time
        rows = batch.record_row
        self._features: list[np.ndarray] = []
        self._labels: list[bool] = []
        for column, family in model.outcomes.items():
            data = batch.outcomes[column]
            self._add(
                family.transform(data.value[rows])
                / (1 if data.trials is None else np.maximum(data.trials[rows], 1)),
                data.observed[rows],
                family.values == "label",
            )
        if model.visits == "by_state":
            self._add(-batch.rows.gap[rows], batch.rows.counted[rows], False)

    def _add(self, values: np.ndarray, known: np.ndarray, is_label: bool) -> None:
        """Keep a feature as ranks between -1 and 1, which no unit or outlier can sway."""
        if known.any():
            sample = np.sort(values[known][:: 1 + known.sum() // 4096])
            ranks = (
                np.searchsorted(sample, values, "left") + np.searchsorted(sample, values, "right")
            ) / len(sample) - 1
            self._features.append(
                np.where(known, values + 1 if is_label else ranks, 0).astype(np.float32)
            )
            self._labels.append(is_label)

    def guess(self, number: int, random: np.random.Generator) -> Int[np.ndarray, " records"]:
        """Guesses differ by `number`: the first blend evenly, and later ones at random."""
        count = len(self._features)
        if not count or self._states == 1:
            return np.full(len(self._subject), -1, np.int8)
        weights = (
            np.ones(count)
            if number < 2
            else np.eye(count)[number - 2]
            if number < 2 + count
            else random.normal(size=count)
        )
        score = 1e-3 * random.spawn(1)[0].random(len(self._subject), np.float32)
        for weight, feature, is_label in zip(weights, self._features, self._labels, strict=True):
            if is_label:
                feature = np.append(0, random.uniform(-1, 1, int(feature.max())))[
                    feature.astype(int)
                ]
            score += np.float32(weight) * feature
        score = self._smoothed(score, _REACHES[number % len(_REACHES)])
        shares = (
            np.ones(self._states) / self._states
            if number < 2
            else random.dirichlet(np.full(self._states, 2.0))
        )
        cuts = np.quantile(score[:: 1 + len(score) // 65536], np.cumsum(shares)[:-1])
        state = np.searchsorted(cuts, score)
        order = np.arange(self._states) if number == 0 else np.arange(self._states)[::-1]
        if number > 1:
            # Without cycles, later states should come later.
            when = np.bincount(state, self._time, self._states) / np.maximum(
                np.bincount(state, minlength=self._states), 1
            )
            order = (
                np.argsort(np.argsort(when))
                if self._in_order and number % 3
                else random.permutation(self._states)
            )
        return order.astype(np.int8)[state]

    def _smoothed(
        self, score: Float[np.ndarray, " records"], reach: int
    ) -> Float[np.ndarray, " records"]:
        """The mean over each visit's neighbours within its subject."""
        total, count = score.copy(), np.ones(len(score), np.float32)
        for lag in range(1, reach + 1):
            same = self._subject[lag:] == self._subject[:-lag]
            for here, there in (
                (slice(lag, None), slice(None, -lag)),
                (slice(None, -lag), slice(lag, None)),
            ):
                total[here] += same * score[there]
                count[here] += same
        return total / count
