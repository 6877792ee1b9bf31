"""Nodes and weights for a Gamma frailty, that serve a whole tier of subjects.

Given a path, a subject's integrand is z^(shape + events - 1) exp(-(shape + exposure) z). The
trapezoid rule in log z converges geometrically on all of those at once. Near 0, where it would
need many nodes and the rest of the integrand is nearly a polynomial, a few Gauss nodes stand in.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._backend import logspace
from ..arrays import Leaf
from ..outcomes.stirling import stirling_error

FEWEST = 8
"""Nodes of a rule."""
_MOST = 2**14
_GAUSS = 7
"""The most Gauss nodes, which suit 21 digits."""
_SMOOTH = 2.0
"""Expected events below which the integrand counts as nearly a polynomial."""


class Bounds(NamedTuple):
    """Over all paths, for each subject. Exposure is the events expected at a frailty of 1."""

    fewest: Float[Array, " subjects"]
    most: Float[Array, " subjects"]
    least_exposure: Float[Array, " subjects"]
    most_exposure: Float[Array, " subjects"]


class Rule(NamedTuple):
    """Its Gauss nodes come first. Counts are held as floats, so that all of it has a tangent."""

    size: Float[Leaf, "*tier"]
    """How many nodes there are: 0 if the parameters allow none."""
    skipped: Float[Leaf, "*tier"]
    """The nodes before its first, if it is a part of another rule."""
    shape: Float[Leaf, "*tier"]
    log_peak: Float[Leaf, "*tier"]
    """The log weight of a trapezoid's node at a frailty of 1."""
    lowest: Float[Leaf, "*tier"]
    step: Float[Leaf, "*tier"]
    """Of the trapezoid's nodes, in log z."""
    gauss_size: Float[Leaf, "*tier"]
    gauss: Float[Leaf, "*tier 2 gauss"]
    """Those nodes in log z, and the logarithms of their widths in steps."""

    def at(self, index: Int[Array, " node"]) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
        """Of one tier's rule: these nodes' log frailties, and their log weights under the prior."""
        index += self.skipped.astype(index.dtype)
        past_gauss = index.astype(self.step.dtype) - self.gauss_size
        gauss = jnp.minimum(index, _GAUSS - 1)
        node, log_width = logspace.lookup(self.gauss, (slice(None), gauss))
        x = jnp.where(past_gauss < 0, node, self.lowest + self.step * past_gauss)
        return x, jnp.where(past_gauss < 0, log_width, 0) + self.log_peak - self.shape * _excess(x)


def gamma_rule(
    shape: Float[Array, ""],
    bounds: Bounds,
    tier: Int[Array, " subjects"],
    tiers: int,
    digits: ArrayLike,
    trims: tuple[ArrayLike, ArrayLike] = (0.0, 0.0),
    offset: ArrayLike = 0.0,
) -> Rule:
    """A rule for each tier, for a frailty with a mean of 1.

    Parameters
    ----------
    shape
        Of the frailty's Gamma law. The rule's gradient is with respect to this alone.
    bounds
        What each subject's records allow.
    tier, tiers
        Each subject's tier, and how many there are. A subject past the last is left out.
    digits
        The relative error is about exp(-digits), on every path within the bounds.
    trims
        The shares, on a log scale, of the range of exposures to leave out at its low end, which
        sets the highest nodes, and at its high end.
    offset
        The part of a step by which the nodes are moved.
    """
    held, bounds = lax.stop_gradient((shape, bounds))
    digits, offset = jnp.asarray(digits, shape.dtype), jnp.asarray(offset, shape.dtype)
    reach = _reach(held, bounds, digits, trims)
    ends = jax.ops.segment_max(jnp.stack(reach, axis=1), tier, tiers)
    usable = jnp.isfinite(ends).all(axis=1)
    highest, depth, fast, most, minus_fewest = jnp.where(usable[:, None], ends, 0).T

    # The error is the integrand's Fourier transform at this frequency.
    frequency = jnp.sqrt(2 * digits * (held + most) + (2 * (digits + 1) / math.pi) ** 2)
    step = 2 * math.pi / frequency
    highest += offset * step
    knee = math.log(_SMOOTH) - jnp.log(held) - fast - offset * step
    gauss_size = jnp.minimum(jnp.ceil(digits / 3), _GAUSS)
    has_gauss = -depth <= knee - gauss_size * step
    above_knee = jnp.maximum(jnp.ceil((highest - knee) / step), FEWEST - gauss_size)
    whole = jnp.maximum(jnp.ceil((highest + depth) / step) + 1, FEWEST)
    size = jnp.where(has_gauss, gauss_size + above_knee, whole)

    power = jnp.where(has_gauss, shape - minus_fewest, 1)
    own_step = jnp.where(has_gauss, step, 1)
    log_nodes, log_widths = jax.vmap(_gauss, (0, 0, None))(power, own_step, gauss_size)
    return Rule(
        size=jnp.where(usable & (size <= _MOST), size, 0),
        skipped=0 * size,
        shape=shape + 0 * size,
        log_peak=jnp.log(step * jnp.sqrt(shape / (2 * math.pi))) - stirling_error(shape),
        lowest=jnp.where(has_gauss, knee + step, highest - step * (whole - 1)),
        step=step,
        gauss_size=jnp.where(has_gauss, gauss_size, 0),
        gauss=jnp.stack([knee[:, None] + log_nodes, log_widths], axis=1),
    )


def prior_rules(shape: Float[Array, " rule"]) -> Rule:
    """For each shape, a rule that averages over subjects of whom nothing is known, far ahead."""

    def one(shape: Array) -> Rule:
        # The exposure that leaves one in a million with no event, unless that is over a million.
        exposure = jnp.minimum(shape * jnp.expm1(jnp.minimum(14 / shape, 50)), 1e6)
        bounds = Bounds(*jnp.stack([0 * shape, 1 + 0 * shape, 0 * shape, exposure])[:, None])
        rule = gamma_rule(shape, bounds, jnp.zeros(1, jnp.int32), 1, 14.0)
        return jax.tree.map(lambda x: x[0], rule)

    return jax.vmap(one)(shape)


def _reach(
    shape: Float[Array, ""], bounds: Bounds, digits: Array, trims: tuple[ArrayLike, ArrayLike]
) -> list[Float[Array, " subjects"]]:
    """What each subject needs, each as a number of which its tier takes the largest.

    Given a path, the frailty is Gamma(shape + events, shape + exposure). Logarithms are of ratios
    to the shape, which keeps them precise where it is huge.
    """
    slow, fast = (
        jnp.log1p(jnp.minimum(x, jnp.finfo(x.dtype).max ** 0.3) / shape) for x in bounds[2:]
    )
    top, bottom = (jnp.asarray(x, shape.dtype) * (fast - slow) for x in trims)
    tail = digits - 2
    rise = bounds.most + jnp.sqrt(2 * tail * (shape + bounds.most)) + 2 * tail / 3
    highest = jnp.log1p(rise / shape) - (slow + top)
    fall = jnp.sqrt(2 * tail / (shape + bounds.fewest)) + tail / (shape + bounds.fewest)
    lowest = jnp.log1p(bounds.fewest / shape) - fall - (fast - bottom)
    needs = [highest, -lowest, fast - bottom, bounds.most, -bounds.fewest]
    return [jnp.where(jnp.isnan(x), jnp.inf, x) for x in needs]


def _excess(x: Float[Array, " node"]) -> Float[Array, " node"]:
    """exp(x) - 1 - x. Times the shape, it is how far the log density of x = log z has fallen."""
    is_near = jnp.abs(x) < 1 / 16
    near = jnp.where(is_near, x, 0)
    series = jnp.zeros_like(x)
    for order in range(10, 1, -1):
        series = series * near + 1 / math.factorial(order)
    return jnp.where(is_near, near**2 * series, jnp.expm1(x) - x)


def _gauss(
    power: Float[Array, ""], step: Float[Array, ""], size: Float[Array, ""]
) -> tuple[Float[Array, " gauss"], Float[Array, " gauss"]]:
    """Nodes log u, and log widths, that stand for a trapezoid rule from u = 1 all the way down.

    That rule gives u^power to each u = exp(-k step). This is the measure of the little q-Jacobi
    polynomials with b = 1 (Koekoek, Lesky and Swarttouw 2010, §14.12), whose recurrence gives the
    Gauss rule as an eigenproblem (Golub and Welsch 1969).
    """
    # Each term of the recurrence is a product of powers of q = exp(-step) and of some 1 - q^x.
    whole = np.arange(2 * _GAUSS, dtype=step.dtype)
    exponents = np.append(whole, whole[1:_GAUSS])
    exponents = exponents + jnp.where(np.arange(len(exponents)) < len(whole), power, 0)
    less = jnp.log(-jnp.expm1(-step * exponents))
    of_less, of_step, of_power = (x.astype(step.dtype) for x in _recurrence())
    terms = jnp.dot(of_less, less, precision="highest") - step * (of_step + of_power * power)
    ahead, behind, beside = jnp.exp(terms)
    order = whole[:_GAUSS]
    # Places past `size` get eigenvalues of their own, which sort after the nodes.
    diagonal = jnp.where(order < size, ahead + jnp.where(order > 0, behind, 0), 2 + order)
    beside = jnp.where(order < size, beside, 0)
    apart = order[:, None] - order[None]
    lower = jnp.where(apart == 0, diagonal[:, None], jnp.where(apart == 1, 2 * beside[:, None], 0))
    nodes, vectors = jnp.linalg.eigh(lower)  # It takes the mean of this and its transpose.
    log_nodes = jnp.log(jnp.maximum(nodes, jnp.finfo(step.dtype).eps ** 2))
    return log_nodes, logspace.log(vectors[0] ** 2) - less[0] - power * log_nodes


def _recurrence() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The powers in A[n], in C[n] and in the root of A[n - 1] C[n], for each order n.

    Returns
    -------
    Those of each 1 - q^(power + k) and then of each 1 - q^k, that of q, and that of q^power.
    """
    n, unit = np.arange(_GAUSS), np.eye(3 * _GAUSS + 1)
    q, q_power = unit[-2:]
    ahead = 2 * unit[n] - unit[2 * n] - unit[2 * n + 1] + n[:, None] * q
    behind = 2 * unit[2 * _GAUSS - 1 + n] - unit[2 * n - 1] - unit[2 * n]
    behind += (n[:, None] - 1) * q + q_power
    powers = np.stack([ahead, behind, (np.roll(ahead, 1, axis=0) + behind) / 2])
    powers[1:, 0] = 0
    return powers[..., :-2], powers[..., -2], powers[..., -1]
