"""A run of several chains: its progress and the schedule that it follows.

Everything that a run decides depends only on its seed and on the sweeps so far.
A run that is stopped and resumed therefore gives the draws of an unbroken one.
"""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np

from ..arrays import unstack
from ..errors import InputError
from ..model.params import Params
from ..sampler.hamiltonian import Block
from ..sampler.marginal import Proposal
from ..sampler.sweep import GibbsState
from ..sampler.trace import Trace, Values, join
from . import alternating, scouting
from . import collapsed as collapsing
from . import proposal as proposals
from .engine import Engine
from .labels import Symmetry
from .programs import CHUNK
from .progress import Progress
from .settings import Settings
from .starts import scores

USUAL_DRAWS = 1000
_BEHIND = 10.0
"""Log posterior by which a chain must trail, halfway through warm-up, to be moved to the leader."""


@dataclasses.dataclass(frozen=True)
class Run:
    """Chains as the sampler left them, with warm-up and before any relabelling."""

    settings: Settings
    states: list[GibbsState]
    trace: Trace
    target: int
    """Draws per chain that the run is now heading for."""
    proposal: Proposal | None = None
    collapsed: collapsing.Collapsed | None = None

    @property
    def sweeps(self) -> int:
        return self.trace.stats["log_likelihood"].shape[1]

    @property
    def kept(self) -> Trace:
        """The sweeps after warm-up."""
        return jax.tree.map(lambda x: x[:, self.settings.warmup :][:, : self.target], self.trace)


def begin(settings: Settings, states: list[GibbsState]) -> Run:
    """A run with no sweeps yet."""
    dtype, chains = states[0].position.dtype, settings.chains
    draws = {name: np.zeros((chains, 0, *x.shape), dtype) for name, x in states[0].position.items()}
    return Run(
        settings,
        states,
        Trace(draws, {"log_likelihood": np.zeros((chains, 0), dtype)}),
        settings.draws or USUAL_DRAWS,
    )


def standing_still(settings: Settings, state: GibbsState) -> Run:
    """The finished run of a model whose every parameter is fixed. It needs no sweep."""
    run = begin(settings, [state] * settings.chains)
    shape = (settings.chains, settings.warmup + run.target)
    draws = {name: np.broadcast_to(x, (*shape, *x.shape)) for name, x in state.position.items()}
    return dataclasses.replace(run, trace=Trace(draws, {"log_likelihood": np.full(shape, np.nan)}))


def relabelled(symmetry: Symmetry, draws: Values, as_last: bool = False) -> Values:
    """`Symmetry.relabel` for draws of shape (chain, draw, ...)."""
    flat = symmetry.relabel(
        {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in draws.items()},
        as_last,
    )
    return {name: x.reshape(draws[name].shape) for name, x in flat.items()}


def carry_on(
    run: Run,
    engine: Engine,
    symmetry: Symmetry,
    progress: Progress,
    wanted: Callable[[Run], int],
    save: Callable[[Run], None] | None,
) -> Run:
    """Sweep until the run has its draws. On reaching them, ``wanted(run)`` may ask for more."""
    settings = run.settings
    sources = settings.seed_for(0).generate_state(2 * settings.chains).reshape(-1, 2)
    halfway, size = settings.warmup // 2, 1
    engine.hold_shapes(_held(run, engine))
    while run.sweeps < (last := settings.warmup + run.target) or (more := wanted(run)) > run.target:
        if run.sweeps >= last:
            run = dataclasses.replace(run, target=more)
            continue
        progress.sweeps(run.sweeps, settings.warmup, last)
        count = min(
            size,
            *(stop - run.sweeps for stop in (halfway, settings.warmup, last) if stop > run.sweeps),
        )
        began = time.perf_counter()
        states, trace = _advance(run, engine, symmetry, sources, count)
        # Chunks of about a second keep the bar moving and Ctrl-C prompt, and cost nothing.
        size = int(
            engine.placement.peers.agree(np.clip(count / (time.perf_counter() - began), 1, CHUNK))
        )
        _check_finite(trace)
        run = dataclasses.replace(run, states=states, trace=join([run.trace, trace]))
        if run.sweeps == halfway and halfway >= 50 and settings.chains > 1:
            run = _rejoin_stragglers(run, engine)
        if run.sweeps == halfway and settings.sampler != "gibbs" and engine.model.frailty:
            run, size = _collapse(run, engine, symmetry, progress) or _add_walk(run, engine), 1
        if (
            run.sweeps == settings.warmup
            and settings.sampler != "gibbs"
            and not engine.model.frailty
        ):
            progress.stage("Tuning")
            run = _add_marginal_move(run, engine, symmetry)
        if save is not None:
            save(run)
    progress.sweeps(last, settings.warmup, last)
    return run


def _advance(
    run: Run, engine: Engine, symmetry: Symmetry, sources: np.ndarray, count: int
) -> tuple[list[GibbsState], Trace]:
    """By the kind of step that warm-up has chosen."""
    steps = (sources, run.sweeps, count)
    latest = {name: x[:, -1] for name, x in run.trace.stats.items() if run.sweeps}
    if run.collapsed is not None:
        known = latest if run.sweeps > _settling_from(run.settings) else None
        return collapsing.advance(engine, symmetry, run.collapsed, run.states, known, *steps)
    if run.proposal is not None and run.settings.sampler == "auto" and engine.placement.threads:
        return alternating.advance(engine, run.proposal, run.states, latest, *steps)
    return engine.advance(run.states, *steps, run.proposal)


def _check_finite(trace: Trace) -> None:
    for name, x in trace.draws.items():
        if not np.isfinite(x).all():
            raise InputError(
                f"The sampler drew a value of {name} that is not finite. The data or the prior "
                "must be beyond the range of this precision: rescale them, narrow the prior, or "
                'use `precision="float64"`.'
            )


def _rejoin_stragglers(run: Run, engine: Engine) -> Run:
    """Move chains that are stuck in a far worse mode to the leader's."""
    found = scores(engine, jax.tree.map(lambda x: x[:, run.sweeps // 2 :], run.trace))
    leader, behind = found.argmax(), found < found.max() - _BEHIND - np.sqrt(engine.size)
    return dataclasses.replace(
        run, states=[run.states[leader if late else chain] for chain, late in enumerate(behind)]
    )


def _collapse(run: Run, engine: Engine, symmetry: Symmetry, progress: Progress) -> Run | None:
    """Go on with the paths and the frailties summed out, if that can be done and pays."""
    always = run.settings.sampler == "marginal"
    if not scouting.possible(engine):
        return None
    recent = {name: x[:, run.sweeps // 2 :] for name, x in run.trace.draws.items()}
    recent = relabelled(symmetry, recent, as_last=True)
    if not (always or _held(run, engine) or scouting.pays(engine, recent)):
        return None
    learnt = scouting.learn(
        engine, symmetry, recent, always, run.settings.seed_for(2), lambda: progress.stage("Tuning")
    )
    if learnt is None:
        return None
    states = [run.states[-1]._replace(position=Params(values)) for values in unstack(learnt[1])]
    # The walkers have done the work of the sweeps until then, which repeat the last one.
    taken = np.minimum(np.arange(_settling_from(run.settings)), run.sweeps - 1)
    trace = jax.tree.map(lambda x: x[:, taken], run.trace)
    return dataclasses.replace(run, states=states, trace=trace, collapsed=learnt[0])


def _settling_from(settings: Settings) -> int:
    """The first step of collapsed chains."""
    return max(settings.warmup // 2, settings.warmup * 15 // 16)


def _held(run: Run, engine: Engine) -> bool:
    """Whether the sweeps so far left out their NUTS step."""
    return run.states[0].tuning is None and bool(
        Block(engine.model, engine.scales, engine.prior_tables).size
    )


def _add_walk(run: Run, engine: Engine) -> Run:
    """It goes on adapting for the rest of warm-up."""
    if _held(run, engine):
        engine.hold_shapes(False)
        tuning = engine.start(
            dict(run.states[0].position.items()), run.settings.warmup - run.sweeps
        ).tuning
        return dataclasses.replace(run, states=[x._replace(tuning=tuning) for x in run.states])
    recent = {name: x[:, run.sweeps // 2 :] for name, x in run.trace.draws.items()}
    roots = proposals.first_walk(engine, recent, run.settings.sampler == "marginal")
    if roots is None:
        return run
    states = [
        state._replace(tuning=state.tuning and state.tuning._replace(walk=root))
        for state, root in zip(run.states, roots, strict=True)
    ]
    return dataclasses.replace(run, states=states)


def _add_marginal_move(run: Run, engine: Engine, symmetry: Symmetry) -> Run:
    # One proposal serves every chain, so all take the last one's labels, and its mass matrix.
    recent = relabelled(
        symmetry,
        {name: x[:, run.sweeps // 2 :] for name, x in run.trace.draws.items()},
        as_last=True,
    )
    proposal = proposals.learn(engine, recent, run.settings, run.target)
    if proposal is None:
        return run
    ends = ({name: x[chain, -1] for name, x in recent.items()} for chain in range(len(run.states)))
    states = [engine.start(values, 0)._replace(tuning=run.states[-1].tuning) for values in ends]
    return dataclasses.replace(run, states=states, proposal=proposal)
