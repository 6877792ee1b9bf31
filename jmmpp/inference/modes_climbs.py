"""Go uphill on the marginal posterior, by the method of Berndt, Hall, Hall and Hausman (1974).

Its curvature is the outer product of the subjects' scores, which the differences that give the
gradient also give. So nothing is compiled but the density itself. Where subjects are too few for
that, each coordinate's own second difference takes its place.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import stack
from ..model.params import Values
from . import lockstep
from .evaluation import Density, Evaluated
from .lockstep import Search
from .modes import Candidate, Modes
from .modes_guesses import Guesses
from .modes_trials import MARGIN
from .quadrature_nodes import QuadratureGrid

ROUGH = QuadratureGrid(7, 7, 7)
_MOST_STEPS, _MEMORY = 40, 5
_LONGEST, _LEAST_GAIN = 1.5, 0.1
"""Of a step, in `Guesses.units` and in log density."""
_PRIOR_CURVATURE = 0.5
"""About a default prior's."""
SUBJECTS_FOR_SCORES = 3
"""For each parameter. With fewer, their scores give no curvature."""


@dataclasses.dataclass
class _Peak:
    at: Evaluated
    root: Float[np.ndarray, "size free"]
    """Of the covariance."""
    starts: int
    """How many have led to it."""


class Climbs:
    """An `Explorer`."""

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
        self._peaks: list[_Peak] = []
        self._candidates: list[Candidate] = []
        """One for each of the peaks."""
        self._has_scores = engine.subjects >= SUBJECTS_FOR_SCORES * engine.size
        self.tried = 0
        """The starts so far."""

    def set_out(self) -> list[Candidate]:
        return self.explore(self._starts, False)

    def explore(self, starts: list[Values], are_relabelled: bool) -> list[Candidate]:
        """The covariates' effects are held at first, and freed only on peaks near the best."""
        is_slope = self._guesses.is_slope
        # Subjects' likelihoods cannot tell a peak from its relabelling, nor a few from any other.
        may_merge = self._has_scores and not are_relabelled
        known = list(self._peaks) * may_merge
        rivals = list(known)
        peaks: list[_Peak] = []
        points = self._modes.engine.coordinates(stack(starts))[0] if starts else ()
        climbs = (self._climb(point, ~is_slope, rivals, 1) for point in points)
        for peak in lockstep.results(self.density, climbs):
            self.tried += 1
            if peak is not None:
                peaks.append(peak)
                rivals += [peak] * may_merge
        if is_slope.any() and peaks:
            best = max(peak.at.log_density[0] for peak in (*self._peaks, *peaks))
            near = [peak for peak in peaks if peak.at.log_density[0] > best - 2 * MARGIN]
            everything = np.ones_like(is_slope)
            freed = (self._climb(x.at.points[0], everything, known, x.starts) for x in near)
            peaks = [*filter(None, lockstep.results(self.density, freed))]
        self._peaks += peaks
        found = [self._candidate(peak) for peak in peaks]
        self._candidates += found
        return found

    def starts_at(self, candidate: Candidate) -> int:
        """How many starts have led to this mode."""
        return sum(
            peak.starts
            for peak, own in zip(self._peaks, self._candidates, strict=True)
            if own.height > candidate.height - 1 and self._modes.overlap(own, candidate)
        )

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
        known: list[_Peak],
        starts: int,
    ) -> Search[_Peak | None]:
        """None if it is lost, comes to a peak that is `known`, or is too slow to catch the best."""
        axes = np.diag(self._units)[free]
        self._tick()
        here = yield point[None]
        last_gain = np.inf
        visited = []
        for _ in range(_MOST_STEPS):
            if old := next((peak for peak in known if _is_in(here, peak.at)), None):
                old.starts += starts
                return None
            if (slopes := (yield from self._slopes(here, axes))) is None:
                return None
            gradient, information = slopes
            visited.append((here.points[0, free] / self._units[free], gradient))
            curvature, directions = np.linalg.eigh(_corrected(information, visited[-_MEMORY:]))
            curvature = np.maximum(curvature, _PRIOR_CURVATURE / 10)
            root = directions / np.sqrt(curvature)
            # Levenberg's damping shortens the step most where least is known.
            for damping in (0, *2.0 ** np.arange(-3, 40)):
                step = directions @ (gradient @ directions / (curvature + damping))
                if np.abs(step).max() <= _LONGEST:
                    break
            before = here.log_density[0]
            here = yield from self._along(here, step @ axes)
            gain = here.log_density[0] - before
            if gain < _LEAST_GAIN:
                break
            best = max((peak.at.log_density[0] for peak in self._peaks), default=-np.inf)
            if here.log_density[0] + _MOST_STEPS * max(gain, last_gain) < best - 3 * MARGIN:
                return None
            last_gain = gain
        return _Peak(here, axes.T @ root, starts)

    def _slopes(
        self, here: Evaluated, axes: Float[np.ndarray, "free size"]
    ) -> Search[tuple[Float[np.ndarray, " free"], Float[np.ndarray, "free free"]] | None]:
        """The gradient, and a guess at the information. None where they cannot be computed."""
        if not np.isfinite(here.log_density[0]):
            return None
        steps = self._nudge * (axes if self._has_scores else np.concatenate([axes, -axes]))
        nudged = yield here.points + steps
        if not np.isfinite(nudged.log_density).all():
            return None
        rise = (nudged.log_density - here.log_density) / self._nudge
        if self._has_scores:
            scores = (nudged.sketch - here.sketch) / self._nudge
            return rise, scores @ scores.T
        ahead, behind = np.split(rise, 2)
        return (ahead - behind) / 2, np.diag(np.abs(ahead + behind) / self._nudge)

    def _along(self, here: Evaluated, step: Float[np.ndarray, " size"]) -> Search[Evaluated]:
        """The best of a few lengths of the step, or `here`."""
        for lengths in ([0.3, 1, 2.5], [0.004, 0.02, 0.1]):
            tried = yield here.points + np.outer(lengths, step)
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
