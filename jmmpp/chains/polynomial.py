"""Fit a `Surrogate` to log-likelihoods, by weighted ridge regression.

A posterior with curved ridges is far from any low polynomial. But a log-likelihood is nearly
quadratic in the leading principal components of its subjects' parts, the *summaries*, and each
of those bends only gently with the parameters. So the polynomials are fitted to the summaries.
"""

import numpy as np
from jaxtyping import Float, Int

from ..model.model import Model
from ..sampler import surrogate
from ..sampler.surrogate import Frame, Surrogate, monomials

_MORE_SUMMARIES = 8
"""Than there are parameters."""


def kinds_of(model: Model, slices: dict[str, slice]) -> Int[np.ndarray, " size"]:
    """`Frame.kind`, for the coordinates of a `Space`."""
    by_support = {"real": surrogate.LINEAR, "positive": surrogate.TO_ZERO}
    found = []
    for name, where in slices.items():
        kind = by_support.get(model.parameters[name].support, surrogate.TO_EITHER)
        if kind == surrogate.TO_ZERO and name.endswith(("_shape", "_df")):
            kind = surrogate.TO_INFINITY
        found += [surrogate.SHARE if name == "initial" else kind] * (where.stop - where.start)
    return np.array(found, np.int32)


def _root(points: Float[np.ndarray, "points size"]) -> Float[np.ndarray, "size size"]:
    covariance = np.atleast_2d(np.cov(points.T))
    return np.linalg.cholesky(covariance + np.diag(1e-4 * np.diagonal(covariance) + 1e-200))


def _frame(kind: Int[np.ndarray, " size"], walkers: Float[np.ndarray, "walker size"]) -> Frame:
    """The widest logarithms come first, as those are the furthest from Normal."""
    size = len(kind)
    plain = Frame(kind, np.median(walkers, axis=0), np.zeros(size), np.eye(size))
    features = plain.features(walkers)
    order = np.argsort(-walkers.std(axis=0) * (kind != surrogate.LINEAR), kind="stable")
    whitening = np.linalg.solve(_root(features[:, order]), np.eye(size)[order])
    return plain._replace(centre=features.mean(axis=0), whitening=whitening)


def _ridge(design: np.ndarray, penalty: np.ndarray, targets: np.ndarray) -> np.ndarray:
    from scipy.linalg import cho_factor, cho_solve

    normal = design.T @ design + np.diag(penalty)
    return cho_solve(cho_factor(normal, check_finite=False), design.T @ targets, check_finite=False)


def fitted(
    kind: Int[np.ndarray, " size"],
    points: Float[np.ndarray, "points size"],
    sketches: Float[np.ndarray, "points 1+bucket"],
    weight: Float[np.ndarray, " points"],
    walkers: Float[np.ndarray, "walker size"],
    noise: float,
    step: float,
) -> Surrogate:
    """Where the `walkers` are. `noise` is the variance that the last one left unexplained.

    A sketch is a log-likelihood, and then sums of its subjects' parts with random signs.
    """
    frame, size = _frame(kind, walkers), len(kind)
    radius = 1.4 * np.linalg.norm(frame.features(walkers), axis=1).max()
    features = frame.features(points)
    distance = np.linalg.norm(features, axis=1)
    kept = (weight > 1e-3) & (distance < radius)
    parts, sketches, weight = monomials(features[kept]), sketches[kept], weight[kept, None]
    terms, sizes = np.hstack(parts), [part.shape[1] for part in parts]

    centred = (sketches[:, 1:] - np.average(sketches[:, 1:], 0, weight[:, 0] ** 2)) * weight
    directions = np.linalg.eigh(centred.T @ centred)[1][:, -(size + _MORE_SUMMARIES) :]
    penalty = np.repeat([1e-8, 1e-4, 0.01 * size, 0.1 * size, 0.1 * size], sizes)
    inner = _ridge(terms * weight, penalty * min(noise, 1), centred @ directions)
    summaries, (a, b) = terms @ inner, np.triu_indices(inner.shape[1])

    # The likelihood falls with half the squared summaries, unless the data say otherwise.
    top = sketches[:, 0].max()
    target = sketches[:, 0] - top + (summaries**2).sum(axis=1) / 2
    penalty = np.repeat(
        [1e-8, 0.01, 10 * size, 100 * size, 100 * size, 1, 20], [*sizes, inner.shape[1], len(a)]
    )
    design = np.hstack([terms, summaries, summaries[:, a] * summaries[:, b]])
    solved = _ridge(design * weight, noise * penalty, weight[:, 0] * target)
    # Chains stick where the polynomial is too low, which costs more than where it is too high.
    weight = weight * (1 + np.clip(target - design @ solved, 0, 2)[:, None])
    solved = _ridge(design * weight, noise * penalty, weight[:, 0] * target)
    own, linear, square = np.split(solved, [len(inner), len(inner) + inner.shape[1]])
    form = -np.eye(inner.shape[1]) / 2
    form[a, b] += square
    # A likelihood far above the best so far is not to be believed.
    ceiling = np.sqrt(size) + top - np.median(sketches[-len(walkers) :, 0])
    coefficients = np.column_stack([own + inner @ linear, inner])
    return Surrogate(frame, coefficients, form, ceiling, radius, _root(walkers), np.float64(step))
