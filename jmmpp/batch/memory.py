"""Link each value of an autoregressive outcome to its subject's value before."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .. import limits
from ..arrays import Leaf
from ..data.histories import Histories
from ..errors import InputError
from ..model.model import Model
from ..outcomes.observations import Earlier, Observations
from .encoding import Encoding


def linked(
    data: Observations, before: Int[Leaf, " rows"], is_linked: Bool[Leaf, " rows"], gap: Leaf
) -> Observations:
    """With the value on the row `before`, which came a `gap` earlier, wherever it `is_linked`."""
    rows = dataclasses.replace(data.map_rows(lambda x: x[..., before]), observed=is_linked)
    return dataclasses.replace(data, earlier=Earlier(rows, gap * is_linked))


def with_memory(histories: Histories, name: str, data: Observations) -> Observations:
    """For one entry per visit row, and a last one for padding."""
    if data.side is not None:
        raise InputError(
            f"{name!r} has values past a detection limit, whose departures from the mean are not "
            "known, so it cannot be in `autoregressive=`. Leave it out of that."
        )
    subject = np.append(histories.visits.subject, len(histories.ids))
    time = np.append(histories.visits.time, 0)
    # Rows at one time were sorted by their values, which would pass for a trend.
    order = np.lexsort((pd.util.hash_array(data.value + time), time, subject))
    data = data.map_rows(lambda x: x[..., order])
    latest = np.maximum.accumulate(np.where(data.observed, np.arange(len(time)), -1))
    before = np.append(-1, latest[:-1])
    is_linked = data.observed & (before >= 0) & (subject[before] == subject)
    return linked(data, before, is_linked, time - time[before])


def learn_slots(model: Model, outcomes: Mapping[str, Observations], encoding: Encoding) -> Encoding:
    """Outcomes that are always measured together can share one remembered state."""
    seen = [outcomes[name].observed for name in model.autoregressive]
    if any((own != seen[0]).any() for own in seen):
        encoding = dataclasses.replace(encoding, measured_apart=True)
    hidden = model.chain.size * len(model.states.names) ** len(slots_of(model, encoding))
    if model.autoregressive and hidden > limits.PHASES:
        apart = ", for each outcome, since they are not always measured together"
        raise InputError(
            f"With `autoregressive=` the state at the last value must be remembered"
            f"{apart * encoding.measured_apart}. That makes {hidden:,} hidden states, and the "
            f"limit is {limits.PHASES}. Use fewer states, stages or such outcomes."
        )
    return encoding


def slots_of(model: Model, encoding: Encoding) -> tuple[str, ...]:
    """An outcome for each slot of the filter's `Recall`. One living state needs none."""
    if len(model.states.names) == 1:
        return ()
    return model.autoregressive[: None if encoding.measured_apart else 1]
