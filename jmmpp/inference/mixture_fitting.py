"""Fit a `Mixture` by EM (Cappé, Douc, Guillin, Marin and Robert 2008), and judge its weights."""

import numpy as np
from jaxtyping import Bool, Float

from .mixture import DEGREES, Mixture, log_sum

_ITERATIONS = 4
_LOOSE = 0.4
"""The sd of a logarithm from which its law is far from Normal."""
_VARIANCE_CHANGE = (0.6, 2.0)
"""The factors by which one iteration may change a variance."""


def normalised(log_weight: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
    """Weights that add up to 1. They are equal if all are 0."""
    weight = np.exp(np.maximum(log_weight, -1e300) - max(log_weight.max(), -1e300))
    return weight / weight.sum()


def effective_size(log_weight: Float[np.ndarray, " point"]) -> float:
    """The independent draws that so weighted a sample is worth."""
    return float(1 / (normalised(log_weight) ** 2).sum())


def chances_of_leaving(
    log_weight: Float[np.ndarray, " point"], proposed: Float[np.ndarray, " draw"]
) -> Float[np.ndarray, " point"]:
    """Of an independence step from each point, given the log weights of some `proposed` draws."""
    ranked = np.sort(proposed)
    below = np.searchsorted(ranked, log_weight)
    sums = np.append(-np.inf, np.logaddexp.accumulate(ranked))
    lesser = np.exp(sums[below] - np.maximum(log_weight, -1e300))
    return (lesser + len(ranked) - below) / len(ranked)


def acceptance(log_weight: Float[np.ndarray, " draw"]) -> float:
    """Of independence steps at equilibrium, from the log weights of draws from their proposal."""
    if not np.isfinite(log_weight).any():
        return 0.0
    leaving = chances_of_leaving(log_weight, log_weight) - 1 / len(log_weight)
    return float(normalised(log_weight) @ leaving)


def grown(
    mixture: Mixture, points: Float[np.ndarray, "point size"], need: Float[np.ndarray, " point"]
) -> Mixture:
    """With one more component, at the point in greatest `need` (Raftery and Bao 2010)."""
    worst = points[np.argmax(need)]
    nearest = mixture.log_parts(worst[None]).argmax()
    new = Mixture.single(worst, mixture.root[nearest])
    return Mixture.joined([mixture, new], np.array([0.95, 0.05]))


def defended(mixture: Mixture, is_logarithm: Bool[np.ndarray, " size"]) -> Mixture:
    """With one more component that is wider than all, for tails that were never seen.

    A rate or a chance that may be near 0 has a long tail in its logarithm, in which the other
    coordinates stay put. No t reaches that, so the component is stretched along each such one.
    """
    centre = mixture.weight @ mixture.centre
    apart = mixture.centre - centre
    each = mixture.root @ mixture.root.swapaxes(1, 2) + apart[:, :, None] * apart[:, None]
    scale = np.tensordot(mixture.weight, each, 1)
    stretched = np.diagonal(scale) * (is_logarithm & (np.diagonal(scale) > _LOOSE**2))
    wide = Mixture.single(centre, np.linalg.cholesky(1.3**2 * scale + 3**2 * np.diag(stretched)))
    return Mixture.joined([mixture, wide], np.array([0.9, 0.1]))


def fitted_to_draws(mixture: Mixture, points: Float[np.ndarray, "point size"]) -> Mixture:
    """A mixture nearer to the law of these draws."""
    for _ in range(_ITERATIONS):
        equal = np.full(len(points), 1 / len(points))
        mixture = _step(mixture, points, equal, 0 * mixture.weight, points.shape[1] / len(points))
    return mixture


def fitted_to_density(
    mixture: Mixture,
    points: Float[np.ndarray, "point size"],
    log_target: Float[np.ndarray, " point"],
    log_source: Float[np.ndarray, " point"],
) -> Mixture:
    """A mixture nearer to a target, by importance weights.

    The mixture's own moments serve as control variates, so the noise vanishes as the fit becomes
    exact.

    Parameters
    ----------
    points, log_source
        Draws, and the density that they were drawn from.
    log_target
        The density to fit, up to a constant.
    """
    if not np.isfinite(log_target).any():
        return mixture
    log_mixture = mixture.log_density(points)
    # Where a few points would take all the weight, aim only part of the way.
    least = max(3 * points.shape[1], 0.1 * effective_size(log_mixture - log_source))
    for power in 0.8 ** np.arange(40):
        log_weight = log_mixture + power * (log_target - log_mixture) - log_source
        if (worth := effective_size(log_weight)) >= least:
            break
    # Steps longer than this would overshoot along the directions that the points span most.
    inertia = points.shape[1] * (points.shape[1] + 3) / 2 / worth
    for _ in range(_ITERATIONS):
        excess = normalised(log_weight) - normalised(mixture.log_density(points) - log_source)
        mixture = _step(mixture, points, excess, mixture.weight, inertia)
    return mixture


def _step(
    mixture: Mixture,
    points: Float[np.ndarray, "point size"],
    weight: Float[np.ndarray, " point"],
    own: Float[np.ndarray, " component"],
    inertia: float,
) -> Mixture:
    """Towards weighted points plus `own` times each component, with `inertia` on where it is."""
    size = points.shape[1]
    whitened = mixture.whitened(points)
    parts = mixture.log_parts(points)
    shares = weight * np.exp(parts - log_sum(parts))
    scaled = shares * (DEGREES + size) / (DEGREES + (whitened**2).sum(axis=1))
    total = np.maximum(own + scaled.sum(axis=1), mixture.weight / 2) + inertia
    shift = (whitened @ scaled[..., None])[..., 0] / total[:, None]
    squares = (whitened * scaled[:, None]) @ whitened.swapaxes(1, 2)
    squares -= scaled.sum(axis=1)[:, None, None] * np.eye(size)
    scale = np.eye(size) + squares / total[:, None, None] - shift[:, :, None] * shift[:, None]
    variances, directions = np.linalg.eigh(scale)
    root = mixture.root @ (directions * np.sqrt(variances.clip(*_VARIANCE_CHANGE))[:, None])
    centre = mixture.centre + (mixture.root @ shift[..., None])[..., 0]
    return Mixture.of(np.maximum(own + shares.sum(axis=1), mixture.weight / 2), centre, root)
