"""A mixture of multivariate t's over the coordinates of a `Space`: a guess at the posterior."""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

DEGREES = 8
"""Of every component, whose tails must outweigh the posterior's."""


class Mixture(NamedTuple):
    """Make one with `of`."""

    weight: Float[np.ndarray, " component"]
    centre: Float[np.ndarray, "component size"]
    root: Float[np.ndarray, "component size size"]
    """Of each scale matrix."""
    whitening: Float[np.ndarray, "component size size"]
    """The inverse of `root`."""
    log_height: Float[np.ndarray, " component"]
    """The logarithm of each one's weight times its density at its centre."""

    @classmethod
    def of(
        cls,
        weight: Float[np.ndarray, " component"],
        centre: Float[np.ndarray, "component size"],
        root: Float[np.ndarray, "component size size"],
    ) -> Self:
        """The weights need not add up to 1."""
        size = centre.shape[1]
        weight = weight / weight.sum()
        constant = math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2)
        constant -= size / 2 * math.log(DEGREES * math.pi)
        with np.errstate(divide="ignore"):
            log_height = np.log(weight) + constant - np.linalg.slogdet(root)[1]
        return cls(weight, centre, root, np.linalg.inv(root), log_height)

    @classmethod
    def single(
        cls, centre: Float[np.ndarray, " size"], root: Float[np.ndarray, "size size"]
    ) -> Self:
        """One t."""
        return cls.of(np.ones(1), centre[None], root[None])

    @classmethod
    def joined(cls, mixtures: list[Self], weights: Float[np.ndarray, " mixture"]) -> Self:
        """A mixture of mixtures."""
        weighted = [x._replace(weight=w * x.weight) for x, w in zip(mixtures, weights, strict=True)]
        return cls.of(*[np.concatenate(field) for field in zip(*weighted, strict=True)][:3])

    def whitened(
        self, points: Float[np.ndarray, "point size"]
    ) -> Float[np.ndarray, "component size point"]:
        """Each point, in each component's standard units."""
        return self.whitening @ (points.T[None] - self.centre[..., None])

    def log_parts(
        self, points: Float[np.ndarray, "point size"]
    ) -> Float[np.ndarray, "component point"]:
        """The logarithm of each component's weight times its density."""
        distance = (self.whitened(points) ** 2).sum(axis=1)
        power = (DEGREES + points.shape[1]) / 2
        return self.log_height[:, None] - power * np.log1p(distance / DEGREES)

    def log_density(self, points: Float[np.ndarray, "point size"]) -> Float[np.ndarray, " point"]:
        """With its constant."""
        return log_sum(self.log_parts(points))

    def sample(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        """Independent draws."""
        counts = random.multinomial(count, self.weight / self.weight.sum())
        normal = random.normal(size=(count, self.centre.shape[1]))
        standard = normal / np.sqrt(random.chisquare(DEGREES, (count, 1)) / DEGREES)
        parts = np.split(standard, np.cumsum(counts)[:-1])
        drawn = [self.centre[k] + part @ self.root[k].T for k, part in enumerate(parts)]
        return random.permutation(np.concatenate(drawn))


def log_sum(x: Float[np.ndarray, "term *rest"]) -> Float[np.ndarray, "*rest"]:
    """The logarithm of a sum of exponentials along the leading axis."""
    top = np.maximum(x.max(axis=0), np.finfo(x.dtype).min)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(x - top[None]).sum(axis=0))
