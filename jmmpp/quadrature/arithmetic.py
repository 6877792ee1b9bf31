"""Two ways to hold a probability. Ordinary numbers are quick, and logarithms never underflow."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..xla import logspace


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """Elementwise operations on non-negative numbers."""

    of_log: Callable[[Array], Array]
    log: Callable[[Array], Array]
    times: Callable[[Array, Array], Array]
    total: Callable[[list[Array]], Array]
    share: Callable[[Array, Array], Array]
    """A part over its whole, as an ordinary number."""


def _log_times(a: Array, b: Array) -> Array:
    return logspace.clamp(a + b)


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.maximum(whole, jnp.finfo(whole.dtype).tiny)


def _log_share(part: Array, whole: Array) -> Array:
    return jnp.exp(part - whole)


PLAIN = Arithmetic(jnp.exp, logspace.log, jnp.multiply, logspace.total, _share)
IN_LOGS = Arithmetic(logspace.clamp, logspace.clamp, _log_times, logspace.log_total, _log_share)
