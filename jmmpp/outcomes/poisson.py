"""Poisson counts."""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array, PRNGKeyArray

from ..arrays import Leaf, module_of, special
from ..core.random import sample_poisson
from ..priors import Gamma, Lomax
from ..priors.conjugate import Conditional, gamma_poisson
from ..priors.specs import Spec
from .family import PriorTables, SplitDensity, Values, sum_by_cell
from .observations import Observations, RowParameters, Summary
from .tails import gamma_tail


class Poisson(SplitDensity):
    """Counts with mean ``<column>_mean``.

    Conjugate unless there is a formula, whose link is the log.
    """

    parameters: ClassVar = {"mean": "positive"}
    values: ClassVar = "count"

    def log_kernel(self, y: Array, p: RowParameters) -> Array:
        return y * p.linear - p.mean

    def log_constant(self, y: Leaf, trials: Leaf | None) -> Leaf:
        return -special(y).gammaln(y + 1)

    def priors(self, data: Summary) -> dict[str, Spec]:
        return {"mean": count_prior(data)}

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        return sample_poisson(key, p.mean)

    def cdf(self, y: Array, p: RowParameters) -> Array:
        return jnp.where(y < 0, 0, gammaincc(y + 1, p.mean))

    def log_tail(self, y: Array, p: RowParameters, upper: Array) -> Array:
        return gamma_tail(y + 1, p.linear, ~upper)

    def conjugate(self, prior_tables: PriorTables) -> bool:
        return self.formula is None and prior_tables["mean"].kind is Gamma

    def statistics(self, values: Values, data: Observations, state: Array) -> Array:
        exposure = jnp.ones_like(data.value) if data.offset is None else jnp.exp(data.offset)
        return sum_by_cell(values["mean"].shape, data, state, data.value, exposure)

    def conditional(
        self, values: Values, prior_tables: PriorTables, statistics: Array, data: Observations
    ) -> Conditional:
        mean = gamma_poisson(prior_tables["mean"], *statistics)
        return mean._replace(finish=lambda gamma: {"mean": mean.finish(gamma)})


def count_prior(data: Summary) -> Lomax:
    """Scaled by the counts' mean per unit of exposure. A mean under 1 counts as 1."""
    module = module_of(data.mean)
    return Lomax(module.maximum(data.mean, 1) / module.exp(data.offset))
