"""One-step-ahead residuals of the gaps and of the outcomes, which are uniform under the model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._backend import logspace
from .._backend.cache import cached_jit
from ..batch.batch import Batch
from ..batch.endings import unrecorded
from ..batch.packing import pack_histories
from ..batch.rounding import Rounded
from ..batch.timeline import END, VISIT
from ..core import lanes
from ..core.recursion import predict
from ..data.cohort import Cohort
from ..errors import InputError, suggest, whole_number
from ..inference.dynamics import Dynamics, Frailty, outcome_values
from ..model.model import Model
from ..model.params import Params
from . import with_exits
from .posterior import Posterior
from .scorer import Scorer
from .scoring import records_for
from .states import time_index


def _log_ahead(dynamics: Dynamics, marked: with_exits.Marks) -> Float[Array, "phase rows"]:
    """Given the rows before: the log chance of each phase at a row, with no visit in its gap."""
    grid = dynamics.batch.grid
    terms = functools.partial(with_exits.terms, dynamics, marked)
    before = lanes.before_each(lanes.forward(terms, grid))

    def of_block(index: Array, before: Float[Array, "steps phase lanes"]) -> Array:
        made, log_law = terms(index), logspace.scaled(lanes.by_row(before))
        log_law -= logspace.log_total(log_law)[None]
        return jnp.where(made.first[None], 0, logspace.clamp(predict(log_law, made.log_matrix)))

    blocks = jnp.arange(grid.blocks, dtype=jnp.int32)
    before = before.reshape(grid.blocks, grid.steps, *before.shape[1:])
    return lanes.by_row(jax.lax.map(lambda x: of_block(*x), (blocks, before)))


@cached_jit()
def _one_step(
    model: Model, params: Params, batch: Batch, marked: with_exits.Marks, frailty: Frailty
) -> tuple[Array, dict[str, Float[Array, "2 rows"]]]:
    """Per row: the log chance of silence over its gap, and each outcome's CDF just below
    and at its value.
    """
    dynamics, chain = Dynamics(model, params, batch, frailty), model.chain
    recall, pairs = dynamics.recall, _log_ahead(dynamics, marked)
    pairs = jnp.where(batch.rows.first[None], -np.log(recall.size), pairs)
    ahead = recall.forgotten(pairs, logspace.log_total)
    # An exit that would be recorded is an event. Any other is one way to stay silent.
    fate = jnp.take(batch.subjects.fate, batch.rows.subject, mode="clip")
    silent = jnp.pad(unrecorded(model, fate), ((chain.living, 0), (0, 0)), constant_values=True)
    silence = logspace.log_total(jnp.where(silent, ahead, logspace.floor(params.dtype)))
    if batch.groups.held is not None:  # The path is known there, and its moves are no events.
        group = batch.rows.group
        exits = chain.off_diagonal(dynamics.moves[:, group])[: chain.living] * ~silent[None]
        rate = chain.per_phase(dynamics.visits[:, group]) + exits.sum(axis=1)
        if chain.staged:  # The visits' hazard changes over a gap, so the moves' is taken off.
            barred = chain.off_diagonal(dynamics.moves[:, group]) * chain.between[..., None]
            rate = exits.sum(axis=1) - barred[: chain.living].sum(axis=1)
        mean = logspace.total(logspace.normalise(ahead[: chain.living]) * rate)
        known = (silence if chain.staged else 0) - mean * batch.rows.gap
        silence = jnp.where(batch.groups.held[group], known, silence)
    arrival = dynamics.log_evidence(batch, outcomes=False)
    if batch.rows.allowed is not None:
        arrival = jnp.where(
            chain.per_phase(batch.rows.allowed), arrival, logspace.floor(params.dtype)
        )
    pairs = pairs.reshape(recall.size, chain.size, -1)[:, : chain.living] + arrival[None]
    state = logspace.normalise(pairs.reshape(-1, pairs.shape[-1])).reshape(pairs.shape)
    state = jax.vmap(chain.per_state)(state)
    bounds = {}
    for column, family in model.outcomes.items():
        data = dynamics.batch.outcomes[column]
        p = family.per_row(outcome_values(model, params, column), data)
        y = jnp.broadcast_to(data.value, p.linear.shape)
        if (upper := family.cdf(y, p)) is not None:
            lower: Any = upper if family.continuous else family.cdf(y - 1, p)
            if family.zeros_allowed:
                lower = jnp.where(y == 0, 0, lower)
            if data.side is not None:
                below, above = data.side[None] < 0, data.side[None] > 0
                lower = jnp.where(below, 0, jnp.where(above, upper, lower))
                upper = jnp.where(above, 1, upper)
            cdfs = (dynamics.by_memory(column, cdf) for cdf in (lower, upper))
            bounds[column] = jnp.stack([(state * cdf).sum(axis=(0, 1)) for cdf in cdfs])
    return jnp.where(batch.rows.first, 0, silence), bounds


def all_residuals(
    posterior: Posterior, cohort: Cohort | None, seed: int
) -> dict[str | None, pd.DataFrame]:
    """The gaps' residuals under None, and each outcome's under its name. See `Fit.residuals`."""
    from scipy.special import ndtri

    model = posterior.model
    histories = records_for(posterior, cohort)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    packed = pack_histories(model, histories, posterior.spec.encoding, in_lanes="all")
    with jax.enable_x64(True):
        params, frailty = posterior.mean(), {}
        if (
            model.frailty
        ):  # One posterior draw of them keeps the residuals uniform, where their mean would not.
            batch = pack_histories(model, histories, posterior.spec.encoding).batch
            frailty = Scorer(model, batch).frailties(
                params, random.integers(2**32, size=2, dtype=np.uint32)
            )
        rounded = Rounded(packed.batch)
        marked = with_exits.marks(model, packed)
        by_row = _one_step(model, params, rounded.batch, marked, rounded.by_subject(frailty))
        silence, bounds = jax.device_get(by_row)

    def table(points: np.ndarray, uniform: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        uniform = uniform.clip(0, 1)
        index = time_index(histories, line.subject[points], line.time[points])
        return pd.DataFrame(
            {**columns, "uniform": uniform, "normal": ndtri(uniform.clip(1e-16, 1 - 1e-16))},
            index=index,
        )

    line = packed.line
    found: dict[str | None, pd.DataFrame] = {}
    if model.visits != "ignored":
        ends = packed.batch.rows.counted[packed.row] | (line.kind == END)
        which, points = np.cumsum(ends) - ends, np.flatnonzero(ends)
        rescaled = np.maximum(-np.bincount(which, silence[packed.row]), 0)
        gap = np.bincount(which, line.gap)
        censored = (line.kind[points] == END) & ~histories.ended[line.subject[points]]
        # A censored gap is known only to be longer, and rescaled time has no memory.
        completed = rescaled + censored * random.exponential(size=len(points))
        found[None] = table(
            points, -np.expm1(-completed), gap=gap, censored=censored, rescaled=rescaled
        )[~censored | (gap > 0)]
    for column, (lower, upper) in bounds.items():
        data = packed.batch.outcomes[column]
        points = np.flatnonzero((line.kind == VISIT) & data.observed[packed.row])
        rows = packed.row[points]
        found[column] = table(
            points,
            lower[rows] + random.random(len(rows)) * (upper - lower)[rows],
            value=data.value[rows],
        )
    return found


def residuals(
    posterior: Posterior, outcome: str | None, cohort: Cohort | None, seed: int
) -> pd.DataFrame:
    """See `Fit.residuals`."""
    if outcome is None and posterior.model.visits == "ignored":
        raise InputError(
            "This model ignores visit times, so gaps have no residuals. Name an outcome."
        )
    if outcome is not None and outcome not in posterior.model.outcomes:
        raise InputError(
            f"The model has no outcome {outcome!r}. {suggest(outcome, posterior.model.outcomes)}"
        )
    found = all_residuals(posterior, cohort, seed)
    if outcome not in found:
        raise InputError(f"For residuals, the family of {outcome!r} needs a method cdf(y, p).")
    return found[outcome]
