"""Coordinates in which a hierarchical regression is nearly standard Normal, whatever its sds.

Effects that the data pin down mix well as they are, and those that they do not mix well as
standard scores (Papaspiliopoulos, Roberts and Sköld 2007). A Normal guess at the likelihood gives
the law of all coefficients for any sds. Holding their scores under *that* law lets the sds move
as if the coefficients were integrated out (Knorr-Held and Rue 2002). Any guess leaves it exact.

Groups of one grouping share no rows, so the guess's precision is an arrow: a dense block for the
first coordinates, and a diagonal for the *sparse* rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._backend.logarithm import log_positive
from .._backend.narrow import row_products
from ..arrays import Leaf


class Guess(NamedTuple):
    """A quadratic for the log density without the effects' prior, less its dense block."""

    point: Float[Leaf, " dense+sparse"]
    slope: Float[Leaf, " dense+sparse"]
    diagonal: Float[Leaf, " sparse"]
    cross: Float[Leaf, "sparse dense"]
    """How far each sparse coordinate's peak falls when a dense one rises by 1."""
    scale_precision: Float[Leaf, " scale"]
    """Of the log sds, with the coefficients integrated out."""


class NormalApproximation(NamedTuple):
    """The guess at the coefficients' law, given the sds."""

    centre: Float[Array, " dense+sparse"]
    """The mean, were the dense coordinates held at the guess's point."""
    step: Float[Array, " dense"]
    """From there to their mean."""
    root: Float[Array, "dense dense"]
    """The Cholesky factor of the dense coordinates' precision, with the others integrated out."""
    sd: Float[Array, " sparse"]
    """Given the dense coordinates."""
    share: Float[Array, " sparse"]
    """Of each sparse coordinate's precision, the part that is the data's."""
    cross: Float[Array, "dense sparse"]
    """The guess's. With the long axis last, products with it vectorise."""

    @classmethod
    def of(
        cls, guess: Guess, dense: Float[Array, "dense dense"], prior: Float[Array, " dense+sparse"]
    ) -> "NormalApproximation":
        """
        Parameters
        ----------
        dense
            The precision of the dense coordinates, with the others at their peaks.
        prior
            The precision that the sds add to each coordinate, about 0.
        """
        size = len(dense)
        cross = jnp.transpose(guess.cross)
        variance = 1 / (guess.diagonal + prior[size:])
        share = guess.diagonal * variance
        weighted = cross * (share * prior[size:])[None]
        root = jnp.linalg.cholesky(dense + jnp.diag(prior[:size]) + row_products(cross, weighted))
        slope = guess.slope - prior * guess.point
        step = cho_solve((root, True), slope[:size] - cross @ (share * slope[size:]))
        centre = guess.point + jnp.pad(variance * slope[size:], (size, 0))
        return cls(centre, step, root, jnp.sqrt(variance), share, cross)

    def at(self, scores: Float[Array, " dense+sparse"]) -> Float[Array, " dense+sparse"]:
        """The coefficients that have these scores."""
        size = len(self.root)
        dense = self.step + solve_triangular(self.root.T, scores[:size], lower=False)
        sparse = self.sd * scores[size:] - self.share * (dense @ self.cross)
        return self.centre + jnp.concatenate([dense, sparse])

    def scores(self, point: Float[Array, " dense+sparse"]) -> Float[Array, " dense+sparse"]:
        """The inverse of `at`."""
        dense, sparse = jnp.split(point - self.centre, [len(self.root)])
        sparse += self.share * (dense @ self.cross)
        return jnp.concatenate([(dense - self.step) @ self.root, sparse / self.sd])

    @property
    def log_jacobian(self) -> Float[Array, ""]:
        """Of `at`."""
        return log_positive(self.sd).sum() - jnp.log(jnp.diagonal(self.root)).sum()

    @property
    def variances(self) -> Float[Array, " dense+sparse"]:
        """Of the dense coordinates, and of the sparse ones given those."""
        eye = jnp.eye(len(self.root), dtype=self.root.dtype)
        return jnp.append(
            (solve_triangular(self.root, eye, lower=True) ** 2).sum(axis=0), self.sd**2
        )


def positive_definite(curvature: Float[Array, "size size"], sizes: Float[Array, " size"]) -> Array:
    """Away from the mode a curvature can have the wrong sign. `sizes` are like its diagonal."""
    scale = jnp.sqrt(jnp.abs(sizes))
    scale = scale[:, None] * scale[None]
    values, vectors = jnp.linalg.eigh(curvature / scale)
    return (vectors * jnp.maximum(jnp.abs(values), 1e-4)[None]) @ vectors.T * scale
