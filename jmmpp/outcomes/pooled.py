"""An outcome's log-likelihood in given states, from sums over its rows."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend.tally import tally
from .binomial import Bernoulli, Binomial
from .family import Family, Values
from .normal import LogNormal, Normal, products_by_state
from .observations import Observations
from .poisson import Poisson


def can_pool(family: Family, data: Observations) -> bool:
    """Whether NUTS must read groups or splines, and a mean and a variance are all that it needs."""
    is_exponential = type(family) in (Normal, LogNormal, Poisson, Bernoulli, Binomial)
    has_blocks = data.design is not None and data.design.effects is not None
    is_plain = not family.zeros_allowed and data.side is None and data.earlier is None
    return is_exponential and has_blocks and is_plain


def pooled_traits(family: Family, data: Observations) -> list[Float[np.ndarray, "*trait rows"]]:
    """What the rows of one case must have in common, where they `can_pool`."""
    assert data.design is not None and data.design.effects is not None
    if isinstance(family, Normal):
        group = data.design.effects.group
        return [np.zeros(len(data.value)) if group is None else group]
    return [x for x in (data.offset, data.trials, data.design.traits) if x is not None]


def pays_to_pool(family: Family, data: Observations, states: int) -> bool:
    """Whether it `can_pool`, and would have fewer cells than rows."""
    has_cases = data.examples is not None and len(data.examples) * states < len(data.value)
    return has_cases and can_pool(family, data)


def _by_cell(
    data: Observations, state: Int[Array, " rows"], states: int, columns: list[Array]
) -> Float[Array, "column state case"]:
    assert data.examples is not None and data.case is not None
    cell = jnp.where(data.observed, state.astype(jnp.int32) * len(data.examples) + data.case, -1)
    return tally(cell, columns, states * len(data.examples)).reshape(len(columns), states, -1)


class _Means:
    """The count and the mean of each state and case, for a kernel that is linear in the value."""

    def __init__(
        self, family: Family, data: Observations, state: Int[Array, " rows"], states: int
    ) -> None:
        self._family = family
        self._cases = data.map_rows(lambda x: x[..., data.examples])
        value = jnp.asarray(data.value)
        self._count, total = _by_cell(data, state, states, [jnp.ones_like(value), value])
        self._mean = total / jnp.maximum(self._count, 1)

    def log_density(self, values: Values) -> Float[Array, ""]:
        """The sum of `Family.row_log_density`, for the outcome's parameters by suffix."""
        p = self._family.per_row(values, self._cases)
        each = self._count * self._family.log_kernel(self._mean, p)
        return jnp.where(self._count > 0, each, 0).sum()


class _Squares:
    """A Normal regression's sums of products, of which only the groups' need cases.

    They are of the residuals at `origin`, since raw squares would cancel.
    """

    def __init__(
        self, family: Normal, origin: Values, data: Observations, state: Int[Array, " rows"]
    ) -> None:
        assert data.design is not None
        self._family = family
        self._design = data.design.map_rows(lambda x: x[..., data.examples])
        self._slopes, self._levels = self._design.apart(origin)
        states = len(self._levels)
        residual = family.transform(data.value) - family.per_row(origin, data, state).mean
        columns = jnp.concatenate([data.design.columns, residual[None]])
        self._products = products_by_state(columns, columns, data.observed, state, states)
        sums = _by_cell(data, state, states, [jnp.ones_like(residual), *columns])
        self._count, self._sums = sums[0], sums[1:]

    def log_density(self, values: Values) -> Float[Array, ""]:
        """As `_Means.log_density`."""
        slopes, levels = self._design.apart(values)
        weights = jnp.pad(self._slopes - slopes, ((0, 0), (0, 1)), constant_values=1)
        rise = levels - self._levels
        totals = (weights.T[..., None] * self._sums).sum(axis=0)
        squares = (weights[:, None] * self._products * weights[..., None]).sum(axis=(1, 2))
        squares += (rise * (self._count * rise - 2 * totals)).sum(axis=1)
        sd = values["sd"] if "sd" in values else jnp.asarray(self._family.sd, squares.dtype)
        sd = jnp.broadcast_to(sd, squares.shape)
        return -(0.5 * squares / sd**2 + self._count.sum(axis=1) * jnp.log(sd)).sum()


Pooled = _Means | _Squares


def pool_rows(
    family: Family, origin: Values, data: Observations, state: Int[Array, " rows"]
) -> Pooled:
    """Sum the rows once, so that the density costs little at any parameters.

    Parameters
    ----------
    origin
        The outcome's parameters by suffix, near those at which the density will be wanted.
    data
        Rows for which it `pays_to_pool`.
    state
        Each row's.
    """
    if isinstance(family, Normal):
        return _Squares(family, origin, data, state)
    return _Means(family, data, state, len(origin["coef"]))
