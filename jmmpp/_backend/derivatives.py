"""Helpers for the rules of derivatives, which have JAX trace no more than it must."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from .logspace import total

T = TypeVar("T")
Moving = dict[int, Array]
"""Some leaves of a pytree, by their places."""


def moving(primals: PyTree, tangents: PyTree) -> tuple[Moving, Moving]:
    """The leaves that have a tangent, and those tangents, for a rule with `symbolic_zeros`."""
    leaves = jax.tree.leaves(primals)
    changes = {
        place: change
        for place, change in enumerate(jax.tree.leaves(tangents))
        if not isinstance(change, SymbolicZero)
    }
    return {place: leaves[place] for place in changes}, changes


def replaced(primals: PyTree, moved: Moving) -> PyTree:
    """The same pytree with these leaves."""
    leaves, tree = jax.tree.flatten(primals)
    return jax.tree.unflatten(tree, [moved.get(place, x) for place, x in enumerate(leaves)])


def dot(gradient: PyTree, change: PyTree) -> Float[Array, ""]:
    """The sum of the products of two pytrees' numbers."""
    terms = jax.tree.map(lambda slope, own: (slope * own).sum(), gradient, change)
    return total(jax.tree.leaves(terms))


def opaque(function: Callable[..., T]) -> Callable[..., T]:
    """The same function. In a derivative's rule, JAX spends no time on finding it constant."""
    hidden = jax.custom_jvp(function)
    hidden.defjvp(functools.partial(jax.jvp, function))
    return hidden


def jit_with_gradient(function: Callable[..., Float[Array, ""]]) -> Callable[..., Float[Array, ""]]:
    """`jax.jit`, except that a derivative does not first trace the function by itself."""
    value = jax.custom_jvp(jax.jit(function))

    @opaque
    @jax.jit
    def with_gradient(primals: PyTree, at: Moving) -> tuple[Float[Array, ""], Moving]:
        return jax.value_and_grad(lambda moved: function(*replaced(primals, moved)))(at)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def by_gradient(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        at, changes = moving(primals, tangents)
        found, gradient = with_gradient(primals, at)
        return found, dot(gradient, changes)

    return value
