"""The filter's step for many states that share a generator, with no matrix product.

An interval's matrix is a product: a power of two times `REACH` for each binary digit
of a long load, a table entry, and a short series. Here the filter passes through the
factors one by one, as if there were a row with no evidence between each two, and
their pointers are chained. That costs the square of the states, and not the cube.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend import logspace, products
from .._backend.memory import stored
from . import random, transition
from .generator import Generator
from .lanes import Recursion, Terms, pointed_to
from .sampling import diagonal, point_back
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

    def drawing(self, terms: Terms, source: random.Stream, rows: Int[Array, " rows"]) -> Recursion:
        """A `sampling.Drawing`, which reads the terms' loads and not their matrices."""
        assert terms.load is not None
        load = jnp.minimum(terms.load, REACH * 2.0**MOST_HALVINGS)
        reaches = jnp.floor(load / REACH)
        cell, rest = transition.in_table(load - reaches * REACH)

        def step(previous: Array, row: PyTree) -> tuple[Array, Array]:
            reaches, cell, rest, uniforms, rows = row
            start = _scaled(previous)
            unmoved = len(start) + jnp.arange(len(start), dtype=jnp.int32)[:, None]
            sofar = _Passed(start, jnp.broadcast_to(unmoved, start.shape))
            sofar = self._climb(sofar, reaches, source, rows)
            far = cell.astype(rest.dtype) * transition.CELL
            sofar = self._through(sofar, transition.entry(self._table, cell), far, uniforms[0])
            sofar = self._through(sofar, transition.series(self._table, rest), rest, uniforms[1])
            return sofar.log_filter - (far + rest)[None], sofar.pointers.astype(jnp.int8)

        uniforms = [self._uniforms(source, rows, factor) for factor in range(2)]
        return Recursion(step, (reaches, cell, rest, uniforms, rows))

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
            rests = uniforms[1][None] * _diagonal(matrix) < unmoved
        return _advance(sofar, matrix, 0, rests, uniforms[0])

    def _climb(self, start: _Passed, reaches: Array, source: random.Stream, rows: Array) -> _Passed:
        """Pass through each lane's whole reaches. Usually there are none."""

        def rung(digit: Array, sofar: _Passed) -> _Passed:
            log_matrix, size = self._ladder[digit], transition.power_of_two(digit, reaches.dtype)
            uniforms, rests = self._uniforms(source, rows, 2 + digit), None
            if self._generator.graph.cyclic:
                log_stay = -self._generator.leaving * (REACH * size)
                rests = uniforms[1][None] < jnp.exp(log_stay - diagonal(log_matrix))
            passed = _advance(sofar, *products.in_binary(log_matrix), rests, uniforms[0])
            is_set = jnp.floor(reaches / size) > 2 * jnp.floor(reaches / (2 * size))
            return jax.tree.map(lambda new, old: jnp.where(is_set[None], new, old), passed, sofar)

        return lax.fori_loop(jnp.int32(0), transition.digits(reaches.max()), rung, start)


def _advance(
    sofar: _Passed,
    matrix: Float[Array, "state state #lanes"],
    power: Float[Array, "state state #lanes"] | int,
    rests: Bool[Array, "state lanes"] | None,
    uniform: Float[Array, " lanes"],
) -> _Passed:
    """Pass through the matrix times 2^power. `rests` is as in `point_back`."""
    log_filter, weights = products.weigh_in_binary(sofar.log_filter, matrix, power)
    drawn = _drawn(weights, None if rests is None else _as_numbers(rests), uniform)
    return _Passed(log_filter, _chained(sofar.pointers, drawn))


_drawn = stored(point_back)
_diagonal = stored(diagonal)
_scaled = stored(logspace.scaled)


@stored
def _as_numbers(flags: Bool[Array, "*shape"]) -> Int[Array, "*shape"]:
    return flags.astype(jnp.int32)


@stored
def _between(drawn: Int[Array, "state lanes"]) -> Int[Array, "state lanes"]:
    """The state before a factor."""
    return pointed_to(drawn, len(drawn))


@stored
def _chained(earlier: Int[Array, "state lanes"], drawn: Int[Array, "state lanes"]) -> Array:
    """Pointers through the earlier factors and then this one."""
    before = logspace.select(earlier[:, None], _between(drawn))
    return jnp.where(drawn >= len(drawn), before, pointed_to(before, len(drawn)))
