"""The modes of a plan, in the terms of a fit's summary."""

import numpy as np

from ..chains.engine import Engine
from ..chains.plan import Mode
from ..posterior import tables
from ..posterior.posterior import Specification
from ..posterior.separation import most_different
from .weighing import Cover, weights_of


def described(engine: Engine, spec: Specification, covers: list[Cover]) -> tuple[Mode, ...]:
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
