"""Carry the last departure of an autoregressive outcome into a forecast."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..arrays import Leaf
from ..batch.batch import Batch
from ..data.histories import Histories
from ..model.model import Model


class LastValues(NamedTuple):
    """Each subject's last value of one outcome."""

    row: Int[Leaf, " subjects"]
    """Of the batch."""
    since: Float[Leaf, " subjects"]
    """The time from then to the window's end, which is infinite if there is no value."""
    state: Int[Leaf, " subjects"]
    """That the subject is taken to have been in then."""


def _last(histories: Histories, batch: Batch, column: str, state: int) -> LastValues:
    _, subject, time = histories.visits
    seen = np.flatnonzero(batch.outcomes[column].observed[batch.record_row])
    row, since = np.array(batch.subjects.first_row), np.full(len(histories.ids), np.inf)
    row[subject[seen]] = batch.record_row[seen]
    since[subject[seen]] = histories.length[subject[seen]] - time[seen]
    return LastValues(row, since, np.full(len(row), state, np.int32))


def each_past(
    model: Model, histories: Histories, batch: Batch
) -> Iterator[tuple[Batch, dict[str, LastValues]]]:
    """For each memory: the batch with its states known at the last values, and those values.

    The batches' likelihoods are in proportion to the memories' posterior chances.
    """
    recall = batch.recall(model)
    states = np.arange(recall.states)[:, None]
    for memory in range(recall.size):
        lasts, allowed = {}, batch.rows.allowed
        for place, column in enumerate(model.autoregressive):
            state = int(recall.held(np.array(memory), place * (recall.slots > 1)))
            lasts[column] = last = _last(histories, batch, column, state)
            allowed = np.ones((len(states), batch.grid.size), bool) if allowed is None else allowed
            allowed = np.array(allowed)
            allowed[:, last.row] &= states == state
        yield dataclasses.replace(batch, rows=batch.rows._replace(allowed=allowed)), lasts
