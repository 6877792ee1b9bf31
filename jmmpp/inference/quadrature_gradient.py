"""The integral's gradient by Fisher's identity.

It is the gradient of each term's logarithm, weighted by the smoothed law of the node and the
phases that the term belongs to. Nothing differentiates the filter, and no more than one block's
filters are ever kept.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._backend import logspace, loops, manual
from .._backend.logspace import add_at
from ..batch.tiers import Tiers
from ..core.arithmetic import IN_LOGS
from ..model.chain import Chain
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES
from . import quadrature, quadrature_filter
from .dynamics import Dynamics
from .quadrature_filter import Evidence, Steps, Weights
from .quadrature_nodes import LevelNodes, Nodes, RateNodes, over_levels, rate_nodes
from .quadrature_readers import over_nodes, summed
from .quadrature_tables import Job, Rates, Table, over_tables, pull_back

T = TypeVar("T")


class _Sums(NamedTuple):
    """The gradients, as far as they have been gathered."""

    params: Params
    shapes: dict[str, Float[Array, ""]]
    """Of the frailties on rates, by kind."""
    rates: Rates
    fates: Float[Array, "block lane phase"]
    """For the logarithm of each end's evidence."""
    absence: Float[Array, " phase"] | None
    """For `Dynamics.log_absence`, in the tails."""


class _Counts(NamedTuple):
    """The smoothed weight of each term of one job."""

    cells: Float[Array, "*level step lane living"]
    fates: Float[Array, "block lane phase"]
    absence: Float[Array, " phase"] | None
    table: Table
    nodes: RateNodes


class _Kept(NamedTuple):
    """Room for one block's filters."""

    rows: Float[Array, "step lane living node"]
    tails: Float[Array, "step lane phase node"]
    """Before all segments but the last. Most models have only the one."""


_Totals = Float[Array, "block lane"]
"""Log-likelihoods over the nodes seen so far, less the scale of each end's evidence."""
_Carry = tuple[_Totals, _Counts, _Kept]


def _plus(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def with_gradient(
    model: Model,
    params: Params,
    tiers: Tiers,
    place: Callable[[Params], Nodes],
    weight: Float[Array, " subjects"],
) -> tuple[Float[Array, " subjects"], Params]:
    """Each subject's log-likelihood, and the gradient of their sum with these weights.

    A node's share of a subject is known only once all nodes have been seen. So one loop makes two
    passes, of which the first leaves the smoother out, and the filter is compiled once.

    Parameters
    ----------
    place
        Gives the nodes for some parameters.
    """

    def shared_terms(params: Params) -> tuple[Rates, Array, Array | None]:
        dynamics = Dynamics(model, params, tiers.batch)
        log_fates = dynamics.log_fates(tiers.subject.ravel()).T
        log_fates = log_fates.reshape(*tiers.subject.shape, -1)
        return (dynamics.moves, dynamics.visits), log_fates, dynamics.log_absence

    def one_pass(number: Array, carry: tuple[_Totals, _Sums]) -> tuple[_Totals, _Sums]:
        own = _Pass(dynamics, tiers, nodes, slopes, fates, by_lane, number, carry[0])
        return over_levels(nodes, own.of_levels, (manual.like(nothing, carry), carry[1]))

    nodes, slopes = _with_slopes(model, params, place)
    dynamics = Dynamics(model, params, tiers.batch)
    fates, log_fate_scale = quadrature.scaled_fates(IN_LOGS, dynamics, tiers)
    nothing = jnp.full(tiers.subject.shape, 4 * logspace.floor(params.dtype), params.dtype)
    weight = jnp.where(nodes.unserved == 0, weight, 0)
    by_lane = add_at(jnp.zeros_like(nothing.ravel()), tiers.place, weight).reshape(nothing.shape)
    terms, to_params = manual.vjp(shared_terms, params)
    shapes = {kind: params[FRAILTIES[kind]] for kind in slopes}
    start = (nothing, jax.tree.map(jnp.zeros_like, _Sums(params, shapes, *terms)))
    totals, sums = loops.between(0, manual.like(jnp.int32(2), (weight, tiers)), one_pass, start)

    gradient = dict(_plus(sums.params, to_params(tuple(sums[2:]))[0]).items())
    for kind, slope in sums.shapes.items():
        gradient[FRAILTIES[kind]] += slope
    each = logspace.clamp(logspace.lookup((totals + log_fate_scale).ravel(), tiers.place))
    return each + nodes.unserved, Params(gradient)


def _with_slopes(
    model: Model, params: Params, place: Callable[[Params], Nodes]
) -> tuple[Nodes, dict[str, Nodes]]:
    """The nodes, and their derivatives for each frailty's shape. They have none for the rest."""

    def at_shape(kind: str, shape: Array) -> Nodes:
        return place(params.replace(**{FRAILTIES[kind]: shape}))

    nodes, slopes = None, {}
    for kind in model.multipliers:
        shape = params[FRAILTIES[kind]]
        own = functools.partial(at_shape, kind)
        nodes, slopes[kind] = jax.jvp(own, (shape,), (jnp.ones_like(shape),))
    return nodes or place(params), slopes


class _Pass(NamedTuple):
    """The loops of one pass, from the outermost in."""

    dynamics: Dynamics
    tiers: Tiers
    nodes: Nodes
    slopes: dict[str, Nodes]
    fates: Float[Array, "block lane phase 1"]
    weight: Float[Array, "block lane"]
    number: Int[Array, ""]
    """0 or 1."""
    totals: _Totals
    """As the pass before left them."""

    def if_second(self, step: Callable[[T], T], start: T) -> T:
        """As a loop of no trip or one, which shares more with the code around it than a branch."""
        return loops.between(0, self.number, lambda _, carry: step(carry), start)

    def of_levels(
        self, _: Array, levels: LevelNodes, count: Array, carry: tuple[_Totals, _Sums]
    ) -> tuple[_Totals, _Sums]:
        model, tiers = self.dynamics.model, self.tiers
        # XLA would otherwise move the evidence out of the loop, as many small kernels.
        params = lax.optimization_barrier((self.dynamics.params, self.number))[0]
        evidence, log_factor = quadrature.evidence_at(IN_LOGS, model, params, tiers, levels)
        lanes, width = tiers.subject.shape[1], self.nodes.width
        kept = _Kept(
            jnp.zeros((tiers.most_steps, lanes, evidence.shape[-1], width), params.dtype),
            jnp.zeros((tiers.most_tail_steps - 1, lanes, model.chain.size, width), params.dtype),
        )
        of_job = functools.partial(self.of_job, evidence, log_factor, count.max())
        start = (*carry, jnp.zeros_like(evidence), kept)
        totals, sums, cells, kept = over_tables(
            IN_LOGS, self.dynamics, tiers, self.nodes, of_job, start
        )

        def add_level(level: Array, total: Params) -> Params:
            own = loops.at((levels, cells), level)
            expected = functools.partial(_expected_evidence, model, tiers, *own)
            return _plus(total, jax.grad(expected)(params))

        return totals, sums._replace(params=loops.between(0, count.max(), add_level, sums.params))

    def of_job(
        self,
        evidence: Float[Array, "level step lane living"],
        log_factor: Float[Array, "level subjects"],
        levels: Int[Array, ""],
        job: Job,
        carry: tuple[_Totals, _Sums, Array, _Kept],
    ) -> tuple[_Totals, _Sums, Array, _Kept]:
        def of_level(level: Array, carry: _Carry) -> _Carry:
            totals, every, kept = carry
            step = functools.partial(self.of_block, job, evidence, log_factor, level)
            start = (totals, every._replace(cells=loops.at(every.cells, level)), kept)
            totals, own, kept = quadrature.over_blocks(self.tiers, job, step, start)
            return totals, own._replace(cells=loops.put(every.cells, level, own.cells)), kept

        def to_rates_and_shapes(sums: _Sums) -> _Sums:
            rates, of_nodes = pull_back(self.dynamics, self.tiers, job, counts.table, sums.rates)
            of_nodes = _plus(counts.nodes, of_nodes)
            shapes = {
                kind: over_nodes(logspace.total(list(map(jnp.multiply, of_nodes, change))))
                for kind, change in moved.items()
            }
            return sums._replace(shapes=_plus(sums.shapes, shapes), rates=rates)

        totals, sums, cells, kept = carry
        own = functools.partial(rate_nodes, tier=job.tier, part=job.part)
        moved = {kind: jax.jvp(own, (self.nodes,), (x,))[1] for kind, x in self.slopes.items()}
        zeros = jax.tree.map(jnp.zeros_like, (job.table, job.nodes))
        counts = _Counts(cells, sums.fates, sums.absence, *zeros)
        totals, counts, kept = loops.between(0, levels, of_level, (totals, counts, kept))
        sums = sums._replace(fates=counts.fates, absence=counts.absence)
        sums = self.if_second(to_rates_and_shapes, sums)
        return totals, sums, counts.cells, kept

    def of_block(
        self,
        job: Job,
        evidence: Float[Array, "level step lane living"],
        log_factor: Float[Array, "level subjects"],
        level: Int[Array, ""],
        block: Int[Array, ""],
        carry: _Carry,
    ) -> _Carry:
        totals, counts, kept = carry
        model, tiers = self.dynamics.model, self.tiers
        subject = loops.at(tiers.subject, block)
        rows = quadrature_filter.row_steps(model, tiers, block, evidence, level)
        tail = quadrature_filter.tail_steps(IN_LOGS, self.dynamics, tiers, block)
        now, log_scale, kept, shares = _filtered(model.chain, job.table, rows, tail, kept)

        weigh_nodes = functools.partial(quadrature.log_node_weight, model, tiers, subject)
        log_weight, to_nodes = manual.vjp(weigh_nodes, job.nodes)
        log_weight += log_scale + logspace.lookup(loops.at(log_factor, level), subject)[:, None]
        log_law = logspace.bounded(
            now + loops.at(self.fates, block)[:, None] + log_weight[:, None, None]
        )
        more = summed(log_law.reshape(len(subject), -1), {}, {}, 0 * subject).log_likelihood
        totals = loops.put(totals, block, jnp.logaddexp(loops.at(totals, block), more))

        def count(counts: _Counts) -> _Counts:
            own = loops.at((self.weight, self.totals), block)
            weight, total = (x[:, None, None, None] for x in own)
            weight = jnp.where(total > logspace.floor(total.dtype) / 2, weight, 0)
            law = weight * jnp.exp(log_law - total)
            at_end = logspace.total([law[:, phase] for phase in range(law.shape[1])])
            of_nodes = to_nodes(at_end.sum(axis=1))[0]
            counts = counts._replace(
                fates=loops.added(counts.fates, block, over_nodes(at_end)),
                nodes=_plus(counts.nodes, of_nodes),
            )
            return _smoothed(model.chain, job.table, rows, tail, kept, law, shares, counts)

        return totals, self.if_second(count, counts), kept


def _filtered(
    chain: Chain, table: Table, rows: Steps, tail: Steps, kept: _Kept
) -> tuple[Float[Array, "lane before phase node"], Float[Array, "lane node"], _Kept, Array | None]:
    """A block's filter at both ends of its tails' last segments, its log scale, and the others.

    Last comes each memory's share of its phase at the last row, where the filter is over pairs.
    """
    forward = functools.partial(quadrature_filter.forward, IN_LOGS, chain, table)
    now = quadrature_filter.opening(IN_LOGS, table, rows, 0.0)
    now, log_scale, kept_rows = forward(rows, now, 0.0, quadrature_filter.keeping(rows), kept.rows)
    shares = None
    if rows.recall is not None:
        shares = jnp.concatenate([*IN_LOGS.shares(jnp.split(now, rows.memories, 1))], axis=1)
        now = rows.recall.forgotten(now, IN_LOGS.total, axis=1)
    kept_tails = kept.tails
    if len(kept.tails):
        now = quadrature_filter.with_exits(IN_LOGS, table, now)
        earlier = tail._replace(stop=tail.stop - 1)
        now, _, kept_tails = forward(earlier, now, 0.0, quadrature_filter.keeping(tail), kept.tails)
    # With one segment nobody has left yet, so the living phases' rows are all that count.
    matrix = quadrature_filter.matrix_rows(IN_LOGS, table, tail, tail.stop - 1, chain.size)
    ends = now[:, :, None] + jnp.stack(matrix[: now.shape[1]], axis=1)
    return ends, log_scale, _Kept(kept_rows, kept_tails), shares


def _smoothed(
    chain: Chain,
    table: Table,
    rows: Steps,
    tail: Steps,
    kept: _Kept,
    pairs: Float[Array, "lane before phase node"],
    shares: Weights | None,
    counts: _Counts,
) -> _Counts:
    """Add the counts of a block's cells and matrices, from the law of those last `pairs`."""
    backward = functools.partial(quadrature_filter.backward, IN_LOGS, chain, table)

    def count_tail(step: Array, _: Weights | None, pairs: Array, sums: PyTree) -> PyTree:
        table, absence = sums
        if tail.missed is not None:
            is_missed = loops.at(tail.missed, step)[:, None, None]
            absence += jnp.where(is_missed, over_nodes(pairs), 0).sum(axis=(0, 1))
        return add_at(table, loops.at(tail.entry, step), pairs), absence

    def count_row(step: Array, law: Weights, pairs: Array, sums: PyTree) -> PyTree:
        arrived = over_nodes(quadrature_filter.landed(chain, rows, step, law))
        entries = (loops.at(rows.entry, step), slice(None), slice(chain.living))
        return add_at(sums[0], entries, pairs), loops.added(sums[1], step, arrived)

    sums = count_tail(tail.stop - 1, None, pairs[:, : chain.living], (counts.table, counts.absence))
    law = logspace.total([pairs[:, :, phase] for phase in range(chain.size)])
    if len(kept.tails):
        earlier = tail._replace(stop=tail.stop - 1)
        law, sums = backward(earlier, kept.tails, law, count_tail, sums)
    law = law[:, : chain.living]
    if shares is not None:
        law = shares * jnp.tile(law, (1, rows.memories, 1))
    law, (of_table, cells) = backward(rows, kept.rows, law, count_row, (sums[0], counts.cells))
    cells = loops.added(cells, rows.first - 1, over_nodes(law))
    return counts._replace(cells=cells, absence=sums[1], table=of_table)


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
