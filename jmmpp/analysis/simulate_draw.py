"""Draw a cohort into padded arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._backend import logspace
from .._backend.cache import cached_jit
from ..batch.batch import Batch
from ..core import random
from ..core.gillespie import Event, fold_events
from ..core.random import key_of
from ..inference.dynamics import in_groups, log_initial, outcome_values
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES, frailty_parameter
from ..outcomes import memory
from .simulate_plan import Pool


class Log(NamedTuple):
    """Events of one kind. Slots from a subject's `count` on are padding."""

    time: Float[Array, "slot subjects"]
    state: Int[Array, "slot subjects"]
    count: Int[Array, " subjects"]  # type: ignore[assignment]
    """It can exceed the number of slots."""

    def add(self, happens: Array, time: Array, state: Array) -> "Log":
        where = (
            jnp.where(happens, self.count, len(self.time)),
            jnp.arange(len(happens), dtype=jnp.int32),
        )
        return Log(
            self.time.at[where].set(time, mode="drop"),
            self.state.at[where].set(state, mode="drop"),
            self.count + happens.astype(jnp.int32),
        )


class Drawn(NamedTuple):
    """A simulated cohort's arrays."""

    visits: Log
    path: Log
    """The first state, at time 0, and then each one entered."""
    outcomes: dict[str, Float[Array, "slot subjects"]]
    pool_row: Int[Array, "slot subjects"]
    frailty: dict[str, Float[Array, " subjects"]]


@cached_jit("starts_at_visit", "slots")
def draw(
    key: PRNGKeyArray,
    model: Model,
    params: Params,
    batch: Batch,
    pool: Pool,
    ignored_rate: Float[Array, " state"] | None,
    fastest: Float[Array, ""] | None,
    *,
    starts_at_visit: bool,
    slots: tuple[int, int],
) -> Drawn:
    """Simulate over the windows of `batch`, with `slots` for each subject's visits and moves.

    No rate goes above `fastest`.
    """
    chain, dtype, count = model.chain, params.dtype, batch.n_subjects
    for_frailty, for_start, for_events, for_pool, *for_outcomes = random.split(
        random.stream(key), 4 + len(model.outcomes)
    )
    everyone, frailty = jnp.arange(count, dtype=jnp.int32), {}
    if model.levels:
        for_frailty, *streams = random.split(for_frailty, 1 + len(model.levels))
        for column, stream in zip(model.levels, streams, strict=True):
            frailty[column] = params[frailty_parameter(column)] * random.normal(
                stream, count, dtype
            )
    if model.multipliers:
        shapes = jnp.stack([jnp.full(count, params[FRAILTIES[kind]]) for kind in model.multipliers])
        gammas = jnp.exp(random.log_gamma(for_frailty, shapes.ravel())).reshape(shapes.shape)
        frailty |= dict(zip(model.multipliers, gammas / shapes, strict=True))
    moves, visits = (in_groups(rate, params, batch, frailty) for rate in model.rates)
    if fastest is not None:
        moves, visits = jnp.minimum(moves, fastest), jnp.minimum(visits, fastest)
    if ignored_rate is not None:
        visits = jnp.broadcast_to(ignored_rate[:, None], visits.shape)

    def rates(segment: Array, _: object) -> tuple[Array, Array]:
        groups = batch.subjects.tail_group
        group = slice(None) if groups is None else logspace.select(groups, segment)
        return chain.off_diagonal(moves[:, group], visits[:, group]), chain.visiting(
            visits[:, group]
        )

    def fold(logs: tuple[Log, Log], event: Event) -> tuple[Log, Log]:
        before, after = chain.state_of(event.before), chain.state_of(event.after)
        return logs[0].add(event.visit, event.time, after), logs[1].add(
            before != after, event.time, after
        )

    first = logspace.pick(
        logspace.normalise(log_initial(params, batch)),
        random.uniform(for_start, everyone, 0, dtype),
    )
    visit_log, path_log = (
        Log(
            jnp.zeros((size, count), dtype),
            jnp.tile(first, (size, 1)),
            jnp.full(count, opened, jnp.int32),
        )
        for size, opened in zip(slots, (starts_at_visit, 1), strict=True)
    )
    ends = jnp.cumsum(batch.subjects.tail_gap, axis=0)
    phase, landing = (
        jnp.asarray(chain.opening)[first],
        jnp.asarray(chain.swap) if chain.staged else None,
    )
    if chain.staged and not starts_at_visit:
        stages = jnp.asarray(chain.stages, dtype)[first]
        phase += (
            (stages * random.uniform(for_start, everyone, 1, dtype))
            .clip(0, stages - 1)
            .astype(jnp.int32)
        )
    visit_log, path_log = fold_events(
        for_events, phase, ends, rates, fold, (visit_log, path_log), landing
    )

    uniform = random.uniform(
        for_pool, everyone[None], jnp.arange(slots[0], dtype=jnp.int32)[:, None], dtype
    )
    row = pool.pick(everyone[None], uniform)
    outcomes = {}
    for (column, family), stream in zip(model.outcomes.items(), for_outcomes, strict=True):
        data = pool.outcomes[column].map_rows(lambda x: x[..., row.ravel()])
        if column in model.levels:
            data = data.shifted(jnp.tile(frailty[column], len(row)))
        values = outcome_values(model, params, column)
        p = family.per_row(values, data, visit_log.state.ravel())
        sampled = family.sample(key_of(stream), p).astype(dtype).reshape(row.shape)
        if column in model.autoregressive:
            gap = jnp.abs(jnp.diff(visit_log.time, axis=0, prepend=jnp.inf))
            sampled = family.persisting(sampled, p, memory.correlation(values, gap))
        outcomes[column] = sampled
    return Drawn(visit_log, path_log, outcomes, row, frailty)
