"""Go uphill by short chains of Gibbs sweeps."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from ..arrays import unstack
from ..model.params import Values
from .evaluation import Density
from .gibbs import GibbsState
from .modes import Candidate, Modes
from .modes_guesses import Guesses
from .modes_hints import Hints
from .trace import Trace

_HINTED, _FREE = 5, 35
"""Sweeps of a trial: under its hints, and free of them."""
MARGIN = 12.0
"""Rough log mass below the best at which a mode is not worth weighing."""
_FOLLOW_UPS = ((6, 60, 3 * MARGIN), (6, 240, 1.5 * MARGIN))
"""The most rivals, their further sweeps, and the margin within which they get those."""


@dataclasses.dataclass(frozen=True)
class Trials:
    """An `Explorer`."""

    modes: Modes
    guesses: Guesses
    hints: Hints
    chains: int
    density: Density | None
    """For a model with frailties."""
    tick: Callable[[], None]
    rounds: int = 1

    def set_out(self) -> list[Candidate]:
        """From guesses at the state behind each visit."""
        count = self.chains
        count = max(count, 4 * self.guesses.states) if self.guesses.has_labels else count
        seeds = self.guesses.random.integers(2**63, size=count)

        def hint(number: int) -> Int[np.ndarray, " records"]:
            return self.hints.guess(number, np.random.default_rng(seeds[number]))

        return self.sweep(self._started([self.guesses.neutral()] * count), _FREE, hint)

    def explore(self, starts: list[Values], are_relabelled: bool) -> list[Candidate]:
        return self.sweep(self._started(starts), _FREE)

    def follow_up(self, candidates: list[Candidate]) -> list[Candidate]:
        """Most rivals are only slow to arrive, so they get more sweeps."""
        for most, sweeps, margin in _FOLLOW_UPS:
            candidates = self.modes.distinct(candidates, margin)[:most]
            if len(candidates) == 1:
                return candidates
            candidates = self.sweep([x.state for x in candidates if x.state], sweeps)
        return self.modes.distinct(candidates, MARGIN)

    def _started(self, starts: list[Values]) -> list[GibbsState]:
        return [self.modes.engine.start(values, 2 * (_HINTED + _FREE)) for values in starts]

    def sweep(
        self,
        states: list[GibbsState],
        count: int,
        hint: Callable[[int], Int[np.ndarray, " records"]] | None = None,
    ) -> list[Candidate]:
        """Take `count` sweeps from each state, after a few that lean to ``hint(its place)``."""
        engine = self.modes.engine
        sources = self.guesses.random.integers(2**32, size=(len(states), 2), dtype=np.uint32)
        # In groups as large as the run's own, so that vectorised chains compile only once.
        # On a large cohort too, so that the search needs no more memory than the run.
        is_fixed = engine.placement.vectorised or engine.placement.rows > 2**20
        size = self.chains if is_fixed else max(self.chains, 4)
        found = []
        for first in range(0, len(states), size):
            stop = first + size if engine.placement.vectorised else min(first + size, len(states))
            group = np.arange(first, stop) % len(states)
            own = [states[index] for index in group]
            if hint is not None:
                hints = functools.partial(lambda group, chain: hint(group[chain]), group)
                own = engine.sweep(own, sources[group], 0, _HINTED, hints)[0]
            own, trace = engine.sweep(own, sources[group], _HINTED, count)
            found += self.ends(own, trace, max(20, count // 4))
            self.tick()
        return found[: len(states)]

    def ends(self, states: list[GibbsState], trace: Trace, first: int) -> list[Candidate]:
        """Each chain's sweeps from the `first` on."""
        trace = jax.tree.map(lambda x: x[:, first:], trace)
        return list(map(self.modes.candidate, unstack(trace.draws), self._heights(trace), states))

    def _heights(self, trace: Trace) -> Float[np.ndarray, " chain"]:
        engine = self.modes.engine
        log_likelihood = trace.stats["log_likelihood"]
        draws = {name: np.concatenate(x) for name, x in trace.draws.items()}
        points, log_prior = engine.coordinates(draws)
        found = (log_likelihood + log_prior.reshape(log_likelihood.shape)).mean(axis=1)
        if self.density is not None:
            # A sweep's own likelihood is given the frailties, and so favours whatever spreads them.
            means = points.reshape(*log_likelihood.shape, -1).mean(axis=1)
            density = self.density.safe_at(engine.unpacked(means[:1])[0])
            found = density.at(means).log_density
        return engine.placement.peers.agree(np.where(np.isnan(found), -np.inf, found))
