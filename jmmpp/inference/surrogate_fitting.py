"""Fit a `Surrogate` to log-likelihoods, by weighted ridge regression.

A posterior with curved ridges is far from any low polynomial. But a log-likelihood is nearly
quadratic in the leading principal components of its subjects' parts, the *summaries*, and each
of those bends only gently with the parameters. So the polynomials are fitted to the summaries.
"""

import numpy as np
from jaxtyping import Float, Int

from . import surrogate
from .engine import Engine
from .evaluation import Evaluated
from .space import free_elements
from .surrogate import Frame, Surrogate, monomials

_FALSE_PEAK = 0.2
"""The weight of a point at which the polynomial is over the floor, and the likelihood under."""
_PAIRED = 24
"""The most summaries whose products get coefficients of their own."""


def kinds_of(engine: Engine) -> Int[np.ndarray, " size"]:
    """`Frame.kind`, for each coordinate."""
    by_support = {"real": surrogate.LINEAR, "positive": surrogate.TO_ZERO}
    found = []
    for name, where in engine.space.slices.items():
        kind = by_support.get(engine.model.parameters[name].support, surrogate.TO_EITHER)
        if kind == surrogate.TO_ZERO and name.endswith(("_shape", "_df")):
            kind = surrogate.TO_INFINITY
        found += [surrogate.SHARE if name == "initial" else kind] * (where.stop - where.start)
    return np.array(found, np.int32)


def plain_frame(engine: Engine, mean_window: float) -> Frame:
    """What the model and the windows alone say of the frame."""
    frame = Frame.plain(kinds_of(engine))
    slices = engine.space.slices
    if not {"death_frailty_shape", "transition_rate"} <= set(slices):
        return frame
    free = free_elements(engine.prior_tables["transition_rate"])
    is_frail = np.zeros(engine.size, bool)
    is_frail[slices["transition_rate"]] = engine.model.chain.fatal[free]
    shape = slices["death_frailty_shape"].start
    return frame._replace(is_frail=is_frail, shape=shape, log_window=np.log(mean_window))


def _frame(plain: Frame, bulk: Float[np.ndarray, "point size"]) -> Frame:
    """The widest logarithms come first, as those are the furthest from Normal."""
    kind = plain.kind
    size = len(kind)
    # A chance's feature is the chance itself, which does not level out just above a rare one.
    knee = np.where(kind == surrogate.TO_EITHER, 0, np.median(plain.marginal(bulk), axis=1))
    plain = plain._replace(knee=knee)
    features = plain.features(bulk).T
    order = np.argsort(-bulk.std(axis=0) * (kind != surrogate.LINEAR), kind="stable")
    covariance = np.atleast_2d(np.cov(features[:, order].T))
    root = np.linalg.cholesky(covariance + np.diag(1e-4 * np.diagonal(covariance) + 1e-200))
    whitening = np.linalg.solve(root, np.eye(size)[order])
    return plain._replace(centre=features.mean(axis=0), whitening=whitening)


def _ridge(
    design: Float[np.ndarray, "point term"],
    penalty: Float[np.ndarray, " term"],
    targets: Float[np.ndarray, "point *target"],
) -> Float[np.ndarray, "term *target"]:
    from scipy.linalg import cho_factor, cho_solve

    normal = design.T @ design + np.diag(penalty)
    # A touch more keeps it positive definite in spite of rounding.
    normal[np.diag_indices_from(normal)] *= 1 + 1e-10
    return cho_solve(cho_factor(normal, check_finite=False), design.T @ targets, check_finite=False)


def fitted(
    plain: Frame,
    seen: Evaluated,
    weight: Float[np.ndarray, " point"],
    floor: Float[np.ndarray, " point"],
    bulk: Float[np.ndarray, "bulk size"],
    noise: float,
) -> Surrogate:
    """A stand-in for the log-likelihood less the greatest that was `seen`.

    Parameters
    ----------
    plain
        From `plain_frame`.
    weight
        Of each point that was seen.
    floor
        Under this log-likelihood, the polynomial need only be under it too.
    bulk
        Points that span the region where it must serve.
    noise
        The variance that the last such polynomial left unexplained.
    """
    size = len(plain.kind)
    top = seen.log_likelihood.max()
    frame = _frame(plain, bulk)
    radius = 1.4 * np.linalg.norm(frame.features(bulk), axis=0).max()
    features, beyond = frame.within(seen.points, radius)
    parts = monomials(features)
    terms = np.concatenate(parts).T
    sizes = [len(part) for part in parts]
    is_low = ~(seen.log_likelihood > floor)
    weight = np.where(is_low, 0, weight)[:, None]

    # 1. Fit a polynomial to each summary.
    count = size + surrogate.MORE_SUMMARIES
    sketch = np.where(is_low[:, None], 0, seen.sketch)
    inside = weight * (beyond == 0)[:, None]
    centred = (sketch - np.average(sketch, 0, inside[:, 0] ** 2)) * inside
    directions = np.linalg.eigh(centred.T @ centred)[1][:, -count:]
    penalty = np.repeat([1e-8, 1e-4, 0.01 * size, 0.1 * size, 0.1 * size], sizes)
    inner = _ridge(terms * inside, penalty * min(noise, 1), centred @ directions)
    summaries = terms @ inner

    # 2. The likelihood falls with half the squared summaries, unless the data say otherwise.
    a, b = np.triu_indices(count)
    a, b = (x[(a == b) | (a >= count - _PAIRED)] for x in (a, b))
    target = np.fmax(seen.log_likelihood, floor) - top + beyond + (summaries**2).sum(axis=1) / 2
    design = np.hstack([terms, summaries, summaries[:, a] * summaries[:, b]])
    scales = [1e-8, 0.01, 10 * size, 100 * size, 100 * size, 1, 20]
    penalty = noise * np.repeat(scales, [*sizes, count, len(a)])
    solved = _ridge(design * weight, penalty, weight[:, 0] * target)

    # 3. Chains stick where the polynomial is too low, which costs more than where it is too high.
    # But it must not make a peak where the likelihood is known to be under its floor.
    weight = weight * (1 + np.clip(target - design @ solved, 0, 2)[:, None])
    for number in range(3):
        is_false = (design @ solved > target) & is_low & (weight[:, 0] == 0)
        if number == 0 or is_false.any():
            weight[is_false] = _FALSE_PEAK
            solved = _ridge(design * weight, penalty, weight[:, 0] * target)
    own, linear, square = np.split(solved, [len(inner), len(inner) + count])
    form = -np.eye(count) / 2
    form[a, b] += square
    coefficients = np.vstack([own + inner @ linear, inner.T])
    return Surrogate(frame, coefficients, form, np.sqrt(size), radius)
