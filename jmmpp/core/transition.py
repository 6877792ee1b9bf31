"""Interval matrices: the logarithm of exp((Q - Lambda) gap), entry by entry (paper §3).

Every sum here has non-negative terms, so small entries are as accurate as large
ones, and nothing needs eigenvectors. A load over `REACH` is halved until it is
not, and `squaring` brings its matrix back.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend import logspace, loops, manual
from .._backend.fusing import is_fusing
from .._backend.memory import stored
from . import closed_form, squaring
from .generator import Generator, identity
from .squaring import power_of_two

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


def shares_powers(living: int) -> bool:
    """Whether rows with one generator and no table get their matrices from one matrix product."""
    return living > 3 and not is_fusing()


def log_matrix(
    generator: Generator, load: Float[Array, " rows"]
) -> Float[Array, "state state rows"]:
    """Log-probability of each end state, with no visit on the way, from each start state."""
    if generator.graph.living <= 2:
        return closed_form.log_matrix(generator, load)
    load = jnp.minimum(load, REACH * 2.0**MOST_HALVINGS)
    halvings = _halvings(load)
    short = load / power_of_two(halvings, load.dtype)
    return squaring.log_squared(_within_reach(generator, short), short, halvings, REACH)


@stored
def _halvings(load: Float[Array, " rows"]) -> Int[Array, " rows"]:
    return jnp.maximum(exponent(lax.stop_gradient(load) / REACH), 0)


@stored
def _within_reach(generator: Generator, load: Array) -> Float[Array, "state state rows"]:
    """exp(R x), for loads up to `REACH`."""
    if generator.table is not None:
        cell, rest = in_table(load)
        return logspace.product(entry(generator.table, cell), series(generator.table, rest))
    if len(generator.rate) == 1 and shares_powers(generator.graph.living):
        return _by_powers(generator.step[..., 0], load, generator.graph.diameter)
    return _by_squaring(generator.step, load, generator.graph.diameter)


def exponent(x: Float[Array, "*rows"]) -> Int[Array, "*rows"]:
    """A whole e with x < 2^e, at most one more than the least such."""
    return (lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32) >> 23) - 126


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
    pieces = 2**squarings
    # A path's moves are spread over the pieces, so with many states no piece holds them all.
    terms = min(
        _terms(REACH / pieces, diameter, load.dtype),
        _terms((REACH + diameter) / pieces, 3, load.dtype),
    )
    matrix = _horner(step, load / pieces, terms)
    return lax.fori_loop(0, squarings, lambda _, m: logspace.product(m, m), matrix)


def _by_powers(
    step: Float[Array, "state state"], load: Float[Array, " rows"], diameter: int
) -> Float[Array, "state state rows"]:
    """The sum of R^n x^n / n!. All rows share the powers, so it is one large matrix product."""

    def next_power(power: Array, _: None) -> tuple[Array, Array]:
        return logspace.product(power, step), power

    terms = _terms(REACH, diameter, load.dtype)
    first = manual.like(jnp.eye(len(step), dtype=step.dtype), step)
    powers = lax.scan(next_power, first, length=terms)[1]
    found = jnp.tensordot(_weights(terms, load), powers, (0, 0), precision=lax.Precision.HIGHEST)
    return jnp.moveaxis(found, 0, -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _weights(terms: int, load: Float[Array, " rows"]) -> Float[Array, "term rows"]:
    """x^n / n!, from n = 0."""
    order = np.arange(terms)[:, None]
    log_at_reach = order * math.log(REACH) - np.cumsum(np.log(order.clip(1)), axis=0)
    order, log_at_reach = (np.asarray(x, load.dtype) for x in (order, log_at_reach))
    return jnp.exp(log_at_reach + order * logspace.log(load / REACH)[None])


@_weights.defjvp
def _of_weights(terms: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Each weight's slope is the weight before."""
    weights = _weights(terms, *primals)
    return weights, jnp.pad(weights[:-1], ((1, 0), (0, 0))) * tangents[0][None]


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
