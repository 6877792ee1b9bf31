"""The modes of a plan, in the terms of a fit's summary."""

import numpy as np

from . import tables
from .engine import Engine
from .modes_weighing import ModeEstimate, weights_of
from .plan import Mode
from .separation import most_different
from .specification import Specification


def described(engine: Engine, spec: Specification, covers: list[ModeEstimate]) -> tuple[Mode, ...]:
    """Each one's weight, and its medians where they differ most."""
    if len(covers) == 1:
        return (Mode(1.0, {}),)
    draws = engine.unpacked(np.concatenate([cover.sample for cover in covers]))[0]
    draws = {name: x[None] for name, x in spec.symmetry.relabel(draws).items()}
    dataset = tables.to_dataset(spec.model, spec.encoding, draws)
    names, columns = tables.free_columns(dataset, spec.prior_tables)
    groups = np.split(columns[0], np.cumsum([len(cover.sample) for cover in covers])[:-1])
    pairs = zip(weights_of(covers).tolist(), most_different(names, groups), strict=True)
    return tuple(Mode(weight, medians) for weight, medians in pairs)
