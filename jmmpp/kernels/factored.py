"""The filter's step for many states that share a generator, with no matrix product.

An interval's matrix is a product: a power of two times `REACH` for each binary digit
of a long load, a table entry, and a short series. Here the filter passes through the
factors one by one, as if there were a row with no evidence between each two, and
their pointers are chained. That costs the square of the states, and not the cube.

The factors stay ordinary numbers. Each state of the filter keeps a binary exponent of
its own, so nothing is lost to underflow, and no entry needs a logarithm.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import logspace, random, transition
from .generator import Generator
from .recursion import Recursion, diagonal, point_back, scaled
from .transition import MOST_HALVINGS, REACH


class _Passed(NamedTuple):
    """The filter after some of a row's factors, and its pointers to the row before."""

    log_filter: Float[Array, "state lanes"]
    pointers: Int[Array, "state lanes"]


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

        def step(previous: Array, log_weight: Array, row: Any) -> tuple[Array, Array]:
            first, reaches, cell, rest, uniforms, rows = row
            start = logspace.settle(jnp.where(first[None], 0, scaled(previous)))
            sofar = _Passed(start, jnp.full(start.shape, len(start), jnp.int32))
            sofar = self._climb(sofar, reaches, source, rows)
            far = cell.astype(rest.dtype) * transition.CELL
            sofar = self._through(sofar, transition.entry(self._table, cell), far, uniforms[0])
            sofar = self._through(sofar, transition.series(self._table, rest), rest, uniforms[1])
            current = logspace.clamp(log_weight + sofar.log_filter - (far + rest)[None])
            return current, sofar.pointers.astype(jnp.int8)

        uniforms = [self._uniforms(source, rows, factor) for factor in range(2)]
        return Recursion(step, (first, reaches, cell, rest, uniforms, rows))

    def _uniforms(self, source: random.Stream, rows: Array, factor: Array | int) -> list[Array]:
        """A factor's uniforms: for the state before it and, with cycles, for whether it moved."""
        return [
            random.uniform(source, rows, 2 * factor + purpose, self._table.dtype)
            for purpose in range(1 + self._generator.graph.cyclic)
        ]

    def _through(
        self, sofar: _Passed, matrix: Array, load: Array, uniforms: list[Array]
    ) -> _Passed:
        """Pass through exp(R x), which is exp(x) times a load's matrix."""
        rests = None
        if self._generator.graph.cyclic:
            unmoved = jnp.exp((1 - self._generator.leaving) * load[None])
            rests = uniforms[1][None] * logspace.settle(diagonal(matrix)) < unmoved
        return _advance(sofar, matrix, 0, rests, uniforms[0])

    def _climb(self, start: _Passed, reaches: Array, source: random.Stream, rows: Array) -> _Passed:
        """Pass through each lane's whole reaches. Usually there are none."""

        def rung(digit: Array, sofar: _Passed) -> _Passed:
            log_matrix, size = self._ladder[digit], transition.power_of_two(digit, reaches.dtype)
            uniforms, rests = self._uniforms(source, rows, 2 + digit), None
            if self._generator.graph.cyclic:
                log_stay = -self._generator.leaving * (REACH * size)
                rests = uniforms[1][None] < jnp.exp(log_stay - diagonal(log_matrix))
            passed = _advance(sofar, *_in_binary(log_matrix), rests, uniforms[0])
            is_set = jnp.floor(reaches / size) > 2 * jnp.floor(reaches / (2 * size))
            return jax.tree.map(lambda new, old: jnp.where(is_set[None], new, old), passed, sofar)

        return lax.fori_loop(jnp.int32(0), transition.digits(reaches.max()), rung, start)


def _in_binary(log: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """exp(log) as a number between 1 and 2, and the power of two that multiplies it."""
    binary = logspace.settle(log * (1 / math.log(2)))
    power = logspace.settle(jnp.floor(binary))
    return jnp.exp((binary - power) * math.log(2)), power


def _bits(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _two_to(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """2^power for whole powers. Past the range of normal numbers it is 0, or stays finite."""
    info = jnp.finfo(power.dtype)
    bias = info.maxexp - 1
    power = jnp.where(power < -bias, -bias, jnp.where(power > bias, bias, power))
    # The sum's lowest bits are the biased exponent, and the shift drops the rest.
    return lax.bitcast_convert_type(
        _bits(power + (2.0**info.nmant + bias)) << info.nmant, power.dtype
    )


def _advance(
    sofar: _Passed,
    matrix: Float[Array, "state state #lanes"],
    power: Float[Array, "state state #lanes"] | int,
    rests: Bool[Array, "state lanes"] | None,
    uniform: Float[Array, " lanes"],
) -> _Passed:
    """Pass through the matrix times 2^power. `rests` is as in `point_back`."""
    (log_filter, pointers), states = sofar, len(matrix)
    number, own = _in_binary(log_filter)
    order = own[:, None] + power
    info = jnp.finfo(matrix.dtype)

    def size(state: int) -> Array:
        """About log2 of what a state hands to each of the next."""
        entry = matrix[state]
        exponent = (_bits(entry) >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)
        return jnp.where(
            entry >= info.tiny, order[state] + exponent.astype(entry.dtype), -info.max / 2
        )

    top = logspace.keep_apart(logspace.largest([size(state) for state in range(states)]))
    weights = logspace.settle(matrix * number[:, None] * _two_to(order - top[None]))
    total = logspace.settle(logspace.total(weights))
    log_filter = logspace.settle(logspace.clamp(top * math.log(2) + logspace.log_positive(total)))

    resting = None if rests is None else logspace.keep_apart(rests.astype(jnp.int32))
    drawn = logspace.settle(point_back(weights, resting, uniform))
    between = jnp.where(drawn == states, np.arange(states, dtype=np.int32)[:, None], drawn)
    before = logspace.select(pointers[:, None], logspace.settle(between))
    return _Passed(log_filter, logspace.settle(jnp.where(before == states, drawn, before)))
