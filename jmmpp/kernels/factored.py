"""The filter's step for many states that share a generator, with no matrix product.

An interval's matrix is a product: a power of two times `REACH` for each binary digit
of a long load, a table entry, and a short series. Here the filter passes through the
factors one by one, as if there were a row with no evidence between each two, and
their pointers are chained. That costs the square of the states, and not the cube.

The factors stay ordinary numbers. Each state of the filter keeps a binary exponent of
its own, so nothing is lost to underflow, and no entry needs a logarithm.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import logspace, random, transition
from .generator import Generator
from .recursion import Recursion, diagonal, point_back, scaled
from .transition import MOST_HALVINGS, REACH


class Factors:
    """The factors of a tabulated generator, for loads up to `longest`."""

    def __init__(self, generator: Generator, longest: Float[Array, ""]) -> None:
        assert generator.table is not None
        self._generator, self._table = generator, generator.table
        rung = logspace.log(transition.at_reach(generator.table)) - REACH
        self._ladder = transition.ladder(rung, transition.digits(longest / REACH))

    def drawing(
        self,
        first: Bool[Array, " rows"],
        load: Float[Array, " rows"],
        source: random.Stream,
        rows: Int[Array, " rows"],
    ) -> Recursion:
        """As `recursion.drawing`, for these flat rows."""
        load = jnp.where(first, 0, jnp.minimum(load, REACH * 2.0**MOST_HALVINGS))
        reaches = jnp.floor(load / REACH)
        cell, rest = transition.in_table(load - reaches * REACH)
        uniforms = random.uniform(
            source, rows[None], jnp.arange(2, dtype=jnp.int32)[:, None], load.dtype
        )

        def step(previous: Array, log_weight: Array, row: Any) -> tuple[Array, Array]:
            first, reaches, cell, rest, uniforms, rows = row
            start = logspace.settle(jnp.where(first[None], 0, scaled(previous)))
            sofar = self._climb(
                (start, jnp.full(start.shape, len(start), jnp.int32)), reaches, source, rows
            )
            far = cell.astype(rest.dtype) * transition.CELL
            sofar = self._through(sofar, transition.entry(self._table, cell), far, uniforms[0])
            sofar = self._through(sofar, transition.series(self._table, rest), rest, uniforms[1])
            return logspace.clamp(log_weight + sofar[0] - (far + rest)[None]), sofar[1].astype(
                jnp.int8
            )

        return Recursion(step, (first, reaches, cell, rest, uniforms, rows))

    def _through(
        self, sofar: tuple[Array, Array], matrix: Array, load: Array, uniform: Array
    ) -> tuple[Array, Array]:
        """Pass through exp(R x), which is exp(x) times a load's matrix."""
        staying = None
        if self._generator.graph.cyclic:
            unmoved = jnp.exp((1 - self._generator.leaving) * load[None])
            staying = jnp.minimum(unmoved / diagonal(matrix), 1)
        return _advance(sofar, matrix, 0, staying, uniform)

    def _climb(
        self, start: tuple[Array, Array], reaches: Array, source: random.Stream, rows: Array
    ) -> tuple[Array, Array]:
        """Pass through each lane's whole reaches. Usually there are none."""

        def rung(digit: Array, sofar: tuple[Array, Array]) -> tuple[Array, Array]:
            log_matrix, size = self._ladder[digit], transition.power_of_two(digit, reaches.dtype)
            staying = None
            if self._generator.graph.cyclic:
                log_stay = -self._generator.leaving * (REACH * size)
                staying = jnp.exp(jnp.minimum(log_stay - diagonal(log_matrix), 0))
            uniform = random.uniform(source, rows, 2 + digit, reaches.dtype)
            passed = _advance(sofar, *_in_binary(log_matrix), staying, uniform)
            is_set = (jnp.floor(reaches / size) > 2 * jnp.floor(reaches / (2 * size)))[None]
            return jnp.where(is_set, passed[0], sofar[0]), jnp.where(is_set, passed[1], sofar[1])

        return lax.fori_loop(jnp.int32(0), transition.digits(reaches.max()), rung, start)


def _in_binary(log: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """exp(log) as a number between 1 and 2, and the power of two that multiplies it."""
    binary = logspace.settle(log * (1 / math.log(2)))
    power = logspace.settle(jnp.floor(binary))
    return jnp.exp((binary - power) * math.log(2)), power


def _advance(
    sofar: tuple[Array, Array],
    matrix: Float[Array, "state state #lanes"],
    power: Float[Array, "state state #lanes"] | int,
    staying: Float[Array, "state #lanes"] | None,
    uniform: Float[Array, " lanes"],
) -> tuple[Float[Array, "state lanes"], Int[Array, "state lanes"]]:
    """Take a log filter and its pointers through the matrix times 2^power."""
    (log_filter, pointers), states = sofar, len(matrix)
    number, own = _in_binary(log_filter)
    order = own[:, None] + power
    bits, info = np.dtype(f"int{8 * matrix.dtype.itemsize}"), jnp.finfo(matrix.dtype)
    bias = info.maxexp - 1

    def size(state: int) -> Array:
        """About log2 of what a state hands to each of the next."""
        entry = matrix[state]
        exponent = (lax.bitcast_convert_type(entry, bits) >> info.nmant).astype(jnp.int32) - bias
        return jnp.where(
            entry >= info.tiny, order[state] + exponent.astype(entry.dtype), -info.max / 2
        )

    top = logspace.keep_apart(logspace.largest([size(state) for state in range(states)]))
    shift = jnp.clip(order - top[None], -bias, bias).astype(jnp.int32) + bias
    scale = lax.bitcast_convert_type(shift.astype(bits) << info.nmant, matrix.dtype)
    weights = logspace.settle(matrix * number[:, None] * scale)
    total = logspace.settle(logspace.total(weights))
    log_filter = logspace.settle(logspace.clamp(top * math.log(2) + logspace.log_positive(total)))

    drawn = logspace.settle(point_back(weights, staying, uniform))
    between = jnp.where(drawn == states, np.arange(states, dtype=np.int32)[:, None], drawn)
    before = logspace.select(pointers[:, None], logspace.settle(between))
    return log_filter, logspace.settle(jnp.where(before == states, drawn, before))
