"""Simulated batches of one shape, for designs whose records cannot be made under `jit`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

import jmmpp as jm
from jmmpp.analysis.simulate_cohort import Recipe, SimulatedCohort
from jmmpp.batch import padding
from jmmpp.batch.packing import pack_histories
from jmmpp.data.histories import Histories


def _half_watched(histories: Histories) -> Histories:
    """Every other subject keeps only its measured visits, with no known state."""
    frame, hidden = histories.visits.table.frame, histories.visits.subject % 2 == 1
    assert histories.exact_end is not None
    frame["true_state"] = frame["true_state"].mask(hidden)
    exact_end = histories.exact_end & (np.arange(len(histories.ids)) % 2 == 0)
    changed = dataclasses.replace(histories, exact=~hidden, exact_end=exact_end)
    return changed.with_rows(~hidden | frame["y"].notna().to_numpy())


class Batches:
    """Of `jm.simulate(..., **design)`. With `exact`, half the subjects give snapshots instead."""

    def __init__(self, model: jm.Model, params: jm.Params, design: dict) -> None:
        self._model, self._shape = model, None
        self._plan = jm.simulate(jax.random.key(0), model, params, **design)._plan
        self._encoding = dataclasses.replace(self._plan.encoding, limited=tuple(self._plan.limits))

    def _one(self, key: jax.Array, params: jm.Params) -> jm.Batch:
        recipe = Recipe(key, params, None)
        histories = SimulatedCohort(
            self._plan, recipe, recipe.draw(self._plan, (64, 32))
        )._histories
        histories = _half_watched(histories) if self._plan.exact else histories
        return pack_histories(self._model, histories, self._encoding, tails_share=False).batch

    def draw(self, keys: jax.Array, params: Sequence[jm.Params]) -> list[jm.Batch]:
        """The shape grows, with room to spare, only when it must."""
        batches = [self._one(*pair) for pair in zip(keys, params, strict=True)]
        needed = padding.covering(map(padding.shape_of, batches))
        if self._shape is None or padding.covering([needed, self._shape]) != self._shape:
            spare = 1 if len(batches) >= 500 else 1.4
            roomy = {name: int(spare * x) for name, x in needed._asdict().items()}
            self._shape = needed._replace(**roomy)._replace(
                subjects=needed.subjects, hops=needed.hops
            )
        return [padding.padded(batch, self._shape) for batch in batches]
