"""The part of log Gamma that is left after Stirling's formula.

Densities written with it do not subtract large numbers, so they stay exact at the
very large shapes where one family turns into another (Loader 2000).
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._backend.logspace import log_positive

_SERIES_FROM = 15.0
"""The first term left out is then under 3e-16."""


def stirling_error(k: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma(k) - (k - 1/2) log k + k - log(2 pi) / 2."""
    is_large = k > _SERIES_FROM
    small, inverse = jnp.where(is_large, 1, k), 1 / jnp.where(is_large, k, 1)
    series = jnp.zeros_like(k)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + coefficient
    direct = gammaln(small) - (small - 0.5) * log_positive(small) + small
    return jnp.where(is_large, series * inverse, direct - math.log(2 * math.pi) / 2)
