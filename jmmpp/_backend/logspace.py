"""Arithmetic on logarithms of non-negative numbers, along a short leading axis.

The logarithm of zero is a huge finite number, `floor`, and not minus infinity:
differences of two such numbers, and their gradients, then stay finite.
"""

import functools
from collections.abc import Callable
from types import EllipsisType
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int

from .fusing import is_fusing
from .logarithm import log_positive as log_positive
from .memory import store

Index = ArrayLike | tuple[ArrayLike | slice | EllipsisType, ...]


def is_short(length: int) -> bool:
    """Whether a sum of so many terms is written out, so that it fuses with its neighbours.

    A longer one would compile slowly. A fit's fused loops run often enough to repay more of that.
    """
    return length <= (25 if is_fusing() else 6)


def by_library(length: int) -> bool:
    """Whether a matrix product over so many terms goes to XLA's own. No fused loop can hold it."""
    return not (is_short(length) or is_fusing())


def floor(dtype: DTypeLike) -> float:
    """The stand-in for log 0. A few hundred of them can be added without overflow."""
    return float(jnp.finfo(dtype).min) / 1024


def lookup(table: Array, index: Index) -> Array:
    """``table[index]``, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(x: Array, index: Index, more: Array) -> Array:
    """``x[index] += more``, for indices that are not negative. Those past the end are dropped."""
    return x.at[index].add(more, mode="drop", wrap_negative_indices=False)


def each(function: Callable[[Any, Array], Array], x: Array) -> Array | list[Array]:
    """``function(k, x[k])`` for each k: a list if that is short, which vectorises best."""
    if len(x) <= 3:
        return [function(position, row) for position, row in enumerate(x)]
    return jax.vmap(function)(jnp.arange(len(x), dtype=jnp.int32), x)


def stacked(x: Array | list[Array]) -> Array:
    """Some terms as one array."""
    return jnp.stack(jnp.broadcast_arrays(*x)) if isinstance(x, list) else x


def _reduce(x: Any, pair: Callable[..., Array], whole: Callable[..., Array]) -> Array:
    return functools.reduce(pair, list(x)) if is_short(len(x)) else whole(stacked(x), axis=0)


def total(x: Float[Array, "n *rest"] | list[Array]) -> Float[Array, "*rest"]:
    """Sum over the leading axis."""
    return _reduce(x, jnp.add, jnp.sum)


def largest(x: Float[Array, "n *rest"] | list[Array]) -> Float[Array, "*rest"]:
    """Maximum over the leading axis, as a scale: it carries no gradient."""
    return _reduce(lax.stop_gradient(x), jnp.maximum, jnp.max)


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Logarithm with `floor` at zero. Negative numbers and NaN give NaN."""
    positive = x >= jnp.finfo(x.dtype).tiny
    otherwise = jnp.where(x >= 0, jnp.asarray(floor(x.dtype), x.dtype), jnp.nan)
    return store(jnp.where(positive, log_positive(jnp.where(positive, x, 1)), otherwise))


log.defjvps(lambda change, _, x: ratio(change, x))


def ratio(x: Float[Array, "*shape"], size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """x / size, or 0 where `log` takes the size for 0."""
    is_zero = size < jnp.finfo(size.dtype).tiny
    return jnp.where(is_zero, 0, x) / (size + is_zero.astype(size.dtype))


def clamp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Raise anything below `floor` to it. NaN stays NaN."""
    return jnp.where(x < floor(x.dtype), floor(x.dtype), x)


def exact_infinity(
    x: Float[Array, "*shape"], dtype: DTypeLike | None = None
) -> Float[Array, "*shape"]:
    """Minus infinity in place of whatever has `floor` as a term: that of `dtype`, or its own."""
    return jnp.where(x < floor(x.dtype if dtype is None else dtype) / 2, -jnp.inf, x)


def bounded(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`clamp`, for a value that is read several times."""
    return store(clamp(x))


def scaled(x: Float[Array, "state *rows"]) -> Float[Array, "state *rows"]:
    """Logarithms shifted so that each row's largest is 0."""
    return x - largest(x)[None]


def log_total(x: Float[Array, "n *rest"] | list[Array]) -> Float[Array, "*rest"]:
    """log(sum(exp(x))) over the leading axis."""
    if len(x) == 1:
        return clamp(x[0])
    found = clamp(jnp.add(*_scale_and_rest(x)))
    return store(found) if is_short(len(x)) else found


def _scale_and_rest(x: Float[Array, "n *rest"] | list[Array]) -> tuple[Array, Array]:
    if not is_short(len(x)):  # A reduction's result is kept in any case.
        scale = largest(x)
        return scale, log_positive(jnp.exp(stacked(x) - scale[None]).sum(axis=0))
    scale = store(largest(x))
    return scale, log_positive(store(total([jnp.exp(term - scale) for term in x])))


def _whole(combine: Callable[..., Array], a: Array, b: Array) -> Float[Array, "k i *rest"]:
    """`terms` as one array, whose sum reverses into one kernel. Slices would take one each."""
    column = (slice(None), None) if a.ndim == b.ndim else (slice(None),)
    return combine(jnp.swapaxes(a, 0, 1)[:, *column], b[:, None])


def terms(combine: Callable[..., Array], a: Array, b: Array) -> Array | list[Array]:
    """The terms of a matrix product. Slicing first keeps each kernel a plain vector loop."""
    if not is_short(len(b)):
        return _whole(combine, a, b)
    column = (slice(None), None) if a.ndim == b.ndim else (slice(None),)
    return [combine(a[:, k][column], b[k][None]) for k in range(len(b))]


def product(a: Float[Array, "i k *#rows"], b: Float[Array, "k j *#rows"]) -> Array:
    """Matrix product of ordinary numbers, row by row."""
    if by_library(len(b)):
        return jnp.einsum("ik...,kj...->ij...", a, b, precision=lax.Precision.HIGHEST)
    return _product(a, b)


@jax.custom_jvp
def _product(a: Float[Array, "i k *#rows"], b: Float[Array, "k j *#rows"]) -> Array:
    return total(terms(jnp.multiply, a, b))


def _times(change: Array, other: Array) -> Array:
    """Their product, through a choice that stays between it and its sum when it is reversed.

    On a CPU, JAX 0.10.2 gets a float32 sum of products of two broadcasts wrong past some
    thousands of rows.
    """
    return jnp.where(jnp.isnan(other), 0, change) * other


_product.defjvps(
    lambda change, _, a, b: _whole(_times, change, b).sum(axis=0),
    lambda change, _, a, b: _whole(lambda a, b: _times(b, a), a, change).sum(axis=0),
)


@jax.custom_jvp
def log_product(a: Float[Array, "i k *#rows"], b: Float[Array, "k *j #rows"]) -> Array:
    """Matrix product of logarithms, row by row. The second may be a column vector."""
    return log_total(terms(jnp.add, a, b))


@log_product.defjvp
def _by_shares(factors: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    scale, rest = _scale_and_rest(terms(jnp.add, *factors))
    share = jnp.exp((_whole(jnp.add, *factors) - scale[None]) - rest[None])
    return store(clamp(scale + rest)), (share * _whole(jnp.add, *changes)).sum(axis=0)


def normalise(x: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    """Probabilities proportional to exp(x)."""
    weights = jnp.exp(x - largest(x)[None])
    return weights / total(weights)[None]


def shares(x: Float[Array, "n *rest"]) -> tuple[Float[Array, "n *rest"], Float[Array, "*rest"]]:
    """`normalise` and `log_total` together."""
    scale = store(largest(x))
    weights = jnp.exp(x - scale[None])
    size = total(weights)
    return weights / size[None], clamp(scale + log_positive(size))


def select(x: Array, index: Int[Array, "*rows"]) -> Array:
    """``x[index[r], ..., r]`` for each row r. The last axes of `x` may have length 1."""
    index = jnp.expand_dims(index, range(x.ndim - 1 - index.ndim))
    if not is_short(len(x)):
        shape = jnp.broadcast_shapes(x.shape[1:], index.shape)
        index = jnp.broadcast_to(index, shape)[None].astype(jnp.int32)
        return jnp.take_along_axis(x, index, axis=0, mode="clip")[0]
    if jnp.issubdtype(
        x.dtype, jnp.integer
    ):  # Masks vectorise where a choice between loads does not.
        return total([row & -(index == position).astype(x.dtype) for position, row in enumerate(x)])
    chosen = jnp.broadcast_to(x[0], jnp.broadcast_shapes(x.shape[1:], index.shape))
    for position in range(1, len(x)):
        chosen = jnp.where(index == position, x[position], chosen)
    return chosen


def pick(
    weights: Float[Array, "n *rest"] | list[Array], uniform: Float[Array, "*#rest"]
) -> Int[Array, "*rest"]:
    """Draw an index by inverse CDF. An index of zero weight is drawn only if all are zero."""
    if not is_short(len(weights)):
        # A parallel running sum need not be flat across a zero, so zeros are masked.
        weights = stacked(weights)
        running = jnp.cumsum(weights, axis=0)
        reached = jnp.where(weights > 0, running, 0)
        return jnp.argmax(reached >= (uniform * reached.max(axis=0))[None], axis=0).astype(
            jnp.int32
        )
    sums = [weights[0]]
    for weight in weights[1:]:
        sums.append(sums[-1] + weight)
    level = uniform * sums[-1]
    index = jnp.zeros(level.shape, jnp.int32)
    for partial in sums[:-1]:
        index += (partial < level).astype(jnp.int32)
    return index
