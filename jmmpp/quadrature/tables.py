"""Go through the tiers and their nodes, with a table of interval matrices for each."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import Leaf
from ..kernels import transition
from ..kernels.generator import identity
from ..sampler.dynamics import Dynamics, generator_of, log_jump
from ..xla import logspace
from .arithmetic import Arithmetic
from .layout import Plan
from .recipes import PRODUCTS

T = TypeVar("T")

Table = Float[Array, "entry living phase node"]


class Jobs(NamedTuple):
    """Each is a tier and as many nodes as run side by side. Those past `real` are padding."""

    tier: Int[Leaf, " job"]
    visits: Float[Leaf, "job node"]
    death: Float[Leaf, "job node"]
    """The frailties, or 1."""
    log_weight: Float[Leaf, "job node"]
    real: Int[Leaf, ""]
    """How many there are or, for one job, its number."""


def at_nodes(
    dynamics: Dynamics, rates: tuple[Array, Array], visits: Array, death: Array
) -> tuple[Float[Array, "transition rows"], Float[Array, "state rows"]]:
    """The moves' and visits' rates at a frailty of 1, for each of their columns and each node."""
    moves = rates[0][..., None] * jnp.where(dynamics.chain.fatal[:, None], death[None], 1)[:, None]
    rows = rates[1].shape[1] * len(death)
    return moves.reshape(len(moves), rows), (rates[1][..., None] * visits[None, None]).reshape(
        -1, rows
    )


def cell(table: Table, entry: Int[Array, " lane"], row: int, column: int | slice) -> Array:
    """Of each lane's matrix."""
    return table.at[entry, row, column].get(mode="promise_in_bounds", wrap_negative_indices=False)


def times_matrix(
    how: Arithmetic,
    vector: Float[Array, "lane state node"],
    table: Table,
    entry: Array,
    columns: int,
) -> Float[Array, "lane column node"]:
    """The living part of each lane's vector, times the first columns of its matrix."""
    rows = [cell(table, entry, state, slice(columns)) for state in range(table.shape[1])]
    return how.total([how.times(vector[:, state, None], row) for state, row in enumerate(rows)])


def _direct(dynamics: Dynamics, plan: Plan, job: Jobs, run: Array) -> Table:
    """In logarithms."""
    chain, held, nodes = dynamics.chain, plan.batch.groups.held, len(job.death)
    gap, group, jumps = (x[run] for x in plan.direct)
    rates = (dynamics.moves[:, group], dynamics.visits[:, group])
    moves, visits = at_nodes(dynamics, rates, job.visits, job.death)
    generator = generator_of(
        chain, moves, visits, None if held is None else jnp.repeat(held[group], nodes)
    )
    matrix = transition.log_matrix(generator, jnp.repeat(gap, nodes) * generator.rate)
    if plan.batch.rows.jumps is not None:
        matrix = jnp.where(jnp.repeat(jumps, nodes)[None, None], log_jump(chain, moves), matrix)
    return jnp.moveaxis(matrix[: chain.living].reshape(chain.living, chain.size, -1, nodes), 2, 0)


def _filled(how: Arithmetic, dynamics: Dynamics, plan: Plan, job: Jobs, table: Table) -> Table:
    living, width = dynamics.chain.living, plan.direct.gap.shape[1]
    first, last = plan.direct_from[job.tier], plan.direct_from[job.tier + 1]

    def add_direct(run: Array, table: Table) -> Table:
        made = how.of_log(_direct(dynamics, plan, job, run))
        return lax.dynamic_update_slice_in_dim(table, made, 1 + (run - first) * width, 0)

    def add_products(run: Array, table: Table) -> Table:
        left, right = (logspace.lookup(table, plan.factors[run, :, side]) for side in range(2))
        made = how.total([how.times(left[:, :, k, None], right[:, None, k]) for k in range(living)])
        if table.shape[2] > living:  # Whoever left in the first part stays gone.
            gone = how.total([made[:, :, living:], left[:, :, living:]])
            made = jnp.concatenate([made[:, :, :living], gone], axis=2)
        place = 1 + (last - first) * width + (run - plan.factors_from[job.tier]) * PRODUCTS
        return lax.dynamic_update_slice_in_dim(table, made, place, 0)

    table = lax.fori_loop(first, last, add_direct, table)
    runs = plan.factors_from[job.tier], plan.factors_from[job.tier + 1]
    return lax.fori_loop(*runs, add_products, table)


def fold_jobs(
    how: Arithmetic,
    dynamics: Dynamics,
    plan: Plan,
    jobs: Jobs,
    fold: Callable[[T, Jobs, Table], T],
    start: T,
) -> T:
    """``fold(carry, one job, its table)`` for each. `dynamics` is at frailties of 1."""
    chain, dtype = dynamics.chain, dynamics.params.dtype

    def one(index: Array, carry: tuple[T, Table]) -> tuple[T, Table]:
        job = Jobs._make([*(x[index] for x in jobs[:4]), index])
        table = _filled(how, dynamics, plan, job, carry[1])
        return fold(carry[0], job, table), table

    eye = how.of_log(logspace.log(identity(chain.size, dtype)[: chain.living]))
    table = jnp.broadcast_to(eye, (plan.table_size, *eye.shape[:2], jobs.death.shape[1]))
    return lax.fori_loop(jnp.int32(0), jobs.real, one, (start, table))[0]
