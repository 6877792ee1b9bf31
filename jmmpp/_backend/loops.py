"""Loops that take several steps at a time.

Where the number of trips depends on the data, a GPU's host waits for the device at each one.
With a stride it waits once in so many steps, and usually the first stride is enough.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .manual import like

T = TypeVar("T")


def between(
    first: Int[Array, ""] | int, stop: Int[Array, ""], step: Callable[[Array, T], T], start: T
) -> T:
    """`lax.fori_loop`. Under a `shard_map` its carry varies between devices as `stop` does."""
    first, start = like((jnp.int32(first), start), stop)
    return lax.fori_loop(first, stop.astype(jnp.int32), step, start)


def backwards(
    first: Int[Array, ""] | int, stop: Int[Array, ""], step: Callable[[Array, T], T], start: T
) -> T:
    """`between`, from the last index to the first."""
    start_with_index = like((stop.astype(jnp.int32) - 1, start), stop)
    return lax.while_loop(
        lambda carry: carry[0] >= first,
        lambda carry: (carry[0] - 1, step(*carry)),
        start_with_index,
    )[1]


def at(tree: PyTree, index: Int[Array, ""]) -> PyTree:
    """``x[index]`` for each array. Indexing allows for a negative index, which costs a kernel."""
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda x: take(x, index), tree)


def put(tree: T, index: Int[Array, ""], new: T) -> T:
    """With `new` in place of `at`."""
    update = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x, y: update(x, y, index, 0), tree, new)


def added(tree: T, index: Int[Array, ""], more: T) -> T:
    """With `more` added to `at`."""
    return put(tree, index, jax.tree.map(jnp.add, at(tree, index), more))


def bounds(starts: Int[Array, " run+1"], run: Int[Array, ""]) -> tuple[Array, Array]:
    """Where a run starts and stops, from the running totals of the runs' lengths."""
    return at(starts, run), at(starts, run + 1)


def until_done(
    more: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], start: T, stride: int
) -> T:
    """`lax.while_loop`, for a `step` that does no harm once there is no `more` to do."""

    def several(carry: T) -> T:
        return lax.fori_loop(0, stride, lambda _, carry: step(carry), carry)

    start = like(start, start)
    if stride == 1:
        return lax.while_loop(more, step, start)
    return lax.while_loop(more, several, several(start))


def times(count: Int[Array, ""], step: Callable[[Array, T], T], start: T, stride: int) -> T:
    """`lax.fori_loop` from 0 to `count`. Steps past the end repeat the last and are dropped."""
    if stride == 1:
        return between(0, count, step, start)

    def one(carry: tuple[Array, T]) -> tuple[Array, T]:
        index, old = carry
        new = step(jnp.maximum(jnp.minimum(index, count - 1), 0), old)
        return index + 1, jax.tree.map(lambda a, b: jnp.where(index < count, a, b), new, old)

    return until_done(lambda carry: carry[0] < count, one, (jnp.int32(0), start), stride)[1]
