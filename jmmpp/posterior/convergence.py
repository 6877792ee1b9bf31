"""Effective sample sizes and R-hat, as Vehtari et al. (2021) define them.

They are tested to equal ArviZ's, whose import takes longer than a small fit.
"""

import functools
import statistics

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "chain draw"]

_NAMES = ("ess", "ess_tail", "r_hat")


def convergence(
    draws: Float[np.ndarray, "chain draw element"],
) -> dict[str, Float[np.ndarray, " element"]]:
    """Bulk and tail ESS, and rank-normalised split R-hat. NaN under 8 draws."""
    found = np.full((draws.shape[2], len(_NAMES)), np.nan)
    with np.errstate(all="ignore"):
        for element, x in enumerate(np.moveaxis(draws, 2, 0)):
            own = np.ascontiguousarray(x, float)
            if own.shape[1] >= 8 and np.isfinite(own).all():
                found[element] = _of_one(own)
    return dict(zip(_NAMES, found.T, strict=True))


def lag_one(draws: Float[np.ndarray, "chain draw element"]) -> Float[np.ndarray, " element"]:
    """The correlation of each draw with the next, about the mean of all chains: a cheap guide."""
    x = draws - draws.mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        return np.einsum("cde,cde->e", x[:, 1:], x[:, :-1]) / np.einsum("cde,cde->e", x, x)


def _of_one(x: Chains) -> tuple[float, float, float]:
    halves = _halved(x)
    scores = _normal_scores(halves)
    tail = min(_ess(halves <= bound) for bound in np.quantile(x, [0.05, 0.95]))
    bulk = _ess(scores)
    if len(x) == 1:  # Its halves stand in for two chains.
        halves = _halved(x[:, : x.shape[1] // 2 * 2].reshape(2, -1))
        scores = _normal_scores(halves)
    spreads = _normal_scores(np.abs(halves - np.median(halves)))
    return bulk, tail, max(_r_hat(scores), _r_hat(spreads))


def _halved(x: Chains) -> Chains:
    length = x.shape[1] // 2
    return np.vstack([x[:, :length], x[:, -length:]])


def _normal_scores(x: Chains) -> Chains:
    order = np.argsort(x, axis=None)
    ordered = x.ravel()[order]
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    scores = np.empty(x.size)
    scores[order] = np.repeat(_scores(x.size)[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(x.shape)


@functools.lru_cache(maxsize=2)
def _scores(count: int) -> Float[np.ndarray, " rank"]:
    """Of the ranks 1, 1.5, 2 and so on. Ties share their mean rank."""
    shares = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.fromiter(map(statistics.NormalDist().inv_cdf, shares.tolist()), float)


def _variances(x: Chains) -> tuple[float, float]:
    """Within the chains, and over them all (their eq. 3)."""
    within = x.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / x.shape[1]) + x.mean(axis=1).var(ddof=1)


def _r_hat(x: Chains) -> float:
    within, overall = _variances(x)
    return np.sqrt(overall / within)


def _ess(x: Chains) -> float:
    """Their eqs. 10 to 13: autocorrelations are added in pairs, while those are positive."""
    if (x == x.flat[0]).all():
        return x.size
    length, (within, overall) = x.shape[1], _variances(x)
    power = np.abs(np.fft.rfft(x - x.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    correlation = np.append(1, 1 - (within - covariance[1:]) / overall)
    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = np.append(pairs[:-1] <= 0, True).argmax()
    # The next even lag steadies the estimate for chains that alternate.
    further = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + further
    return x.size / max(time, 1 / np.log10(x.size))
