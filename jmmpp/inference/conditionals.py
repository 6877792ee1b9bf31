"""The complete-data likelihood (paper eq. 1), and the conjugate updates that it allows."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._backend import logspace
from .._backend.tally import tally
from ..batch.batch import Batch
from ..core import random
from ..model.model import ATTENDANCE, Model
from ..model.params import Params
from ..model.rates import FRAILTIES, Rate
from ..outcomes.family import Values
from ..outcomes.observations import Observations
from ..outcomes.pooled import Pooled
from ..outcomes.stirling import stirling_error
from ..priors import conjugate
from ..priors.conjugate import Conditional
from ..priors.heavy import HEAVY
from .augmentation import Statistics
from .default_priors import PriorTables
from .dynamics import Frailty, in_groups, log_initial, log_multiplier, outcome_values, with_levels
from .levels import Anchored
from .linear_mixed import LinearMixed
from .shards import Pool
from .space import Space


class Augmented(NamedTuple):
    """All that the updates need to know of the paths."""

    statistics: Statistics
    state: Int[Array, " rows"]
    initial: Int[Array, " subjects"]
    levels: Anchored | None = None
    linear: Mapping[str, LinearMixed] = {}
    """The outcomes whose levels have a closed form. The others' are in `levels`."""
    pooled: Mapping[str, Pooled] = {}
    """The outcomes whose rows have been summed."""


def by_gibbs(model: Model, batch: Batch, prior_tables: PriorTables, column: str) -> bool:
    """Whether an outcome has a conjugate update under its priors, and for its values."""
    data = batch.outcomes[column]
    if data.side is not None or column in model.levels or (data.design and data.design.effects):
        return False
    if column in model.autoregressive:
        return False
    return model.outcomes[column].conjugate(outcome_values(model, prior_tables, column))


def _at_risk(rate: Rate, statistics: Statistics) -> tuple[Array, Array]:
    """Each element's events and its time at risk, in each group. A stage is an event."""
    events, dwell = getattr(statistics, rate.events), statistics.dwell[rate.state]
    if (rate.stages == 1).all():
        return events, dwell
    return events + statistics.advances, dwell * rate.stages[:, None].astype(dwell.dtype)


def _frailty_sums(
    rate: Rate, params: Params, batch: Batch, statistics: Statistics
) -> Float[Array, "2 subjects"]:
    """Each subject's events that a frailty drives, and those expected at a frailty of 1."""
    events, dwell = _at_risk(rate, statistics)
    expected = in_groups(rate, params, batch, None) * dwell
    assert batch.groups.subject is not None
    sums = jnp.stack([logspace.total(x[rate.frail]) for x in (events, expected)])
    return jnp.zeros((2, batch.n_subjects), sums.dtype).at[:, batch.groups.subject].add(sums)


def log_density(
    model: Model, params: Params, batch: Batch, paths: Augmented, owners: set[str]
) -> Float[Array, ""]:
    """The terms that involve these owners' parameters, with the rates' frailties integrated out."""
    total, statistics = jnp.zeros((), params.dtype), paths.statistics
    if paths.levels is not None:
        levels, total = paths.levels.at(params)
        batch = with_levels(model, batch, levels)
    for column, family in model.outcomes.items():
        if column in paths.linear:
            total += paths.linear[column].log_density(params)
        elif column in paths.pooled:
            total += paths.pooled[column].log_density(outcome_values(model, params, column))
        elif column in owners:
            values = outcome_values(model, params, column)
            total += family.row_log_density(values, batch.outcomes[column], paths.state).sum()
    if "initial" in owners:
        total += jnp.where(
            batch.subjects.present, logspace.select(log_initial(params, batch), paths.initial), 0
        ).sum()
    for rate in (rate for rate in model.rates if rate.owner in owners):
        events, dwell = _at_risk(rate, statistics)
        log_rate = logspace.log(params[rate.baseline])[:, None]
        log_rate += log_multiplier(rate, params, batch, None)
        expected = jnp.exp(log_rate) * dwell
        if rate.frailty is not None:
            expected = expected[~rate.frail]
            total += _collapsed(rate, params[FRAILTIES[rate.frailty]], params, batch, statistics)
        total += jnp.where(events > 0, events * log_rate, 0).sum() - expected.sum()
    return total


def log_likelihood(model: Model, params: Params, batch: Batch, paths: Augmented) -> Array:
    """All of it, with every constant, for a model without frailties or stages."""
    owners = {parameter.owner for parameter in model.parameters.values()}
    total = log_density(model, params, batch, paths, owners) + batch.subjects.log_constant.sum()
    if (counts := paths.statistics.planned) is None:
        return total
    chances = jnp.stack([params[ATTENDANCE], 1 - params[ATTENDANCE]])
    return total + jnp.where(counts > 0, counts * logspace.log(chances), 0).sum()


def _collapsed(
    rate: Rate, shape: Array, params: Params, batch: Batch, statistics: Statistics
) -> Array:
    """The sum over subjects of log E[z^events exp(-z expected)], for z ~ Gamma(shape, shape)."""
    events, expected = _frailty_sums(rate, params, batch, statistics)
    rest = ((shape + events) * jnp.log1p(expected / shape)).sum()
    if (rate.stages > 1).any() or (rate.most_events or 0) > 1:  # A move can undo stages.
        rising = (shape + events - 0.5) * jnp.log1p(events / shape) - events
        return (rising + stirling_error(shape + events) - stirling_error(shape)).sum() - rest
    # Gamma(shape + n) / Gamma(shape) is a product over j < n, whose factors subjects share.
    most = rate.most_events or batch.most_visits
    having = jnp.zeros(most + 1, shape.dtype).at[events.astype(jnp.int32)].add(1)
    beyond = jnp.cumsum(having[::-1])[::-1][1:]
    rising = beyond * jnp.log1p(jnp.arange(most, dtype=shape.dtype) / shape)
    return rising.sum() - rest


def draw_frailty(
    source: random.Stream, model: Model, params: Params, batch: Batch, statistics: Statistics
) -> dict[str, Array]:
    """Each subject's frailties on rates, given its path."""
    if not model.multipliers:
        return {}
    sums = jnp.stack(
        [
            params[FRAILTIES[kind]]
            + _frailty_sums(model.rate_with(kind), params, batch, statistics)
            for kind in model.multipliers
        ]
    )
    gamma = random.log_gamma(source, sums[:, 0].ravel()).reshape(len(sums), -1)
    return dict(
        zip(
            model.multipliers,
            conjugate.positive(gamma - logspace.log_positive(sums[:, 1])),
            strict=True,
        )
    )


def draw_conjugate(
    source: random.Stream,
    model: Model,
    params: Params,
    batch: Batch,
    prior_tables: PriorTables,
    frailty: Frailty,
    paths: Augmented,
    pool: Pool,
) -> Params:
    """Update every parameter that has a conjugate conditional (paper §4.2, steps 3 to 6)."""
    statistics, space = paths.statistics, Space(model, batch, prior_tables)
    updates: dict[str, Callable[[PriorTables], Conditional]] = {}
    if batch.subjects.design is None:
        counts = tally(
            paths.initial, [batch.subjects.present.astype(params.dtype)], len(model.states.names)
        )[0]
        updates["initial"] = functools.partial(_initial, pool(counts))
    for rate in (rate for rate in model.rates if rate.modelled):
        # At the covariates' means, where a rate is of ordinary size.
        shift, (events, dwell) = space.shift(rate.baseline, params), _at_risk(rate, statistics)
        exposure = dwell * jnp.exp(log_multiplier(rate, params, batch, frailty) - shift[:, None])
        sums = pool(jnp.stack([events, exposure]).sum(axis=-1))
        updates[rate.baseline] = functools.partial(_rate, rate, shift, sums)
    if statistics.planned is not None:
        updates[ATTENDANCE] = functools.partial(_attendance, pool(statistics.planned))
    for column, family in model.outcomes.items():
        if by_gibbs(model, batch, prior_tables, column):
            values, data = outcome_values(model, params, column), batch.outcomes[column]
            sums = pool(family.statistics(values, data, paths.state))
            updates[column] = functools.partial(_outcome, model, column, values, sums, data)

    # A heavy tail changes no update's shapes, so its mixing variables come from the same call.
    mixing = {
        name: Conditional(
            prior_tables[name].mixing_shapes(),
            functools.partial(prior_tables[name].lightened, space.on_prior_scale(name, params)),
        )
        for name, parameter in model.parameters.items()
        if (name in updates or (parameter.owner in updates and parameter.owner in model.outcomes))
        and prior_tables[name].kind in HEAVY
        and not prior_tables[name].fixed.all()
    }
    noises = conjugate.supply(
        source, [*(update(prior_tables) for update in updates.values()), *mixing.values()]
    )
    prior_tables = prior_tables | {
        name: conditional.finish(*noise)
        for (name, conditional), noise in zip(mixing.items(), noises[len(updates) :], strict=True)
    }
    drawn = dict(params.items())
    for (name, update), noise in zip(updates.items(), noises, strict=False):
        result = update(prior_tables).finish(*noise)
        if isinstance(result, dict):
            drawn |= {f"{name}_{suffix}": value for suffix, value in result.items()}
        else:
            drawn[name] = jnp.broadcast_to(result, params[name].shape)
    return Params(drawn)


def _initial(counts: Float[Array, " state"], prior_tables: PriorTables) -> Conditional:
    return conjugate.dirichlet(prior_tables["initial"], counts)


def _attendance(counts: Float[Array, "2 state"], prior_tables: PriorTables) -> Conditional:
    return conjugate.beta(prior_tables[ATTENDANCE], counts)


def _outcome(
    model: Model,
    column: str,
    values: Values,
    sums: PyTree,
    data: Observations,
    prior_tables: PriorTables,
) -> Conditional:
    own = outcome_values(model, prior_tables, column)
    return model.outcomes[column].conditional(values, own, sums, data)


def _rate(
    rate: Rate,
    shift: Float[Array, " rate"],
    sums: Float[Array, "2 rate"],
    prior_tables: PriorTables,
) -> Conditional:
    """A baseline rate's conditional, from its events and its exposure at the covariates' means."""
    prior_table = prior_tables[rate.baseline]
    events, exposure = sums.sum(axis=1, keepdims=True) if rate.shared else prior_table.pooled(sums)
    shape, prior_time = prior_table.arguments
    log_rate = jnp.logaddexp(
        jnp.log(prior_time) + jnp.where(prior_table.at_means, shift, 0), jnp.log(exposure) + shift
    )
    return Conditional(
        shape + events, lambda gamma: prior_table.hold(conjugate.positive(gamma - log_rate))
    )
