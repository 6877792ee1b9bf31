"""Independence Metropolis-Hastings on the posterior with paths and frailties summed out.

Where states overlap or visits are few, paths and frailties hold the parameters in place, and Gibbs
sweeps crawl. This kernel ignores both, and can leap between modes (Tierney 1994, §2.3.3).

A step costs one pass over the records. With a surrogate it first draws many candidates and picks
one by that cheap guess, as in multiple-try Metropolis (Liu, Liang and Wong 2000). The real
likelihood decides, so a poor guess costs only rejections.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..kernels import random
from ..model.params import Params
from .mixture import EXTRA, applied, drawn_index
from .proposal import Proposal
from .target import Target

CANDIDATES = 256
"""Of each step, if there is a surrogate to choose among them."""


class MetropolisState(NamedTuple):
    """Where a chain is."""

    position: Params
    log_terms: Float[Array, " term"]
    """See `Target.log_terms`."""
    is_current: Bool[Array, ""]
    """Whether they are those of `position`. If not, the kernel first works them out."""


class MetropolisInfo(NamedTuple):
    """What a call's steps saw, on average."""

    move_acceptance: Float[Array, ""]
    """The share that moved."""
    acceptance_rate: Float[Array, ""]
    """The chance of moving."""
    step_size: Float[Array, ""]
    """The length of a proposed move in each coordinate, in the proposal's own sds."""
    diverging: Float[Array, ""]
    """The share whose likelihood could not be computed, and which were refused."""


def init(target: Target, position: Params) -> MetropolisState:
    """A state whose likelihood is still to be found."""
    return MetropolisState(position, jnp.zeros(target.terms, position.dtype), jnp.bool_(False))


def step(
    target: Target, proposal: Proposal, key: random.Stream, state: MetropolisState
) -> tuple[MetropolisState, MetropolisInfo]:
    """Take `proposal.steps` steps.

    Parameters
    ----------
    target
        The posterior. What stays invariant is that times the share of `Permutations.log_total`.
    proposal
        Any that does not depend on the chain.
    key
        The same on every device.
    state
        From `init`, or from the last call.
    """
    dtype = state.position.dtype

    def one(
        index: Array, carry: tuple[MetropolisState, MetropolisInfo]
    ) -> tuple[MetropolisState, MetropolisInfo]:
        # Step -1 stays where it is and finds the likelihood there, which is so compiled only once.
        state, sums = carry
        stays = index < 0
        still = _Move(state.position, *jnp.zeros(3, dtype))
        move = lax.cond(stays, lambda: still, lambda: _propose(target, proposal, key, index, state))

        # 3. Accept it, or not, by the real likelihood.
        log_terms = target.log_terms(move.position)
        rise = target.shards.pool((log_terms - state.log_terms).sum())
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(rise + move.log_ratio, 0)))
        accepted = stays | (move.uniform < chance)
        reached = MetropolisState(move.position, log_terms, jnp.bool_(True))
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), reached, state)
        info = MetropolisInfo(accepted, chance, move.length, jnp.isnan(rise))
        return state, jax.tree.map(
            lambda x, y: x + jnp.where(stays, 0, y.astype(dtype)), sums, info
        )

    nothing = MetropolisInfo(*jnp.zeros(4, dtype))
    first = jnp.where(state.is_current, jnp.int32(0), jnp.int32(-1))
    with jax.default_matmul_precision("highest"):
        state, sums = lax.fori_loop(first, jnp.int32(proposal.steps), one, (state, nothing))
    steps = jnp.maximum(proposal.steps, 1).astype(dtype)
    return state, MetropolisInfo(*(x / steps for x in sums))


class _Move(NamedTuple):
    position: Params
    log_ratio: Float[Array, ""]
    """That of Hastings, less the likelihood's part."""
    uniform: Float[Array, ""]
    length: Float[Array, ""]


def _propose(
    target: Target,
    proposal: Proposal,
    key: random.Stream,
    index: Int[Array, ""],
    state: MetropolisState,
) -> _Move:
    space = target.space
    mixture = proposal.mixture
    # Column 0 has the step's own two uniforms, and each of the others a candidate's.
    shape = (space.size + EXTRA, 1 + (1 if proposal.surrogate is None else CANDIDATES))
    items = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
    uniform = random.uniform(key, items, index, state.position.dtype)
    is_here = items[0] == 0

    # 1. Draw candidates. Point 0 is where the chain stands.
    points = jnp.where(is_here[:, None], space.pack(state.position)[None], mixture.draw(uniform))
    positions = jax.vmap(space.unpack, (1, None), -1)(points.T, state.position)
    log_prior = jax.vmap(space.log_prior, -1)(positions)

    # 2. Pick one, in proportion to the guide over the mixture.
    log_weight = proposal.log_weight(points, log_prior)
    log_weight = jnp.where(jnp.isfinite(log_weight + log_prior), log_weight, -jnp.inf)
    weight = jnp.exp(log_weight)
    chosen = 1 + drawn_index(weight[1:], uniform[:1, 0])[0]
    is_valid = jnp.isfinite(log_weight[chosen])
    position = jax.tree.map(
        lambda each, old: jnp.where(is_valid, each[..., chosen], old), positions, state.position
    )

    # The way back picks point 0 from the same candidates, with it in place of the chosen one.
    forwards = jnp.where(is_here, 0, weight).sum()
    backwards = jnp.where(items[0] == chosen, 0, weight).sum()
    pair = jnp.stack([jnp.int32(0), chosen])
    ends = (log_prior - log_weight)[pair] - proposal.permutations.log_total(mixture, points[pair])
    log_ratio = jnp.where(is_valid, ends[1] - ends[0] + jnp.log(forwards / backwards), -jnp.inf)
    move = applied(mixture.whitening[0], (points[chosen] - points[0])[:, None])
    return _Move(position, log_ratio, uniform[1, 0], jnp.sqrt((move**2).mean()))
