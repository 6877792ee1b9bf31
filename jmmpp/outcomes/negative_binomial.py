"""Overdispersed counts."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc
from jaxtyping import Array, PRNGKeyArray

from .._backend.logspace import log_positive
from ..arrays import Leaf, special
from ..core.random import sample_gamma, sample_poisson
from ..priors import Lomax
from ..priors.specs import Spec
from .family import SplitDensity
from .observations import RowParameters, Summary
from .poisson import count_prior
from .stirling import stirling_error
from .tails import beta_tail


class NegativeBinomial(SplitDensity):
    """Counts with mean ``<column>_mean`` and variance mean + mean^2 / ``<column>_shape``."""

    parameters: ClassVar = {"mean": "positive", "shape": "positive"}
    values: ClassVar = "count"

    def log_kernel(self, y: Array, p: RowParameters) -> Array:
        k = p.shape
        ways = stirling_error(y + k) - stirling_error(k) + (k - 0.5) * jnp.log1p(y / k) - y
        odds = p.linear + log_positive((y + k) / (k + p.mean))
        return ways + y * odds - k * jnp.log1p(p.mean / k)

    def log_constant(self, y: Leaf, trials: Leaf | None) -> Leaf:
        return -special(y).gammaln(y + 1)

    def priors(self, data: Summary) -> dict[str, Spec]:
        return {"mean": count_prior(data), "shape": Lomax(3)}

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        first, second = jax.random.split(key)
        return sample_poisson(second, sample_gamma(first, p.shape) * p.mean / p.shape)

    def cdf(self, y: Array, p: RowParameters) -> Array:
        return jnp.where(
            y < 0, 0, betainc(p.shape, jnp.maximum(y + 1, 1), p.shape / (p.shape + p.mean))
        )

    def log_tail(self, y: Array, p: RowParameters, upper: Array) -> Array:
        return beta_tail(p.shape, y + 1, jnp.log(p.shape) - p.linear, upper)
