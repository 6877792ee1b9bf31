"""A mass at zero beside a law of positive values: a hurdle model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._backend import logspace
from ..arrays import Leaf, module_of
from ..errors import InputError
from ..priors import Beta
from ..priors.specs import Spec
from .family import Family
from .observations import RowParameters, Summary


class WithZeros(Family):
    """Comes before a positive family among a class's bases, and gives it `zeros=`."""

    zeros: bool = eqx.field(default=False, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.zeros not in (True, False):
            raise InputError(f"`zeros=` must be True or False, not {self.zeros!r}.")

    @property
    def zeros_allowed(self) -> bool:
        return bool(self.zeros)

    def _positive(self, y: Leaf) -> Leaf:
        return module_of(y).where(y == 0, 1, y) if self.zeros else y

    def free_parameters(self) -> dict[str, tuple[str, tuple[str, ...]]]:
        dims = ("state", "level") if self.by is not None else ("state",)
        return super().free_parameters() | ({"zero": ("unit", dims)} if self.zeros else {})

    def priors(self, data: Summary) -> dict[str, Spec]:
        return super().priors(data) | ({"zero": Beta(1, 1)} if self.zeros else {})

    def transform(self, y: Leaf) -> Leaf:
        return super().transform(self._positive(y))

    def log_kernel(self, y: Array, p: RowParameters) -> Array:
        kernel = super().log_kernel(self._positive(y), p)
        if not self.zeros:
            return kernel
        return jnp.where(y == 0, logspace.log(p.zero), logspace.log(1 - p.zero) + kernel)

    def log_constant(self, y: Leaf, trials: Leaf | None) -> Leaf:
        return super().log_constant(self._positive(y), trials) * (y != 0)

    def log_tail(self, y: Array, p: RowParameters, upper: Array) -> Array:
        tail = super().log_tail(self._positive(y), p, upper)
        if not self.zeros:
            return tail
        tail += logspace.log(1 - p.zero)
        return jnp.where(upper, tail, jnp.logaddexp(logspace.log(p.zero), tail))

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        if not self.zeros:
            return super().sample(key, p)
        first, second = jax.random.split(key)
        return jnp.where(jax.random.bernoulli(first, p.zero), 0, super().sample(second, p))

    def cdf(self, y: Array, p: RowParameters) -> Array | None:
        below = super().cdf(self._positive(y), p)
        if below is None or not self.zeros:
            return below
        return p.zero + jnp.where(y == 0, 0, (1 - p.zero) * below)

    def expected(self, p: RowParameters) -> Array | None:
        mean = super().expected(p)
        return (1 - p.zero) * mean if self.zeros else mean
