"""Draw an outcome's values in given states, with the covariates of real rows."""

import dataclasses
import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend.cache import cached_jit
from ..arrays import Leaf, cast
from ..batch.batch import Batch
from ..core.random import key_of
from ..data.histories import Histories, Moments
from ..inference.dynamics import outcome_values
from ..model.model import Model
from ..model.params import Params
from ..outcomes import memory
from ..outcomes.observations import Observations, RowParameters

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


@cached_jit("column")
def _values(
    model: Model,
    column: str,
    params: Params,
    data: Observations,
    state: Int[Array, " block"],
    source: Array,
) -> tuple[Float[Array, " block"], dict[str, Float[Array, " block"]]]:
    """The values and, for an outcome with memory, the parameters that they were drawn with."""
    family, values = model.outcomes[column], outcome_values(model, params, column)
    p = family.per_row(values, cast(data, params.dtype), state)
    names = family.parameters if column in model.autoregressive else ()
    return family.sample(key_of(source), p), {name: getattr(p, name) for name in names}


def draw_alone(
    random: np.random.Generator,
    model: Model,
    column: str,
    params: Params,
    data: Observations,
    row: Int[np.ndarray, " values"],
    state: Int[np.ndarray, " values"],
    level: Float[Leaf, " values"] | None = None,
) -> tuple[Float[np.ndarray, " values"], RowParameters]:
    """One value in each `state`, with the covariates of that `row` of `data`, at its `level`.

    They are independent. With them come their parameters, for an outcome with memory.
    """
    data = dataclasses.replace(data.alone, side=None, case=None, examples=None)
    if not len(row):
        return np.zeros(0), RowParameters(**dict.fromkeys(model.outcomes[column].parameters, row))
    if level is not None:
        data = data.map_rows(operator.itemgetter((..., row))).shifted(np.asarray(level))
        row = np.arange(len(row))
    blocks = np.pad(np.array([row, state], np.int32), ((0, 0), (0, -len(row) % _BLOCK)))
    found = [
        _values(
            model,
            column,
            params,
            data.map_rows(operator.itemgetter((..., rows))),
            states,
            random.integers(2**32, size=2, dtype=np.uint32),
        )
        for rows, states in zip(*blocks.reshape(2, -1, _BLOCK), strict=True)
    ]
    values, p = jax.tree.map(lambda *x: np.concatenate(x, dtype=float)[: len(row)], *found)
    return values, RowParameters(**p)


def correlations(model: Model, column: str, params: Params, series: Moments) -> np.ndarray:
    """rho between each value and the one before, for values in order of subject and time."""
    subject, time = series
    gap = np.where(np.diff(subject, prepend=-1) == 0, np.diff(time, prepend=0), np.inf)
    return memory.correlation(jax.device_get(outcome_values(model, params, column)), gap)


def in_series(
    model: Model,
    column: str,
    params: Params,
    drawn: tuple[Float[np.ndarray, " values"], RowParameters],
    series: Moments,
) -> Float[np.ndarray, " values"]:
    """What `draw_alone` gave, with any memory, for values at these subjects and times."""
    if column not in model.autoregressive:
        return drawn[0]
    return model.outcomes[column].persisting(*drawn, correlations(model, column, params, series))


class Sampler:
    """Of one outcome. `rows` holds each subject's rows of the batch that have a value."""

    def __init__(self, model: Model, column: str, histories: Histories, batch: Batch) -> None:
        self.model, self.column, self.family = model, column, model.outcomes[column]
        self._data = batch.outcomes[column]
        seen = batch.outcomes[column].observed[batch.record_row]
        count = np.bincount(histories.visits.subject[seen], minlength=len(histories.ids))
        self.rows = Ragged(batch.record_row[seen], count)

    def draw(
        self,
        random: np.random.Generator,
        params: Params,
        row: Int[np.ndarray, " values"],
        state: Int[np.ndarray, " values"],
        data: Observations | None = None,
        level: Float[np.ndarray, " values"] | None = None,
    ) -> tuple[Float[np.ndarray, " values"], RowParameters]:
        """`draw_alone` at rows of the batch, or of other `data`."""
        return draw_alone(
            random, self.model, self.column, params, data or self._data, row, state, level
        )
