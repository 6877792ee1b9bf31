"""Find subjects whose records the model makes impossible, before anything is compiled."""

import numpy as np

from ..batch.batch import Batch
from ..data.cohort import Fate, Histories
from ..errors import InputError
from ..model.model import Model
from .default_priors import PriorTables


def impossible(histories: Histories, who: np.ndarray) -> InputError:
    """The error that names these subjects."""
    return InputError(
        f"The records of {histories.subjects_named(who)} are impossible under this model. Look at "
        "their known states and deaths against the allowed moves, and at any rate, mean or "
        "probability that is fixed at 0."
    )


def refuse_impossible(
    model: Model, histories: Histories, batch: Batch, prior_tables: PriorTables
) -> None:
    """Run the filter on sets of states, where the graph or a fixed 0 can rule some out."""
    chain, rows, grid = model.chain, batch.rows, batch.grid
    living, state = chain.living, chain.state[: chain.living]

    def may_be_positive(name: str, size: int) -> np.ndarray:
        prior_table = prior_tables.get(name)
        return (
            np.ones(size, bool)
            if prior_table is None
            else np.broadcast_to(~prior_table.fixed | (np.asarray(prior_table.value) > 0), size)
        )

    count = len(model.states.names)
    starts, visits = may_be_positive("initial", count), may_be_positive("visit_rate", count)
    moves = np.append(may_be_positive("transition_rate", len(chain.source)), False)[chain.move]
    died = histories.fate == Fate.DIED
    if rows.allowed is None and visits.all() and not died.any():
        return
    reach = np.linalg.matrix_power(moves[:living, :living] + np.eye(living), living) > 0
    opens = np.isin(np.arange(living), chain.opening) & starts[state]
    allowed = ~rows.counted[:, None] | visits[state]
    allowed = allowed if rows.allowed is None else allowed & rows.allowed[state].T
    shape = (-1, grid.lanes)
    possible = allowed.reshape(*shape, living).copy()
    firsts, waits = rows.first.reshape(shape), rows.gap.reshape(shape) > 0
    incoming, before = np.ones((grid.lanes, living), bool), None
    # Linked lanes pass their sets on, until no lane learns more from the one before.
    while before is None or (grid.linked and (incoming != before).any()):
        current = before = incoming
        for step, (first, waited) in enumerate(zip(firsts, waits, strict=True)):
            ahead = np.where(
                first[:, None], opens, np.where(waited[:, None], current @ reach, current)
            )
            current = possible[step] = possible[step] & ahead
        incoming = np.roll(current, 1, axis=0)
    last = possible.reshape(-1, living)[batch.subjects.last_row]
    last = np.where(batch.subjects.tail_gap.sum(axis=0)[:, None] > 0, last @ reach, last)
    stuck = ~last.any(axis=1)
    if died.any():
        stuck |= died & ~(last & moves[:living, -1]).any(axis=1)
    if stuck.any():
        raise impossible(histories, stuck)
