"""The functions that an `Engine` compiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..batch.batch import Batch
from ..cache.programs import kept
from ..kernels import random
from ..model.model import Model
from ..model.params import Params
from ..sampler import marginal
from ..sampler.default_priors import PriorTables
from ..sampler.shards import Shards
from ..sampler.space import Space
from ..sampler.sweep import GibbsState, sweep_and_filter
from ..sampler.trace import FEW_VISITS, Chunk, Trace, Values
from ..sampler.walk import walk
from ..xla.fusing import fusing
from ..xla.logarithm import briefly
from ..xla.options import UNOPTIMISED

CHUNK = 256
"""The most sweeps in one compiled call."""

_Carry = tuple[GibbsState, Float[Array, "sweep value"], Float[Array, " subjects"]]


class Kernel(NamedTuple):
    """All that a compiled chunk is specialised to, besides shapes."""

    model: Model
    shards: Shards
    vectorised: bool
    fused: bool
    brief: bool


def chunk(
    kernel: Kernel,
    batch: Batch,
    state: GibbsState,
    prior_tables: PriorTables,
    proposal: marginal.Proposal | None,
    source: Array,
    first: Array,
    count: Array,
    by_subject: Array,
) -> Chunk:
    """`count` sweeps, from the one numbered `first`."""
    model, shards = kernel.model, kernel.shards

    def chain(state: GibbsState, source: Array) -> Chunk:
        dtype = state.position.dtype
        walking = state.tuning is not None and state.tuning.walk is not None
        names = [
            "log_likelihood",
            "fewest_visits",
            "idle_share",
            *(["move_acceptance"] if proposal or walking else []),
        ]
        names += ["diverging", "acceptance_rate", "step_size", "n_steps"] if state.tuning else []

        def one(index: Array, carry: _Carry) -> _Carry:
            (state, rows, each), stats = carry, {}
            for_sweep, for_move = random.split(source, 2, first + index)
            space = Space(model, batch, prior_tables)
            if walking:
                state, stats["move_acceptance"] = walk(for_move, model, state, batch, space, shards)
            if proposal is not None:
                position, stats["move_acceptance"] = marginal.move(
                    for_move, model, state.position, batch, space, proposal, shards
                )
                state = state._replace(position=position)
            state, info, filtered = sweep_and_filter(
                for_sweep, model, state, batch, prior_tables, shards
            )
            time_share = info.dwell / jnp.maximum(info.dwell.sum(), jnp.finfo(dtype).tiny)
            stats |= {
                "log_likelihood": info.log_likelihood,
                "fewest_visits": info.visits.min(),
                "idle_share": jnp.where(info.visits < FEW_VISITS, time_share, 1).min(),
                **(info.nuts._asdict() if info.nuts else {}),
            }
            made = Trace(dict(state.position.items()), stats)
            row = jnp.concatenate([x.astype(dtype).ravel() for x in jax.tree.leaves(made)])
            rows = lax.dynamic_update_index_in_dim(rows, row, index, 0)
            return state, rows, lax.cond(by_subject, filtered, lambda: each)

        # One row per sweep is written by one kernel, where each part would take its own.
        blank = Trace(dict(state.position.items()), dict.fromkeys(names, jnp.zeros((), dtype)))
        flat, unravel = ravel_pytree(blank)
        start = (state, jnp.zeros((CHUNK, len(flat)), dtype), jnp.zeros(batch.n_subjects, dtype))
        state, rows, each = lax.fori_loop(jnp.int32(0), count, one, start)
        return Chunk(state, jax.vmap(unravel)(rows), each)

    with fusing(kernel.fused), briefly(kernel.brief):
        return jax.vmap(chain)(state, source) if kernel.vectorised else chain(state, source)


def densities(
    kernel: Kernel,
    batch: Batch,
    fixed: Params,
    prior_tables: PriorTables,
    points: Array,
    count: Array,
) -> Array:
    """The log posterior at the first `count` points, for a model with no frailty."""
    model, shards = kernel.model, kernel.shards
    space = Space(model, batch, prior_tables)

    def one(index: Array, found: Array) -> Array:
        params = space.unpack(points[index], fixed)
        return found.at[index].set(marginal.log_posterior(model, params, batch, space, shards))

    with fusing(kernel.fused), briefly(kernel.brief):
        return lax.fori_loop(jnp.int32(0), count, one, jnp.zeros(len(points), points.dtype))


@kept("model", options=UNOPTIMISED)
def coordinates(
    model: Model, batch: Batch, prior_tables: PriorTables, draws: Values
) -> tuple[Array, Array]:
    space = Space(model, batch, prior_tables)
    return jax.vmap(lambda values: (space.pack(Params(values)), space.log_prior(Params(values))))(
        draws
    )


@kept("model", options=UNOPTIMISED)
def unpacked(
    model: Model, batch: Batch, prior_tables: PriorTables, fixed: Params, points: Array
) -> tuple[Values, Array]:
    space = Space(model, batch, prior_tables)
    moved = jax.vmap(lambda point: space.unpack(point, fixed))(points)
    return dict(moved.items()), jax.vmap(space.log_prior)(moved)
