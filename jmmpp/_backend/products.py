"""A row vector of logarithms times a matrix, lane by lane: the inner step of a sampler."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from . import logspace
from .memory import store


class Weighed(NamedTuple):
    """A product, and what each entry of the vector put into each of its own."""

    log_total: Float[Array, "state lanes"]
    weights: Float[Array, "state state lanes"] | list[Array]
    """Up to a factor for each entry of the product."""


def weigh(
    log_vector: Float[Array, "state lanes"], log_matrix: Float[Array, "state state lanes"]
) -> Weighed:
    """The product, with the vector scaled to a largest entry of 1. It has no gradient."""
    states, top = len(log_vector), logspace.largest(log_vector)
    if states == 2:  # One of the two weights is 1, which saves an exponential.
        joint = [(log_vector[state] - top)[None] + log_matrix[state] for state in range(2)]
        scale, lead = store(logspace.largest(joint)), store(joint[0] - joint[1])
        lesser = jnp.exp(-jnp.abs(lead))
        pair = [jnp.where(lead > 0, 1, lesser), jnp.where(lead > 0, lesser, 1)]
        return Weighed(scale + logspace.log_positive(1 + lesser), pair)
    before = store(log_vector - top[None])
    scale = store(logspace.largest([before[k][None] + log_matrix[k] for k in range(states)]))
    weights = jnp.exp(before[:, None] + log_matrix - scale[None])
    return Weighed(scale + logspace.log_positive(store(logspace.total(weights))), weights)


def in_binary(log: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """exp(log) as a number between 1 and 2, and the power of two that multiplies it."""
    binary = store(log * (1 / math.log(2)))
    power = store(jnp.floor(binary))
    return jnp.exp((binary - power) * math.log(2)), power


def _bits(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _two_to(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """2^power for whole powers. Past the range of normal numbers it is 0, or stays finite."""
    info = jnp.finfo(power.dtype)
    bias = info.maxexp - 1
    power = jnp.where(power < -bias, -bias, jnp.where(power > bias, bias, power))
    # The sum's lowest bits are the biased exponent, and the shift drops the rest.
    return lax.bitcast_convert_type(
        _bits(power + (2.0**info.nmant + bias)) << info.nmant, power.dtype
    )


def weigh_in_binary(
    log_vector: Float[Array, "state lanes"],
    matrix: Float[Array, "state state #lanes"],
    power: Float[Array, "state state #lanes"] | int,
) -> Weighed:
    """The product with a matrix of ordinary numbers times 2^power, none of which needs a logarithm.

    Each entry of the vector keeps a binary exponent of its own, so nothing underflows.
    """
    states, (number, own) = len(matrix), in_binary(log_vector)
    order = own[:, None] + power
    info = jnp.finfo(matrix.dtype)

    def size(state: int) -> Array:
        """About log2 of what a state hands to each of the next."""
        entry = matrix[state]
        exponent = (_bits(entry) >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)
        return jnp.where(
            entry >= info.tiny, order[state] + exponent.astype(entry.dtype), -info.max / 2
        )

    top = store(logspace.largest([size(state) for state in range(states)]))
    weights = store(matrix * number[:, None] * _two_to(order - top[None]))
    total = store(logspace.total(weights))
    return Weighed(logspace.bounded(top * math.log(2) + logspace.log_positive(total)), weights)
