"""A run of several chains, and the loop that takes its draws.

Everything that a run decides depends only on its seed and on the draws so far.
A run that is stopped and resumed therefore gives the draws of an unbroken one.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from ..errors import InputError
from . import cycle
from .engine import Engine
from .estimates import Estimates
from .evaluation import Density
from .gibbs import GibbsState
from .likelihood import Quadrature
from .plan import METROPOLIS, Plan
from .programs import CHUNK
from .proposal import Proposal
from .settings import Settings
from .trace import Buffer, Trace


@dataclasses.dataclass(frozen=True)
class Run:
    """Chains as the kernels left them, with warm-up and before any relabelling."""

    settings: Settings
    plan: Plan
    states: list[GibbsState]
    trace: Trace
    target: int
    """Draws per chain that the run is now heading for."""
    proposal: Proposal | None = None
    """For the Metropolis kernel, and to tell several modes apart."""
    quadrature: Quadrature | None = None
    is_tuned: bool = True
    """False if its kernels cannot go on as they are, so that more draws need a new warm-up."""
    maximum: Estimates | None = None
    """If the draws only stand for a maximum. Its rivals then follow it among the `states`."""

    @classmethod
    def starting(cls, settings: Settings, plan: Plan, states: list[GibbsState]) -> Self:
        """One with no draws yet."""
        position = states[0].position
        shape = (settings.chains, 0)
        draws = {name: np.zeros((*shape, *x.shape), x.dtype) for name, x in position.items()}
        trace = Trace(draws, {"log_likelihood": np.zeros(shape, position.dtype)})
        return cls(settings, plan, states, trace, settings.first_draws)

    @classmethod
    def standing_still(cls, settings: Settings, state: GibbsState) -> Self:
        """The finished run of a model whose every parameter is fixed."""
        plan = Plan((), ("Every parameter is fixed.",), 0)
        run = cls.starting(settings, plan, [state] * settings.chains)
        shape = (settings.chains, run.target)
        draws = {name: np.broadcast_to(x, (*shape, *x.shape)) for name, x in state.position.items()}
        trace = Trace(draws, {"log_likelihood": np.full(shape, np.nan)})
        return dataclasses.replace(run, trace=trace)

    @property
    def sweeps(self) -> int:
        """Draws of each chain so far, with warm-up's."""
        return self.trace.stats["log_likelihood"].shape[1]

    @property
    def kept(self) -> Trace:
        """The draws after warm-up."""
        return jax.tree.map(lambda x: x[:, self.plan.warmup :][:, : self.target], self.trace)


def carry_on(
    run: Run,
    engine: Engine,
    show: Callable[[Run], None],
    conclude: Callable[[Run], Run],
    wanted: Callable[[Run], int],
    save: Callable[[Run], None] | None,
) -> Run:
    """Draw until the run has its draws.

    Parameters
    ----------
    show
        Called before each step.
    conclude
        Makes a plan final or its warm-up longer, when warm-up ends.
    wanted
        The draws per chain that are wanted, asked each time that the target is reached.
    save
        Called after each chunk.
    """
    size = 1
    buffer = Buffer()
    while True:
        warmup = run.plan.warmup
        last = warmup + run.target
        show(run)
        if run.sweeps >= warmup and not run.plan.is_final:
            run = conclude(run)
        elif run.sweeps < last:
            count = min(size, (warmup if run.sweeps < warmup else last) - run.sweeps)
            began = time.perf_counter()
            states, trace = _advanced(run, engine, count)
            trace = buffer.joined(run.trace, trace, last)
            run = dataclasses.replace(run, states=states, trace=trace)
            # Chunks of about a second keep the bar moving and Ctrl-C prompt, and cost nothing.
            pace = np.clip(count / (time.perf_counter() - began), _fewest(run, engine), CHUNK)
            size = int(engine.placement.peers.agree(pace))
        elif (more := wanted(run)) > run.target:
            run = dataclasses.replace(run, target=more)
        else:
            return run
        if save is not None:
            save(run)


def _fewest(run: Run, engine: Engine) -> int:
    """Draws in a chunk. On a GPU, a call of the density that is not full takes just as long."""
    if run.plan.kernels != (METROPOLIS,) or not engine.placement.side_by_side:
        return 1
    return max(engine.points_at_once // (len(run.states) * run.plan.steps), 1)


def _advanced(run: Run, engine: Engine, count: int) -> tuple[list[GibbsState], Trace]:
    kernels = (Density.of(engine, run.quadrature), run.plan.kernels, run.proposal)
    states, trace = cycle.advance(*kernels, run.states, run.settings.sources, run.sweeps, count)
    for name, x in trace.draws.items():
        if not np.isfinite(x).all():
            raise InputError(
                f"The sampler drew a value of {name} that is not finite. The data or the prior "
                "must be beyond the range of this precision: rescale them, narrow the prior, or "
                'use `precision="float64"`.'
            )
    if len(run.plan.modes) > 1 and run.proposal is not None:
        points = engine.coordinates({name: np.concatenate(x) for name, x in trace.draws.items()})[0]
        trace.stats["mode"] = 1.0 + run.proposal.mode_of(points).reshape(-1, count)
    return states, trace
