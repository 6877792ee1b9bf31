"""A polynomial stand-in for the log-likelihood, far cheaper than a pass over the records."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

LINEAR, TO_ZERO, TO_INFINITY, TO_EITHER, SHARE = range(5)
"""Which way a coordinate can run off while the likelihood levels out."""
_CUBED = 12
"""The most features with cubic terms, whose number grows with the cube."""
_AT_ONCE = 256
"""Points whose monomials fit the cache."""
MORE_SUMMARIES = 8
"""Than there are coordinates."""


class Frame(NamedTuple):
    """Whitened features of the coordinates, in which the likelihood is nearly quadratic.

    A likelihood is smooth in a rate as that goes to 0, and in the inverse of a shape. Under a
    frailty, what the records tell of a rate of death is the cohort's hazard over a window.
    """

    kind: Int[np.ndarray, " size"]
    knee: Float[np.ndarray, " size"]
    centre: Float[np.ndarray, " size"]
    whitening: Float[np.ndarray, "size size"]
    is_frail: Bool[np.ndarray, " size"]
    """True for the rates that a frailty on death multiplies."""
    shape: int
    """The coordinate of that frailty's shape."""
    log_window: float

    @classmethod
    def plain(cls, kind: Int[np.ndarray, " size"]) -> Self:
        """With no frail rate, and nothing moved or scaled."""
        zeros = np.zeros(len(kind))
        return cls(kind, zeros, zeros, np.eye(len(kind)), zeros > 0, 0, 0.0)

    def marginal(self, points: Float[np.ndarray, "point size"]) -> Float[np.ndarray, "size point"]:
        """With shape x log(1 + rate x window / shape) / window in place of each frail rate."""
        x = points.T
        load = np.maximum(x + self.log_window - x[self.shape][None], -15)
        spared = np.log(np.logaddexp(0, load)) - load
        return x + np.where(self.is_frail[:, None], spared, 0)

    def features(self, points: Float[np.ndarray, "point size"]) -> Float[np.ndarray, "size point"]:
        kind = self.kind[:, None]
        x = self.marginal(points) - self.knee[:, None]
        power = np.exp(np.where(kind == TO_INFINITY, -x, x).clip(-60, 60))
        odds = np.where(kind == SHARE, power * np.exp(self.knee.clip(-20, 20))[:, None], 0)
        found = np.where(kind == SHARE, odds / (1 + odds.sum(axis=0)[None]), np.log1p(power))
        found = np.where(kind == TO_EITHER, power / (1 + power), found)
        found = np.where(kind == LINEAR, x, found)
        return self.whitening @ (found - self.centre[:, None])

    def within(
        self, points: Float[np.ndarray, "point size"], radius: float
    ) -> tuple[Float[np.ndarray, "size point"], Float[np.ndarray, " point"]]:
        """The features, drawn in to a `radius`, and the log density that is lost beyond it."""
        features = self.features(points)
        distance = np.maximum((features**2).sum(axis=0) ** 0.5, radius)
        slope = 0.5 * points.shape[1] ** 0.5
        return features * (radius / distance)[None], slope * (distance - radius)


def monomials(features: Float[np.ndarray, "size point"]) -> list[Float[np.ndarray, "_terms point"]]:
    """By degree: all up to the quadratics, the leading features' cubics, and their fourth powers.

    Past the quadratic they are bounded, so that they cannot take over far from the data.
    """
    lead = features[:_CUBED]
    soft = lead / (1 + (lead**2).sum(axis=0, keepdims=True) / (6 * len(lead))) ** 0.5
    # Each feature times the products of those from it on, which lie together at the end.
    pairs = [x * soft[place:] for place, x in enumerate(soft)]
    later = np.cumsum([0, *map(len, pairs)])
    softened = np.concatenate(pairs)
    return [
        1 + 0 * features[:1],
        features,
        np.concatenate([x * features[place:] for place, x in enumerate(features)]),
        np.concatenate([x * softened[later[place] :] for place, x in enumerate(soft)]),
        (soft * soft) ** 2,
    ]


class Surrogate(NamedTuple):
    """A polynomial in a `Frame`, plus a quadratic form in other polynomials, the *summaries*."""

    frame: Frame
    coefficients: Float[np.ndarray, "1+summary term"]
    form: Float[np.ndarray, "summary summary"]
    ceiling: float
    """A likelihood far above the best that was seen is not to be believed."""
    radius: float
    """Beyond it the polynomials are not trusted, and their value falls off linearly."""

    def at(self, points: Float[np.ndarray, "point size"]) -> Float[np.ndarray, " point"]:
        """The log-likelihood, less a constant."""
        features, beyond = self.frame.within(points, self.radius)
        parts = np.array_split(features, 1 + len(points) // _AT_ONCE, axis=1)
        made = np.hstack([self.coefficients @ np.concatenate(monomials(x)) for x in parts])
        found = made[0] + ((self.form @ made[1:]) * made[1:]).sum(axis=0)
        return np.minimum(found, self.ceiling) - beyond
