"""Interval matrices: the logarithm of exp((Q - Lambda) gap), entry by entry (paper §3).

Every sum here has non-negative terms, so small entries are as accurate as large
ones, and nothing needs eigenvectors. A load over `REACH` is halved until it is
not, and its matrix squared back: in ordinary numbers while they are safe, and then
in logarithms.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend import logspace, loops, manual
from .._backend.linear import linear_map
from .._backend.memory import store, stored
from . import closed_form
from .generator import Generator, identity

REACH = 32
# Past a load of REACH * 2^MOST_HALVINGS, float64 cannot resolve the gap itself.
MOST_HALVINGS = 48
_CELLS = 128
CELL = REACH / _CELLS
"""The load between the table's entries."""


def tabulated(generator: Generator) -> Generator:
    """A generator that all rows share, with a table from which their matrices come cheaply."""
    if generator.graph.living <= 2:
        return generator
    return dataclasses.replace(generator, table=_tabulate(generator.step, generator.graph.diameter))


def log_matrix(
    generator: Generator, load: Float[Array, " rows"]
) -> Float[Array, "state state rows"]:
    """Log-probability of each end state, with no visit on the way, from each start state."""
    if generator.graph.living <= 2:
        return closed_form.log_matrix(generator, load)
    load = jnp.minimum(load, REACH * 2.0**MOST_HALVINGS)
    halvings = _halvings(load)
    short = load / power_of_two(halvings, load.dtype)
    return _squared(_within_reach(generator, short), short, halvings)


@stored
def _halvings(load: Float[Array, " rows"]) -> Int[Array, " rows"]:
    return jnp.maximum(exponent(lax.stop_gradient(load) / REACH), 0)


@stored
def _within_reach(generator: Generator, load: Array) -> Float[Array, "state state rows"]:
    """exp(R x), for loads up to `REACH`."""
    if generator.table is None:
        return _by_squaring(generator.step, load, generator.graph.diameter)
    cell, rest = in_table(load)
    return logspace.product(entry(generator.table, cell), series(generator.table, rest))


def exponent(x: Float[Array, "*rows"]) -> Int[Array, "*rows"]:
    """A whole e with x < 2^e, at most one more than the least such."""
    return (lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32) >> 23) - 126


def power_of_two(power: Int[Array, "*rows"], dtype: np.dtype) -> Float[Array, "*rows"]:
    """Exactly 2^power."""
    return lax.bitcast_convert_type((power + 127) << 23, jnp.float32).astype(dtype)


def _terms(load: float, diameter: int, dtype: np.dtype) -> int:
    """Taylor terms that reach rounding error in every entry, however many moves it needs."""
    terms = 1
    while load**terms / math.factorial(terms) > jnp.finfo(dtype).eps:
        terms += 1
    return terms + diameter


def _horner(step: Array, load: Array, terms: int) -> Float[Array, "state state rows"]:
    """exp(R x) by Horner's rule."""
    eye = identity(len(step), step.dtype)
    scaled = step * load[None, None]

    def add_term(partial: Array, order: Array) -> tuple[Array, None]:
        return eye + logspace.product(scaled, partial) * order, None

    orders = jnp.asarray(1 / np.arange(terms - 1, 0, -1), step.dtype)
    return lax.scan(add_term, eye + jnp.zeros_like(scaled), orders)[0]


def _by_squaring(step: Array, load: Array, diameter: int) -> Float[Array, "state state rows"]:
    squarings = 6
    matrix = _horner(step, load / 2**squarings, _terms(REACH / 2**squarings, diameter, load.dtype))
    return lax.fori_loop(0, squarings, lambda _, m: logspace.product(m, m), matrix)


def _tabulate(step: Array, diameter: int) -> Float[Array, "state state entry"]:
    """exp(R x) at each cell's start, followed by the Taylor coefficients R^n / n!."""
    terms = _terms(CELL, diameter, step.dtype)
    eye = identity(len(step), step.dtype)

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return logspace.product(term, step) / order, term[..., 0]

    _, taylor = lax.scan(next_term, eye + 0 * step, jnp.arange(1, terms + 1, dtype=step.dtype))
    powers = jnp.asarray(CELL ** np.arange(terms), step.dtype)
    one_cell = jnp.tensordot(powers, taylor, 1, precision=lax.Precision.HIGHEST)[..., None]

    def double(carry: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        table, square = carry
        has_bit = (jnp.arange(_CELLS, dtype=jnp.int32) & bit) > 0
        table = jnp.where(has_bit[None, None], logspace.product(table, square), table)
        return (table, logspace.product(square, square)), None

    bits = jnp.asarray(2 ** np.arange(_CELLS.bit_length() - 1), jnp.int32)
    (table, _), _ = lax.scan(double, (jnp.tile(eye + 0 * step, _CELLS), one_cell), bits)
    return jnp.concatenate([table, jnp.moveaxis(taylor, 0, -1)], axis=-1)


def in_table(load: Float[Array, " rows"]) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
    """For loads up to `REACH`: the cell that each lies in, and the rest."""
    cell = _cell(load)
    return cell, _past_cell(load, cell)


@stored
def _cell(load: Float[Array, " rows"]) -> Int[Array, " rows"]:
    return jnp.clip((lax.stop_gradient(load) * (1 / CELL)).astype(jnp.int32), 0, _CELLS - 1)


@stored
def _past_cell(load: Float[Array, " rows"], cell: Int[Array, " rows"]) -> Float[Array, " rows"]:
    return load - cell.astype(load.dtype) * CELL


@stored
def entry(
    table: Float[Array, "state state entry"], cell: Int[Array, " rows"]
) -> Float[Array, "state state rows"]:
    """exp(R x) at the start of each cell."""
    return table.at[:, :, cell].get(mode="promise_in_bounds", wrap_negative_indices=False)


@stored
def series(
    table: Float[Array, "state state entry"], load: Float[Array, " rows"]
) -> Float[Array, "state state rows"]:
    """exp(R x), for loads up to `CELL`."""
    partial = table[..., -1:]
    for order in range(table.shape[-1] - 2, _CELLS - 1, -1):
        partial = partial * load[None, None] + table[..., order, None]
    return partial


def at_reach(table: Float[Array, "state state entry"]) -> Float[Array, "state state 1"]:
    """exp(R x) at a load of `REACH`."""
    half = table[..., _CELLS // 2, None]
    return logspace.product(half, half)


def digits(count: Float[Array, "*rows"]) -> Int[Array, "*rows"]:
    """Binary digits enough for the whole part of `count`."""
    return jnp.clip(exponent(count), 0, MOST_HALVINGS + 1)


def ladder(
    rung: Float[Array, "state state rows"], count: Int[Array, ""], stride: int = 1
) -> Float[Array, "digit state state rows"]:
    """A log matrix's powers 1, 2, 4, ...; the first `count` are filled in."""

    def climb(digit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rungs, rung = carry
        rungs = lax.dynamic_update_index_in_dim(rungs, rung, digit, 0)
        return rungs, logspace.log_product(rung, rung)

    empty = jnp.zeros((MOST_HALVINGS + 1, *rung.shape), rung.dtype)
    return loops.times(count, climb, (empty, rung), stride)[0]


def _square_once(
    product: Callable[[Array, Array], Array], halvings: Array, done: Array, matrix: Array
) -> Array:
    return jnp.where((halvings > done)[None, None], product(matrix, matrix), matrix)


@jax.custom_jvp
def _squared(matrix: Array, load: Float[Array, " rows"], halvings: Int[Array, " rows"]) -> Array:
    """From exp(R x), the log matrix of a load that is doubled so often. Usually that is never."""
    # exp(R x) is at most exp(x), so the first squarings cannot overflow.
    plain = jnp.minimum(halvings, int(math.log2(math.log(jnp.finfo(load.dtype).max) / REACH)))
    once = functools.partial(_square_once, stored(logspace.product), plain)
    matrix = lax.fori_loop(jnp.int32(0), plain.max(), once, matrix)
    log_matrix = logspace.log(matrix) - store(load * power_of_two(plain, load.dtype))[None, None]
    return _log_squared(log_matrix, halvings - plain)


@_squared.defjvp
def _all_in_logs(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """A derivative takes every squaring in logarithms, so that one rule serves them all."""

    def in_logs(matrix: Array, load: Array) -> Array:
        return _log_squared(logspace.log(matrix) - load[None, None], primals[2])

    return jax.jvp(in_logs, primals[:2], tangents[:2])


def _repeatedly(log_matrix: Array, times: Int[Array, " rows"], most: Int[Array, ""]) -> Array:
    once = functools.partial(_square_once, logspace.log_product, times)
    return loops.between(0, most, once, log_matrix)


@jax.custom_jvp
def _log_squared(log_matrix: Array, times: Int[Array, " rows"]) -> Array:
    """A log matrix, squared so many times."""
    return _repeatedly(log_matrix, times, times.max())


@_log_squared.defjvp
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX cannot reverse a loop whose length is data."""
    value = _log_squared(*primals)
    return value, linear_map(_along, _back, primals, tangents[0], value)


def _along(given: tuple[Array, Array], change: Array) -> Array:
    log_matrix, times = given
    return jax.jvp(lambda x: _repeatedly(x, times, times.max()), (log_matrix,), (change,))[1]


def _back(given: tuple[Array, Array], weight: Array) -> Array:
    """It undoes the squarings, last first. They are so seldom many that none is kept."""
    log_matrix, times = given

    def undo(done: Array, weight: Array) -> Array:
        once = functools.partial(_square_once, logspace.log_product, times, done)
        return manual.vjp(once, _repeatedly(log_matrix, times, done))[1](weight)[0]

    return loops.backwards(0, times.max(), undo, weight)
