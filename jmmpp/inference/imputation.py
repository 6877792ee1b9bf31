"""Steps 1 and 2 of the sweep: draw the paths given the parameters (paper §4.2)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ..batch.batch import Batch
from ..batch.endings import unrecorded
from ..model.model import Model
from ..model.params import Params
from .augmentation import Statistics, Tallies, buffer_width, draw_skeleton, fold_moves
from .dynamics import Dynamics, Frailty
from .filtering import in_total, run_filter


class Imputed(NamedTuple):
    """All that is kept of the paths, and of the filter that they were drawn from."""

    statistics: Statistics
    state: Int[Array, " rows"]
    log_likelihood: Float[Array, ""]
    memory: Int[Array, " rows"]
    """Of the filter's `Recall`."""


def impute(
    keys: UInt32[Array, "3 2"], model: Model, params: Params, batch: Batch, frailty: Frailty
) -> Imputed:
    """Draw every subject's path.

    Parameters
    ----------
    keys
        Streams for the rows, the windows' ends and the bridges.
    params, frailty
        What the paths are drawn under.
    """
    for_rows, for_ends, for_bridges = keys
    dynamics = Dynamics(model, params, batch, frailty)

    # 1. Draw the states at the visits and at the window's end: filter forwards, sample backwards.
    forward = run_filter(dynamics, for_rows)
    skeleton = draw_skeleton(for_ends, dynamics, forward)

    # 2. Fill in the path between them by uniformization, and keep its sufficient statistics.
    tallies = Tallies(dynamics, skeleton, by_subject=False)
    width = buffer_width(batch)
    sums = fold_moves(for_bridges, dynamics, skeleton, tallies.add, tallies.empty(width), width)

    state = dynamics.chain.state_of(skeleton.row)
    return Imputed(tallies.finish(sums), state, in_total(batch, forward), skeleton.memory)


def are_recorded(model: Model, batch: Batch) -> bool:
    """Whether the records leave every path in no doubt, so that all draws of it are the same.

    The sweep is then a regression on the table of events and times at risk. `batch` is on the host.
    """
    rows, subjects, held = batch.rows, batch.subjects, batch.groups.held
    if held is None or rows.allowed is None or model.frailty:
        return False
    is_known = rows.allowed.sum(axis=0) == 1
    is_open = subjects.tail_gap > 0
    return bool(
        model.chain.living == len(model.states.names)
        and is_known[rows.first | rows.jumps].all()
        and held[rows.group][rows.gap > 0].all()
        and held[subjects.tail_group][is_open].all()
        and not (unrecorded(model, subjects.fate).any() and np.any(is_open))
    )
