"""Arithmetic on logarithms of non-negative numbers, along a short leading axis.

The logarithm of zero is a huge finite number, `floor`, and not minus infinity:
differences of two such numbers, and their gradients, then stay finite.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Num

from .fusing import is_fusing

# Written out, a short reduction fuses with its neighbours. A long one compiles slowly.
_UNROLLED = 25

# log(1 + f) / f for f in [sqrt(1/2) - 1, sqrt(2) - 1], interpolated at 21 Chebyshev nodes.
_LOG_SERIES = (
    1.0, -0.5000000000000004, 0.33333333333332743, -0.24999999999974418,
    0.20000000000149037, -0.1666666667138451, 0.14285714273397784, -0.12499999601468635,
    0.11111111418906434, -0.10000018224285462, 0.09090917973087682, -0.08332850783237133,
    0.0769159854322757, -0.07150262128235735, 0.06684296177196371, -0.061900598300090454,
    0.056666906356964954, -0.05707612212605521, 0.0652589937253437, -0.059241499774533246,
    0.025489911800405576,
)  # fmt: skip


def floor(dtype: DTypeLike) -> float:
    """The stand-in for log 0. A few hundred of them can be added without overflow."""
    return float(jnp.finfo(dtype).min) / 1024


def settle(x: Num[Array, "*shape"]) -> Num[Array, "*shape"]:
    """The same numbers, computed once and stored.

    On CPUs XLA copies cheap arithmetic into every consumer, barrier or no barrier,
    and the resulting loops do not vectorise. It does not copy a division, so this
    divides by a 1 that XLA cannot see through and that LLVM, later, can.
    """
    return lax.div(x, ((x > 0).astype(jnp.int32) | 1).astype(x.dtype))


def keep_apart(x: Num[Array, "*shape"]) -> Num[Array, "*shape"]:
    """`settle`, even for one consumer, which would otherwise have too many inputs to vectorise."""
    x = settle(x)
    return jnp.minimum(x, jnp.abs(x))  # XLA does not fuse a division whose result is read twice.


def lookup(table: Array, index: Int[Array, "*rows"]) -> Array:
    """``table[index]``, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def each(function: Callable[[Any, Array], Array], x: Array) -> Array | list[Array]:
    """``function(k, x[k])`` for each k: a list if that is short, which vectorises best."""
    if len(x) <= 3:
        return [function(position, row) for position, row in enumerate(x)]
    return jax.vmap(function)(jnp.arange(len(x), dtype=jnp.int32), x)


def _reduce(x: Any, pair: Callable[..., Array], whole: Callable[..., Array]) -> Array:
    return functools.reduce(pair, list(x)) if len(x) <= _UNROLLED else whole(jnp.asarray(x), axis=0)


def total(x: Float[Array, "n *rest"] | list[Array]) -> Float[Array, "*rest"]:
    """Sum over the leading axis."""
    return _reduce(x, jnp.add, jnp.sum)


def largest(x: Float[Array, "n *rest"] | list[Array]) -> Float[Array, "*rest"]:
    """Maximum over the leading axis, as a scale: it carries no gradient."""
    return _reduce(lax.stop_gradient(x), jnp.maximum, jnp.max)


@jax.custom_jvp
def log_positive(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Logarithm of positive, finite numbers.

    Before JAX 0.12, XLA's float64 logarithm is a scalar call on CPUs and would
    be half of a sweep. There, a series vectorises and is as accurate.
    """
    if x.dtype != jnp.float64 or x.size <= 32:
        return jnp.log(x)
    if is_fusing():  # Then it is known to be for a CPU.
        return _log_by_series(x)
    return lax.platform_dependent(x, cpu=_log_by_series, default=jnp.log)


def _log_by_series(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # Split x into 2^exponent times a number in [sqrt(1/2), sqrt(2)).
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    power = excess = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    # Estrin's scheme, whose short chains of operations overlap. A division would split the kernel.
    series: list[Any] = list(_LOG_SERIES)
    while len(series) > 1:
        pairs = [low + high * power for low, high in zip(series[::2], series[1::2], strict=False)]
        series, power = pairs + series[2 * len(pairs) :], power * power
    # x - x passes a NaN on, which the integer arithmetic would hide.
    return exponent.astype(x.dtype) * math.log(2) + excess * series[0] + (x - x)


log_positive.defjvps(lambda tangent, _, x: tangent / x)


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Logarithm with `floor` at zero. Negative numbers and NaN give NaN."""
    positive = x >= jnp.finfo(x.dtype).tiny
    otherwise = jnp.where(x >= 0, jnp.asarray(floor(x.dtype), x.dtype), jnp.nan)
    return settle(jnp.where(positive, log_positive(jnp.where(positive, x, 1)), otherwise))


def clamp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Raise anything below `floor` to it. NaN stays NaN."""
    return jnp.where(x < floor(x.dtype), floor(x.dtype), x)


def log_total(x: Float[Array, "n *rest"] | list[Array]) -> Float[Array, "*rest"]:
    """log(sum(exp(x))) over the leading axis."""
    if len(x) == 1:
        return clamp(x[0])
    scale = settle(largest(x))
    if len(x) > _UNROLLED:
        summed = jnp.sum(jnp.exp(jnp.asarray(x) - scale[None]), axis=0)
    else:
        summed = total([jnp.exp(term - scale) for term in x])
    return settle(clamp(scale + log_positive(settle(summed))))


def terms(combine: Callable[..., Array], a: Array, b: Array) -> Array | list[Array]:
    """The terms of a matrix product. Slicing first keeps each kernel a plain vector loop."""
    column = (slice(None), None) if a.ndim == b.ndim else (slice(None),)
    if len(b) > _UNROLLED:
        return combine(jnp.swapaxes(a, 0, 1)[:, *column], b[:, None])
    return [combine(a[:, k][column], b[k][None]) for k in range(len(b))]


def product(a: Float[Array, "i k *#rows"], b: Float[Array, "k j *#rows"]) -> Array:
    """Matrix product of ordinary numbers, row by row."""
    return total(terms(jnp.multiply, a, b))


def log_product(a: Float[Array, "i k *#rows"], b: Float[Array, "k j *#rows"]) -> Array:
    """Matrix product of logarithms, row by row."""
    return log_total(terms(jnp.add, a, b))


def log_apply(matrix: Float[Array, "i k *#rows"], vector: Float[Array, "k *#rows"]) -> Array:
    """Matrix times column vector, in logarithms."""
    return log_total(terms(jnp.add, matrix, vector))


def normalise(x: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    """Probabilities proportional to exp(x)."""
    weights = jnp.exp(x - largest(x)[None])
    return weights / total(weights)[None]


def select(x: Array, index: Int[Array, "*rows"]) -> Array:
    """``x[index[r], ..., r]`` for each row r. The last axes of `x` may have length 1."""
    index = jnp.expand_dims(index, range(x.ndim - 1 - index.ndim))
    if len(x) > _UNROLLED:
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
    if len(weights) > _UNROLLED:
        # A parallel running sum need not be flat across a zero, so zeros are masked.
        weights = jnp.stack(weights) if isinstance(weights, list) else weights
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
