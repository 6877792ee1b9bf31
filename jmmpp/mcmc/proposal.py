"""What warm-up learns for the Metropolis kernel. It sets the speed, and never the posterior."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..arrays import Leaf, module_of
from .mixture import Mixture, applied, log_sum
from .surrogate import Surrogate

COMPONENTS = 16
"""Every proposal is padded to so many, so that all share one compiled program."""
_DEFENCE = 0.03
"""The mixture's part in the guide, so that no chain sticks where the surrogate is far too low."""


class Permutations(NamedTuple):
    """Relabellings that leave the posterior as it is, as affine maps. The first is the identity."""

    matrix: Float[Leaf, "permutation size size"]
    shift: Float[Leaf, "permutation size"]

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.eye(size)[None], np.zeros((1, size)))

    def log_parts(
        self, mixture: Mixture, points: Float[Leaf, "point size"]
    ) -> Float[Leaf, "permutation component point"]:
        """`Mixture.log_parts` at every image of each point."""
        images = applied(self.matrix, points.T[None]) + self.shift[..., None]
        parts = mixture.log_parts(images.swapaxes(0, 1).reshape(points.shape[1], -1).T)
        return parts.reshape(len(parts), len(images), len(points)).swapaxes(0, 1)

    def log_total(
        self, mixture: Mixture, points: Float[Leaf, "point size"]
    ) -> Float[Leaf, " point"]:
        """The mixture's density, summed over each point's images.

        A point's *share* is its own part of that sum, so the shares of its images add up to 1.
        The posterior times the share therefore gives all that has no label its exact law, and has
        only the copy of each mode that the mixture knows.
        """
        return log_sum(self.log_parts(mixture, points).reshape(-1, len(points)))


class Proposal(NamedTuple):
    """It is fixed once warm-up is over."""

    mixture: Mixture
    mode: Int[Leaf, " component"]
    """The mode that each component covers, with the heaviest as 0."""
    permutations: Permutations
    surrogate: Surrogate | None
    """Of the heaviest mode."""
    log_evidence: Float[Leaf, ""]
    """The posterior's mass, on the scale of the surrogate times the prior."""
    steps: Int[Leaf, ""]
    """Of Metropolis-Hastings, in each call of the kernel."""

    @classmethod
    def blank(cls, permutations: Permutations, with_surrogate: bool) -> Self:
        """One that takes no step, with the shapes of one that is still to be learnt."""
        size = permutations.shift.shape[1]
        mixture = Mixture.single(np.zeros(size), np.eye(size)).padded(COMPONENTS)
        surrogate = Surrogate.flat(size) if with_surrogate else None
        mode = np.zeros(COMPONENTS, np.int32)
        return cls(mixture, mode, permutations, surrogate, np.float64(0), np.int32(0))

    def log_weight(
        self, points: Float[Leaf, "point size"], log_prior: Float[Leaf, " point"]
    ) -> Float[Leaf, " point"]:
        """The logarithm of the *guide*, the best cheap guess at the posterior, over the mixture."""
        module = module_of(points)
        if self.surrogate is None:
            return module.zeros_like(log_prior)
        parts = self.mixture.log_parts(points)
        log_mixture = log_sum(parts)
        is_main = (self.mode == 0)[:, None]
        main = module.where(is_main, module.exp(parts - log_mixture[None]), 0).sum(axis=0)
        guess = self.surrogate.at(points) + log_prior - self.log_evidence - log_mixture
        return module.log(main * module.exp(module.minimum(guess, 60)) + (1 + _DEFENCE - main))

    def mode_of(self, points: Float[np.ndarray, "point size"]) -> Int[np.ndarray, " point"]:
        """The mode that each point is nearest to, whatever its labels."""
        parts = self.permutations.log_parts(self.mixture, points).max(axis=0)
        return np.asarray(self.mode)[parts.argmax(axis=0)]
