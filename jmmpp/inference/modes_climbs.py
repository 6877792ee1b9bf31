"""Go uphill on the marginal posterior, by the method of Berndt, Hall, Hall and Hausman (1974).

Its curvature is the outer product of the subjects' scores, which the differences that give the
gradient also give. So nothing is compiled but the density itself.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import stack
from ..model.params import Values
from .evaluation import Density, Evaluated
from .modes import Candidate, Modes
from .modes_guesses import Guesses
from .modes_trials import MARGIN
from .quadrature_nodes import QuadratureGrid
from .space import free_elements

ROUGH = QuadratureGrid(7, 7, 7)
_MOST_STEPS, _MEMORY = 40, 5
_LONGEST, _LEAST_GAIN = 1.5, 0.1
"""Of a step, in `Guesses.units` and in log density."""
_PRIOR_CURVATURE = 0.5
"""About a default prior's."""


class _Peak(NamedTuple):
    at: Evaluated
    root: Float[np.ndarray, "size free"]
    """Of the covariance."""


class Climbs:
    """An `Explorer`, for a model with at least three subjects for each parameter."""

    def __init__(
        self,
        modes: Modes,
        guesses: Guesses,
        density: Density,
        tick: Callable[[], None],
        known: list[Values],
    ) -> None:
        """It sets out from what is `known` to be high, or else from guesses."""
        engine = modes.engine
        self._modes = modes
        self._guesses = guesses
        self._tick = tick
        # Without frailties a pass is cheap, and the labels are more of what can go astray.
        count = guesses.states * (1 if engine.model.frailty or not guesses.has_labels else 2)
        self._starts = known or guesses.told_apart(count)
        self.density = density.on(ROUGH).safe_at(stack(self._starts))
        # Frailties on rates bring modes at other paces. A level makes each pass ten times as long.
        self.rounds = 3 if engine.model.frailty and not engine.model.levels else 1
        self._units = guesses.units()
        self._nudge = 1e-3 if engine.dtype == np.float64 else 1e-2
        self._peaks: list[Evaluated] = []
        self._is_slope = np.zeros(engine.size, bool)
        for name, where in engine.space.slices.items():
            parameter = engine.model.parameters[name]
            if "term" in parameter.dims:
                term = np.nonzero(free_elements(engine.prior_tables[name]))[-1]
                self._is_slope[where] = (term > 0) | (parameter.owner not in engine.model.outcomes)

    def set_out(self) -> list[Candidate]:
        return self.explore(self._starts, False)

    def explore(self, starts: list[Values], are_relabelled: bool) -> list[Candidate]:
        """The covariates' effects are held at first, and freed only on peaks near the best."""
        # Subjects' likelihoods cannot tell a peak from its relabelling.
        known = [] if are_relabelled else list(self._peaks)
        peaks: list[_Peak] = []
        for point in self._modes.engine.coordinates(stack(starts))[0] if starts else ():
            others = [] if are_relabelled else [peak.at for peak in peaks]
            peaks += filter(None, [self._climb(point, ~self._is_slope, known + others)])
            self._tick()
        if self._is_slope.any():
            heights = [at.log_density[0] for at in (*self._peaks, *(peak.at for peak in peaks))]
            near = [x.at for x in peaks if x.at.log_density[0] > max(heights) - 2 * MARGIN]
            everything = np.ones_like(self._is_slope)
            peaks = [*filter(None, (self._climb(at.points[0], everything, known) for at in near))]
        self._peaks += [peak.at for peak in peaks]
        return [self._candidate(peak) for peak in peaks]

    def follow_up(self, candidates: list[Candidate]) -> list[Candidate]:
        return self._modes.distinct(candidates, MARGIN)

    def _candidate(self, peak: _Peak) -> Candidate:
        """With draws from the Normal law that fits the peak, and the last one at the peak."""
        size = len(peak.root)
        noise = self._guesses.random.normal(size=(20 * size, size))
        noise = noise @ np.linalg.inv(np.linalg.cholesky(noise.T @ noise / len(noise))).T
        points = peak.at.points + np.concatenate([noise, -noise, 0 * noise[:1]]) @ peak.root.T
        draws = self._modes.engine.unpacked(points)[0]
        return Candidate(draws, points, float(peak.at.log_density[0]) - size / 2, None)

    def _climb(
        self,
        point: Float[np.ndarray, " size"],
        free: Bool[np.ndarray, " size"],
        known: list[Evaluated],
    ) -> _Peak | None:
        """None if it is lost, comes to a peak that is `known`, or is too slow to catch the best."""
        axes = np.diag(self._units)[free]
        here = self.density.at(point[None])
        last_gain = np.inf
        visited = []
        for _ in range(_MOST_STEPS):
            if not np.isfinite(here.log_density[0]) or any(_is_in(here, old) for old in known):
                return None
            nudged = self.density.at(here.points + self._nudge * axes)
            if not np.isfinite(nudged.log_density).all():
                return None
            gradient = (nudged.log_density - here.log_density) / self._nudge
            scores = (nudged.sketch - here.sketch) / self._nudge
            visited.append((here.points[0, free] / self._units[free], gradient))
            curvature, directions = np.linalg.eigh(
                _corrected(scores @ scores.T, visited[-_MEMORY:])
            )
            curvature = np.maximum(curvature, _PRIOR_CURVATURE / 10)
            root = directions / np.sqrt(curvature)
            # Levenberg's damping shortens the step most where least is known.
            for damping in (0, *2.0 ** np.arange(-3, 40)):
                step = directions @ (gradient @ directions / (curvature + damping))
                if np.abs(step).max() <= _LONGEST:
                    break
            before = here.log_density[0]
            here = self._along(here, step @ axes)
            gain = here.log_density[0] - before
            if gain < _LEAST_GAIN:
                break
            best = max((peak.log_density[0] for peak in self._peaks), default=-np.inf)
            if here.log_density[0] + _MOST_STEPS * max(gain, last_gain) < best - 3 * MARGIN:
                return None
            last_gain = gain
        return _Peak(here, axes.T @ root)

    def _along(self, here: Evaluated, step: Float[np.ndarray, " size"]) -> Evaluated:
        """The best of a few lengths of the step, or `here`."""
        for lengths in ([0.3, 1, 2.5], [0.004, 0.02, 0.1]):
            tried = self.density.at(here.points + np.outer(lengths, step))
            best = tried.at(np.argsort(-tried.log_density)[:1])
            if best.log_density[0] > here.log_density[0]:
                return best
        return here


def _corrected(
    information: Float[np.ndarray, "free free"], visited: list[tuple[np.ndarray, np.ndarray]]
) -> Float[np.ndarray, "free free"]:
    """The curvature, made by BFGS updates to agree with the last points and their gradients.

    The scores alone overstate it under a wrong model, and miss it for very rare events.
    """
    curvature = information + _PRIOR_CURVATURE * np.eye(len(information))
    for (start, before), (end, after) in itertools.pairwise(visited):
        step = end - start
        fall = before - after
        expected = curvature @ step
        if fall @ step > 0.02 * expected @ step:
            curvature = curvature - np.outer(expected, expected) / (expected @ step)
            curvature = curvature + np.outer(fall, fall) / (fall @ step)
    return curvature


def _is_in(here: Evaluated, peak: Evaluated) -> bool:
    """Whether the subjects' likelihoods are as in the peak's bulk, whatever the labels."""
    is_near = ((here.sketch - peak.sketch) ** 2).sum() < here.points.shape[1] + 4
    return bool(is_near and here.log_density[0] < peak.log_density[0] + 1)
