"""A table of a tier's distinct interval matrices, at each of some nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend import logspace, loops, manual
from .._backend.memory import store_apart
from ..batch.recipes import PRODUCTS
from ..batch.tiers import Tiers
from ..core import closed_form, transition
from ..core.arithmetic import IN_LOGS, PLAIN, Arithmetic
from ..core.generator import identity
from ..model.chain import Chain
from ..model.model import Model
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
    table = jnp.broadcast_to(eye, (tiers.table_size, *eye.shape[:2], nodes.width))
    count = manual.like(jnp.int32(len(tiers.work)), tiers.work)
    return loops.between(0, count, of_tier, (start, table))[0]


def _rates_of_run(dynamics: Dynamics, tiers: Tiers, run: Int[Array, ""]) -> Rates:
    """For each interval of a run, or for all of them if there is one group."""
    rates = (dynamics.moves, dynamics.visits)
    if tiers.batch.groups.size == 1:
        return rates
    group = loops.at(tiers.direct.group, run)
    return jax.tree.map(lambda x: logspace.lookup(x, (slice(None), group)), rates)


def _direct(
    how: Arithmetic, model: Model, tiers: Tiers, run: Int[Array, ""], rates: Rates, at: RateNodes
) -> Table:
    """The matrices of a run of intervals, each from its generator."""
    chain, held = model.chain, tiers.batch.groups.held
    ones = jnp.ones_like(at.log_weight)
    frailties = [
        getattr(at, kind) if kind in model.frailty else ones for kind in ("visits", "death")
    ]

    def of_interval(gap: Array, group: Array, jumps: Array, own: Rates) -> Array:
        moves, visits = at_nodes(chain, (own[0][:, None], own[1][:, None]), *frailties)
        generator = generator_of(chain, moves, visits, None if held is None else held[group][None])
        load = gap * generator.rate
        if how is PLAIN and chain.living <= 2:
            matrix = closed_form.living_rows(generator, load)
        else:
            matrix = transition.log_matrix(generator, load)[: chain.living]
            matrix = jnp.exp(matrix) if how is PLAIN else matrix
        if tiers.batch.rows.jumps is None:
            return matrix
        return jnp.where(jumps, how.of_log(log_jump(chain, moves)[: chain.living]), matrix)

    gap, group, jumps = loops.at(tiers.direct, run)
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


class _Runs(NamedTuple):
    """Those that fill one part of a tier's table, each with `width` entries."""

    first: Int[Array, ""]
    stop: Int[Array, ""]
    width: int
    entry: Int[Array, ""] | int
    """Where the first run begins."""

    def place(self, run: Int[Array, ""]) -> Int[Array, ""]:
        return self.entry + (run - self.first) * self.width

    def of(self, table: Table, run: Int[Array, ""]) -> Table:
        return lax.dynamic_slice_in_dim(
            table, self.place(run), self.width, allow_negative_indices=False
        )

    def filled(self, table: Table, make: Callable[[Array, Table], Table]) -> Table:
        def fill(run: Array, table: Table) -> Table:
            made, place = make(run, table), self.place(run)
            return lax.dynamic_update_slice_in_dim(
                table, made, place, 0, allow_negative_indices=False
            )

        return loops.between(self.first, self.stop, fill, table)


def _runs(tiers: Tiers, tier: Int[Array, ""]) -> tuple[_Runs, _Runs | None]:
    """Of the direct matrices, which follow the identity, and then of any products."""
    direct = _Runs(*loops.bounds(tiers.direct_from, tier), tiers.direct.gap.shape[1], 1)
    if len(tiers.factors) == 1:  # That is the spare run.
        return direct, None
    runs = loops.bounds(tiers.factors_from, tier)
    return direct, _Runs(*runs, PRODUCTS, direct.place(direct.stop))


def _filled(how: Arithmetic, dynamics: Dynamics, tiers: Tiers, job: Job) -> Table:
    def of_generator(run: Array, _: Table) -> Table:
        rates = _rates_of_run(dynamics, tiers, run)
        made = _direct(how, dynamics.model, tiers, run, rates, job.nodes)
        return made if how is PLAIN else logspace.clamp(made)

    def of_factors(run: Array, table: Table) -> Table:
        places = loops.at(tiers.factors, run)
        return _product(how, *(logspace.lookup(table, places[:, side]) for side in range(2)))

    direct, products = _runs(tiers, job.tier)
    table = direct.filled(job.table, of_generator)
    return table if products is None else products.filled(table, of_factors)


def pull_back(
    dynamics: Dynamics, tiers: Tiers, job: Job, counts: Table, sums: Rates
) -> tuple[Rates, RateNodes]:
    """The gradient of the sum of `counts` times a job's table, which is in logarithms.

    It undoes `_filled` step by step. The gradient for the rates is added to `sums`, and comes
    with that for the job's nodes.
    """
    direct, products = _runs(tiers, job.tier)

    def to_factors(run: Array, counts: Table) -> Table:
        assert products is not None
        places = loops.at(tiers.factors, run).T
        factors = [logspace.lookup(job.table, side) for side in places]
        back = manual.vjp(functools.partial(_product, IN_LOGS), *factors)[1]
        return logspace.add_at(counts, places, jnp.stack(back(products.of(counts, run))))

    if products is not None:
        counts = loops.backwards(products.first, products.stop, to_factors, counts)

    def to_rates(run: Array, carry: tuple[Rates, RateNodes]) -> tuple[Rates, RateNodes]:
        made = functools.partial(_direct, IN_LOGS, dynamics.model, tiers, run)
        back = manual.vjp(made, _rates_of_run(dynamics, tiers, run), job.nodes)[1]
        of_rates, of_nodes = back(direct.of(counts, run))
        groups = slice(None) if tiers.batch.groups.size == 1 else loops.at(tiers.direct.group, run)
        sums = jax.tree.map(lambda total, x: total.at[:, groups].add(x), carry[0], of_rates)
        return sums, jax.tree.map(jnp.add, carry[1], of_nodes)

    start = (sums, jax.tree.map(jnp.zeros_like, job.nodes))
    return loops.between(direct.first, direct.stop, to_rates, start)
