"""From the matrix of a short interval to that of one 2^n times as long, in logarithms.

Squarings are in ordinary numbers for as long as those are safe, and then in logarithms, where each
of a product's terms takes an exponential. Usually there are none of either kind.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend import logspace, loops, manual
from .._backend.fusing import is_fusing
from .._backend.linear import linear_map
from .._backend.memory import store, stored
from .._backend.target import on_cpu

Matrices = Float[Array, "state state rows"]
Counts = Int[Array, " rows"]

_LARGE = 48
"""States."""


def power_of_two(power: Int[Array, "*rows"], dtype: np.dtype) -> Float[Array, "*rows"]:
    """Exactly 2^power."""
    return lax.bitcast_convert_type((power + 127) << 23, jnp.float32).astype(dtype)


def log_squared(
    matrix: Matrices, load: Float[Array, " rows"], times: Counts, reach: float
) -> Matrices:
    """From exp(R x) for loads x up to `reach`, the log matrix of a load doubled so many `times`."""
    if not logspace.by_library(len(matrix)):
        return _of_few_states(reach, matrix, load, times)
    return _squared(logspace.log(matrix) - load[None, None], times)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_few_states(
    reach: float, matrix: Matrices, load: Float[Array, " rows"], times: Counts
) -> Matrices:
    # exp(R x) is at most exp(x), so the first squarings cannot overflow.
    plain = jnp.minimum(times, int(math.log2(math.log(jnp.finfo(load.dtype).max) / reach)))

    def once(done: Array, matrix: Matrices) -> Matrices:
        return jnp.where(
            (plain > done)[None, None], stored(logspace.product)(matrix, matrix), matrix
        )

    matrix = lax.fori_loop(jnp.int32(0), plain.max(), once, matrix)
    log_matrix = logspace.log(matrix) - store(load * power_of_two(plain, load.dtype))[None, None]
    return _repeatedly(log_matrix, times - plain, (times - plain).max())[1]


@_of_few_states.defjvp
def _all_in_logs(reach: float, primals: PyTree, tangents: PyTree) -> tuple[Matrices, Matrices]:
    """A derivative takes every squaring in logarithms, so that one rule serves them all."""

    def in_logs(matrix: Matrices, load: Array) -> Matrices:
        return _squared(logspace.log(matrix) - load[None, None], primals[2])

    return jax.jvp(in_logs, primals[:2], tangents[:2])


class _Plain(NamedTuple):
    """A log matrix in ordinary numbers, scaled so that its square cannot overflow."""

    matrix: Matrices
    log_scale: Float[Array, "1 1 rows"]
    is_safe: Bool[Array, "1 1 rows"]
    """Whether the diagonal is at least 1, so that no entry of the square is less than its own."""

    @classmethod
    def of(cls, log_matrix: Matrices) -> "_Plain":
        fixed = lax.stop_gradient(log_matrix)
        least = jnp.diagonal(fixed).min(axis=-1)[None, None]
        room = math.log(jnp.finfo(fixed.dtype).max) * 3 / 8
        lowest = fixed.max(axis=(0, 1), keepdims=True) - room
        log_scale = jnp.maximum(least, lowest)
        return cls(jnp.exp(log_matrix - log_scale), log_scale, least >= lowest)

    def unsafe_terms(self, chosen: Bool[Array, " rows"]) -> Int[Array, ""]:
        """The terms of a product, if any chosen row needs them one by one, and otherwise 0."""
        return len(self.matrix) * (chosen & ~self.is_safe[0, 0]).any().astype(jnp.int32)


def _through(state: Int[Array, ""], log_matrix: Matrices) -> Matrices:
    """One term of the square."""
    take = functools.partial(lax.dynamic_index_in_dim, log_matrix, allow_negative_indices=False)
    return take(state, 1) + take(state, 0)


def _square(log_matrix: Matrices, chosen: Bool[Array, " rows"]) -> Matrices:
    """Of the chosen rows. All the terms of many states would not fit in memory at once."""
    if not logspace.by_library(len(log_matrix)):
        return logspace.log_product(log_matrix, log_matrix)

    def add(state: Array, sofar: Matrices) -> Matrices:
        return jnp.logaddexp(sofar, _through(state, log_matrix))

    plain = _Plain.of(log_matrix)
    nothing = jnp.full_like(log_matrix, logspace.floor(log_matrix.dtype))
    by_terms = loops.between(0, plain.unsafe_terms(chosen), add, nothing)
    by_product = logspace.log(logspace.product(plain.matrix, plain.matrix)) + 2 * plain.log_scale
    return logspace.clamp(jnp.where(plain.is_safe, by_product, by_terms))


def _unsquare(
    log_matrix: Matrices, square: Matrices, chosen: Bool[Array, " rows"], weight: Matrices
) -> Matrices:
    """The transpose of `_square`'s derivative: each term hands its share to both its factors."""
    if not logspace.by_library(len(log_matrix)):
        return manual.vjp(lambda x: _square(x, chosen), log_matrix)[1](weight)[0]

    def add(state: Array, sofar: Matrices) -> Matrices:
        share = weight * jnp.exp(jnp.minimum(_through(state, log_matrix) - square, 0))
        own = jnp.arange(len(weight), dtype=jnp.int32) == state
        sofar += jnp.where(own[None, :, None], share.sum(axis=1, keepdims=True), 0)
        return sofar + jnp.where(own[:, None, None], share.sum(axis=0, keepdims=True), 0)

    plain = _Plain.of(log_matrix)
    by_terms = loops.between(0, plain.unsafe_terms(chosen), add, jnp.zeros_like(weight))
    each = logspace.ratio(weight, jnp.exp(square - 2 * plain.log_scale))
    turned = plain.matrix.swapaxes(0, 1)
    by_product = plain.matrix * (logspace.product(each, turned) + logspace.product(turned, each))
    return jnp.where(plain.is_safe, by_product, by_terms)


def _repeatedly(log_matrix: Matrices, times: Counts, most: Array) -> tuple[Matrices, Matrices]:
    """Before and after the last of the `most` rounds of squaring."""

    def once(done: Array, carry: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        chosen = times > done
        return carry[1], jnp.where(chosen[None, None], _square(carry[1], chosen), carry[1])

    return loops.between(0, most, once, (log_matrix, log_matrix))


def _row_by_row(function: Callable[..., Matrices]) -> Callable[..., Matrices]:
    """On a CPU one large matrix is work enough, and each row then takes only its own squarings."""

    @functools.wraps(function)
    def call(*given: PyTree) -> Matrices:
        if len(jax.tree.leaves(given)[0]) < _LARGE or is_fusing() or not on_cpu():
            return function(*given)
        rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[..., None], given)
        return jnp.moveaxis(lax.map(lambda own: function(*own), rows)[..., 0], 0, -1)

    return call


@jax.custom_jvp
@_row_by_row
def _squared(log_matrix: Matrices, times: Counts) -> Matrices:
    """A log matrix, squared so many times."""
    return _repeatedly(log_matrix, times, times.max())[1]


@_squared.defjvp
def _derivative(primals: PyTree, tangents: PyTree) -> tuple[Matrices, Matrices]:
    """JAX cannot reverse a loop whose length is data."""
    value = _squared(*primals)
    return value, linear_map(_along, _back, primals, tangents[0], value)


@_row_by_row
def _along(given: tuple[Matrices, Counts], change: Matrices) -> Matrices:
    log_matrix, times = given
    return jax.jvp(lambda x: _repeatedly(x, times, times.max())[1], (log_matrix,), (change,))[1]


@_row_by_row
def _back(given: tuple[Matrices, Counts], weight: Matrices) -> Matrices:
    """It undoes the squarings, last first. They are so seldom many that none is kept."""
    log_matrix, times = given

    def undo(done: Array, weight: Matrices) -> Matrices:
        chosen = times > done
        found = _unsquare(*_repeatedly(log_matrix, times, done + 1), chosen, weight)
        return jnp.where(chosen[None, None], found, weight)

    return loops.backwards(0, times.max(), undo, weight)
