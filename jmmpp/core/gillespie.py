"""Run the chain and its visits forwards, one event at a time, for all subjects at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend import logspace, manual
from . import random

T = TypeVar("T")


class Event(NamedTuple):
    """At most one event per subject."""

    visit: Bool[Array, " subjects"]
    move: Bool[Array, " subjects"]
    time: Float[Array, " subjects"]
    before: Int[Array, " subjects"]
    after: Int[Array, " subjects"]
    segment: Int[Array, " subjects"]


def fold_events(
    source: random.Stream,
    state: Int[Array, " subjects"],
    ends: Float[Array, "segment subjects"],
    rates: Callable[[Array, T], tuple[Array, Array]],
    fold: Callable[[T, Event], T],
    start: T,
    landing: Int[Array, " state"] | None = None,
) -> T:
    """Fold every event from time 0 to the last of `ends` into `start`.

    ``rates(segment, folded)`` gives each subject's off-diagonal generator and visit rates
    in its current segment. Waits have no memory, so one that would cross a
    segment's end is drawn afresh from there. After a visit the chain goes to its `landing`.
    """
    everyone = jnp.arange(len(state), dtype=jnp.int32)[None]
    draws = jnp.arange(2, dtype=jnp.int32)[:, None]

    def step(carry: tuple[Array, Array, Array, Array, T]) -> tuple[Array, Array, Array, Array, T]:
        count, time, state, segment, folded = carry
        uniforms = random.uniform(source, everyone, 2 * count + draws, ends.dtype)
        current = jnp.minimum(segment, len(ends) - 1)
        moves, visits = rates(current, folded)
        weights = jnp.concatenate(
            [logspace.select(moves, state), logspace.select(visits, state)[None]]
        )
        arrival = time - logspace.log_positive(uniforms[0]) / logspace.total(weights)
        end = logspace.select(ends, current)
        happens = (arrival < end) & (segment < len(ends)) & jnp.isfinite(logspace.total(weights))
        choice = logspace.pick(weights, uniforms[1])
        move = happens & (choice < len(moves))
        after = jnp.where(move, choice, state)
        if landing is not None:
            after = jnp.where(happens & ~move, landing[state], after)
        folded = fold(folded, Event(happens & ~move, move, arrival, state, after, current))
        return (
            count + 1,
            jnp.where(happens, arrival, end),
            after,
            segment + (~happens).astype(jnp.int32),
            folded,
        )

    first = (jnp.int32(0), jnp.zeros_like(ends[0]), state, jnp.zeros_like(state), start)
    return lax.while_loop(
        lambda carry: carry[3].min() < len(ends), step, manual.like(first, first)
    )[4]
