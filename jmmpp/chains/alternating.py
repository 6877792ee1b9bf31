"""Chains that mostly take the marginal move, and a Gibbs sweep now and then.

The move's proposals do not depend on where a chain is, so a cycle's densities are found
together by the program that tuning compiled. `sampler.marginal` would compile a second sweep.
Each step leaves the posterior invariant, and so does the cycle.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, UInt32

from ..arrays import stack
from ..sampler.marginal import TRIES, Proposal
from ..sampler.sweep import GibbsState
from ..sampler.trace import Trace, Values, join, placed
from .engine import Engine
from .proposal import log_density, sample

PERIOD = 8
"""One step in so many is a sweep."""


def advance(
    engine: Engine,
    proposal: Proposal,
    states: Sequence[GibbsState],
    last: Values,
    sources: UInt32[np.ndarray, "chain 2"],
    first: int,
    count: int,
) -> tuple[list[GibbsState], Trace]:
    """As `Engine.advance`. `last` holds the statistics of the step before."""
    made, stop, chains = [], first + count, list(states)
    while first < stop:
        cycle, place = divmod(first, PERIOD)
        if place == 0:
            chains, trace = engine.advance(chains, sources, first, 1)
            acceptance = last.get("move_acceptance", np.zeros(len(chains), engine.dtype))
            trace.stats["move_acceptance"] = acceptance[:, None]
        else:
            steps = slice((place - 1) * TRIES, (min(place + stop - first, PERIOD) - 1) * TRIES)
            drawn = [_drawn(proposal, source, cycle) for source in sources.tolist()]
            points, log_uniforms = (x[:, steps] for x in stack(drawn))
            chains, trace = _moves(engine, proposal, chains, last, points, log_uniforms)
        made.append(trace)
        last = {name: x[:, -1] for name, x in trace.stats.items()}
        first += trace.stats["log_likelihood"].shape[1]
    return chains, join(made)


def _drawn(proposal: Proposal, source: list[int], cycle: int) -> tuple[np.ndarray, np.ndarray]:
    """A whole cycle's, so that how a run is cut into chunks changes nothing."""
    random, count = np.random.default_rng([*source, cycle]), (PERIOD - 1) * TRIES
    return sample(proposal, count, random), -random.exponential(size=count)


def _moves(
    engine: Engine,
    proposal: Proposal,
    states: list[GibbsState],
    last: Values,
    proposed: Float[np.ndarray, "chain try size"],
    log_uniforms: Float[np.ndarray, "chain try"],
) -> tuple[list[GibbsState], Trace]:
    """Candidate 0 of each chain is where it stands."""
    (chains, tries), everyone = log_uniforms.shape, np.arange(len(states))
    now, fixed = stack([dict(x.position.items()) for x in states]), dict(states[0].position.items())
    points = np.concatenate([engine.coordinates(now)[0][:, None], proposed], axis=1)
    flat = points.reshape(chains * (1 + tries), -1)
    density = engine.log_posterior(flat, fixed)
    log_weight = (density - log_density(proposal, flat)).reshape(chains, -1)
    current = np.zeros((chains, 1 + tries), int)
    with np.errstate(invalid="ignore"):
        for attempt in range(1, 1 + tries):
            rise = log_weight[:, attempt] - log_weight[everyone, current[:, attempt - 1]]
            accepted = log_uniforms[:, attempt - 1] < rise
            current[:, attempt] = np.where(accepted, attempt, current[:, attempt - 1])
        values, log_prior = engine.unpacked(flat, fixed)
        candidates = (values, density - log_prior)

    def visited(standing: np.ndarray, each: np.ndarray) -> np.ndarray:
        each = each.reshape(chains, 1 + tries, *each.shape[1:]).astype(standing.dtype)
        each[:, 0] = standing
        return each[everyone[:, None], current[:, TRIES::TRIES]]

    draws, log_likelihood = jax.tree.map(visited, (now, last["log_likelihood"]), candidates)
    acceptance = (np.diff(current) > 0).reshape(chains, -1, TRIES).mean(axis=2, dtype=engine.dtype)
    # What only a sweep can tell stays as the last one left it, but a divergence counts once.
    stats = {
        name: np.repeat(x[:, None] * (name != "diverging"), tries // TRIES, axis=1)
        for name, x in last.items()
    }
    stats |= {"log_likelihood": log_likelihood, "move_acceptance": acceptance}
    return placed(states, {name: x[:, -1] for name, x in draws.items()}), Trace(draws, stats)
