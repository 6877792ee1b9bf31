"""Logarithms of the gamma, beta and t laws' tails, with derivatives of any order.

JAX's own functions underflow, and lack derivatives in the shapes. On a suitable scale each of
these densities is log-concave, so the tail that leads away from its mode falls steadily, and
a double-exponential rule (Takahasi and Mori 1974) integrates it to about ten digits.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .stirling import stirling_error

_STEP, _FIRST, _LAST = 0.1, -3.5, 9.0

Cases = Float[Array, "*cases"]


def _log_tail(
    log_density: Callable[[Array], Array], point: Cases, upper: Bool[Array, "*cases"]
) -> Cases:
    """The mode is at 0. `log_density` takes points along a new leading axis."""

    def slope(x: Array) -> Array:
        return jax.jvp(log_density, (x,), (jnp.ones_like(x),))[1]

    first, second = lax.stop_gradient(jax.jvp(slope, (point[None],), (jnp.ones_like(point)[None],)))
    scale, outwards = 1 / (jnp.abs(first) + jnp.sqrt(jnp.abs(second)) + 1e-20), point >= 0
    t = np.arange(_FIRST, _LAST, _STEP).reshape(-1, *[1] * point.ndim)
    distance = jnp.asarray(np.exp(t - np.exp(-t)), point.dtype) * scale
    log_width = jnp.log(distance * jnp.asarray(_STEP * (1 + np.exp(-t)), point.dtype))
    nodes = point[None] + jnp.where(outwards[None], distance, -distance)
    away = jax.nn.logsumexp(log_density(nodes) + log_width, axis=0)
    rest = jnp.log(-jnp.expm1(jnp.minimum(away, -jnp.finfo(point.dtype).eps)))
    return jnp.where(outwards == upper, away, rest)


def gamma_tail(shape: Cases, log_x: Cases, upper: Bool[Array, "*cases"]) -> Cases:
    """Of a standard gamma variable, below or above exp(`log_x`)."""
    constant = jnp.log(shape / (2 * math.pi)) / 2 - stirling_error(shape)
    point = jnp.clip(log_x - jnp.log(shape), -1e4, 30)

    def log_density(v: Array) -> Array:
        return constant[None] + shape[None] * (v - jnp.expm1(jnp.minimum(v, 55)))

    return _log_tail(log_density, point, upper)


def beta_tail(a: Cases, b: Cases, logit: Cases, upper: Bool[Array, "*cases"]) -> Cases:
    """Of a Beta(a, b) variable, below or above the value with this logit."""
    constant = jnp.log(a * b / (2 * math.pi * (a + b))) / 2
    constant += stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    log_p, log_q = -jnp.log1p(b / a)[None], -jnp.log1p(a / b)[None]

    def log_density(v: Array) -> Array:
        successes, failures = jnp.logaddexp(log_p, log_q - v), jnp.logaddexp(log_q, log_p + v)
        return constant[None] - a[None] * successes - b[None] * failures

    return _log_tail(log_density, jnp.clip(logit - jnp.log(a / b), -1e4, 1e4), upper)


def student_tail(df: Cases, z: Cases, upper: Bool[Array, "*cases"]) -> Cases:
    """Of a standard t variable."""
    half = df / 2
    constant = stirling_error(half + 0.5) - stirling_error(half) + half * jnp.log1p(0.5 / half)
    constant += jnp.log(half / math.pi) / 2 - 0.5

    def log_density(u: Array) -> Array:
        return constant[None] - df[None] * (jnp.logaddexp(u, -u) - math.log(2))

    return _log_tail(log_density, jnp.arcsinh(z / jnp.sqrt(df)), upper)
