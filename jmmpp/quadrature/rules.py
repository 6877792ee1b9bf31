"""Nodes and weights for a Gamma frailty, that serve a whole tier of subjects.

Given a path, a subject's integrand is z^(shape + events - 1) exp(-(shape + exposure) z). The
trapezoid rule in log z converges geometrically on all of those at once. Near 0, where it would
need many nodes and the likelihood is nearly a polynomial, a few Gauss nodes stand in for them.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

FEWEST = 8
"""Nodes of a frailty on visits."""
_SMOOTH = 2.0
"""Expected events below which the likelihood counts as nearly a polynomial."""


class Fineness(NamedTuple):
    """Each rule's relative error is about exp(-digits), on every path that the records allow."""

    visits: float = 14.0
    death: float = 14.0
    levels: float = 14.0
    top: float = 0.0
    """The share, on a log scale, of the range of exposures that is left out at its low end."""
    bottom: float = 0.0
    """The same at its high end, which sets the lowest nodes."""


class Bounds(NamedTuple):
    """Over all paths, for each subject. Exposure is the events expected at a frailty of 1."""

    fewest: Float[np.ndarray, " subjects"]
    most: Float[np.ndarray, " subjects"]
    least_exposure: Float[np.ndarray, " subjects"]
    most_exposure: Float[np.ndarray, " subjects"]


class Rule(NamedTuple):
    """Its weights include the prior."""

    nodes: Float[np.ndarray, " node"]
    log_weights: Float[np.ndarray, " node"]


NO_FRAILTY = Rule(np.ones(1), np.zeros(1))


def gamma_rule(
    shape: float,
    bounds: Bounds,
    digits: float,
    top: float = 0.0,
    bottom: float = 0.0,
    offset: float = 0.0,
) -> Rule:
    """For a frailty with this shape and a mean of 1. An `offset` moves it by a part of a step."""
    slow, fast = (np.log(shape + np.minimum(x, 1e100)) for x in bounds[2:])
    slow, fast = slow + top * (fast - slow), fast - bottom * (fast - slow)
    blunt, sharp, tail = shape + bounds.fewest, shape + bounds.most, digits - 2
    highest = (np.log(sharp + np.sqrt(2 * tail * sharp) + 2 * tail / 3) - slow).max()
    lowest = (np.log(blunt) - np.sqrt(2 * tail / blunt) - tail / blunt - fast).min()
    # The error is the integrand's Fourier transform at this frequency.
    frequency = math.sqrt(2 * digits * sharp.max() + (2 * (digits + 1) / math.pi) ** 2)
    step, knee = 2 * math.pi / frequency, math.log(_SMOOTH) - fast.max()
    highest, knee = highest + offset * step, knee - offset * step
    few, power = math.ceil(digits / 3), bounds.fewest.min()
    if lowest > knee - few * step:
        x = highest - step * np.arange(
            max(math.ceil((highest - lowest) / step), FEWEST - 1), -1, -1
        )
        return Rule(np.exp(x), _log_weight(shape, x, step))
    above = max(math.ceil((highest - knee) / step), FEWEST - few)
    x = knee + step * np.arange(-math.ceil(20 / step), above + 1)
    log_weights, split = _log_weight(shape, x, step), -above
    log_weights[0] -= math.log(-math.expm1(-(shape + power) * step))  # For all that lie below it.
    low = _gauss(np.exp(x[:split] - knee), log_weights[:split] + power * (x[:split] - knee), few)
    return Rule(
        np.append(low.nodes * math.exp(knee), np.exp(x[split:])),
        np.append(low.log_weights - power * np.log(low.nodes), log_weights[split:]),
    )


def _log_weight(shape: float, x: np.ndarray, step: float) -> np.ndarray:
    """The prior's density of x = log z, times the step."""
    large = 0.5 * math.log(shape / (2 * math.pi)) - 1 / (12 * shape)
    constant = large if shape > 1e4 else shape * (math.log(shape) - 1) - math.lgamma(shape)
    return constant + math.log(step) + shape * (x - np.expm1(x))


def _gauss(points: np.ndarray, log_weights: np.ndarray, count: int) -> Rule:
    """The Gauss rule of a discrete measure (Golub and Welsch 1969)."""
    from scipy.linalg import lapack  # NumPy's wrappers take ten times as long as the work.

    top = log_weights.max()
    root = np.exp((log_weights - top) / 2)
    basis = lapack.dorgqr(*lapack.dgeqrf(root[:, None] * points[:, None] ** np.arange(count))[:2])[
        0
    ]
    nodes, vectors, _ = lapack.dsyev(basis.T @ (points[:, None] * basis))
    return Rule(np.maximum(nodes, points[0]), top + np.log(root @ root * vectors[0] ** 2 + 1e-300))
