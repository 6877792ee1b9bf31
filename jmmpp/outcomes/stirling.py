"""The part of log Gamma that is left after Stirling's formula.

Densities written with it do not subtract large numbers, so they stay exact at the
very large shapes where one family turns into another (Loader 2000).
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.logspace import log_positive

_SERIES_FROM = 15
"""The first term left out is then under 3e-16."""


def stirling_error(k: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma(k) - (k - 1/2) log k + k - log(2 pi) / 2.

    A small k is moved up to where the series holds, by Gamma(k + 1) = k Gamma(k).
    """
    is_large = k > _SERIES_FROM
    small = jnp.where(is_large, 1, k)
    inverse = 1 / jnp.where(is_large, k, small + _SERIES_FROM)
    series = jnp.zeros_like(k)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + coefficient
    rising = math.prod((small + step) * inverse for step in range(1, _SERIES_FROM))
    moved = (small + 0.5) * log_positive(small * inverse) + log_positive(rising) + _SERIES_FROM
    return series * inverse - jnp.where(is_large, 0, moved)
