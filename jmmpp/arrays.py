"""Helpers for code that runs on both NumPy arrays and traced ones.

Concrete data stay in NumPy, which keeps float64 whatever JAX's settings are.
"""

import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

Leaf: TypeAlias = Any
"""A NumPy array as packed, and a JAX array once it is in use."""


def module_of(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def special(array: object) -> ModuleType:
    """JAX's special functions for a JAX array, and otherwise SciPy's."""
    if isinstance(array, jax.Array):
        return jax.scipy.special
    import scipy.special

    return scipy.special


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is under a caller's `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Every leaf as a JAX array, with the floating-point ones in `dtype`."""

    def one(leaf: Leaf) -> jax.Array:
        floating = jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)
        if isinstance(leaf, np.ndarray | np.generic):  # JAX would compile a copy for each shape.
            wanted = jax.dtypes.canonicalize_dtype(dtype if floating else leaf.dtype)
            return jax.device_put(np.asarray(leaf, wanted))
        return jnp.asarray(leaf, dtype if floating else None)

    return jax.tree.map(one, tree)


def on_host(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """`cast`, but to NumPy arrays, which a compiled call moves to its device all at once."""
    return jax.tree.map(
        lambda x: np.asarray(x, dtype if np.asarray(x).dtype.kind == "f" else None), tree
    )


def stack(trees: Sequence[PyTree]) -> PyTree:
    """One pytree with a new leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstack(tree: PyTree) -> list[PyTree]:
    """The pytrees along the leading axis."""
    return [
        jax.tree.map(operator.itemgetter(index), tree)
        for index in range(len(jax.tree.leaves(tree)[0]))
    ]
