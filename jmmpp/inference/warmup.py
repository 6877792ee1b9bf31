"""Warm-up: from a model and its records to chains with a final `Plan`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..arrays import unstack
from ..errors import warn
from ..model.params import Values
from . import laplace, warmup_proposal, warmup_rules
from .diagnostics import pareto_bound
from .engine import Engine
from .evaluation import Density
from .gibbs import GibbsState
from .labels import Symmetry
from .mixture import Mixture
from .modes import Candidate, Modes
from .modes_climbs import Climbs
from .modes_descriptions import described
from .modes_guesses import Guesses
from .modes_hints import Hints
from .modes_search import Explorer, search
from .modes_trials import MARGIN, Trials
from .modes_weighing import permutations_of, weights_of
from .plan import GIBBS, METROPOLIS, Mode, Plan
from .proposal import Permutations, Proposal
from .run import Run
from .settings import WARMUP_STAGE, Settings
from .specification import Specification
from .start import Start
from .trace import Trace
from .warmup_blocks import following_the_sds
from .warmup_proposal import TunedProposal

_MEASURED = 100
"""The fewest sweeps of warm-up that can tell how well sweeps mix."""
_SETTLING = 20
"""Draws that chains discard if they start from the proposal's own sample."""
_SEEN = 0.05
"""The weight from which a mode gets a chain of its own, where chains cannot cross."""
_KEPT = "The records agree with the start, so its search for modes was kept."


class Warmup:
    """The two moments at which a run is planned: its beginning, and the end of its first sweeps."""

    def __init__(
        self,
        engine: Engine,
        spec: Specification,
        settings: Settings,
        hints: Hints,
        mean_window: float,
        stage: Callable[[str], None],
        start: Start | None = None,
    ) -> None:
        """`stage` is told what is going on."""
        self._start = start
        self._notes: tuple[str, ...] = ()
        self._engine = engine
        self._spec = spec
        self._settings = settings
        self._hints = hints
        self._mean_window = mean_window
        self._stage = stage
        self._density = Density.of(engine)
        self._is_forced = settings.sampler == "marginal"
        self._modes = Modes(
            engine, Symmetry(spec.model, spec.prior_tables, spec.states_known, True)
        )
        self._reseed(1)

    def _reseed(self, purpose: int) -> None:
        self._random = np.random.default_rng(self._settings.seed_for(purpose))
        self._guesses = Guesses(self._engine, self._spec.symmetry, self._mean_window, self._random)

    @functools.cached_property
    def _permutations(self) -> Permutations:
        return permutations_of(self._engine, self._spec.symmetry)

    def _searching(self) -> None:
        self._stage("Finding modes")

    def _trials(self) -> Trials:
        chains = self._settings.chains
        density = self._density if self._engine.model.frailty else None
        return Trials(self._modes, self._guesses, self._hints, chains, density, self._searching)

    def _by_climbs(self, known: list[Candidate]) -> tuple[list[Candidate], Density]:
        starts = [candidate.last for candidate in known]
        climbs = Climbs(self._modes, self._guesses, self._density, self._searching, starts)
        return self._search(climbs), climbs.density

    def _search(self, explorer: Explorer, known: Sequence[Candidate] = ()) -> list[Candidate]:
        """From the start and the `known` modes too. A start can make the rest of it needless."""
        start = self._start
        starts = [*(start.modes if start else ()), *(candidate.last for candidate in known)]
        found = explorer.explore(starts, False) if starts else []
        if start and start.speaks_for(found := explorer.follow_up(found), self._modes):
            self._notes = (_KEPT,)
            return found
        if start:
            self._notes = ("The start could not speak for these records, so they were searched.",)
        return search(explorer, self._guesses, found)

    def _learn(
        self, density: Density, candidates: list[Candidate], only_weights: bool
    ) -> TunedProposal:
        def tick() -> None:
            self._stage("Tuning")

        if warmup_rules.follows_sds(self._engine) and candidates[0].state is None:
            tick()
            first = self._of_blocks(density, candidates[0]) if len(candidates) == 1 else None
            if first is None:
                return warmup_proposal.roughly(density, candidates, self._permutations)
            return warmup_proposal.tried(
                density, candidates[0], first, self._permutations, self._random
            )
        given = (self._permutations, self._mean_window, self._random, tick, only_weights)
        return warmup_proposal.learn(self._modes, density, candidates, *given)

    def _of_blocks(self, density: Density, candidate: Candidate) -> Mixture | None:
        if not warmup_rules.follows_sds(self._engine):
            return None
        return following_the_sds(density, self._spec.encoding, candidate, self._random)

    def starts(self, count: int) -> list[Values]:
        """Values near the highest mode, for another sampler. There are none if none is possible."""
        found = self._found()[0]
        return [self._guesses.spread_out(found[0].draws) for _ in range(count if found else 0)]

    def _found(self) -> tuple[list[Candidate], Density]:
        if warmup_rules.why_metropolis_first(self._engine) and (climbed := self._by_climbs([]))[0]:
            return climbed
        return self._search(self._trials()), self._density

    def approximated(self, show: Callable[[str, float, int], None]) -> Run | None:
        """A finished run from `laplace.resample`, or None as for `begin`.

        ``show(stage, done, total)`` is told how far it has come.
        """
        engine = self._engine
        settings = self._settings
        found, density = self._found()
        if not found:
            return None
        shape = (settings.chains, settings.first_draws)
        count = math.prod(shape)
        aim = 2 * settings.ess if settings.ess else max(count // 4, 100)
        made = laplace.resample(
            density,
            found,
            functools.partial(self._of_blocks, density),
            self._permutations,
            count,
            aim,
            self._random,
            lambda worth: show("Weighing", worth, aim),
        )
        reason = f'`sampler="laplace"` was asked for. It weighed {made.points:,} points.'
        modes = described(engine, self._spec, made.covers)
        bound = pareto_bound(made.points)
        plan = Plan(
            (), (reason, *self._notes), 0, modes=modes, pareto_k=made.pareto_k, pareto_bound=bound
        )
        stats = {"log_likelihood": made.drawn.log_likelihood}
        stats |= {"mode": 1.0 + made.mode} if len(modes) > 1 else {}
        trace = Trace(engine.unpacked(made.drawn.points)[0], stats)
        trace = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]).astype(engine.dtype), trace)
        like = found[0].state or engine.start(engine.typical, None)
        ends = unstack({name: x[:, -1] for name, x in trace.draws.items()})
        states = [engine.moved(like, end) for end in ends]
        return Run(settings, plan, states, trace, shape[1], None, made.density.quadrature)

    def begin(self) -> Run | None:
        """A run with no draws yet, or None if the records are impossible from every guess."""
        engine = self._engine
        settings = self._settings
        reasons = []
        found: list[Candidate] = []
        reason = warmup_rules.why_metropolis_first(engine) if settings.sampler == "auto" else None
        if self._is_forced and engine.model.frailty and warmup_rules.can_climb(engine):
            reason = 'It was asked for by `sampler="marginal"`.'
        if reason is not None:
            found, density = self._by_climbs([])
            learnt = self._learn(density, found, False) if found else None
            if learnt and (
                self._is_forced
                or warmup_rules.is_enough(engine, learnt.acceptance, len(learnt.covers))
            ):
                plan = Plan((), (reason, *self._notes), min(settings.warmup, _SETTLING))
                run = Run.starting(settings, plan, [engine.start(engine.typical, None)])
                return self._with_metropolis(run, learnt, alone=True)
            if found and not engine.model.frailty:
                reasons.append("The posterior is too far from Normal to do without Gibbs sweeps.")
            elif found:
                reasons.append(
                    "No proposal could be learnt, so slower Gibbs sweeps take its place."
                )
                warn(reasons[-1], RuntimeWarning)

        found = self._search(self._trials(), found)
        if not found:
            return None
        plan = Plan((GIBBS,), (*reasons, *self._notes), settings.first_warmup, is_final=False)
        run = Run.starting(settings, plan, self._spread_over(found[:1]))
        if len(found) == 1:
            return run
        learnt = self._weighed(found)
        if len(learnt.covers) == 1:
            return dataclasses.replace(run, states=self._spread_over([learnt.covers[0].candidate]))
        return self._among_modes(run, learnt)

    def conclude(self, run: Run) -> Run:
        """Make the plan final, from what warm-up's sweeps have shown, or ask for more of them."""
        self._reseed(2)
        engine = self._engine
        if run.sweeps < run.settings.warmup and not self._has_settled(run):
            return _with_warmup(run, run.sweeps + WARMUP_STAGE)
        run = _noting(run, modes=(Mode(1.0, {}),), is_final=True)
        if run.sweeps >= _MEASURED:
            ends = self._trials().ends(run.states, run.trace, run.sweeps // 2)
        elif self._is_forced:
            ends = self._trials().sweep(run.states, 2 * _MEASURED)
        else:
            return _noting(run, self._why_not() or "Warm-up was too short to try another kernel.")
        found = self._modes.distinct(ends, MARGIN) or ends[:1]
        learnt = self._weighed(found) if len(found) > 1 else None
        if learnt and len(learnt.covers) > 1:
            return self._among_modes(run, learnt)

        # Chains in modes of no weight rejoin the others.
        best = learnt.covers[0].candidate if learnt else found[0]
        at_home = [self._modes.overlap(end, best) for end in ends]
        pairs = zip(run.states, at_home, strict=True)
        states = [state if is_home else best.state or state for state, is_home in pairs]
        run = dataclasses.replace(run, states=states)
        if self._is_forced:
            return self._after_sweeps(
                _noting(run, 'It was asked for by `sampler="marginal"`.'), best
            )
        own = [self._modes.matched(end, best).points for end in ends]
        time = warmup_rules.autocorrelation_time(np.array(own))
        run = _noting(run, f"Warm-up took about {time:.0f} sweeps for each independent draw.")
        if time <= warmup_rules.SLOW * warmup_rules.cost_of_frailties(engine):
            return run
        if reason := self._why_not():
            return _noting(run, reason)
        if self._start and self._start.sweeps_alone and _KEPT in run.plan.reasons:
            return _noting(run, "The start took sweeps alone, so no other kernel was tried.")
        return self._after_sweeps(run, best)

    def _has_settled(self, run: Run) -> bool:
        half = {name: x[:, run.sweeps // 2 :] for name, x in run.trace.draws.items()}
        ends = [self._modes.candidate(draws, 0, None) for draws in unstack(half)]
        return warmup_rules.has_settled(
            np.array([self._modes.matched(x, ends[0]).points for x in ends])
        )

    def _why_not(self) -> str | None:
        """Why the Metropolis kernel is not to be tried."""
        if self._settings.sampler == "gibbs":
            return 'Sweeps alone were asked for by `sampler="gibbs"`.'
        return None if self._is_forced else warmup_rules.obstacle(self._engine)

    def _weighed(self, found: list[Candidate]) -> TunedProposal:
        if warmup_rules.obstacle(self._engine) and not self._is_forced:
            return warmup_proposal.roughly(self._density, found, self._permutations)
        return self._learn(self._density, found, only_weights=self._why_not() is not None)

    def _after_sweeps(self, run: Run, best: Candidate) -> Run:
        """Try the Metropolis kernel, where there is one mode and sweeps are slow."""
        engine = self._engine
        found: list[Candidate] = []
        density = self._density
        if engine.model.frailty and warmup_rules.can_climb(engine):
            found, density = self._by_climbs([best])
        learnt = self._learn(density, found or [best], False)
        if len(learnt.covers) > 1:
            return self._among_modes(run, learnt)
        least = (
            warmup_rules.LEAST_ACCEPTANCE
            if engine.model.frailty
            else warmup_rules.LEAST_BESIDE_SWEEPS
        )
        if not self._is_forced and learnt.acceptance < least:
            return _noting(run, f"Only {learnt.acceptance:.0%} of Metropolis steps would move.")
        alone = bool(engine.model.frailty) or (
            not self._is_forced
            and learnt.holding_time(best.points, self._random) < warmup_rules.LONGEST_HOLD
        )
        run = dataclasses.replace(run, states=[best.state or run.states[0]] * len(run.states))
        return self._with_metropolis(run, learnt, alone)

    def _among_modes(self, run: Run, learnt: TunedProposal) -> Run:
        """The plan where several modes matter."""
        run = _noting(run, f"The posterior has {len(learnt.covers)} modes.", is_final=True)
        reason = self._why_not()
        if reason is None and (self._is_forced or learnt.acceptance >= warmup_rules.LEAST_TO_CROSS):
            return self._with_metropolis(run, learnt, alone=bool(self._engine.model.frailty))
        weights = weights_of(learnt.covers)
        seen = [x.candidate for x, w in zip(learnt.covers, weights, strict=True) if w >= _SEEN]
        states = [x.state or self._engine.moved(run.states[0], x.last) for x in seen]
        states = states if run.sweeps else self._spread_over(seen)
        states = [states[chain % len(states)] for chain in range(self._settings.chains)]
        reason = reason or "No proposal could be learnt that crosses between them."
        reason += " Their weights are rough." * (learnt.acceptance < warmup_rules.LEAST_TO_CROSS)
        run = _noting(run, reason, modes=described(self._engine, self._spec, learnt.covers))
        return dataclasses.replace(run, states=states, proposal=self._agreed(learnt.proposal))

    def _with_metropolis(self, run: Run, learnt: TunedProposal, alone: bool) -> Run:
        """Chains start from the proposal's own sample, and otherwise as the run's first does."""
        engine = self._engine
        covers = learnt.covers
        chosen = self._random.choice(len(covers), self._settings.chains, p=weights_of(covers))
        points = np.array([self._random.choice(covers[mode].sample) for mode in chosen])
        starts = unstack(engine.unpacked(engine.placement.peers.agree(points))[0])
        steps = warmup_rules.steps_for(learnt.acceptance)
        quadrature = learnt.density.quadrature
        reason = f"Warm-up expects {learnt.acceptance:.0%} of Metropolis steps to move."
        if engine.model.frailty and learnt.proposal.surrogate is None:
            reason += " No surrogate could be fitted to guide them."
        if quadrature is not None:
            reason += " They integrate the frailties out"
            reason += " in logarithms, which is slower." if quadrature.in_logs else "."
        run = _noting(
            run,
            reason,
            kernels=(METROPOLIS,) if alone else (METROPOLIS, GIBBS),
            steps=steps,
            modes=described(engine, self._spec, covers),
        )
        return dataclasses.replace(
            run,
            states=[engine.moved(run.states[0], values) for values in starts],
            proposal=self._agreed(learnt.proposal._replace(steps=steps)),
            quadrature=quadrature,
        )

    def _agreed(self, proposal: Proposal) -> Proposal:
        return self._engine.placement.peers.agree(proposal)

    def _spread_over(self, candidates: list[Candidate]) -> list[GibbsState]:
        """A fresh state for each chain, in each of the candidates in turn."""
        states = []
        for chain in range(self._settings.chains):
            candidate = candidates[chain % len(candidates)]
            values = self._guesses.spread_out(candidate.draws)
            fresh = self._engine.start(values, self._settings.first_warmup)
            states.append(fresh._replace(frailty=(candidate.state or fresh).frailty))
        return states


def _with_warmup(run: Run, sweeps: int) -> Run:
    """With a longer warm-up, through which NUTS goes on adapting."""
    length: Any = np.int32(sweeps)
    states = [x._replace(tuning=x.tuning and x.tuning._replace(warmup=length)) for x in run.states]
    return _noting(dataclasses.replace(run, states=states), warmup=sweeps)


def _noting(run: Run, *reasons: str, **changes: object) -> Run:
    """With more reasons in its plan, and other changes to it."""
    plan = dataclasses.replace(run.plan, reasons=(*run.plan.reasons, *reasons), **changes)  # type: ignore[arg-type]
    return dataclasses.replace(run, plan=plan)
