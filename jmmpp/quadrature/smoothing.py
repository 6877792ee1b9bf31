"""The phases at every row, averaged over the nodes, for a batch with every point in its lanes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..arrays import Leaf
from ..batch.batch import Batch
from ..kernels import random
from ..model.model import Model
from ..model.params import Params
from ..sampler.dynamics import Dynamics, with_levels
from ..xla import logspace
from .arithmetic import PLAIN, Arithmetic
from .forward import Found, Levels, Values, landed, merged, rescaled, scaled_evidence, summed
from .layout import Plan
from .tables import Jobs, Table, cell, fold_jobs, times_matrix


class Evidence(eqx.Module):
    """What the records say in each of a plan's cells."""

    died: Bool[Leaf, " cells"]
    """Whether a death is recorded just after the cell."""

    def log_weight(self, dynamics: Dynamics, cells: Batch) -> Float[Array, "phase cells"]:
        """At frailties on the rates of 1."""
        raise NotImplementedError


def smoothed(
    how: Arithmetic,
    model: Model,
    params: Params,
    plan: Plan,
    jobs: Jobs,
    levels: Levels,
    records: Evidence,
    past_only: Bool[Array, ""],
    slack: Float[Array, ""],
    _: random.Stream,
) -> Found:
    """By cell: the mean of `phases` and of each frailty, given all records or only the past."""
    dynamics, chain, dtype = Dynamics(model, params, plan.batch), model.chain, params.dtype
    living, (_, lanes), nodes = chain.living, plan.entry.shape, jobs.death.shape[1]
    counted, died = (x.reshape(plan.entry.shape) for x in (plan.cells.rows.counted, records.died))
    ones = how.of_log(jnp.zeros((lanes, chain.size, nodes), dtype))
    slack = slack if how is PLAIN else 0 * slack

    def at_levels(values: Values) -> tuple[Array, Array]:
        given = Dynamics(model, params, plan.batch, values)
        found = records.log_weight(given, with_levels(model, plan.cells, values))
        evidence, common = scaled_evidence(how, plan, found)
        return evidence, common.reshape(plan.entry.shape)

    by_level = lax.map(lambda own: at_levels(own[0]), (levels.values, levels.log_weight))

    def of_block(job: Jobs, table: Table, level: Array, block: Array, carry: PyTree) -> PyTree:
        (sofar, kept), who = carry, plan.subject[block]
        first, stop = plan.steps_from[block], plan.steps_from[block + 1]
        frailty = {kind: getattr(job, kind)[None] for kind in model.multipliers}
        frailty |= {column: x[level][who][:, None] for column, x in levels.values.items()}

        def weight(step: Array) -> tuple[Array, Float[Array, "lane node"]]:
            log_factor = by_level[1][level, step][:, None]
            for happens, z in ((counted, job.visits), (died, job.death)):
                log_factor += jnp.where(happens[step][:, None], jnp.log(z)[None], 0)
            return by_level[0][level, step][..., None], log_factor

        def ahead(step: Array, carry: PyTree) -> PyTree:
            (now, log_scale), kept = carry
            later = times_matrix(how, now, table, plan.entry[step], chain.size)
            gone = how.total([later[:, living:], now[:, living:]])
            later = jnp.where(step == first, ones, jnp.concatenate([later[:, :living], gone], 1))
            evidence, log_factor = weight(step)
            now, log_total = rescaled(how, how.times(later, evidence) + slack)
            made = (
                landed(dynamics, counted[step], now),
                logspace.clamp(log_scale + log_total + log_factor),
            )
            return made, jax.tree.map(lambda x, y: x.at[step - first].set(y), kept, made)

        own = jnp.take(levels.log_weight[level], who, mode="clip")
        start = (ones, logspace.clamp(job.log_weight[None] + own[:, None]))
        kept = lax.fori_loop(first, stop, ahead, (start, kept))[1]

        def back(count: Array, carry: PyTree) -> PyTree:
            ((onward, log_onward), sofar), step = carry, stop - 1 - count
            now, log_scale = (x[step - first] for x in kept)
            joint, log_total = rescaled(how, how.times(now, onward))
            phases = jnp.swapaxes(joint if how is PLAIN else jnp.exp(joint), 0, 1)
            log_weight, half = logspace.clamp(log_scale + log_total + log_onward), own * 0 + 0.5
            found = summed(
                log_weight,
                {"phases": phases} | {f"{k}_frailty": z for k, z in frailty.items()},
                {},
                half,
            )
            found = merged(jax.tree.map(lambda x: x[step], sofar), found, half)
            evidence, log_factor = weight(step)
            onward = how.times(landed(dynamics, counted[step], onward), evidence)
            rows = (cell(table, plan.entry[step], k, slice(None)) for k in range(living))
            earlier = [how.total(list(jnp.swapaxes(how.times(row, onward), 0, 1))) for row in rows]
            onward = jnp.concatenate([jnp.stack(earlier, axis=1), onward[:, living:]], axis=1)
            onward, log_total = rescaled(how, onward + slack)
            log_onward = logspace.clamp(log_onward + log_total + log_factor)
            return (
                (jnp.where(past_only, ones, onward), jnp.where(past_only, 0, log_onward)),
                jax.tree.map(lambda x, y: x.at[step].set(y), sofar, found),
            )

        ends = (ones, jnp.zeros((lanes, nodes), dtype))
        return lax.fori_loop(jnp.int32(0), stop - first, back, (ends, sofar))[1], kept

    def fold(carry: PyTree, job: Jobs, table: Table) -> PyTree:
        def at_level(level: Array, carry: PyTree) -> PyTree:
            blocks = plan.blocks_from[job.tier], plan.blocks_from[job.tier + 1]
            return lax.fori_loop(
                *blocks, lambda block, c: of_block(job, table, level, block, c), carry
            )

        return lax.fori_loop(jnp.int32(0), levels.real, at_level, carry)

    zeros = jnp.zeros(plan.entry.shape, dtype)
    means = {"phases": jnp.zeros((len(zeros), chain.size, lanes), dtype)}
    means |= {f"{kind}_frailty": zeros for kind in model.frailty}
    kept = tuple(jnp.zeros((plan.longest, *x.shape), dtype) for x in (ones, ones[:, 0]))
    start = (Found(zeros + 4 * logspace.floor(dtype), means, {}), kept)
    found = fold_jobs(how, dynamics, plan, jobs, fold, start)[0]
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), found)
