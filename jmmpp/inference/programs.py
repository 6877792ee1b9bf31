"""The functions that an `Engine` compiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, UInt32

from .._backend.cache import cached_jit
from .._backend.fusing import fusing
from ..batch.batch import Batch
from ..core import random
from ..model.model import Model
from ..model.params import Params, Values
from . import gibbs
from .default_priors import PriorTables
from .density import AXIS, LogDensity, log_likelihoods
from .gibbs import GibbsInfo, GibbsState
from .imputation import impute
from .likelihood import Quadrature
from .nuts import Report
from .shards import Shards
from .trace import Trace

CHUNK = 256
"""The most draws in one compiled call."""
FEW_VISITS = 3
"""A state with fewer counts towards the statistic `idle_share`."""


class Program(NamedTuple):
    """All that a compiled program is specialised to, besides its shapes."""

    model: Model
    shards: Shards
    vectorised: bool
    fused: bool
    recorded: bool
    """Whether the paths `are_recorded`."""
    side_by_side: bool
    """As for `Placement`."""


@cached_jit("program")
def sweeps(
    program: Program,
    batch: Batch,
    prior_tables: PriorTables,
    state: GibbsState,
    source: UInt32[Array, "*chain 2"],
    first: Int[Array, ""],
    count: Int[Array, ""],
) -> tuple[GibbsState, Trace]:
    """Take `count` sweeps, from the one numbered `first`.

    Returns
    -------
    The last state, and a trace with room for `CHUNK` draws.
    """
    model = program.model

    def of_chain(state: GibbsState, source: Array) -> tuple[GibbsState, Trace]:
        dtype = state.position.dtype
        recorded = None
        if program.recorded:
            recorded = impute(random.split(source, 3), model, state.position, batch, {})
        names = ["log_likelihood", "fewest_visits", "idle_share"]
        names += Report._fields if state.tuning else ()
        blank = Trace(dict(state.position), dict.fromkeys(names, jnp.zeros((), dtype)))
        flat, unravel = ravel_pytree(blank)

        def one(index: Array, carry: tuple[GibbsState, Array]) -> tuple[GibbsState, Array]:
            key = random.split(source, 1, first + index)[0]
            state, info = gibbs.sweep(
                key, model, carry[0], batch, prior_tables, program.shards, recorded
            )
            # A draw's row is written by one kernel, where each part would take its own.
            made = Trace(dict(state.position), _statistics(info))
            row = jnp.concatenate([x.astype(dtype).ravel() for x in jax.tree.leaves(made)])
            return state, lax.dynamic_update_index_in_dim(carry[1], row, index, 0)

        start = (state, jnp.zeros((CHUNK, len(flat)), dtype))
        state, rows = lax.fori_loop(jnp.int32(0), count, one, start)
        return state, jax.vmap(unravel)(rows)

    with fusing(program.fused):
        return (jax.vmap(of_chain) if program.vectorised else of_chain)(state, source)


def _statistics(info: GibbsInfo) -> Values:
    time_share = info.dwell / jnp.maximum(info.dwell.sum(), jnp.finfo(info.dwell.dtype).tiny)
    return {
        "log_likelihood": info.log_likelihood,
        "fewest_visits": info.visits.min(),
        "idle_share": jnp.where(info.visits < FEW_VISITS, time_share, 1).min(),
        **(info.nuts._asdict() if info.nuts else {}),
    }


@cached_jit("program")
def likelihoods(
    program: Program,
    density: LogDensity,
    quadrature: Quadrature | None,
    draws: Values,
    count: Int[Array, ""],
) -> Float[Array, "draw padded"]:
    """Each subject's log-likelihood at the first `count` of some draws, and perhaps at the rest."""

    @jax.jit  # So that it is traced once.
    def at(index: Array) -> Float[Array, " padded"]:
        params = Params({name: x[index] for name, x in draws.items()})
        return log_likelihoods(density, params, quadrature)

    def one(index: Array, found: Array) -> Array:
        return lax.dynamic_update_index_in_dim(found, at(index), index, 0)

    if program.side_by_side:
        found = jax.vmap(lambda own: log_likelihoods(density, Params(own), quadrature))(draws)
    else:
        with fusing(program.fused):
            like = at.eval_shape(jnp.int32(0))
            room = jnp.zeros((len(draws["initial"]), *like.shape), like.dtype)
            found = lax.fori_loop(jnp.int32(0), count, one, room)
    if density._mesh is None:
        return found
    # Each process keeps its own subjects' terms.
    own = NamedSharding(density._mesh, PartitionSpec(None, AXIS))
    return lax.with_sharding_constraint(found, own)
