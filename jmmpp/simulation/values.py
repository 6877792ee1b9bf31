"""Draw an outcome's values in given states, with the covariates of real rows."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..batch.batch import Batch
from ..data.cohort import Histories
from ..kernels.random import key_of
from ..model.model import Model
from ..model.params import Params
from ..outcomes.observations import Observations
from ..sampler.dynamics import outcome_values

_BLOCK = 2**13
"""Values are drawn in blocks of one size, which compile once."""


class Ragged(NamedTuple):
    """Each subject's own items, end to end."""

    items: Int[np.ndarray, " items"]
    count: Int[np.ndarray, " subjects"]  # type: ignore[assignment]

    def pick(self, random: np.random.Generator, subject: np.ndarray) -> np.ndarray:
        """One of each subject's at random, or of anyone's if it has none."""
        has = self.count > 0
        first = np.where(has, np.cumsum(self.count) - self.count, 0)
        size = np.where(has, self.count, len(self.items))
        return self.items[
            first[subject] + (random.random(len(subject)) * size[subject]).astype(int)
        ]

    def totals(self) -> Float[np.ndarray, " subjects"]:
        subject = np.repeat(np.arange(len(self.count)), self.count)
        return np.bincount(subject, self.items, len(self.count))


@functools.partial(jax.jit, static_argnames="column")
def _values(
    model: Model,
    column: str,
    params: Params,
    data: Observations,
    row: Int[Array, " block"],
    state: Int[Array, " block"],
    source: Array,
) -> Float[Array, " block"]:
    family, values = model.outcomes[column], outcome_values(model, params, column)
    p = family.per_row(values, data.map_rows(lambda x: x[..., row]), state)
    return family.sample(key_of(source), p)


class Sampler:
    """Of one outcome. `rows` holds each subject's rows of the batch that have a value."""

    def __init__(self, model: Model, column: str, histories: Histories, batch: Batch) -> None:
        self._model, self._column, self.family = model, column, model.outcomes[column]
        self._data = jax.device_put(batch.outcomes[column])
        seen = batch.outcomes[column].observed[batch.record_row]
        count = np.bincount(histories.visits.subject[seen], minlength=len(histories.ids))
        self.rows = Ragged(batch.record_row[seen], count)

    def draw(
        self,
        random: np.random.Generator,
        params: Params,
        row: Int[np.ndarray, " values"],
        state: Int[np.ndarray, " values"],
    ) -> Float[np.ndarray, " values"]:
        blocks = np.pad(np.array([row, state], np.int32), ((0, 0), (0, -len(row) % _BLOCK)))
        found = [
            _values(
                self._model,
                self._column,
                params,
                self._data,
                *blocks[:, start : start + _BLOCK],
                random.integers(2**32, size=2, dtype=np.uint32),
            )
            for start in range(0, len(row), _BLOCK)
        ]
        return np.concatenate([np.zeros(0), *found])[: len(row)]
