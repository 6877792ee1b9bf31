"""The integral's gradient by Fisher's identity.

It is the gradient of each term's logarithm, weighted by the smoothed law of the node and the
phases that the term belongs to. Nothing differentiates the filter, and no more than one block's
filters are ever kept.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._backend import logspace, loops, manual, widths
from ..batch.tiers import Tiers
from ..core.arithmetic import Arithmetic
from ..model.model import Model
from ..model.params import Params
from . import quadrature, quadrature_filter, quadrature_tables
from .dynamics import Dynamics
from .quadrature_filter import Evidence, Weights
from .quadrature_nodes import LevelNodes, Nodes, RateNodes, over_levels, rate_nodes
from .quadrature_tables import Job, Rates, Table


class _Sums(NamedTuple):
    """Gradients, as far as they have been gathered."""

    params: Params
    nodes: Nodes
    rates: Rates
    fates: Float[Array, "block lane phase"]
    """For the logarithm of each end's evidence."""


class _Counts(NamedTuple):
    """The smoothed weight of each term of one job."""

    cells: Float[Array, "level step lane living"]
    fates: Float[Array, "block lane phase"]
    table: Table
    nodes: RateNodes


class _Kept(NamedTuple):
    """Room for one block's filters."""

    rows: Float[Array, "step lane living node"]
    tails: Float[Array, "step lane phase node"]


def _plus(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def gradient(
    how: Arithmetic,
    model: Model,
    params: Params,
    tiers: Tiers,
    nodes: Nodes,
    log_scale: Float[Array, " subjects"],
    weight: Float[Array, " subjects"],
) -> tuple[Params, Nodes]:
    """The gradient of the sum over subjects of ``weight * likelihood / exp(log_scale)``.

    Where `log_scale` is the log-likelihood, that is the gradient of its weighted sum.

    Returns
    -------
    The gradients for `params` at fixed nodes, and for the `nodes`.
    """
    chain, dtype = model.chain, params.dtype
    dynamics = Dynamics(model, params, tiers.batch)
    fates, log_fate_scale = quadrature.scaled_fates(how, dynamics, tiers)
    blocks, lanes = tiers.subject.shape
    is_possible = log_scale > logspace.floor(dtype) / 2
    weight = jnp.where(is_possible, weight, 0)
    by_lane = jnp.zeros(blocks * lanes, dtype).at[tiers.place].add(weight).reshape(blocks, lanes)
    log_rescaling = jnp.where(is_possible, log_fate_scale - log_scale, logspace.floor(dtype))

    def smoothed(
        job: Job,
        level: Array,
        evidence: Float[Array, "level step lane phase"],
        log_factor: Float[Array, " subjects"],
        block: Array,
        carry: tuple[_Counts, _Kept],
    ) -> tuple[_Counts, _Kept]:
        """Add one block's counts."""
        counts, kept = carry
        subject = tiers.subject[block]
        rows = quadrature_filter.row_steps(tiers, block, evidence, level)
        tail = quadrature_filter.tail_steps(tiers, block)
        forward = functools.partial(quadrature_filter.forward, how, chain, job.table)
        backward = functools.partial(quadrature_filter.backward, how, chain, job.table)

        now = quadrature_filter.opening(how, job.table, rows, 0.0)
        now, of_rows, kept_rows = forward(
            rows, now, 0.0, quadrature_filter.keeping(rows), kept.rows
        )
        now = quadrature_filter.with_exits(how, job.table, now)
        now, of_tail, kept_tails = forward(
            tail, now, 0.0, quadrature_filter.keeping(tail), kept.tails
        )

        weigh_nodes = functools.partial(quadrature.log_node_weight, model, tiers, subject)
        log_weight, to_nodes = manual.vjp(weigh_nodes, job.nodes)
        log_weight = log_weight + of_rows + of_tail + (log_factor + log_rescaling)[subject][:, None]
        log_law = how.log(how.times(now, fates[block])) + log_weight[:, None]
        # A lane that is padding holds some subject's end without its rows, and could overflow.
        law = by_lane[block][:, None, None] * jnp.exp(jnp.minimum(log_law, 8))
        counts = counts._replace(
            fates=counts.fates.at[block].add(law.sum(axis=-1)),
            nodes=_plus(counts.nodes, to_nodes(law.sum(axis=1))[0]),
        )

        def count_tail(step: Array, _: Weights, pairs: Array, table: Table) -> Table:
            return table.at[tail.entry[step]].add(pairs, mode="promise_in_bounds")

        def count_row(step: Array, law: Weights, pairs: Array, sums: PyTree) -> PyTree:
            arrived = quadrature_filter.landed(chain, rows, step, law).sum(axis=-1)
            table = sums[0].at[rows.entry[step], :, : chain.living]
            return table.add(pairs, mode="promise_in_bounds"), sums[1].at[level, step].add(arrived)

        law, table = backward(tail, kept_tails, law, count_tail, counts.table)
        law = law[:, : chain.living]
        law, (table, cells) = backward(rows, kept_rows, law, count_row, (table, counts.cells))
        cells = cells.at[level, rows.first - 1].add(law.sum(axis=-1))
        return counts._replace(cells=cells, table=table), _Kept(kept_rows, kept_tails)

    def of_levels(_: Array, levels: LevelNodes, count: Array, sums: _Sums) -> _Sums:
        evidence, log_factor = quadrature.evidence_at(how, model, params, tiers, levels)

        def of_job(job: Job, carry: tuple[_Sums, Array, _Kept]) -> tuple[_Sums, Array, _Kept]:
            sums, cells, kept = carry

            def of_level(level: Array, carry: tuple[_Counts, _Kept]) -> tuple[_Counts, _Kept]:
                step = functools.partial(smoothed, job, level, evidence, log_factor[level])
                return quadrature.over_blocks(tiers, job, step, carry)

            counts = _Counts(
                cells, sums.fates, *jax.tree.map(jnp.zeros_like, (job.table, job.nodes))
            )
            counts, kept = loops.between(0, count.max(), of_level, (counts, kept))
            rates, of_nodes = quadrature_tables.pull_back(
                how, dynamics, tiers, job, counts.table, sums.rates
            )
            to_rules = manual.vjp(lambda nodes: rate_nodes(nodes, job.tier, job.part), nodes)[1]
            of_rules = _plus(sums.nodes, to_rules(_plus(counts.nodes, of_nodes))[0])
            return _Sums(sums.params, of_rules, rates, counts.fates), counts.cells, kept

        kept = _Kept(
            jnp.zeros((tiers.most_steps, lanes, chain.living, widths.NODES), dtype),
            jnp.zeros((tiers.most_tail_steps, lanes, chain.size, widths.NODES), dtype),
        )
        start = (sums, jnp.zeros_like(evidence), kept)
        sums, cells = quadrature_tables.over_tables(how, dynamics, tiers, nodes, of_job, start)[:2]

        def add_level(level: Array, total: Params) -> Params:
            own = jax.tree.map(lambda x: x[level], levels)
            expected = functools.partial(_expected_evidence, model, tiers, own, cells[level])
            return _plus(total, jax.grad(expected)(params))

        return sums._replace(params=loops.between(0, count.max(), add_level, sums.params))

    def shared_terms(params: Params) -> tuple[Rates, Array]:
        dynamics = Dynamics(model, params, tiers.batch)
        return (dynamics.moves, dynamics.visits), dynamics.log_fates().T[tiers.subject]

    terms, to_params = manual.vjp(shared_terms, params)
    start = manual.like(jax.tree.map(jnp.zeros_like, _Sums(params, nodes, *terms)), weight)
    sums = over_levels(nodes, of_levels, start)
    return _plus(sums.params, to_params((sums.rates, sums.fates))[0]), sums.nodes


def _expected_evidence(
    model: Model, tiers: Tiers, level: LevelNodes, law: Evidence, params: Params
) -> Float[Array, ""]:
    """The log evidence and the levels' log prior at one node, weighted by the cells' `law`."""
    cells = tiers.cells.rows
    is_real = cells.subject < tiers.batch.n_subjects
    law = law.reshape(len(is_real), -1).T
    evidence = logspace.clamp(quadrature.log_evidence(model, params, tiers, level.values))
    log_prior = jnp.take(logspace.clamp(level.log_weight(params)), cells.subject, mode="clip")
    terms = evidence + jnp.where(cells.first, log_prior, 0)[None]
    return (law * jnp.where(is_real[None], terms, 0)).sum()
