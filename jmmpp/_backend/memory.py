"""Have a value computed once and kept, where XLA would compute it again for each use."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Num

P = ParamSpec("P")
T = TypeVar("T")


def store(x: Num[Array, "*shape"]) -> Num[Array, "*shape"]:
    """The same numbers.

    On CPUs XLA copies cheap arithmetic into every consumer, barrier or no barrier,
    and the resulting loops do not vectorise. It does not copy a division, so this
    divides by a 1 that XLA cannot see through and that LLVM, later, can.
    """
    if x.dtype == bool:
        return x
    return lax.div(x, ((x > 0).astype(jnp.int32) | 1).astype(x.dtype))


def store_apart(x: Num[Array, "*shape"]) -> Num[Array, "*shape"]:
    """`store`, even for one consumer, which would otherwise have too many inputs to vectorise."""
    x = store(x)
    return jnp.minimum(x, jnp.abs(x))  # XLA does not fuse a division whose result is read twice.


def stored(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function whose results are to be kept."""

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        return jax.tree.map(store, function(*arguments, **named))

    return call
