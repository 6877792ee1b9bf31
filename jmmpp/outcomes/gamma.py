"""Positive, skewed measurements such as costs."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammainc
from jaxtyping import Array, PRNGKeyArray

from .. import priors
from .._backend.logspace import log_positive
from ..arrays import module_of
from ..core.random import sample_gamma
from ..priors.specs import Spec
from .family import SplitDensity
from .observations import RowParameters, Summary
from .stirling import stirling_error
from .tails import gamma_tail
from .zeros import WithZeros


class _Gamma(SplitDensity):
    parameters: ClassVar = {"mean": "positive", "shape": "positive"}
    values: ClassVar = "positive"

    def log_kernel(self, y: Array, p: RowParameters) -> Array:
        log_y = log_positive(y)
        constant = log_positive(p.shape / (2 * math.pi)) / 2 - stirling_error(p.shape)
        return p.shape * (log_y - p.linear - jnp.expm1(log_y - p.linear)) - log_y + constant

    def priors(self, data: Summary) -> dict[str, Spec]:
        module = module_of(data.mean)
        # A shape is (mean / sd)^2, so the least sd sets its ceiling.
        ceiling = module.maximum(((data.mean + 5 * data.reach) / data.floor) ** 2, 1e3)
        return {
            "mean": priors.Lomax(data.mean / module.exp(data.offset)),
            "shape": priors.Lomax(3, ceiling),
        }

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        return jnp.maximum(
            sample_gamma(key, p.shape) * p.mean / p.shape, jnp.finfo(p.mean.dtype).tiny
        )

    def cdf(self, y: Array, p: RowParameters) -> Array:
        return gammainc(p.shape, y * p.shape / p.mean)

    def log_tail(self, y: Array, p: RowParameters, upper: Array) -> Array:
        return gamma_tail(p.shape, jnp.log(y * p.shape) - p.linear, upper)


class Gamma(WithZeros, _Gamma):  # type: ignore[misc]
    """Positive values with mean ``<column>_mean`` and variance mean^2 / ``<column>_shape``.

    With ``zeros=True`` a value is 0 with the chance ``<column>_zero``, and otherwise has that law.
    """
