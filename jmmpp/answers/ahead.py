"""What one posterior draw says of the time after each window."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..batch.batch import Batch
from ..kernels import random
from ..kernels.gillespie import Event, fold_events
from ..model.model import Model
from ..model.params import Params
from ..sampler.dynamics import Dynamics, outcome_values
from ..sampler.filtering import by_subject, run_filter
from ..xla import logspace
from .future import occupancy, transition_matrix
from .outlook import Outlook
from .scoring import Weighted, over_frailty, pick_frailty, with_alive
from .subjects import at_end


class Ahead(NamedTuple):
    """Expectations, each outcome's mean by state, and the visits due on simulated paths."""

    found: Weighted
    means: dict[str, Float[Array, "state #segment+1 #subjects"]]
    futures: Float[Array, "state repeat subjects"] | None


def _outcome_means(
    model: Model, params: Params, batch: Batch, outlook: Outlook
) -> dict[str, Float[Array, "state #segment+1 #subjects"]]:
    """Each outcome's mean per visit, over a subject's own past covariates or else the cohort's."""
    means = {}
    for column, family in model.outcomes.items():
        data = outlook.outcomes.get(column, batch.outcomes[column])
        expected = family.expected(family.per_row(outcome_values(model, params, column), data))
        if expected is None:
            continue
        if column in outlook.outcomes:
            shape = (len(expected), len(outlook.gap) + 1, batch.n_subjects, -1)
            means[column] = jnp.minimum(expected, 1e100).reshape(shape).mean(axis=-1)
            continue
        if not family.covariates:
            means[column] = expected[:, None, :1]
            continue
        rows = jnp.where(
            data.observed[None], jnp.concatenate([expected, jnp.ones_like(expected[:1])]), 0
        )
        sums = (
            jnp.zeros((len(rows), batch.n_subjects), rows.dtype)
            .at[:, batch.rows.subject]
            .add(rows, mode="drop")
        )
        sums = jnp.where(sums[-1:] > 0, sums, sums.sum(axis=1, keepdims=True))
        means[column] = (sums[:-1] / sums[-1:])[:, None]
    return means


def _simulated_paths(
    source: random.Stream, dynamics: Dynamics, outlook: Outlook, repeats: int
) -> Float[Array, "state repeat subjects"]:
    """Run each subject's chain on. Given its path, so many visits are expected in each state."""
    chain, count = dynamics.chain, dynamics.batch.n_subjects
    for_start, for_events = random.split(source, 2)
    now = jnp.tile(at_end(dynamics, run_filter(dynamics)), (1, repeats))
    lane = jnp.arange(now.shape[1], dtype=jnp.int32)
    phase = logspace.pick(now, random.uniform(for_start, lane, 0, now.dtype))
    (moves, visits), ends = outlook.rates(dynamics), jnp.cumsum(outlook.gap, axis=0)
    visits = visits[:, outlook.group]
    due = jnp.cumsum(visits * outlook.gap[None], axis=1)

    def own(x: Array, segment: Array) -> Array:
        """From (..., segment, #subjects) to (..., #lanes)."""
        return x[..., 0, :] if x.shape[-2:] == (1, 1) else x[..., segment, lane % x.shape[-1]]

    def rates(segment: Array) -> tuple[Array, Array]:
        between = chain.off_diagonal(moves[:, own(outlook.group, segment)])
        return between, 0 * between[0]

    def holds(phase: Array) -> Array:
        return (chain.state_of(phase)[None] == np.arange(len(visits))[:, None]).astype(now.dtype)

    # A move settles the visits that were due so far, for the state left and the one entered.
    def fold(carry: tuple[Array, Array], event: Event) -> tuple[Array, Array]:
        left = own(ends, event.segment) - event.time
        so_far = own(due, event.segment) - own(visits, event.segment) * left[None]
        settled = jnp.where(
            event.move[None], (holds(event.before) - holds(event.after)) * so_far, 0
        )
        return carry[0] + settled, event.after

    lanes_ends = ends[:, lane % ends.shape[1]]
    total, phase = fold_events(
        for_events, phase, lanes_ends, rates, fold, (0 * holds(phase), phase)
    )
    total += holds(phase) * own(due, jnp.full_like(lane, len(ends) - 1))
    return jnp.maximum(total, 0).reshape(-1, repeats, count)


@functools.partial(jax.jit, static_argnames="repeats")
def one_draw(
    model: Model,
    params: Params,
    batch: Batch,
    outlook: Outlook,
    simulated: Array,
    source: Array,
    repeats: int,
) -> Ahead:
    """Expectations cost the logarithm of the horizon. Futures run only if `simulated`."""
    chain = model.chain

    def evaluate(dynamics: Dynamics) -> Weighted:
        forward, (moves, visits) = run_filter(dynamics), outlook.rates(dynamics)

        def through(now: Array, segment: PyTree) -> tuple[Array, PyTree]:
            gap, group = segment
            own = moves[:, group]
            spent = occupancy(chain, own * gap[None], jnp.ones(())) * gap[None, None]
            dwell = logspace.total(now[: chain.living, None] * jnp.swapaxes(spent, 0, 1))
            later = logspace.total(now[:, None] * transition_matrix(chain, own, gap))
            return later, (dwell * visits[:, group], (dwell[chain.source] * own).sum(axis=0))

        later, (due, made) = lax.scan(through, at_end(dynamics, forward), outlook[:2])
        values = {
            "states": with_alive(model, later),
            "visits": jnp.swapaxes(due if outlook.outcomes else due.sum(axis=0)[None], 0, 1),
            "moves": made.sum(axis=0),
        }
        return Weighted(values, by_subject(dynamics, forward))

    found = over_frailty(model, params, batch, evaluate)
    means = _outcome_means(model, params, batch, outlook)
    if model.visits == "ignored":
        return Ahead(found, means, None)
    for_frailty, for_paths = random.split(source, 2)
    dynamics = Dynamics(model, params, batch, pick_frailty(for_frailty, model, params, batch))
    outlook = outlook._replace(gap=jnp.where(simulated, outlook.gap, 0))
    return Ahead(found, means, _simulated_paths(for_paths, dynamics, outlook, repeats))
