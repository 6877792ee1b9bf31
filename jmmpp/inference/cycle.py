"""Draws: a step of each of a plan's kernels, in turn (Tierney 1994, §2.4)."""

import jax
import numpy as np
from jaxtyping import UInt32

from ..arrays import stack, unstack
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

    def standing() -> metropolis.MetropolisState:
        return metropolis.init(density, proposal, stack([dict(x.position) for x in states]))

    def moved(to: metropolis.MetropolisState) -> list[GibbsState]:
        return list(map(engine.moved, states, unstack(to.position)))

    traces = []
    state = standing()
    for number, moves in enumerate(
        unstack(metropolis.propose(density, proposal, sources, first, count))
    ):
        state, info = metropolis.step(proposal, moves, state)
        if GIBBS in kernels:
            states, trace = engine.sweep(moved(state), sources, first + number, 1)
            trace.stats["move_acceptance"] = info.move_acceptance[:, None]
            state = standing()
        else:
            steps = np.full(len(states), proposal.steps)
            stats = info._asdict() | {"log_likelihood": state.log_likelihood, "n_steps": steps}
            trace = jax.tree.map(lambda x: x[:, None], Trace(state.position, stats))
        traces.append(trace)
    return moved(state), jax.tree.map(lambda x: x.astype(engine.dtype), join(traces))
