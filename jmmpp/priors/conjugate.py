"""Conjugate updates (paper §4.2, steps 3 to 6), which share one call for their randomness."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import logspace
from ..core import random
from .table import PriorTable


class Conditional(NamedTuple):
    """A draw that waits for its random numbers."""

    shapes: Float[Array, "*shape"]
    """Of the standard gamma variables that it needs."""
    finish: Callable[..., Any]
    """Takes their logarithms, and then the standard normals if it asked for any."""
    normals: tuple[int, ...] | None = None


def supply(source: random.Stream, conditionals: Sequence[Conditional]) -> list[tuple[Array, ...]]:
    """The arguments for each conditional's `finish`. Each call site would compile apart."""
    if not conditionals:
        return []
    for_gamma, for_normal = random.split(source, 2)
    gammas = random.log_gamma(for_gamma, jnp.concatenate([c.shapes.ravel() for c in conditionals]))
    sizes = [0 if c.normals is None else int(np.prod(c.normals)) for c in conditionals]
    normals = random.normal(for_normal, sum(sizes), gammas.dtype)
    pieces = zip(
        conditionals,
        jnp.split(gammas, np.cumsum([c.shapes.size for c in conditionals])[:-1]),
        jnp.split(normals, np.cumsum(sizes)[:-1]),
        strict=True,
    )
    return [
        (
            gamma.reshape(c.shapes.shape),
            *(() if c.normals is None else (normal.reshape(c.normals),)),
        )
        for c, gamma, normal in pieces
    ]


def positive(log_value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp, kept above zero: a draw that underflowed could make the data impossible."""
    return jnp.maximum(jnp.exp(log_value), jnp.finfo(log_value.dtype).tiny * 2**20)


def gamma_poisson(prior_table: PriorTable, events: Array, exposure: Array) -> Conditional:
    """A rate, given a count of events and the time at risk."""
    shape, rate = prior_table.arguments
    events, exposure = prior_table.pooled(events), prior_table.pooled(exposure)
    return Conditional(
        shape + events, lambda gamma: prior_table.hold(positive(gamma - jnp.log(rate + exposure)))
    )


def beta(prior_table: PriorTable, counts: Float[Array, "2 *shape"]) -> Conditional:
    """A probability, given the counts of successes and of failures."""

    def finish(gamma: Array) -> Array:
        chance = positive(jax.nn.log_sigmoid(gamma[0] - gamma[1]))
        return prior_table.hold(jnp.minimum(chance, 1 - jnp.finfo(chance.dtype).epsneg))

    return Conditional(jnp.stack(prior_table.arguments) + prior_table.pooled(counts), finish)


def dirichlet(prior_table: PriorTable, counts: Array) -> Conditional:
    """Probabilities over the last axis, given counts."""

    def finish(gamma: Array) -> Array:
        gamma = jnp.where(prior_table.fixed, logspace.floor(gamma.dtype), gamma)
        return prior_table.hold(positive(gamma - gamma.max(axis=-1, keepdims=True)))

    return Conditional(prior_table.arguments[0] + prior_table.pooled(counts), finish)
