"""A mixture of multivariate t's over the coordinates of a `Space`: a guess at the posterior."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import Leaf, module_of

DEGREES = 8
"""Of every component, whose tails must outweigh the posterior's."""
EXTRA = 1 + DEGREES // 2
"""The uniforms that a draw's component and its scale take."""


class Mixture(NamedTuple):
    """Make one with `of`. Its densities take NumPy's arrays or JAX's."""

    weight: Float[Leaf, " component"]
    centre: Float[Leaf, "component size"]
    root: Float[Leaf, "component size size"]
    """Of each scale matrix."""
    whitening: Float[Leaf, "component size size"]
    """The inverse of `root`."""
    log_height: Float[Leaf, " component"]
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

    def padded(self, count: int) -> Self:
        """With components of no weight, up to this many."""
        index = np.minimum(np.arange(count), len(self.weight) - 1)
        weight = np.pad(self.weight, (0, count - len(self.weight)))
        return self.of(weight, self.centre[index], self.root[index])

    def whitened(self, points: Float[Leaf, "point size"]) -> Float[Leaf, "component size point"]:
        """Each point, in each component's standard units."""
        return applied(self.whitening, points.T[None] - self.centre[..., None])

    def log_parts(self, points: Float[Leaf, "point size"]) -> Float[Leaf, "component point"]:
        """The logarithm of each component's weight times its density."""
        distance = (self.whitened(points) ** 2).sum(axis=1)
        power = (DEGREES + points.shape[1]) / 2
        return self.log_height[:, None] - power * module_of(distance).log(1 + distance / DEGREES)

    def log_density(self, points: Float[Leaf, "point size"]) -> Float[Leaf, " point"]:
        """With its constant."""
        return log_sum(self.log_parts(points))

    def sample(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count size"]:
        """Independent draws, on the host."""
        counts = random.multinomial(count, self.weight / self.weight.sum())
        normal = random.normal(size=(count, self.centre.shape[1]))
        standard = normal / np.sqrt(random.chisquare(DEGREES, (count, 1)) / DEGREES)
        parts = np.split(standard, np.cumsum(counts)[:-1])
        drawn = [self.centre[k] + part @ self.root[k].T for k, part in enumerate(parts)]
        return random.permutation(np.concatenate(drawn))

    def draw(self, uniform: Float[Array, "size+EXTRA count"]) -> Float[Array, "count size"]:
        """Independent draws, in compiled code, from `EXTRA` more uniforms than coordinates."""
        size = self.centre.shape[1]
        component = drawn_index(jnp.asarray(self.weight), uniform[size])
        normal = math.sqrt(2) * lax.erf_inv(2 * uniform[:size] - 1)
        chi_square = -2 * jnp.log(uniform[size + 1 :]).sum(axis=0)
        standard = normal * lax.rsqrt(chi_square / DEGREES)[None]
        each = self.centre[..., None] + applied(self.root, standard[None])
        is_own = jnp.arange(len(each), dtype=jnp.int32)[:, None] == component[None]
        return jnp.where(is_own[:, None], each, 0).sum(axis=0).T


def applied(
    matrices: Float[Leaf, "*lead row size"], columns: Float[Leaf, "*#lead size point"]
) -> Float[Leaf, "*lead row point"]:
    """A matrix product. For a few points JAX compiles it sooner as a sum."""
    if module_of(columns) is np or columns.shape[-1] > 8:
        return matrices @ columns
    return (matrices[..., None] * columns[..., None, :, :]).sum(axis=-2)


def log_sum(x: Float[Leaf, "term *rest"]) -> Float[Leaf, "*rest"]:
    """The logarithm of a sum of exponentials along the leading axis."""
    module = module_of(x)
    top = module.maximum(x.max(axis=0), module.finfo(x.dtype).min)
    with np.errstate(divide="ignore"):
        return top + module.log(module.exp(x - top[None]).sum(axis=0))


def drawn_index(
    weight: Float[Array, " item"], uniform: Float[Array, " count"]
) -> Int[Array, " count"]:
    """Items, with chances in proportion to their weights."""
    running = jnp.cumsum(weight)
    return (running[:-1, None] < uniform[None] * running[-1]).sum(axis=0, dtype=jnp.int32)
