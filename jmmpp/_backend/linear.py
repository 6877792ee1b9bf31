"""A linear map whose transpose is written by hand.

JAX cannot reverse a loop whose length is data. `jax.custom_vjp` would supply the transpose, but
at the price of forward mode, so this is a primitive, as JAX's manual describes them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

X = TypeVar("X")
Y = TypeVar("Y")
Flat = Callable[[Sequence[Array], Sequence[Array]], list[Array]]


class _Map(NamedTuple):
    """Both take some given arrays, and then those that they are linear in."""

    apply: Flat
    transpose: Flat
    given: int
    types: tuple[Any, ...] | None
    """Of what `apply` gives, where they are known without tracing it."""


_linear = Primitive("jmmpp_linear")
_linear.multiple_results = True


def linear_map(
    apply: Callable[[PyTree, X], Y],
    transpose: Callable[[PyTree, Y], X],
    given: PyTree,
    x: X,
    like: Y,
) -> Y:
    """``apply(given, x)``, which is linear in `x`, and whose transpose is `transpose(given, y)`.

    Both need only be differentiable in forward mode, and must close over no traced value.
    The result has the types of `like`, so a gradient never traces `apply`.
    """
    (fixed, of_given), (leaves, of_x) = jax.tree.flatten(given), jax.tree.flatten(x)
    results, of_y = jax.tree.flatten(like)
    unflatten = jax.tree.unflatten

    def flat_apply(fixed: Sequence[Array], x: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(apply(unflatten(of_given, fixed), unflatten(of_x, x)))

    def flat_transpose(fixed: Sequence[Array], y: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(transpose(unflatten(of_given, fixed), unflatten(of_y, y)))

    own = _Map(jax.jit(flat_apply), flat_transpose, len(fixed), tuple(map(_strong_type, results)))
    return unflatten(of_y, _linear.bind(*fixed, *leaves, own=own))


def _strong_type(x: Array) -> Any:
    return jax.typeof(x).update(weak_type=False)


def _bind(apply: Flat, transpose: Flat, given: Sequence[Array], x: Sequence[Array]) -> list[Array]:
    return _linear.bind(*given, *x, own=_Map(jax.jit(apply), transpose, len(given), None))


def _evaluate(*inputs: Array, own: _Map) -> list[Array]:
    return own.apply(list(inputs[: own.given]), list(inputs[own.given :]))


def _types(*inputs: Any, own: _Map) -> list[Any]:
    if own.types is not None:
        return list(own.types)
    return jax.make_jaxpr(functools.partial(_evaluate, own=own))(*inputs).out_avals


def _transposed(cotangents: Sequence[Any], *inputs: Any, own: _Map) -> list[Array | None]:
    y = [ad.instantiate_zeros(one) for one in cotangents]
    found = [*[None] * own.given, *_bind(own.transpose, own.apply, inputs[: own.given], y)]
    return [
        one if ad.is_undefined_primal(x) else None for x, one in zip(inputs, found, strict=True)
    ]


def _batched(inputs: Sequence[Array], axes: Sequence[int | None], *, own: _Map) -> PyTree:
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    x = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(inputs[own.given :], axes[own.given :], strict=True)
    ]
    apply, transpose = (jax.vmap(f, (list(axes[: own.given]), 0)) for f in own[:2])
    found = _bind(apply, transpose, inputs[: own.given], x)
    return found, [0] * len(found)


def _differentiated(inputs: Sequence[Array], tangents: Sequence[Any], *, own: _Map) -> PyTree:
    """The change that comes from `x`, plus the change that comes from what is given."""
    given, x = list(inputs[: own.given]), list(inputs[own.given :])
    moving = [k for k in range(own.given) if type(tangents[k]) is not ad.Zero]
    changes = []
    if any(type(one) is not ad.Zero for one in tangents[own.given :]):
        of_x = [ad.instantiate_zeros(one) for one in tangents[own.given :]]
        changes.append(_linear.bind(*given, *of_x, own=own))

    def at(fixed: Sequence[Array], moved: Sequence[Array]) -> list[Array]:
        new = dict(zip(moving, moved, strict=True))
        return _evaluate(*(new.get(k, old) for k, old in enumerate(fixed)), own=own)

    def apply(fixed: Sequence[Array], change: Sequence[Array]) -> list[Array]:
        here = [fixed[k] for k in moving]
        return jax.jvp(functools.partial(at, fixed), (here,), (list(change),))[1]

    def transpose(fixed: Sequence[Array], y: Sequence[Array]) -> list[Array]:
        # Only reverse mode over reverse mode comes here. It costs a pass for each number.
        def product(moved: Sequence[Array]) -> Array:
            return sum(jnp.vdot(a, b) for a, b in zip(at(fixed, moved), y, strict=True))  # type: ignore[return-value]

        return jax.jacfwd(product)([fixed[k] for k in moving])

    if moving:
        changes.append(_bind(apply, transpose, [*given, *x], [tangents[k] for k in moving]))
    total = [functools.reduce(jnp.add, parts) for parts in zip(*changes, strict=True)]
    return _linear.bind(*inputs, own=own), total


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_types)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transposed
ad.primitive_jvps[_linear] = _differentiated
batching.primitive_batchers[_linear] = _batched
