"""Measurements with outliers."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import betainc
from jaxtyping import Array, PRNGKeyArray

from .. import priors
from .._backend.logspace import log_positive
from ..core.random import sample_gamma
from ..priors.distributions import Numbers
from ..priors.specs import Spec
from .family import Family
from .normal import optional_constant
from .observations import RowParameters, Summary
from .stirling import stirling_error
from .tails import student_tail


class StudentT(Family):
    """Student's t, centred on ``<column>_mean``, with ``<column>_scale`` and ``<column>_df``.

    `df` fixes the degrees of freedom, to one number or one per state.
    """

    parameters: ClassVar = {"mean": "real", "scale": "positive", "df": "positive"}
    spread: ClassVar = "scale"

    df: Numbers | None = eqx.field(default=None, static=True, converter=optional_constant)

    def log_density(self, y: Array, p: RowParameters) -> Array:
        half = p.df / 2
        constant = (
            stirling_error(half + 0.5)
            - stirling_error(half)
            + (half * jnp.log1p(0.5 / half) - 0.5)
            - log_positive(2 * math.pi * p.scale**2) / 2
        )
        return constant - (p.df + 1) / 2 * jnp.log1p(((y - p.mean) / p.scale) ** 2 / p.df)

    def priors(self, data: Summary) -> dict[str, Spec]:
        return {
            "mean": priors.StudentT(data.mean - data.offset, 2.5 * data.reach),
            "scale": priors.HalfT(data.sd, data.floor),
            "df": priors.Lomax(15, 1e4),
        }

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        first, second = jax.random.split(key)
        normal = jax.random.normal(first, p.mean.shape, p.mean.dtype)
        gamma = jnp.maximum(sample_gamma(second, p.df / 2), jnp.finfo(p.mean.dtype).tiny ** 0.5)
        return p.mean + p.scale * normal * jnp.sqrt(p.df / 2 / gamma)

    def cdf(self, y: Array, p: RowParameters) -> Array:
        z = (y - p.mean) / p.scale
        tail = betainc(p.df / 2, jnp.full_like(z, 0.5), p.df / (p.df + z**2)) / 2
        return jnp.where(z < 0, tail, 1 - tail)

    def log_tail(self, y: Array, p: RowParameters, upper: Array) -> Array:
        return student_tail(p.df, (y - p.mean) / p.scale, upper)
