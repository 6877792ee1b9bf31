"""Weigh the modes, and learn a mixture for each, by adaptive importance sampling.

Every round's draws are kept, and weighted against all the rounds' mixtures together (Cornuet,
Marin, Mira and Robert 2012).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from . import mixture_fitting
from .engine import Engine
from .evaluation import Density, Evaluated
from .labels import Symmetry, permuted
from .mixture import Mixture, log_sum
from .modes import Candidate
from .proposal import COMPONENTS, Permutations
from .surrogate import LINEAR
from .surrogate_fitting import kinds_of

NEGLIGIBLE = 1e-3
"""The share of the posterior under which a mode is left out."""
MOST_MODES = 8
_MOST_PERMUTATIONS = 24
_ROUNDS = 7
_SAMPLE = 400


class ModeEstimate(NamedTuple):
    """A mode, and a mixture that covers it."""

    candidate: Candidate
    mixture: Mixture
    log_mass: float
    acceptance: float
    """Of independence steps within the mode."""
    sample: Float[np.ndarray, "draw size"]
    """Points that are roughly draws from the mode."""

    @classmethod
    def rough(cls, candidate: Candidate) -> "ModeEstimate":
        """From the candidate's own draws."""
        return cls(candidate, candidate.mixture, candidate.log_mass, 0.0, candidate.points)


def weights_of(covers: list[ModeEstimate]) -> Float[np.ndarray, " mode"]:
    """Each one's share of their mass."""
    return mixture_fitting.normalised(np.array([cover.log_mass for cover in covers]))


def permutations_of(engine: Engine, symmetry: Symmetry) -> Permutations:
    """The symmetry in coordinates, where it is affine. If it is large, only the identity."""
    orders = symmetry.orders
    if orders is None or not 1 < len(orders) <= _MOST_PERMUTATIONS:
        return Permutations.identity(engine.size)
    nudge = 2.0**-7
    probes = engine.unpacked(nudge * np.eye(engine.size + 1, engine.size, -1))[0]
    images = np.array([engine.coordinates(permuted(engine.model, probes, x))[0] for x in orders])
    matrix = (images[:, 1:] - images[:, :1]).swapaxes(1, 2) / nudge
    return Permutations(matrix.round(10), images[:, 0].round(10))


def log_share(
    own: Mixture,
    others: list[Mixture],
    permutations: Permutations,
    points: Float[np.ndarray, "point size"],
) -> Float[np.ndarray, " point"]:
    """The part of the posterior at each point that is a mode's own, under its own labels."""
    every = [permutations.log_total(x, points) for x in (own, *others)]
    return own.log_density(points) - log_sum(np.array(every))


class Rounds:
    """The importance samples of one mode."""

    seen: Evaluated
    log_weight: Float[np.ndarray, " point"]
    """Of all that were `seen`. The weights add up to the mode's mass."""

    def __init__(self, candidate: Candidate, first: Mixture | None = None) -> None:
        """The `first` mixture is otherwise fitted to the candidate's draws."""
        self.cover = ModeEstimate.rough(candidate)._replace(mixture=first or candidate.mixture)
        self.acceptances: list[float] = []
        self.error = np.inf
        """A bound on that of the log mass."""
        self._sources: list[Mixture] = []

    def round(
        self,
        density: Density,
        others: list[Mixture],
        permutations: Permutations,
        random: np.random.Generator,
    ) -> None:
        mixture = self.cover.mixture
        size = density.engine.size
        count = max(200, 25 * size)
        self._sources.append(mixture_fitting.defended(mixture, kinds_of(density.engine) != LINEAR))
        new = density.at(self._sources[-1].sample(random, count))
        seen = self.seen = self.seen.followed_by(new) if len(self._sources) > 1 else new
        sources = np.array([source.log_density(seen.points) for source in self._sources])
        log_source = log_sum(sources) - np.log(len(sources))
        log_target = seen.log_density + log_share(mixture, others, permutations, seen.points)
        log_weight = self.log_weight = log_target - log_source - np.log(len(log_source))
        worth = mixture_fitting.effective_size(log_weight)
        self.error = 1 + 10 / worth
        self.acceptances.append(mixture_fitting.acceptance((log_target - sources[-1])[-count:]))

        # A flatter target draws the mixture out into the tails, where a chain would stick.
        flattened = log_target / (1 + 0.75 / np.sqrt(size + 2))
        room = min(COMPONENTS // (1 + len(others)) - 1, 12, worth / size**2 * 2)
        for _ in range(2):
            if len(sources) > 1 and len(mixture.weight) + 1 <= room:
                need = 2 * flattened - log_source - mixture.log_density(seen.points)
                mixture = mixture_fitting.grown(mixture, seen.points, need)
            mixture = mixture_fitting.fitted_to_density(mixture, seen.points, flattened, log_source)
        chosen = random.choice(len(log_weight), _SAMPLE, p=mixture_fitting.normalised(log_weight))
        self.cover = ModeEstimate(
            self.cover.candidate,
            mixture,
            float(log_sum(log_weight)),
            float(np.mean(self.acceptances[-2:])),
            seen.points[chosen],
        )


def still_matter(
    samplers: list[Rounds],
    density: Density,
    permutations: Permutations,
    random: np.random.Generator,
    tick: Callable[[], None],
) -> list[Rounds]:
    """Take a round of each, and keep those that may not be `NEGLIGIBLE`."""
    for sampler in samplers:
        others = [other.cover.mixture for other in samplers if other is not sampler]
        sampler.round(density, others, permutations, random)
        tick()
    least = max(sampler.cover.log_mass for sampler in samplers) + np.log(NEGLIGIBLE)
    return [x for x in samplers if x.cover.log_mass + x.error >= least]


def weigh(
    density: Density,
    candidates: list[Candidate],
    permutations: Permutations,
    random: np.random.Generator,
    tick: Callable[[], None],
    only_weights: bool = False,
) -> list[ModeEstimate]:
    """The modes that are not `NEGLIGIBLE`, heaviest first.

    Parameters
    ----------
    candidates
        At most `COMPONENTS`.
    only_weights
        Whether to stop as soon as one mode is left.
    """
    samplers = [Rounds(candidate) for candidate in candidates]
    for _ in range(_ROUNDS):
        samplers = still_matter(samplers, density, permutations, random, tick)
        if only_weights and len(samplers) == 1:
            break
    return heaviest([sampler.cover for sampler in samplers])


def heaviest(covers: list[ModeEstimate]) -> list[ModeEstimate]:
    """Those that are not `NEGLIGIBLE`, in order."""
    weights = weights_of(covers)
    return [covers[k] for k in np.argsort(-weights, kind="stable") if weights[k] >= NEGLIGIBLE]
