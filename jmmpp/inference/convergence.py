"""Effective sample sizes and R-hat, as Vehtari et al. (2021) define them."""

import numpy as np
from jaxtyping import Float

_FEWEST_DRAWS = 8


def convergence(
    draws: Float[np.ndarray, "chain draw element"],
) -> dict[str, Float[np.ndarray, " element"]]:
    """Bulk and tail ESS, and rank-normalised split R-hat, from ArviZ's array interface.

    All are NaN for an element with under 8 draws a chain, or with one that is not finite. The
    halves of a single chain stand in for two.
    """
    from arviz_stats.base import array_stats

    chains, length, elements = draws.shape
    ess, ess_tail, r_hat = np.full((3, elements), np.nan)
    usable = np.isfinite(draws).all(axis=(0, 1)) & (length >= _FEWEST_DRAWS)
    with np.errstate(all="ignore"):
        for element in np.flatnonzero(usable):
            x = np.ascontiguousarray(draws[..., element], float)
            ess[element] = array_stats.ess(x, method="bulk")
            ess_tail[element] = array_stats.ess(x, method="tail", prob=(0.05, 0.95))
            several = x if chains > 1 else x[0, : length // 2 * 2].reshape(2, -1)
            r_hat[element] = array_stats.rhat(several)
    return {"ess": ess, "ess_tail": ess_tail, "r_hat": r_hat}


def lag_one(draws: Float[np.ndarray, "chain draw element"]) -> Float[np.ndarray, " element"]:
    """The correlation of each draw with the next, about the mean of all chains: a cheap guide."""
    x = draws - draws.mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        return np.einsum("cde,cde->e", x[:, 1:], x[:, :-1]) / np.einsum("cde,cde->e", x, x)
