"""The functions that an `Engine` compiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..arrays import Leaf
from ..batch.batch import Batch
from ..cache.programs import kept
from ..kernels import random
from ..likelihood.marginal import Quadrature
from ..mcmc.cycle import GIBBS, STATISTICS, Cycle, CycleState
from ..mcmc.gibbs import GibbsState
from ..mcmc.proposal import Proposal
from ..mcmc.target import Target
from ..model.model import Model
from ..model.params import Params, Values
from ..sampler.default_priors import PriorTables
from ..sampler.imputation import impute
from ..sampler.shards import Shards
from ..sampler.space import Space
from ..xla.fusing import fusing
from ..xla.logarithm import briefly
from ..xla.options import UNOPTIMISED
from .trace import Trace

CHUNK = 256
"""The most draws in one compiled call."""


@jax.tree_util.register_pytree_node_class
class Route(NamedTuple):
    """Some kernels, and the arrays that they read."""

    kernels: tuple[str, ...] = (GIBBS,)
    proposal: Proposal | None = None
    quadrature: Quadrature | None = None

    def tree_flatten(self) -> tuple[tuple[object, ...], tuple[str, ...]]:
        return self[1:], self.kernels

    @classmethod
    def tree_unflatten(cls, kernels: tuple[str, ...], arrays: tuple) -> "Route":
        return cls(kernels, *arrays)


class Program(NamedTuple):
    """All that a compiled chunk is specialised to, besides its route's kernels and its shapes."""

    model: Model
    shards: Shards
    vectorised: bool
    fused: bool
    brief: bool
    recorded: bool
    """Whether the paths `are_recorded`."""


class Request(NamedTuple):
    """What one call of `chunk` is to do."""

    prior_tables: PriorTables
    route: Route
    source: UInt32[Leaf, "*chain 2"]
    first: Int[Leaf, ""]
    count: Int[Leaf, ""]
    by_subject: Bool[Leaf, ""]
    """See `Cycle`."""


def chunk(
    program: Program, batch: Batch, state: GibbsState, request: Request
) -> tuple[GibbsState, Trace, Float[Array, "*chain term"]]:
    """Take `count` draws, from the one numbered `first`.

    Returns
    -------
    The last state, a trace with room for `CHUNK` draws, and the last `CycleState.log_terms`.
    """
    kernels, proposal, quadrature = request.route
    target = Target(program.model, batch, request.prior_tables, program.shards, quadrature)

    def of_chain(chain: GibbsState, source: Array) -> tuple[GibbsState, Trace, Array]:
        recorded = None
        if program.recorded and GIBBS in kernels:
            keys = random.split(source, 3)
            recorded = impute(keys, program.model, chain.position, batch, {}, request.by_subject)
        cycle = Cycle(kernels, target, proposal, request.by_subject, recorded)
        dtype = chain.position.dtype
        blank = Trace(dict(chain.position.items()), dict.fromkeys(STATISTICS, jnp.zeros((), dtype)))
        flat, unravel = ravel_pytree(blank)
        reported: list[str] = []

        def one(index: Array, carry: tuple[CycleState, Array]) -> tuple[CycleState, Array]:
            key = random.split(source, 1, request.first + index)[0]
            state, statistics = cycle.step(key, carry[0])
            reported[:] = statistics
            # A draw's row is written by one kernel, where each part would take its own.
            made = Trace(dict(state.chain.position.items()), blank.stats | statistics)
            row = jnp.concatenate([x.astype(dtype).ravel() for x in jax.tree.leaves(made)])
            return state, lax.dynamic_update_index_in_dim(carry[1], row, index, 0)

        start = (cycle.init(chain), jnp.zeros((CHUNK, len(flat)), dtype))
        state, rows = lax.fori_loop(jnp.int32(0), request.count, one, start)
        draws, stats = jax.vmap(unravel)(rows)
        return state.chain, Trace(draws, {name: stats[name] for name in reported}), state.log_terms

    with fusing(program.fused), briefly(program.brief):
        return (jax.vmap(of_chain) if program.vectorised else of_chain)(state, request.source)


@kept("model", "names", options=UNOPTIMISED)
def coordinates(
    model: Model, names: tuple[str, ...], batch: Batch, prior_tables: PriorTables, draws: Values
) -> tuple[Float[Array, "draw size"], Float[Array, " draw"]]:
    space = Space(model, batch, prior_tables, names)
    return jax.vmap(space.pack)(Params(draws)), jax.vmap(space.log_prior)(Params(draws))


@kept("model", "names", options=UNOPTIMISED)
def unpacked(
    model: Model,
    names: tuple[str, ...],
    batch: Batch,
    prior_tables: PriorTables,
    fixed: Params,
    points: Float[Array, "point size"],
) -> tuple[Values, Float[Array, " point"]]:
    space = Space(model, batch, prior_tables, names)
    moved = jax.vmap(space.unpack, (0, None))(points, fixed)
    return dict(moved.items()), jax.vmap(space.log_prior)(moved)
