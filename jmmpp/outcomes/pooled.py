"""An outcome's log-likelihood in given states, from sums over the rows with equal covariates."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..xla import logspace
from ..xla.tally import tally
from .binomial import Bernoulli, Binomial
from .family import Family, Values
from .normal import LogNormal, Normal
from .observations import Observations
from .poisson import Poisson


def can_pool(family: Family, data: Observations) -> bool:
    """Whether NUTS must read groups or splines, and a mean and a variance are all that it needs."""
    is_exponential = type(family) in (Normal, LogNormal, Poisson, Bernoulli, Binomial)
    has_blocks = data.design is not None and data.design.effects is not None
    return is_exponential and has_blocks and not family.zeros_allowed and data.side is None


def pays_to_pool(family: Family, data: Observations, states: int) -> bool:
    """Whether it `can_pool`, and would have fewer cells than rows."""
    has_cases = data.examples is not None and len(data.examples) * states < len(data.value)
    return has_cases and can_pool(family, data)


class Pooled:
    """The count, the mean and the sum of squares of each state and case."""

    def __init__(
        self, family: Family, data: Observations, state: Int[Array, " rows"], states: int
    ) -> None:
        assert data.examples is not None and data.case is not None
        self._family = family
        self._cases = data.map_rows(lambda x: x[..., data.examples])
        size = states * len(data.examples)
        cell = state.astype(jnp.int32) * len(data.examples) + data.case
        kept = jnp.where(data.observed, cell, -1)
        value = family.transform(jnp.asarray(data.value))
        count, total = tally(kept, [jnp.ones_like(value), value], size)
        mean = total / jnp.maximum(count, 1)
        (squares,) = tally(kept, [(value - logspace.lookup(mean, cell)) ** 2], size)
        self._count, self._mean, self._squares = (
            x.reshape(states, -1) for x in (count, mean, squares)
        )

    def log_density(self, values: Values) -> Float[Array, ""]:
        """The sum of `Family.row_log_density`, for the outcome's parameters by suffix."""
        p = self._family.per_row(values, self._cases)
        if isinstance(self._family, Normal):
            squares = self._squares + self._count * (self._mean - p.mean) ** 2
            return -(0.5 * squares / p.sd**2 + self._count * logspace.log_positive(p.sd)).sum()
        # These kernels are linear in the value.
        each = self._count * self._family.log_kernel(self._mean, p)
        return jnp.where(self._count > 0, each, 0).sum()
