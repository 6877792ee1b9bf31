"""Independence Metropolis-Hastings on the posterior with paths and frailties summed out.

Where states overlap or visits are few, paths and frailties hold the parameters in place, and Gibbs
sweeps crawl. This kernel ignores both, and can leap between modes (Tierney 1994, §2.3.3).

What it proposes does not depend on where a chain is. So many steps' proposals are weighed at once
by the compiled density, and only the choice to accept each is made in turn, on the host.

With a surrogate a step first draws many candidates and picks one by that cheap guess, as in
multiple-try Metropolis (Liu, Liang and Wong 2000). The real likelihood decides, so a poor guess
costs only rejections.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt32

from ..arrays import on_host
from ..model.params import Values
from .evaluation import Density
from .mixture import log_sum
from .proposal import Proposal

_TOGETHER, _AT_ONCE = 1024, 4096
"""Candidates that share a generator of random numbers, and that are weighed in one go."""


class MetropolisState(NamedTuple):
    """Points at which chains stand, or to which they may move. Any leading axes are the same."""

    position: Values
    point: Float[np.ndarray, "*lead size"]
    """The position's coordinates."""
    log_likelihood: Float[np.ndarray, "*lead"]
    """NaN where it cannot be computed."""
    log_guide: Float[np.ndarray, "*lead"]
    """See `Proposal.log_weight`."""
    log_importance: Float[np.ndarray, "*lead"]
    """The logarithm of the posterior over the guide."""


class Moves(NamedTuple):
    """All that some steps need, wherever their chains are."""

    proposed: MetropolisState
    log_others: Float[np.ndarray, "*lead"]
    """The summed `log_guide` of the candidates that were passed over."""
    uniform: Float[np.ndarray, "*lead"]


class MetropolisInfo(NamedTuple):
    """What a draw's steps saw, on average."""

    move_acceptance: Float[np.ndarray, "draw chain"]
    """The share that moved."""
    acceptance_rate: Float[np.ndarray, "draw chain"]
    """The chance of moving."""
    step_size: Float[np.ndarray, "draw chain"]
    """The length of a proposed move in each coordinate, in the proposal's own sds."""
    diverging: Float[np.ndarray, "draw chain"]
    """The share whose likelihood could not be computed, and which were refused."""


def init(density: Density, proposal: Proposal, position: Values) -> MetropolisState:
    """The states at some positions along a leading axis."""
    position = on_host(position, density.engine.dtype)
    point, log_prior = density.engine.coordinates(position)
    log_likelihood = density.log_likelihood(position, unknown=np.nan)
    with np.errstate(all="ignore"):
        log_guide = proposal.log_weight(point, log_prior)
        log_total = proposal.permutations.log_total(proposal.mixture, point)
        log_importance = log_likelihood + log_prior - log_guide - log_total
    log_importance = np.where(np.isfinite(log_importance), log_importance, -np.inf)
    return MetropolisState(position, point, log_likelihood, log_guide, log_importance)


def propose(
    density: Density,
    proposal: Proposal,
    sources: UInt32[np.ndarray, "chain 2"],
    first: int,
    count: int,
) -> Moves:
    """The moves of some draws, with leading axes (draw, step, chain).

    Parameters
    ----------
    density
        The posterior. What stays invariant is that times the share of `Permutations.log_total`.
    proposal
        Any that does not depend on the chains.
    sources
        Each chain's stream of random numbers. A move depends only on that and on its draw's number.
    first, count
        The number of the first draw, and how many there are.
    """
    each = [_chosen(density, proposal, source, first, count) for source in sources]
    points, log_others, uniform = (np.stack(x, axis=2) for x in zip(*each, strict=True))
    flat = density.engine.placement.peers.agree(points.reshape(uniform.size, -1))
    proposed = init(density, proposal, density.engine.unpacked(flat)[0])
    proposed = jax.tree.map(lambda x: x.reshape(*uniform.shape, *x.shape[1:]), proposed)
    return Moves(proposed, log_others, uniform)


def _chosen(
    density: Density, proposal: Proposal, source: UInt32[np.ndarray, " 2"], first: int, count: int
) -> tuple[Float[np.ndarray, "draw step size"], np.ndarray, np.ndarray]:
    """For one chain: each step's point, its `Moves.log_others` and its uniform."""
    together = max(_TOGETHER // (proposal.steps * proposal.candidates), 1)
    shape = (together, proposal.steps, proposal.candidates)

    def drawn(group: int) -> tuple[np.ndarray, ...]:
        random = np.random.default_rng([*source, group])
        points = proposal.mixture.sample(random, math.prod(shape)).reshape(*shape, -1)
        return points, random.gumbel(size=shape), random.random(shape[:2])

    groups = map(drawn, range(first // together, (first + count - 1) // together + 1))
    wanted = slice(first % together, first % together + count)
    points, noise, uniform = (np.concatenate(x)[wanted] for x in zip(*groups, strict=True))

    # Pick a candidate in proportion to the guide over the mixture.
    parts = np.array_split(points.reshape(noise.size, -1), 1 + noise.size // _AT_ONCE)
    log_guide = np.concatenate([_log_guide(density, proposal, x) for x in parts])
    log_guide = log_guide.reshape(noise.shape)
    chosen = (log_guide + noise).argmax(axis=-1, keepdims=True)
    np.put_along_axis(log_guide, chosen, -np.inf, axis=-1)
    points = np.take_along_axis(points, chosen[..., None], axis=2)[:, :, 0]
    return points, log_sum(log_guide.T).T, uniform


def _log_guide(
    density: Density, proposal: Proposal, points: Float[np.ndarray, "point size"]
) -> Float[np.ndarray, " point"]:
    log_prior = density.engine.unpacked(points)[1]
    with np.errstate(all="ignore"):
        found = proposal.log_weight(points, log_prior)
        return np.where(np.isfinite(found + log_prior), found, -np.inf)


def walk(
    proposal: Proposal, moves: Moves, start: MetropolisState
) -> tuple[MetropolisState, MetropolisInfo]:
    """Accept or refuse `propose`'s moves in turn. The results have leading axes (draw, chain)."""
    draws, steps, chains = moves.uniform.shape
    new, log_others, uniform = jax.tree.map(lambda x: x.reshape(draws * steps, *x.shape[2:]), moves)
    # A chain's place 0 is its start, and its place k + 1 is what step k proposes.
    places = jax.tree.map(lambda x, y: np.concatenate([x[None], y]), start, new)
    chain = np.arange(chains)
    at = np.zeros((1 + len(uniform), chains), int)
    chance = np.zeros(uniform.shape)
    with np.errstate(all="ignore"):
        forwards = new.log_importance + np.logaddexp(log_others, new.log_guide)
        for step, others in enumerate(log_others):
            old = (at[step], chain)
            # The way back picks the old point from the same candidates, in place of the new.
            backwards = places.log_importance[old] + np.logaddexp(others, places.log_guide[old])
            chance[step] = np.exp(np.minimum(forwards[step] - backwards, 0))
            at[step + 1] = np.where(uniform[step] < chance[step], step + 1, at[step])
        move = (new.point - places.point[at[:-1], chain]) @ proposal.mixture.whitening[0].T
        length = np.sqrt(np.nan_to_num(move**2).mean(axis=-1))
    seen = (at[1:] != at[:-1], np.nan_to_num(chance), length, np.isnan(new.log_likelihood))
    # Their last digits depend on how many points the matrix products were given at once.
    info = MetropolisInfo(*(x.reshape(draws, steps, chains).mean(axis=1).round(8) for x in seen))
    return jax.tree.map(lambda x: x[at[steps::steps], chain], places), info
