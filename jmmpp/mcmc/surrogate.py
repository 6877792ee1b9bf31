"""A polynomial stand-in for the log-likelihood, far cheaper than a pass over the records."""

import itertools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ..arrays import Leaf, module_of

LINEAR, TO_ZERO, TO_INFINITY, TO_EITHER, SHARE = range(5)
"""Which way a coordinate can run off while the likelihood levels out."""
_CUBED = 12
"""The most features with cubic terms, whose number grows with the cube."""
_MORE_SUMMARIES = 8
"""Than there are coordinates."""


class Frame(NamedTuple):
    """Whitened features of the coordinates, in which the likelihood is nearly quadratic.

    A likelihood is smooth in a rate as that goes to 0, and in the inverse of a shape. Under a
    frailty, what the records tell of a rate of death is the cohort's hazard over a window.
    """

    kind: Int[Leaf, " size"]
    knee: Float[Leaf, " size"]
    centre: Float[Leaf, " size"]
    whitening: Float[Leaf, "size size"]
    is_frail: Bool[Leaf, " size"]
    """True for the rates that a frailty on death multiplies."""
    shape: Int[Leaf, ""]
    """The coordinate of that frailty's shape."""
    log_window: Float[Leaf, ""]

    @classmethod
    def plain(cls, kind: Int[np.ndarray, " size"]) -> Self:
        """With no frail rate, and nothing moved or scaled."""
        zeros = np.zeros(len(kind))
        return cls(kind, zeros, zeros, np.eye(len(kind)), zeros > 0, np.int32(0), np.float64(0))

    def marginal(self, points: Float[Leaf, "point size"]) -> Float[Leaf, "size point"]:
        """With shape x log(1 + rate x window / shape) / window in place of each frail rate."""
        module = module_of(points, self.knee)
        x = points.T
        load = module.maximum(x + self.log_window - x[self.shape][None], -15)
        spared = module.log(module.logaddexp(0, load)) - load
        return x + module.where(self.is_frail[:, None], spared, 0)

    def features(self, points: Float[Leaf, "point size"]) -> Float[Leaf, "size point"]:
        module = module_of(points, self.knee)
        kind = self.kind[:, None]
        x = self.marginal(points) - self.knee[:, None]
        power = module.exp(module.where(kind == TO_INFINITY, -x, x).clip(-60, 60))
        odds = module.where(kind == SHARE, power * module.exp(self.knee.clip(-20, 20))[:, None], 0)
        found = module.where(
            kind == SHARE, odds / (1 + odds.sum(axis=0)[None]), module.log1p(power)
        )
        found = module.where(kind == TO_EITHER, power / (1 + power), found)
        found = module.where(kind == LINEAR, x, found)
        return self.whitening @ (found - self.centre[:, None])

    def within(
        self, points: Float[Leaf, "point size"], radius: Leaf
    ) -> tuple[Float[Leaf, "size point"], Float[Leaf, " point"]]:
        """The features, drawn in to a `radius`, and the log density that is lost beyond it."""
        features = self.features(points)
        distance = module_of(features).maximum((features**2).sum(axis=0) ** 0.5, radius)
        slope = 0.5 * points.shape[1] ** 0.5
        return features * (radius / distance)[None], slope * (distance - radius)


def monomials(features: Float[Leaf, "size point"]) -> list[Float[Leaf, "_terms point"]]:
    """By degree: all up to the quadratics, the leading features' cubics, and their fourth powers.

    Past the quadratic they are bounded, so that they cannot take over far from the data.
    """
    lead = features[:_CUBED]
    soft = lead / (1 + (lead**2).sum(axis=0, keepdims=True) / (6 * len(lead))) ** 0.5
    a, b = np.triu_indices(len(features))
    i, j, k = np.array(list(itertools.combinations_with_replacement(range(len(lead)), 3))).T
    return [
        1 + 0 * features[:1],
        features,
        features[a] * features[b],
        soft[i] * soft[j] * soft[k],
        (soft * soft) ** 2,
    ]


class Surrogate(NamedTuple):
    """A polynomial in a `Frame`, plus a quadratic form in other polynomials, the *summaries*."""

    frame: Frame
    coefficients: Float[Leaf, "1+summary term"]
    form: Float[Leaf, "summary summary"]
    ceiling: Float[Leaf, ""]
    """A likelihood far above the best that was seen is not to be believed."""
    radius: Float[Leaf, ""]
    """Beyond it the polynomials are not trusted, and their value falls off linearly."""

    @classmethod
    def flat(cls, size: int) -> Self:
        """One that is 0 near the origin, with the shapes of any other of this size."""
        frame = Frame.plain(np.zeros(size, np.int32))
        terms = sum(len(part) for part in monomials(np.zeros((size, 1))))
        summaries = size + _MORE_SUMMARIES
        coefficients = np.zeros((1 + summaries, terms))
        return cls(frame, coefficients, np.zeros((summaries, summaries)), *np.ones(2))

    def at(self, points: Float[Leaf, "point size"]) -> Float[Leaf, " point"]:
        """The log-likelihood, less a constant."""
        module = module_of(points, self.form)
        features, beyond = self.frame.within(points, self.radius)
        made = self.coefficients @ module.concatenate(monomials(features))
        found = made[0] + ((self.form @ made[1:]) * made[1:]).sum(axis=0)
        return module.minimum(found, self.ceiling) - beyond
