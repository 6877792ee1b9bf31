"""Draws: a step of each of a plan's kernels, in turn (Tierney 1994, §2.4)."""

import operator

import jax
import numpy as np
from jaxtyping import UInt32

from ..arrays import on_host, stack, unstack
from . import metropolis
from .evaluation import Density
from .gibbs import GibbsState
from .plan import GIBBS, METROPOLIS
from .proposal import Permutations, Proposal
from .trace import Trace, join


def advance(
    density: Density,
    kernels: tuple[str, ...],
    proposal: Proposal | None,
    states: list[GibbsState],
    sources: UInt32[np.ndarray, "chain 2"],
    first: int,
    count: int,
) -> tuple[list[GibbsState], Trace]:
    """Take draws `first` to `first + count` of each chain.

    Parameters
    ----------
    density
        The posterior, and the engine that sweeps.
    kernels, proposal
        Those that make each draw, and what the Metropolis kernel proposes from.
    states, sources
        Where each chain is, and its stream of random numbers.
    """
    engine = density.engine
    if METROPOLIS not in kernels:
        return engine.sweep(states, sources, first, count)
    assert proposal is not None
    if GIBBS in kernels:  # A sweep favours no labels, so neither may the other kernel.
        proposal = proposal._replace(permutations=Permutations.identity(engine.size))

    def walked(states: list[GibbsState], moves: metropolis.Moves) -> tuple[list[GibbsState], Trace]:
        start = metropolis.init(density, proposal, stack([dict(x.position) for x in states]))
        drawn, info = metropolis.walk(proposal, moves, start)
        steps = np.full(drawn.log_likelihood.shape, proposal.steps, float)
        stats = info._asdict() | {"log_likelihood": drawn.log_likelihood, "n_steps": steps}
        trace = on_host(Trace(drawn.position, stats), engine.dtype)
        ends = unstack({name: x[-1] for name, x in trace.draws.items()})
        return [*map(engine.moved, states, ends)], jax.tree.map(lambda x: x.swapaxes(0, 1), trace)

    moves = metropolis.propose(density, proposal, sources, first, count)
    if GIBBS not in kernels:
        return walked(states, moves)
    traces = []
    for draw in range(count):
        states, seen = walked(states, jax.tree.map(operator.itemgetter([draw]), moves))
        states, trace = engine.sweep(states, sources, first + draw, 1)
        trace.stats["move_acceptance"] = seen.stats["move_acceptance"]
        traces.append(trace)
    return states, join(traces)
