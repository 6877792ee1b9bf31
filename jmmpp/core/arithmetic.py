"""Two ways to hold a probability. Ordinary numbers are quick, and logarithms never underflow."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._backend import logspace
from .._backend.memory import store, store_apart

Parts = list[Array] | Array
"""Along a leading axis."""


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """Elementwise operations on non-negative numbers."""

    of_log: Callable[[Array], Array]
    log: Callable[[Array], Array]
    times: Callable[[Array, Array], Array]
    total: Callable[[Parts], Array]
    share: Callable[[Array, Array], Array]
    """A part over its whole, as an ordinary number."""
    shares: Callable[[Parts], Array]
    """The same for each of some parts over their total, along a new leading axis."""


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.maximum(whole, jnp.finfo(whole.dtype).tiny)


def _log_share(part: Array, whole: Array) -> Array:
    return jnp.exp(part - whole)


def _shares(parts: Parts) -> Array:
    return _share(logspace.stacked(parts), logspace.total(parts)[None])


def _of_two(first: Array, second: Array) -> tuple[Array, Array]:
    """Whether the first is the greater, and the lesser over the greater, by one exponential.

    One test picks every branch, so that a tie has the right gradient.
    """
    lead = first - second
    return lead > 0, jnp.exp(store_apart(jnp.where(lead > 0, -lead, lead)))


def _log_total(parts: Parts) -> Array:
    if len(parts) != 2:
        return logspace.log_total(parts)
    is_first, lesser = _of_two(*parts)
    return store_apart(jnp.where(is_first, parts[0], parts[1])) + logspace.log_positive(1 + lesser)


def _log_shares(parts: Parts) -> Array:
    if len(parts) != 2:
        weights = jnp.exp(logspace.stacked(parts) - store(logspace.largest(parts))[None])
        return weights * (1 / logspace.total(weights))[None]
    is_first, lesser = _of_two(*parts)
    leads = jnp.expand_dims(jnp.array([True, False]), range(1, lesser.ndim + 1)) == is_first[None]
    return jnp.where(leads, 1, lesser[None]) * (1 / (1 + lesser))[None]


PLAIN = Arithmetic(jnp.exp, logspace.log, jnp.multiply, logspace.total, _share, _shares)
IN_LOGS = Arithmetic(logspace.clamp, logspace.clamp, jnp.add, _log_total, _log_share, _log_shares)
