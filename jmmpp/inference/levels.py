"""Each subject's own level of an outcome: a Normal shift on the link's scale, in all states."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend import logspace
from ..batch.batch import Batch
from ..core import random
from ..model.model import Model
from ..model.params import Params
from ..model.rates import frailty_parameter
from ..outcomes.family import Family
from ..outcomes.observations import Observations
from .dynamics import Frailty, outcome_values, with_levels
from .filtering_gradient import conditional

_MOST_SHRINKS = 100
"""Of a slice, which is by then narrower than rounding error."""


def log_level_prior(level: Float[Array, "*subjects"], sd: Float[Array, ""]) -> Array:
    """With its constant."""
    return -((level / sd) ** 2) / 2 - jnp.log(sd) - math.log(2 * math.pi) / 2


def per_subject(batch: Batch, x: Float[Array, "*lead rows"]) -> Float[Array, "*lead subjects"]:
    """Sums over each subject's rows."""
    zeros = jnp.zeros((*x.shape[:-1], batch.n_subjects), x.dtype)
    return logspace.add_at(zeros, (..., batch.rows.subject), x)


def on_link_scale(
    family: Family, data: Observations
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"]]:
    """Roughly the linear predictor that each value points to, and the rows where it does."""
    y, support = jnp.asarray(data.value), family.parameters[family.location]
    usable = jnp.asarray(data.observed) & ((y != 0) | (not family.zeros_allowed))
    if support == "real":
        return jnp.asarray(family.transform(y)), usable
    smoothing = 0 if family.continuous else 0.5
    found = jnp.log(y + smoothing)
    if support == "unit":
        found -= jnp.log((1 if data.trials is None else data.trials) - y + smoothing)
    return jnp.where(jnp.isfinite(found), found, 0), usable & jnp.isfinite(found)


def jump(
    source: random.Stream, model: Model, params: Params, batch: Batch, frailty: Frailty
) -> dict[str, Array]:
    """A Metropolis step for each subject, with its path summed out.

    A high level in a low state can explain a subject as well as a low level in a high one,
    and neither the path nor the level can cross over while the other is held. So this step
    moves the levels by the difference between two states.
    """
    states, dtype = len(model.states.names), params.dtype
    if states == 1:
        return dict(frailty)
    everyone, draws = (jnp.arange(n, dtype=jnp.int32) for n in (batch.n_subjects, 3))
    uniform = random.uniform(source, everyone[None], draws[:, None], dtype)
    one = (uniform[0] * states).astype(jnp.int32) % states
    other = (one + 1 + (uniform[1] * (states - 1)).astype(jnp.int32) % (states - 1)) % states
    both, log_ratio = {}, jnp.zeros(batch.n_subjects, dtype)
    for column in model.levels:
        data, sd = batch.outcomes[column].alone, params[frailty_parameter(column)]
        linear = model.outcomes[column].per_row(outcome_values(model, params, column), data).linear
        seen = data.observed.astype(dtype)
        mean = per_subject(batch, linear * seen[None]) / per_subject(batch, seen).clip(1)[None]
        step = logspace.select(mean, one) - logspace.select(mean, other)
        both[column] = frailty[column][None] + jnp.stack([0 * step, step.clip(-20 * sd, 20 * sd)])
        log_ratio += jnp.diff(log_level_prior(both[column], sd), axis=0)[0]

    def log_likelihood(levels: dict[str, Array]) -> Array:
        return conditional(model, params, batch, {**frailty, **levels})

    accept = jnp.log(uniform[2]) < log_ratio + jnp.diff(lax.map(log_likelihood, both), axis=0)[0]
    return {**frailty} | {column: jnp.where(accept, x[1], x[0]) for column, x in both.items()}


def draw(
    source: random.Stream,
    model: Model,
    params: Params,
    batch: Batch,
    state: Int[Array, " rows"],
    levels: Frailty,
) -> dict[str, Array]:
    """Update these levels given the states, by elliptical slice sampling (Murray et al. 2010).

    It needs no tuning and no derivative, so it serves every family.
    """
    streams = random.split(source, len(levels))
    return {
        column: _slice(stream, model, params, batch, state, column, level)
        for (column, level), stream in zip(levels.items(), streams, strict=True)
    }


def _slice(
    source: random.Stream,
    model: Model,
    params: Params,
    batch: Batch,
    state: Int[Array, " rows"],
    column: str,
    level: Float[Array, " subjects"],
) -> Float[Array, " subjects"]:
    family, values = model.outcomes[column], outcome_values(model, params, column)
    for_normal, for_uniform = random.split(source, 2)
    everyone = jnp.arange(batch.n_subjects, dtype=jnp.int32)
    other = params[frailty_parameter(column)] * random.normal(for_normal, len(level), level.dtype)

    def uniform(number: Array | int) -> Array:
        return random.uniform(for_uniform, everyone, number, level.dtype)

    def log_density(level: Array) -> Array:
        data = with_levels(model, batch, {column: level}).outcomes[column]
        return per_subject(batch, family.row_log_density(values, data, state))

    height, first = log_density(level) + jnp.log(uniform(0)), 2 * math.pi * uniform(1)

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, found, pending, angle, low, high = carry
        proposed = level * jnp.cos(angle) + other * jnp.sin(angle)
        inside = pending & (log_density(proposed) >= height)
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        angle = low + (high - low) * uniform(count + 2)
        return count + 1, jnp.where(inside, proposed, found), pending & ~inside, angle, low, high

    start: tuple[Array, ...] = (
        jnp.int32(0),
        level,
        jnp.isfinite(height),
        first,
        first - 2 * math.pi,
        first,
    )
    return lax.while_loop(lambda c: c[2].any() & (c[0] < _MOST_SHRINKS), shrink, start)[1]


class _Evidence(NamedTuple):
    """What one outcome's values say of the levels, whatever the parameters."""

    target: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    """1 on the rows that count."""
    count: Float[Array, " subjects"]  # type: ignore[assignment]
    variance: Float[Array, ""]
    """Within a subject."""


class Anchored:
    """The levels as a function of the parameters, for NUTS to move both at once.

    Each level keeps its standard score under a Normal guess at its conditional law. Where that
    guess is right the levels are as good as integrated out, so that a state's mean does not
    have to wait for every subject's level to make room. Any guess leaves the posterior exact.
    """

    def __init__(
        self,
        model: Model,
        params: Params,
        batch: Batch,
        state: Int[Array, " rows"],
        levels: Frailty,
    ) -> None:
        self._model, self._batch, self._state = model, batch, state
        self._evidence = {column: self._read(column) for column in levels}
        self._scores = {}
        for column, level in levels.items():
            mean, sd = self._guess(params, column)
            self._scores[column] = (level - mean) / sd

    def _read(self, column: str) -> _Evidence:
        batch, states = self._batch, len(self._model.states.names)
        target, usable = on_link_scale(self._model.outcomes[column], batch.outcomes[column])
        weight = usable.astype(target.dtype)
        count = per_subject(batch, weight)
        # Sums within each subject and state, of values less one of the subject's own means.
        own = (self._state[None] == jnp.arange(states, dtype=jnp.int32)[:, None]) & usable[None]
        centre = per_subject(batch, weight * target) / count.clip(1)
        rest = jnp.where(own, (target - jnp.take(centre, batch.rows.subject, mode="clip"))[None], 0)
        sizes, sums = per_subject(batch, jnp.stack([own.astype(rest.dtype), rest]))
        squares = jnp.maximum((rest**2).sum() - (sums**2 / sizes.clip(1)).sum(), 0)
        vague = jnp.asarray(batch.outcomes[column].summary.sd, rest.dtype) ** 2
        linear = self._model.outcomes[column].parameters[self._model.outcomes[column].location]
        variance = (squares + (vague if linear == "real" else 1) / 100) / (
            (sizes - 1).clip(0).sum() + 1 / 100
        )
        return _Evidence(target, weight, count, variance)

    def _guess(self, params: Params, column: str) -> tuple[Array, Array]:
        model, known = self._model, self._evidence[column]
        values, data = outcome_values(model, params, column), self._batch.outcomes[column]
        linear = model.outcomes[column].per_row(values, data.alone, self._state).linear
        excess = per_subject(self._batch, known.weight * (known.target - linear.clip(-1e30, 1e30)))
        precision = known.count / known.variance + params[frailty_parameter(column)] ** -2
        return excess / known.variance / precision, lax.rsqrt(precision)

    def at(self, params: Params) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The levels, and the log density of their scores under the levels' prior."""
        levels, total = {}, jnp.zeros((), params.dtype)
        for column, score in self._scores.items():
            mean, sd = self._guess(params, column)
            levels[column] = mean + sd * score
            each = log_level_prior(levels[column], params[frailty_parameter(column)]) + jnp.log(sd)
            total += jnp.where(self._batch.subjects.present, each, 0).sum()
        return levels, total
