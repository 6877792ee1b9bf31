"""The phases at every row, averaged over the nodes, for a batch with every point in its lanes."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._backend import logspace, loops
from ..arrays import Leaf
from ..batch.batch import Batch
from ..batch.tiers import Tiers
from ..core.arithmetic import Arithmetic
from ..model.model import Model
from ..model.params import Params
from . import quadrature_filter
from .dynamics import Dynamics, with_levels
from .quadrature import frailties_at, in_lane_order, merged_at, over_blocks
from .quadrature_filter import Weights
from .quadrature_nodes import LevelNodes, Nodes, over_levels
from .quadrature_readers import Integrals, summed
from .quadrature_tables import Job, over_tables


class Records(eqx.Module):
    """What the records say in each cell of some tiers."""

    died: Bool[Leaf, " cells"]
    """Whether a death is recorded just after the cell."""
    past_only: bool = eqx.field(static=True)
    """Whether each cell is to be judged by the records up to it, and not by all."""

    def log_weight(self, dynamics: Dynamics, cells: Batch) -> Float[Array, "phase cells"]:
        """At frailties on the rates of 1."""
        raise NotImplementedError


def smoothed_at_nodes(
    how: Arithmetic,
    model: Model,
    params: Params,
    tiers: Tiers,
    nodes: Nodes,
    records: Records,
    slack: Float[Array, ""],
) -> Integrals:
    """By cell: the mean of `phases` and of each `<kind>_frailty`.

    Its arguments are as for `quadrature.integrate`, with `records` in place of a reader.
    """
    dynamics = Dynamics(model, params, tiers.batch)
    chain, dtype, (steps, lanes) = model.chain, params.dtype, tiers.entry.shape
    counted, died = (x.reshape(steps, lanes, 1) for x in (tiers.cells.rows.counted, records.died))
    half = jnp.full(lanes, 0.5, dtype)

    def evidence_at(level: LevelNodes) -> tuple[Array, Array]:
        given = Dynamics(model, params, tiers.batch, level.values)
        cells = with_levels(model, tiers.cells, level.values)
        found = given.with_memory(cells, records.log_weight(given, cells))
        evidence, common = quadrature_filter.scaled_evidence(how, tiers, found)
        return evidence, common.reshape(steps, lanes, 1)

    def of_block(job: Job, level: LevelNodes, own: PyTree, block: Array, carry: PyTree) -> PyTree:
        (sofar, kept), (evidence, common), at = carry, own, job.nodes
        subject = tiers.subject[block]
        rows = quadrature_filter.row_steps(model, tiers, block, evidence[None], jnp.int32(0))
        frailties = frailties_at(model, at, level.values, subject)
        frailties = {f"{kind}_frailty": z for kind, z in frailties.items()}

        def with_cell(step: Array, log_weight: Array) -> Array:
            """The factors of a cell that the filter leaves out."""
            log_weight += jnp.where(counted[step], at.log_visits[None], 0)
            log_weight += jnp.where(died[step], at.log_death[None], 0)
            return logspace.clamp(log_weight + common[step])

        def add(sofar: Integrals, step: Array, law: Weights, log_weight: Array) -> Integrals:
            means = {"phases": dynamics.recall.forgotten(jnp.swapaxes(law, 0, 1))} | frailties
            new = summed(logspace.clamp(log_weight), means, {}, half)
            return merged_at(sofar, step, new, half)

        def law_of(now: Weights, log_weight: Array) -> tuple[Weights, Array]:
            size = quadrature_filter.total(how, now)
            return how.share(now, size[:, None]), log_weight + how.log(size)

        def watch(step: Array, now: Weights, log_scale: Array, carry: PyTree) -> PyTree:
            log_weight, sofar, kept = carry
            if records.past_only:
                sofar = add(sofar, step - 1, *law_of(now, log_weight + log_scale))
            else:
                kept = quadrature_filter.keeping(rows)(step, now, log_scale, kept)
            return with_cell(step, log_weight), sofar, kept

        log_weight = at.log_weight[None] + level.log_weight(params)[subject][:, None]
        start = (with_cell(rows.first - 1, log_weight), sofar, kept)
        now = quadrature_filter.opening(how, job.table, rows, slack)
        now, log_scale, end = quadrature_filter.forward(
            how, chain, job.table, rows, now, slack, watch, start
        )
        log_weight, sofar, kept = end
        law, log_weight = law_of(now, log_weight + log_scale)
        if records.past_only:
            return add(sofar, rows.stop - 1, law, log_weight), kept

        def add_step(step: Array, law: Weights, _: Array, sofar: Integrals) -> Integrals:
            return add(sofar, step, law, log_weight)

        law, sofar = quadrature_filter.backward(
            how, chain, job.table, rows, kept, law, add_step, sofar
        )
        return add(sofar, rows.first - 1, law, log_weight), kept

    def of_levels(_: Array, levels: LevelNodes, count: Array, carry: PyTree) -> PyTree:
        by_level = lax.map(evidence_at, levels)

        def of_job(job: Job, carry: PyTree) -> PyTree:
            def of_level(index: Array, carry: PyTree) -> PyTree:
                level, own = jax.tree.map(lambda x: x[index], (levels, by_level))
                return over_blocks(tiers, job, functools.partial(of_block, job, level, own), carry)

            return loops.between(0, count.max(), of_level, carry)

        return over_tables(how, dynamics, tiers, nodes, of_job, carry)

    zeros = jnp.zeros((steps, lanes), dtype)
    means = {"phases": jnp.zeros((steps, chain.size, lanes), dtype)}
    means |= {f"{kind}_frailty": zeros for kind in model.frailty}
    kept = jnp.zeros(
        (tiers.most_steps, lanes, dynamics.recall.size * chain.size, nodes.width), dtype
    )
    start = (Integrals(zeros + 4 * logspace.floor(dtype), means, {}), kept)
    return jax.tree.map(in_lane_order, over_levels(nodes, of_levels, start)[0])
