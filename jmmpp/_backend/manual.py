"""Run under a caller's `jax.shard_map`.

It checks that a loop's carry varies over the same axes on every turn, and loops start from
constants. Ours declare their starts to vary `like` their inputs. BlackJAX's cannot, so a sweep
runs `unchecked`.
"""

import sys
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..arrays import Leaf
from ..errors import warn

T = TypeVar("T")

_SWITCH = "_check_vma"
"""It is private. JAX has no public one inside a mapped function."""


def _varies_over(x: Leaf) -> frozenset[str]:
    kind = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def varying(tree: T) -> T:
    """The same values, typed as differing between the devices of any `shard_map` around them."""
    return _declared(tree, jax.sharding.get_abstract_mesh().manual_axes)


def like(tree: T, others: PyTree) -> T:
    """The same values, typed as differing between devices wherever any of the `others` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return _declared(tree, sorted(set().union(*map(_varies_over, jax.tree.leaves(others)))))


def vjp(function: Callable[..., T], *inputs: PyTree) -> tuple[T, Callable[[T], PyTree]]:
    """`jax.vjp`. Results that are constants still take cotangents that vary as the inputs do."""
    return jax.vjp(lambda *inputs: like(function(*inputs), inputs), *inputs)


def _declared(tree: T, axes: Iterable[str]) -> T:
    def declared(x: Leaf) -> jax.Array:
        others = tuple(axis for axis in axes if axis not in _varies_over(x))
        return lax.pcast(jnp.asarray(x), others, to="varying") if others else x

    return jax.tree.map(declared, tree) if axes else tree


def unchecked(function: Callable[..., T], *arguments: PyTree) -> T:
    """``function(*arguments)``, for plain arrays, with no collective and no gradient."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*arguments)
    checking = getattr(sys.modules.get("jax._src.config"), _SWITCH, None)
    if checking is None:
        warn(
            "Under this JAX, give `check_vma=False` to a shard_map around a sweep.", RuntimeWarning
        )
        return function(*arguments)

    def retyped(*arguments: PyTree) -> T:
        # With the check off, what is computed has no axes in its type, but an input keeps its own.
        return function(*jax.tree.map(lambda x: jnp.asarray(x)[None][0], arguments))

    with checking(False):
        result = jax.jit(retyped)(*arguments)
    return varying(result)
