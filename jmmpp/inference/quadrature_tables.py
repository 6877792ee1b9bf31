"""A table of a tier's distinct interval matrices, at each of some nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend import logspace, loops, manual, widths
from .._backend.memory import store_apart
from ..batch.recipes import PRODUCTS
from ..batch.tiers import Tiers
from ..core import closed_form, transition
from ..core.arithmetic import IN_LOGS, PLAIN, Arithmetic
from ..core.generator import identity
from ..model.chain import Chain
from .dynamics import Dynamics, generator_of, log_jump
from .quadrature_nodes import Nodes, RateNodes, parts_of, rate_nodes

T = TypeVar("T")

Table = Float[Array, "entry living phase node"]
Rates = tuple[Float[Array, "transition groups"], Float[Array, "state groups"]]
"""Of the moves and the visits, at frailties of 1."""


class Job(NamedTuple):
    """A tier at one part of its nodes."""

    tier: Int[Array, ""]
    part: Int[Array, ""]
    nodes: RateNodes
    table: Table


def at_nodes(
    chain: Chain, rates: Rates, visits: Float[Array, " node"], death: Float[Array, " node"]
) -> tuple[Float[Array, "transition rows"], Float[Array, "state rows"]]:
    """The rates in each group at each node of the frailties on `visits` and on `death`."""
    moves = rates[0][..., None] * jnp.where(chain.fatal[:, None], death[None], 1)[:, None]
    rows = rates[1].shape[1] * len(death)
    visiting = rates[1][..., None] * visits[None, None]
    return moves.reshape(len(moves), rows), visiting.reshape(-1, rows)


def over_tables(
    how: Arithmetic,
    dynamics: Dynamics,
    tiers: Tiers,
    nodes: Nodes,
    step: Callable[[Job, T], T],
    start: T,
) -> T:
    """Fold ``step(job, carry)`` over every tier's nodes. `dynamics` is at frailties of 1."""
    chain = dynamics.chain

    def of_tier(tier: Array, carry: tuple[T, Table]) -> tuple[T, Table]:
        def of_part(part: Array, carry: tuple[T, Table]) -> tuple[T, Table]:
            job = Job(tier, part, rate_nodes(nodes, tier, part), carry[1])
            job = job._replace(table=_filled(how, dynamics, tiers, job))
            return step(job, carry[0]), job.table

        return loops.between(0, parts_of(nodes, tier), of_part, carry)

    eye = how.of_log(logspace.log(identity(chain.size, dynamics.params.dtype)[: chain.living]))
    table = jnp.broadcast_to(eye, (tiers.table_size, *eye.shape[:2], widths.NODES))
    count = manual.like(jnp.int32(len(tiers.work)), tiers.work)
    return loops.between(0, count, of_tier, (start, table))[0]


def _rates_of_run(dynamics: Dynamics, tiers: Tiers, run: Int[Array, ""]) -> Rates:
    """For each interval of a run, or for all of them if there is one group."""
    rates = (dynamics.moves, dynamics.visits)
    if tiers.batch.groups.size == 1:
        return rates
    return rates[0][:, tiers.direct.group[run]], rates[1][:, tiers.direct.group[run]]


def _direct(
    how: Arithmetic, chain: Chain, tiers: Tiers, run: Int[Array, ""], rates: Rates, at: RateNodes
) -> Table:
    """The matrices of a run of intervals, each from its generator."""
    held = tiers.batch.groups.held

    def of_interval(gap: Array, group: Array, jumps: Array, own: Rates) -> Array:
        moves, visits = at_nodes(chain, (own[0][:, None], own[1][:, None]), at.visits, at.death)
        generator = generator_of(chain, moves, visits, None if held is None else held[group][None])
        load = gap * generator.rate
        if how is PLAIN and chain.living <= 2:
            matrix = closed_form.living_rows(generator, load)
        else:
            matrix = how.of_log(transition.log_matrix(generator, load)[: chain.living])
        if tiers.batch.rows.jumps is None:
            return matrix
        return jnp.where(jumps, how.of_log(log_jump(chain, moves)[: chain.living]), matrix)

    gap, group, jumps = (jnp.asarray(x)[run] for x in tiers.direct)
    gap = store_apart(gap)  # Or it would be looked up again for each node.
    if tiers.batch.groups.size == 1:
        shared = (rates[0][:, 0], rates[1][:, 0])
        return jax.vmap(of_interval, (0, 0, 0, None))(gap, group, jumps, shared)
    return jax.vmap(of_interval, (0, 0, 0, 1))(gap, group, jumps, rates)


def _product(how: Arithmetic, left: Table, right: Table) -> Table:
    """The matrices of two intervals end to end. Whoever left in the first stays gone."""
    living = left.shape[1]
    made = how.total([how.times(left[:, :, k, None], right[:, None, k]) for k in range(living)])
    made = made if how is PLAIN else logspace.clamp(made)
    if left.shape[2] == living:
        return made
    gone = how.total([made[:, :, living:], left[:, :, living:]])
    return jnp.concatenate([made[:, :, :living], gone], axis=2)


def _direct_place(tiers: Tiers, tier: Array, run: Array) -> Int[Array, ""]:
    return 1 + (run - tiers.direct_from[tier]) * tiers.direct.gap.shape[1]


def _product_place(tiers: Tiers, tier: Array, run: Array) -> Int[Array, ""]:
    first = _direct_place(tiers, tier, tiers.direct_from[tier + 1])
    return first + (run - tiers.factors_from[tier]) * PRODUCTS


def _filled(how: Arithmetic, dynamics: Dynamics, tiers: Tiers, job: Job) -> Table:
    tier = job.tier

    def add_direct(run: Array, table: Table) -> Table:
        made = _direct(
            how, dynamics.chain, tiers, run, _rates_of_run(dynamics, tiers, run), job.nodes
        )
        place = _direct_place(tiers, tier, run)
        return lax.dynamic_update_slice_in_dim(table, made, place, 0)

    def add_products(run: Array, table: Table) -> Table:
        left, right = (logspace.lookup(table, tiers.factors[run, :, side]) for side in range(2))
        place = _product_place(tiers, tier, run)
        return lax.dynamic_update_slice_in_dim(table, _product(how, left, right), place, 0)

    runs = tiers.direct_from[tier], tiers.direct_from[tier + 1]
    table = loops.between(*runs, add_direct, job.table)
    runs = tiers.factors_from[tier], tiers.factors_from[tier + 1]
    return loops.between(*runs, add_products, table)


def pull_back(
    how: Arithmetic, dynamics: Dynamics, tiers: Tiers, job: Job, counts: Table, sums: Rates
) -> tuple[Rates, RateNodes]:
    """The gradient of the sum of `counts` times the logarithms of a job's table.

    It undoes `_filled` step by step. The gradient for the rates is added to `sums`, and comes
    with that for the job's nodes.
    """
    tier, width = job.tier, tiers.direct.gap.shape[1]

    def to_factors(done: Array, counts: Table) -> Table:
        run = tiers.factors_from[tier + 1] - 1 - done
        own = lax.dynamic_slice_in_dim(counts, _product_place(tiers, tier, run), PRODUCTS)
        places = tiers.factors[run].T
        factors = [how.log(logspace.lookup(job.table, side)) for side in places]
        shares = manual.vjp(functools.partial(_product, IN_LOGS), *factors)[1](own)
        return counts.at[places].add(jnp.stack(shares), mode="promise_in_bounds")

    counts = loops.between(0, jnp.diff(tiers.factors_from)[tier], to_factors, counts)

    def to_rates(run: Array, carry: tuple[Rates, RateNodes]) -> tuple[Rates, RateNodes]:
        own = lax.dynamic_slice_in_dim(counts, _direct_place(tiers, tier, run), width)
        made = functools.partial(_direct, IN_LOGS, dynamics.chain, tiers, run)
        of_rates, of_nodes = manual.vjp(made, _rates_of_run(dynamics, tiers, run), job.nodes)[1](
            own
        )
        groups = slice(None) if tiers.batch.groups.size == 1 else tiers.direct.group[run]
        sums = jax.tree.map(lambda total, x: total.at[:, groups].add(x), carry[0], of_rates)
        return sums, jax.tree.map(jnp.add, carry[1], of_nodes)

    runs = tiers.direct_from[tier], tiers.direct_from[tier + 1]
    return loops.between(*runs, to_rates, (sums, jax.tree.map(jnp.zeros_like, job.nodes)))
