"""The complete-data likelihood (paper eq. 1), and the conjugate updates that it allows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..batch.batch import Batch
from ..kernels import logspace, random
from ..kernels.tally import tally
from ..model.model import FRAILTIES, Model
from ..model.params import Params
from ..outcomes.family import Values
from ..outcomes.observations import Observations
from ..priors import conjugate
from ..priors.conjugate import Conditional
from ..priors.heavy import HEAVY
from .augment import Statistics
from .beliefs import Beliefs
from .dynamics import Frailty, group_rates, log_initial, log_multipliers, log_ratios, outcome_values
from .shards import Pool
from .space import Space


class Augmented(NamedTuple):
    """All that the updates need to know of the paths."""

    statistics: Statistics
    state: Int[Array, " rows"]
    initial: Int[Array, " subjects"]


def by_gibbs(model: Model, beliefs: Beliefs, column: str) -> bool:
    """Whether an outcome has a conjugate update under its priors."""
    return model.outcomes[column].conjugate(outcome_values(model, beliefs, column))


def _frailty_sums(
    model: Model, params: Params, batch: Batch, statistics: Statistics, kind: str
) -> Float[Array, "2 subjects"]:
    """Each subject's events that a frailty drives, and those expected at a frailty of 1."""
    moves, visits = group_rates(model, params, batch, None)
    if kind == "visits":
        events, expected = statistics.visits, visits * statistics.dwell
    else:
        fatal = model.chain.fatal
        events = statistics.jumps[fatal]
        expected = moves[fatal] * statistics.dwell[model.chain.source[fatal]]
    assert batch.groups.subject is not None
    sums = jnp.stack([logspace.total(events), logspace.total(expected)])
    return jnp.zeros((2, batch.n_subjects), sums.dtype).at[:, batch.groups.subject].add(sums)


def log_density(
    model: Model, params: Params, batch: Batch, paths: Augmented, owners: set[str]
) -> Float[Array, ""]:
    """The terms that involve these owners' parameters, with the frailties integrated out."""
    total, statistics = jnp.zeros((), params.dtype), paths.statistics
    for column, family in model.outcomes.items():
        if column in owners:
            values = outcome_values(model, params, column)
            total += family.row_log_density(values, batch.outcomes[column], paths.state).sum()
    if "initial" in owners:
        total += jnp.where(
            batch.subjects.present, logspace.select(log_initial(params, batch), paths.initial), 0
        ).sum()
    sides = zip(
        ("transition", "visit"),
        ("death", "visits"),
        log_ratios(params, batch),
        (statistics.jumps, statistics.visits),
        (statistics.dwell[model.chain.source], statistics.dwell),
        strict=True,
    )
    for owner, kind, log_ratio, events, dwell in sides:
        if owner not in owners:
            continue
        log_rate = logspace.log(params[f"{owner}_rate"])[:, None] + log_ratio
        expected = jnp.exp(log_rate) * dwell
        if kind in model.frailty:
            expected = expected[~model.chain.fatal] if kind == "death" else expected[:0]
            total += _collapsed(model, params, batch, statistics, kind)
        total += jnp.where(events > 0, events * log_rate, 0).sum() - expected.sum()
    return total


def _collapsed(
    model: Model, params: Params, batch: Batch, statistics: Statistics, kind: str
) -> Array:
    """The sum over subjects of log E[z^events exp(-z expected)], for z ~ Gamma(shape, shape)."""
    shape = params[FRAILTIES[kind]]
    events, expected = _frailty_sums(model, params, batch, statistics, kind)
    # Gamma(shape + n) / Gamma(shape) is a product over j < n, whose factors subjects share.
    most = batch.most_visits if kind == "visits" else model.states.phases
    having = jnp.zeros(most + 1, shape.dtype).at[events.astype(jnp.int32)].add(1)
    beyond = jnp.cumsum(having[::-1])[::-1][1:]
    rising = beyond * jnp.log1p(jnp.arange(most, dtype=shape.dtype) / shape)
    return rising.sum() - ((shape + events) * jnp.log1p(expected / shape)).sum()


def draw_frailty(
    source: random.Stream, model: Model, params: Params, batch: Batch, statistics: Statistics
) -> dict[str, Array]:
    """Each subject's frailties, given its path."""
    if not model.frailty:
        return {}
    sums = jnp.stack(
        [
            params[FRAILTIES[kind]] + _frailty_sums(model, params, batch, statistics, kind)
            for kind in model.frailty
        ]
    )
    gamma = random.log_gamma(source, sums[:, 0].ravel()).reshape(len(sums), -1)
    return dict(
        zip(
            model.frailty,
            conjugate.positive(gamma - logspace.log_positive(sums[:, 1])),
            strict=True,
        )
    )


def draw_conjugate(
    source: random.Stream,
    model: Model,
    params: Params,
    batch: Batch,
    beliefs: Beliefs,
    frailty: Frailty,
    paths: Augmented,
    pool: Pool,
) -> Params:
    """Update every parameter that has a conjugate conditional (paper §4.2, steps 3 to 6)."""
    statistics, space = paths.statistics, Space(model, batch, beliefs)
    updates: dict[str, Callable[[Beliefs], Conditional]] = {}
    if batch.subjects.design is None:
        counts = tally(
            paths.initial, [batch.subjects.present.astype(params.dtype)], len(model.states.names)
        )[0]
        updates["initial"] = functools.partial(_initial, pool(counts))
    sides = zip(
        ("transition_rate", "visit_rate"),
        log_multipliers(model, params, batch, frailty),
        (statistics.jumps, statistics.visits),
        (statistics.dwell[model.chain.source], statistics.dwell),
        strict=True,
    )
    for name, log_multiplier, events, dwell in sides:
        if name in params:
            # At the covariates' means, where a rate is of ordinary size.
            shift = space.shift(name, params)
            exposure = dwell * jnp.exp(log_multiplier - shift[:, None])
            sums = pool(jnp.stack([events, exposure]).sum(axis=-1))
            updates[name] = functools.partial(_rate, name, shift, sums)
    for column, family in model.outcomes.items():
        if by_gibbs(model, beliefs, column):
            values, data = outcome_values(model, params, column), batch.outcomes[column]
            sums = pool(family.statistics(values, data, paths.state))
            updates[column] = functools.partial(_outcome, model, column, values, sums, data)

    # A heavy tail changes no update's shapes, so its mixing variables come from the same call.
    mixing = {
        name: Conditional(
            beliefs[name].mixing_shapes(),
            functools.partial(beliefs[name].lightened, space.believed(name, params)),
        )
        for name, parameter in model.parameters.items()
        if (name in updates or (parameter.owner in updates and parameter.owner in model.outcomes))
        and beliefs[name].kind in HEAVY
        and not beliefs[name].fixed.all()
    }
    noises = conjugate.supply(
        source, [*(update(beliefs) for update in updates.values()), *mixing.values()]
    )
    beliefs = beliefs | {
        name: conditional.finish(*noise)
        for (name, conditional), noise in zip(mixing.items(), noises[len(updates) :], strict=True)
    }
    drawn = dict(params.items())
    for (name, update), noise in zip(updates.items(), noises, strict=False):
        result = update(beliefs).finish(*noise)
        if isinstance(result, dict):
            drawn |= {f"{name}_{suffix}": value for suffix, value in result.items()}
        else:
            drawn[name] = jnp.broadcast_to(result, params[name].shape)
    return Params(drawn)


def _initial(counts: Float[Array, " state"], beliefs: Beliefs) -> Conditional:
    return conjugate.dirichlet(beliefs["initial"], counts)


def _outcome(
    model: Model, column: str, values: Values, sums: Any, data: Observations, beliefs: Beliefs
) -> Conditional:
    own = outcome_values(model, beliefs, column)
    return model.outcomes[column].conditional(values, own, sums, data)


def _rate(
    name: str, shift: Float[Array, " rate"], sums: Float[Array, "2 rate"], beliefs: Beliefs
) -> Conditional:
    """A baseline rate's conditional, from its events and its exposure at the covariates' means."""
    belief = beliefs[name]
    events, exposure = (
        sums if len(belief.value) == sums.shape[1] else sums.sum(axis=1, keepdims=True)
    )
    shape, rate = belief.arguments
    log_rate = jnp.logaddexp(
        jnp.log(rate) + jnp.where(belief.at_means, shift, 0), jnp.log(exposure) + shift
    )
    return Conditional(
        shape + events, lambda gamma: belief.hold(conjugate.positive(gamma - log_rate))
    )
