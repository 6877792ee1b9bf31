"""What warm-up learns for the Metropolis kernel. It sets the speed, and never the posterior."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .mixture import Mixture, log_sum
from .surrogate import Surrogate

COMPONENTS = 16
"""The most that a proposal's mixture has."""
_DEFENCE = 0.03
"""The mixture's part in the guide, so that no chain sticks where the surrogate is far too low."""


class Permutations(NamedTuple):
    """Relabellings that leave the posterior as it is, as affine maps. The first is the identity."""

    matrix: Float[np.ndarray, "permutation size size"]
    shift: Float[np.ndarray, "permutation size"]

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.eye(size)[None], np.zeros((1, size)))

    def log_parts(
        self, mixture: Mixture, points: Float[np.ndarray, "point size"]
    ) -> Float[np.ndarray, "permutation component point"]:
        """`Mixture.log_parts` at every image of each point."""
        images = self.matrix @ points.T + self.shift[..., None]
        parts = mixture.log_parts(images.swapaxes(0, 1).reshape(points.shape[1], -1).T)
        return parts.reshape(len(parts), len(images), len(points)).swapaxes(0, 1)

    def log_total(
        self, mixture: Mixture, points: Float[np.ndarray, "point size"]
    ) -> Float[np.ndarray, " point"]:
        """The mixture's density, summed over each point's images.

        A point's *share* is its own part of that sum, so the shares of its images add up to 1.
        The posterior times the share therefore gives all that has no label its exact law, and has
        only the copy of each mode that the mixture knows.
        """
        return log_sum(self.log_parts(mixture, points).reshape(-1, len(points)))


class Proposal(NamedTuple):
    """It is fixed once warm-up is over."""

    mixture: Mixture
    mode: Int[np.ndarray, " component"]
    """The mode that each component covers, with the heaviest as 0."""
    permutations: Permutations
    surrogate: Surrogate | None
    """Of the heaviest mode."""
    log_evidence: float
    """The posterior's mass, on the scale of the surrogate times the prior."""
    steps: int
    """Of Metropolis-Hastings, in each draw."""
    candidates: int = 1
    """Of each step, among which the surrogate chooses."""

    def log_weight(
        self, points: Float[np.ndarray, "point size"], log_prior: Float[np.ndarray, " point"]
    ) -> Float[np.ndarray, " point"]:
        """The logarithm of the *guide*, the best cheap guess at the posterior, over the mixture."""
        if self.surrogate is None:
            return np.zeros_like(log_prior)
        parts = self.mixture.log_parts(points)
        log_mixture = log_sum(parts)
        is_main = (self.mode == 0)[:, None]
        main = np.where(is_main, np.exp(parts - log_mixture[None]), 0).sum(axis=0)
        guess = self.surrogate.at(points) + log_prior - self.log_evidence - log_mixture
        return np.log(main * np.exp(np.minimum(guess, 60)) + (1 + _DEFENCE - main))

    def mode_of(self, points: Float[np.ndarray, "point size"]) -> Int[np.ndarray, " point"]:
        """The mode that each point is nearest to, whatever its labels."""
        parts = self.permutations.log_parts(self.mixture, points).max(axis=0)
        return np.asarray(self.mode)[parts.argmax(axis=0)]
