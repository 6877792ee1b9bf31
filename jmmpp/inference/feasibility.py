"""Find the records that a model cannot be fitted to, before anything is compiled."""

import jax
import numpy as np

from ..arrays import cast
from ..batch import tails
from ..batch.batch import Batch
from ..data.histories import Histories
from ..errors import InputError
from ..model.model import Model
from ..outcomes.family import Family
from .default_priors import PriorTables
from .dynamics import outcome_values


def impossible(histories: Histories, who: np.ndarray) -> InputError:
    """The error that names these subjects."""
    return InputError(
        f"The records of {histories.subjects_named(who)} are impossible under this model. Look at "
        "their known states and ends against the allowed moves, and at any rate, mean or "
        "probability that is fixed at 0. With `visit_stages=`, two visits cannot share a time, "
        "and a row that marks an exact move should be `scheduled=`."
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
    moves |= chain.advances
    subjects, ended = batch.subjects, histories.ended
    if rows.allowed is None and visits.all() and not ended.any() and not chain.staged:
        return
    inner, between = moves[:living, :living] + np.eye(living), chain.between[:living, :living]
    reach, within = (np.linalg.matrix_power(x, living) > 0 for x in (inner, inner * ~between))
    # What each interval allows: nothing, any moves, stages within a state, or one exact move.
    matrices = np.array([np.eye(living), reach, within, inner * between + np.eye(living)], bool)
    held = batch.groups.held
    kind = (rows.gap > 0) * (1 if held is None else 1 + held[rows.group])
    kind = kind if rows.jumps is None else np.where(rows.jumps, 3, kind)

    def ahead(now: np.ndarray, kind: np.ndarray) -> np.ndarray:
        later = now
        for k in range(1, 2 if held is None else 4):
            later = np.where((kind == k)[:, None], now @ matrices[k], later)
        return later

    opens = (chain.opening_law(batch.starts_at_visit) > 0) & starts[state]
    allowed = ~rows.counted[:, None] | (visits[state] & chain.ready)
    allowed = allowed if rows.allowed is None else allowed & rows.allowed[state].T
    shape = (-1, grid.lanes)
    possible = allowed.reshape(*shape, living).copy()
    firsts, kinds = rows.first.reshape(shape), kind.reshape(shape)
    resets, landed = rows.counted.reshape(*shape, 1), possible.copy()
    incoming, before = np.ones((grid.lanes, living), bool), None
    # Linked lanes pass their sets on, until no lane learns more from the one before.
    while before is None or (grid.hops and (incoming != before).any()):
        current = before = incoming
        for step, (first, own) in enumerate(zip(firsts, kinds, strict=True)):
            possible[step] &= np.where(first[:, None], opens, ahead(current, own))
            current = np.where(resets[step], possible[step][:, chain.swap[:living]], possible[step])
            landed[step] = current
        incoming = np.roll(current, 1, axis=0)
    waits = np.bincount(tails.owners(subjects).ravel(), subjects.tail_gap.ravel(), len(ended)) > 0
    kind = waits * (1 if held is None else 1 + held[tails.last_group(subjects)])
    last = ahead(landed.reshape(-1, living)[subjects.last_row], kind)
    leaves = np.append(moves[:living, living:].T, np.ones((1, living), bool), axis=0)[subjects.exit]
    stuck = ~(last & leaves).any(axis=1)
    if stuck.any():
        raise impossible(histories, stuck)


def refuse_rough_tails(model: Model, batch: Batch, prior_tables: PriorTables) -> None:
    """NUTS and its mass matrix need two derivatives of a user's `cdf`, for values past a limit."""
    for column, family in model.outcomes.items():
        tables, data = outcome_values(model, prior_tables, column), batch.outcomes[column]
        own = type(family).log_tail is Family.log_tail
        if data.side is None or not own or all(table.fixed.all() for table in tables.values()):
            continue
        values = cast(({name: table.value for name, table in tables.items()}, data), np.float32)
        try:
            jax.eval_shape(jax.hessian(family.log_tails), *values)
        except (NotImplementedError, ValueError) as error:
            raise InputError(
                f"{column!r} has values past a limit, and JAX cannot differentiate the cdf of "
                f"{type(family).__name__} twice ({error}). Write it with other functions."
            ) from None
