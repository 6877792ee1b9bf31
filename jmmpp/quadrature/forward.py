"""The forward pass at every node, and averages over each subject's posterior on the nodes."""

import functools
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..arrays import Leaf
from ..batch.rounding import Rounded
from ..kernels import random
from ..model.model import Model
from ..model.params import Params
from ..sampler.dynamics import Dynamics, with_levels
from ..sampler.levels import per_subject
from ..xla import logspace
from ..xla.fusing import fused, fusing
from ..xla.memory import store
from .arithmetic import PLAIN, Arithmetic
from .layout import Plan
from .tables import Jobs, Table, cell, fold_jobs, times_matrix

_RESCALED = 12
"""Steps after which a filter is scaled back up."""

Values = dict[str, Array]


class Levels(NamedTuple):
    """Some nodes of the outcomes' levels. Those past `real` are padding."""

    values: dict[str, Float[Leaf, "level subjects"]]
    log_weight: Float[Leaf, "level #subjects"]
    real: Int[Leaf, ""]


class Reached(NamedTuple):
    """One block of subjects at the ends of their windows, given each node."""

    subject: Int[Array, " lane"]
    phases: Float[Array, "phase lane node"]
    frailty: dict[str, Float[Array, "#lane #node"]]


class Reader(eqx.Module):
    """What to take from a pass besides the likelihood. Values are (..., #lane, #node)."""

    def for_rounded(self, rounded: Rounded) -> Self:
        """The same, for that form of the batch."""
        return self

    def by_level(self, dynamics: Dynamics) -> PyTree:
        """Anything that depends on the levels alone."""
        return None

    def by_node(self, dynamics: Dynamics, visits: Array, death: Array) -> PyTree:
        """Anything that depends on the frailties on rates alone."""
        return None

    def read(
        self, dynamics: Dynamics, by_level: PyTree, by_node: PyTree, reached: Reached
    ) -> tuple[Values, Values]:
        """The values to average over the nodes, and those to take at one node that is drawn."""
        return {}, {}


class Found(NamedTuple):
    """For each subject, along the last axis."""

    log_likelihood: Float[Leaf, "*subjects"]
    means: dict[str, Leaf]
    drawn: dict[str, Leaf]


def scaled_evidence(
    how: Arithmetic, plan: Plan, log_weight: Float[Array, "phase cells"]
) -> tuple[Float[Array, "step lane phase"], Float[Array, " cells"]]:
    """Each cell's evidence with a largest entry of 1, and the logarithm of its scale."""
    real = plan.cells.rows.subject < plan.batch.n_subjects
    log_weight = jnp.where(real[None], logspace.clamp(log_weight), 0)
    common = logspace.largest(log_weight)
    return how.of_log(log_weight - common[None]).T.reshape(*plan.entry.shape, -1), common


def landed(dynamics: Dynamics, counted: Array, x: Float[Array, "lane phase #node"]) -> Array:
    """A visit puts the count of stages back to 0."""
    if not dynamics.chain.staged:
        return x
    swapped = jnp.stack([x[:, k] for k in dynamics.chain.swap[: x.shape[1]]], axis=1)
    return jnp.where(counted[:, None, None], swapped, x)


def rescaled(how: Arithmetic, x: Float[Array, "lane phase node"]) -> tuple[Array, Array]:
    """With a total of 1, and the logarithm of the total that it had."""
    total = how.total([x[:, k] for k in range(x.shape[1])])
    if how is PLAIN:
        return x / jnp.maximum(total, jnp.finfo(x.dtype).tiny)[:, None], how.log(total)
    return x - total[:, None], total


def _filtered(
    how: Arithmetic,
    dynamics: Dynamics,
    plan: Plan,
    table: Table,
    evidence: Float[Array, "step lane living"],
    block: Array,
    slack: Array,
) -> tuple[list[Float[Array, "lane node"]], Float[Array, "lane node"]]:
    """The filter just before each window ends, and the logarithm of its scale."""
    living, nodes = table.shape[1], table.shape[-1]
    first, stop = plan.steps_from[block], plan.steps_from[block + 1]
    counted = plan.cells.rows.counted.reshape(plan.entry.shape)

    def padded(x: Array) -> Array:
        return x + slack if how is PLAIN else x

    def row(step: Array, now: Array) -> Array:
        now = times_matrix(how, now, table, plan.entry[step], living)
        return landed(dynamics, counted[step], padded(how.times(now, evidence[step][..., None])))

    def stretch(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        begin = first + 1 + number * _RESCALED
        now, log_total = rescaled(how, lax.fori_loop(begin, begin + _RESCALED, row, carry[0]))
        return now, carry[1] + log_total

    def segment(step: Array, now: list[Array]) -> list[Array]:
        def into(phase: int) -> Array:
            entries = (cell(table, plan.tail_entry[step], k, phase) for k in range(living))
            gone = now[phase : phase + 1] if phase >= living else []
            return padded(how.total([*map(how.times, now, entries), *gone]))

        return [into(phase) for phase in range(table.shape[2])]

    now = jnp.broadcast_to(padded(evidence[first][..., None]), (*evidence.shape[1:], nodes))
    whole = (stop - first - 1) // _RESCALED
    now, log_scale = lax.fori_loop(jnp.int32(0), whole, stretch, (now, jnp.zeros_like(now[:, 0])))
    now = lax.fori_loop(first + 1 + whole * _RESCALED, stop, row, now)
    opening = plan.tail_steps_from[block]
    phases = segment(opening, [now[:, k] for k in range(living)])
    if len(plan.tail_entry) > len(plan.subject):
        phases = lax.fori_loop(opening + 1, plan.tail_steps_from[block + 1], segment, phases)
    return phases, log_scale


def summed(log_weight: Array, means: Values, drawn: Values, uniform: Array) -> Found:
    """Over the nodes of one job."""
    lanes = len(log_weight)
    # In two stages, of which the first vectorises.
    top = logspace.largest(jnp.swapaxes(log_weight.reshape(lanes, -1, 8), 0, 1)).max(axis=1)
    weight = jnp.exp(log_weight - top[:, None])
    total = logspace.total(jnp.swapaxes(weight.reshape(lanes, -1, 8), 0, 1)).sum(axis=1)
    share, running = weight / total[:, None], jnp.cumsum(weight, axis=1)
    chosen = jnp.argmax((running >= (uniform * running[:, -1])[:, None]) & (weight > 0), axis=1)

    def at_chosen(x: Array) -> Array:
        x = jnp.broadcast_to(x, (*x.shape[:-2], *share.shape))
        return x[..., jnp.arange(len(chosen)), chosen]

    def averaged(x: Array) -> Array:
        share_of = jnp.expand_dims(share, range(x.ndim - 2))
        return jnp.where(share_of > 0, x * share_of, 0).sum(axis=-1)

    return Found(
        top + jnp.log(total), jax.tree.map(averaged, means), jax.tree.map(at_chosen, drawn)
    )


def merged(old: Found, new: Found, uniform: Array) -> Found:
    """Over the nodes of both."""
    total = jnp.logaddexp(old.log_likelihood, new.log_likelihood)
    share = jnp.exp(new.log_likelihood - total)

    def blended(old: Array, new: Array) -> Array:
        own = jnp.broadcast_to(share, new.shape)
        return jnp.where(own > 0, old * (1 - own) + new * own, old)

    def either(old: Array, new: Array) -> Array:
        return jnp.where(jnp.broadcast_to(uniform < share, new.shape), new, old)

    means = jax.tree.map(blended, old.means, new.means)
    return Found(total, means, jax.tree.map(either, old.drawn, new.drawn))


def one_pass(
    how: Arithmetic,
    model: Model,
    params: Params,
    plan: Plan,
    jobs: Jobs,
    levels: Levels,
    reader: Reader,
    slack: Float[Array, ""],
    source: random.Stream,
) -> Found:
    """Over these nodes, by the flat places of `Plan.subject`.

    A `slack` of 0 loses what underflows, and one just above the least number overstates it.
    """
    batch, chain, dtype = plan.batch, model.chain, params.dtype
    dynamics, lanes = Dynamics(model, params, batch), plan.subject.shape[1]
    visits = per_subject(plan.cells, plan.cells.rows.counted.astype(dtype))
    log_fates, exit = dynamics.log_fates(), batch.subjects.exit
    log_common = logspace.largest(log_fates)
    fates = jnp.swapaxes(how.of_log(log_fates - log_common[None])[:, plan.subject], 0, 1)

    def at_levels(own: tuple[Values, Array]) -> tuple[Array, Array, PyTree]:
        given = Dynamics(model, params, batch, own[0])
        found = given.log_evidence(with_levels(model, plan.cells, own[0]))
        evidence, common = scaled_evidence(how, plan, found)
        constant = per_subject(plan.cells, common) + batch.subjects.log_constant + log_common
        return evidence, logspace.clamp(constant + own[1]), reader.by_level(given)

    by_level = lax.map(at_levels, (levels.values, levels.log_weight))

    def of_block(
        job: Jobs, table: Table, by_node: PyTree, level: Array, own: PyTree, block: Array
    ) -> tuple[Found, Array]:
        (evidence, constant, extra), who = own, plan.subject[block]
        parts, log_weight = _filtered(how, dynamics, plan, table, evidence, block, slack)
        parts = [how.times(x, fate[:, None]) for x, fate in zip(parts, fates[block], strict=True)]
        now = rescaled(how, jnp.stack(parts, axis=1))[0]
        log_weight += how.log(store(how.total(parts))) + job.log_weight[None]
        if "visits" in model.frailty:
            log_weight += visits[who][:, None] * jnp.log(job.visits)[None]
        if "death" in model.frailty:
            log_weight += jnp.where((exit[who] == 0)[:, None], jnp.log(job.death)[None], 0)
        taken = jnp.arange(chain.size)[:, None] == chain.living + exit[who][None]
        phases = jnp.swapaxes(now if how is PLAIN else jnp.exp(now), 0, 1)
        phases = jnp.where((exit[who] >= 0)[None, :, None], taken[..., None].astype(dtype), phases)
        frailty = {kind: getattr(job, kind)[None] for kind in model.multipliers}
        frailty |= {column: x[level][who][:, None] for column, x in levels.values.items()}
        values = reader.read(dynamics, extra, by_node, Reached(who, phases, frailty))
        draws = 2 * (job.real * len(levels.log_weight) + level) + jnp.arange(2, dtype=jnp.int32)
        uniform = random.uniform(source, who[None], draws[:, None], dtype)
        found = summed(logspace.bounded(log_weight), *values, uniform[0])
        return found._replace(
            log_likelihood=logspace.clamp(found.log_likelihood + constant[who])
        ), uniform[1]

    def fold(sofar: Found, job: Jobs, table: Table) -> Found:
        with fusing(False):
            by_node = reader.by_node(dynamics, job.visits, job.death)

        def at_level(level: Array, sofar: Found) -> Found:
            own = jax.tree.map(lambda x: x[level], by_level)

            def add(block: Array, sofar: Found) -> Found:
                old = jax.tree.map(lambda x: x[block], sofar)
                new = merged(old, *of_block(job, table, by_node, level, own, block))
                return jax.tree.map(
                    lambda x, y: lax.dynamic_update_index_in_dim(x, y, block, 0), sofar, new
                )

            blocks = plan.blocks_from[job.tier], plan.blocks_from[job.tier + 1]
            loop = functools.partial(lax.fori_loop, *blocks, add, sofar)
            return fused(loop) if type(reader) is Reader else loop()

        return lax.fori_loop(jnp.int32(0), levels.real, at_level, sofar)

    def example() -> tuple[Values, Values]:
        nodes, who = jobs.death[0], plan.subject[0]
        frailty = dict.fromkeys(model.frailty, jnp.ones((1, 1), dtype))
        frailty |= dict.fromkeys(model.multipliers, nodes[None])
        reached = Reached(who, jnp.ones((chain.size, lanes, len(nodes)), dtype), frailty)
        extra = jax.tree.map(lambda x: x[0], by_level[2])
        return reader.read(dynamics, extra, reader.by_node(dynamics, nodes, nodes), reached)

    means, drawn = jax.tree.map(
        lambda x: jnp.zeros((len(plan.subject), *x.shape[:-2], lanes), x.dtype),
        jax.eval_shape(example),
    )
    start = Found(jnp.full(plan.subject.shape, 4 * logspace.floor(dtype), dtype), means, drawn)
    found = fold_jobs(how, dynamics, plan, jobs, fold, start)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), found)
