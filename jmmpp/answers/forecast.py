"""What comes after each subject's window."""

import dataclasses
import datetime
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .. import limits
from ..aliases import Duration
from ..batch.batch import Batch
from ..batch.packing import pack_histories
from ..batch.records import reduced
from ..data.clock import SECONDS
from ..data.cohort import Cohort, Fate, Histories, histories_of
from ..errors import InputError, check_interval
from ..kernels import random
from ..kernels.gillespie import Event, fold_events
from ..model.model import Model
from ..model.params import Params
from ..outcomes.family import Family
from ..posterior.posterior import Posterior
from ..sampler.dynamics import Dynamics, outcome_values
from ..sampler.filtering import by_subject, run_filter
from ..simulation.values import Sampler
from ..xla import logspace
from .future import occupancy, transition_matrix
from .names import apart_from
from .scoring import (
    Moments,
    Weighted,
    each_draw,
    over_frailty,
    pick_frailty,
    records_for,
    refuse_impossible,
    state_columns,
    thinned,
    with_alive,
)
from .subjects import at_end
from .totals import Extremes, Sizes, Totals, values_per_visit

_FEW_MOVES, _MOST_WORK = 1000, 1e9
"""A subject's moves that are always simulated, and all futures' that take about a minute."""


def as_duration(name: str, given: object, unit: str | None) -> float:
    """A length of time in the fit's unit."""
    if isinstance(given, datetime.timedelta | np.timedelta64) and unit is not None:
        given = pd.Timedelta(given).total_seconds() / SECONDS[unit]
    if (
        isinstance(given, bool | np.timedelta64)
        or not isinstance(given, int | float | np.number)
        or not 0 <= given < np.inf
    ):
        raise InputError(
            f"`{name}=` must be a length of time in {unit or 'the unit of the times'}, 0 or "
            f"more, not {given!r}."
        )
    return float(given)


def with_latest_covariates(model: Model, histories: Histories) -> Histories:
    """Windows longer by a hair, so that a covariate set at the very end is in force in the tail."""
    if not model.formulas:
        return histories
    return dataclasses.replace(
        histories,
        length=np.where(
            histories.fate == Fate.DIED, histories.length, np.nextafter(histories.length, np.inf)
        ),
    )


def latest_rates(
    dynamics: Dynamics,
) -> tuple[Float[Array, "transition #subjects"], Float[Array, "state #subjects"]]:
    """The transition and visit rates in force when each window ends."""
    groups = dynamics.batch.subjects.tail_group
    group = slice(None) if groups is None else groups[-1]
    return dynamics.moves[:, group], dynamics.visits[:, group]


def _outcome_means(
    model: Model, params: Params, batch: Batch
) -> dict[str, Float[Array, "state subjects"]]:
    """Each outcome's mean per visit, over a subject's own past covariates or else the cohort's."""
    means = {}
    for column, family in model.outcomes.items():
        data = batch.outcomes[column]
        expected = family.expected(family.per_row(outcome_values(model, params, column), data))
        if expected is None:
            continue
        if not family.covariates:
            means[column] = expected[:, :1]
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
        means[column] = sums[:-1] / sums[-1:]
    return means


def _simulated_paths(
    source: random.Stream, dynamics: Dynamics, horizon: Array, repeats: int
) -> Float[Array, "state repeat subjects"]:
    """Run each subject's chain on. Given its path, so many visits are expected in each state."""
    chain, count = dynamics.chain, dynamics.batch.n_subjects
    for_start, for_events = random.split(source, 2)
    now = jnp.tile(at_end(dynamics, run_filter(dynamics)), (1, repeats))
    phase = logspace.pick(
        now, random.uniform(for_start, jnp.arange(now.shape[1], dtype=jnp.int32), 0, now.dtype)
    )
    moves, visits = (
        x if x.shape[1] == 1 else jnp.tile(x, (1, repeats)) for x in latest_rates(dynamics)
    )
    rates = (chain.off_diagonal(moves), chain.per_phase(0 * visits, death=0))

    def holds(phase: Array) -> Array:
        return (chain.state_of(phase)[None] == np.arange(len(visits))[:, None]).astype(now.dtype)

    def fold(dwell: Array, event: Event) -> Array:
        left = jnp.where(event.move, horizon - event.time, 0)
        return dwell + (holds(event.after) - holds(event.before)) * left[None]

    ends = jnp.full((1, len(phase)), horizon)
    dwell = fold_events(for_events, phase, ends, lambda _: rates, fold, holds(phase) * horizon)
    return (jnp.maximum(dwell, 0) * visits).reshape(-1, repeats, count)


class _Ahead(NamedTuple):
    """What one posterior draw says."""

    found: Weighted
    means: dict[str, Float[Array, "state #subjects"]]
    futures: Float[Array, "state repeat subjects"] | None


@functools.partial(jax.jit, static_argnames="repeats")
def _one_draw(
    model: Model,
    params: Params,
    batch: Batch,
    horizon: Array,
    simulated: Array,
    source: Array,
    repeats: int,
) -> _Ahead:
    """Expectations cost the logarithm of the `horizon`. Futures run for the time `simulated`."""
    chain = model.chain

    def evaluate(dynamics: Dynamics) -> Weighted:
        forward = run_filter(dynamics)
        now, (moves, visits) = at_end(dynamics, forward), latest_rates(dynamics)
        later = logspace.total(now[:, None] * transition_matrix(chain, moves, horizon[None]))
        dwell = logspace.total(
            now[: chain.living, None] * jnp.swapaxes(occupancy(chain, moves, horizon), 0, 1)
        )
        values = {
            "states": with_alive(model, later),
            "visits": dwell * visits,
            "moves": (dwell[chain.source] * moves).sum(axis=0),
        }
        return Weighted(values, by_subject(dynamics, forward))

    found = over_frailty(model, params, batch, evaluate)
    means = _outcome_means(model, params, batch)
    if model.visits == "ignored":
        return _Ahead(found, means, None)
    for_frailty, for_paths = random.split(source, 2)
    dynamics = Dynamics(model, params, batch, pick_frailty(for_frailty, model, params, batch))
    return _Ahead(found, means, _simulated_paths(for_paths, dynamics, simulated, repeats))


def _sizes(posterior: Posterior, histories: Histories) -> dict[str, Sizes]:
    """The fitted records speak for the cohort, so that who else is scored changes nothing."""
    fitted = histories if posterior.saved_cohort is None else histories_of(posterior.saved_cohort)
    own = reduced(posterior.model, histories, posterior.spec.encoding)
    pool = own if fitted is histories else reduced(posterior.model, fitted, posterior.spec.encoding)
    return {
        column: Sizes(values_per_visit(own, column), values_per_visit(pool, column))
        for column in posterior.model.outcomes
    }


def _expectations(
    model: Model, ahead: _Ahead, sizes: dict[str, Sizes], labels: dict[str, str]
) -> dict[str, np.ndarray]:
    """One draw's. A level is still to be divided by the chance of being alive."""
    states, visits = ahead.found.values["states"], ahead.found.values["visits"]
    found: dict[str, Any] = {"states": states}
    if model.visits != "ignored":
        found["expected_visits"] = visits.sum(axis=0)
    for column in (column for column in model.outcomes if column in ahead.means):
        mean = ahead.means[column]
        if model.visits != "ignored":
            found[f"expected_{labels[column]}"] = (visits * mean).sum(axis=0) * sizes[column].mean
        found[f"level_{labels[column]}"] = (states[1 : 1 + len(mean)] * mean).sum(axis=0)
    return found


def _table(model: Model, moments: Moments, intervals: dict[str, Extremes]) -> dict[str, np.ndarray]:
    columns, alive = {}, moments.mean["states"][0]
    for name, mean in moments.mean.items():
        kind, _, label = name.partition("_")
        if kind == "level":
            columns[name] = mean / np.where(alive > 1e-250, alive, np.nan)
        elif kind == "expected":
            columns[name] = mean
            if label in intervals:
                columns[f"{label}_lower"], columns[f"{label}_upper"] = intervals[label].interval()
    totals = [name for name in moments.mean if name.startswith("expected_")]
    columns |= state_columns(model, moments, taken=totals)
    return columns | {f"sd_{name}": moments.sd(name) for name in totals}


def _refuse_endless(horizon: float, moves: float, draws: int, lanes: int) -> None:
    """Futures are simulated move by move, and a step costs as much as 200 of them side by side."""
    most = max(_FEW_MOVES, _MOST_WORK / (draws * (lanes + 200)))
    if not moves <= most:
        raise InputError(
            f"Over a `horizon=` of {horizon:g} a subject makes some {moves:.2g} moves, too many to "
            f"simulate for the predictive intervals. Ask for {horizon * most / moves / 2:.2g} or "
            "less. fit.time_in_states and fit.prevalence take any horizon."
        )


def forecast(
    posterior: Posterior,
    horizon: Duration,
    cohort: Cohort | None,
    draws: int | None,
    interval: float,
    seed: int,
) -> pd.DataFrame:
    """See `Fit.forecast`."""
    model, histories, values = (
        posterior.model,
        records_for(posterior, cohort),
        thinned(posterior, draws),
    )
    horizon, tail = as_duration("horizon", horizon, posterior.spec.unit), check_interval(interval)
    count, simulations = len(values["initial"]), 4000 if len(histories.ids) <= 2500 else 1000
    repeats = max(1, min(-(-simulations // count), 2**21 // len(histories.ids)))
    # Totals cost a draw for each value, so a large cohort has fewer of them.
    summed = repeats if len(histories.ids) <= 500 else min(repeats, -(-1000 // count))
    lanes, size = repeats * len(histories.ids), model.chain.size
    limits.require_memory(
        lanes * (100.0 + 50 * size + 8 * size**2 * bool(model.formulas or model.frailty))
        + len(histories.ids)
        * (40.0 * size**2 + 100 * tail * count * repeats * (1 + len(model.outcomes))),
        f"A forecast for {len(histories.ids):,} subjects",
        "Forecast them in parts, with cohort.select.",
    )
    names = list(model.outcomes)
    labels = dict(zip(names, apart_from(["visits"], names, "{}_outcome"), strict=True))
    packed = pack_histories(
        model, with_latest_covariates(model, histories), posterior.spec.encoding
    ).batch
    moments, intervals = Moments(), {"visits": Extremes(count * repeats, tail)}
    with jax.enable_x64(True):
        batch, sizes = jax.device_put(packed), _sizes(posterior, histories)
        totals = {
            column: Totals(Sampler(model, column, histories, packed), sizes[column])
            for column, family in model.outcomes.items()
            if type(family).sample is not Family.sample
        }
        if model.chain.cyclic and model.visits != "ignored":
            middle, source = next(
                each_draw({k: np.median(x, 0)[None] for k, x in values.items()}, 0)
            )
            probe = _one_draw(model, middle, batch, *np.array([horizon, 0]), source, repeats)
            _refuse_endless(horizon, float(probe.found.values["moves"].max()), count, lanes)
        for params, source in each_draw(values, seed):
            ahead = jax.device_get(
                _one_draw(model, params, batch, *np.full(2, horizon), source, repeats)
            )
            refuse_impossible(histories, ahead.found.log_likelihood)
            moments.add(_expectations(model, ahead, sizes, labels))
            if ahead.futures is None:
                continue
            generator = np.random.default_rng(source)
            visits = generator.poisson(np.minimum(ahead.futures, 1e17))
            intervals["visits"].add(visits.sum(axis=0))
            for column in (column for column in totals if column in ahead.means):
                drawn = totals[column].draw(
                    generator, params, visits[:, :summed], ahead.means[column]
                )
                intervals.setdefault(labels[column], Extremes(count * summed, tail)).add(drawn)
    return pd.DataFrame(_table(model, moments, intervals), index=histories.ids)
