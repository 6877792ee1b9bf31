"""Interval matrices for one or two living states, which need no series.

Two states have real eigenvalues, -slow and -fast, which are `split` apart. With
F = (1 - exp(-split x)) / split, the matrix is exp(-slow x) (exp(-split x) I + F C),
where C = R - (1 - fast) I has no negative entry. F tends to x as the
eigenvalues meet, so defective generators are no special case.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend import logspace
from .._backend.memory import store, store_apart, stored
from . import closed_form_derivative
from .generator import Generator, identity


class _Spectrum(NamedTuple):
    slow: Float[Array, " #rows"]
    split: Float[Array, " #rows"]
    coupling: Float[Array, "2 2 #rows"]
    """C."""
    coupled: Bool[Array, " #rows"]
    """Whether each state can reach the other."""

    @property
    def fast(self) -> Float[Array, " #rows"]:
        return jnp.maximum(self.slow + self.split, math.sqrt(jnp.finfo(self.slow.dtype).tiny))

    @property
    def alone(self) -> Bool[Array, "2 2 #rows"]:
        """With no way back, a diagonal entry is one exponential, which may be the faster one."""
        return (identity(2, self.slow.dtype) > 0) & ~self.coupled[None, None]


class _Decays(NamedTuple):
    """What the living states' entries are made of. The exponentials are most of the work."""

    apart: Float[Array, " rows"]
    """exp(-split x)."""
    spread: Float[Array, " rows"]
    """F."""


class _Exiting(NamedTuple):
    """What else the exits' entries are made of."""

    slowly: Float[Array, " rows"]
    """exp(-slow x)."""
    of_slow: Float[Array, " rows"]
    of_fast: Float[Array, " rows"]
    """The integrals of exp(-slow x) and of exp(-fast x)."""


def log_matrix(
    generator: Generator, load: Float[Array, " rows"]
) -> Float[Array, "state state rows"]:
    """As `transition.log_matrix`."""
    living = generator.graph.living
    if living == 1:
        staying = -generator.leaving[0] * load
        matrix = _with_exits(staying[None, None], _exits_of_one(generator, load, jnp.exp(staying)))
    else:
        matrix = _log_rows_of_two(generator, load)
    if len(generator.step) == living:
        return matrix
    floor = jnp.asarray(logspace.floor(load.dtype), load.dtype)
    last = jnp.where(identity(len(generator.step), load.dtype)[living:] > 0, 0, floor)
    return jnp.concatenate([matrix, jnp.broadcast_to(last, (len(last), *matrix.shape[1:]))])


def living_rows(
    generator: Generator, load: Float[Array, " rows"]
) -> Float[Array, "living state rows"]:
    """The living states' rows in ordinary numbers, which can underflow but need no logarithm."""
    if generator.graph.living == 1:
        stays = store(jnp.exp(-generator.leaving[0] * load))
        matrix = stays[None, None]
        exits = _exits_of_one(generator, load, stays)
    else:
        spectrum = _spectrum(generator)
        decays = _Decays(*map(store, _decays(spectrum, load)))
        slowly = store(jnp.exp(-spectrum.slow * load))
        matrix = _inner(spectrum, decays) * slowly[None, None]
        exits = None
        if len(generator.step) > 2:
            exiting = _exiting(spectrum, load, decays, slowly)
            exits = _exits_of_two(generator, spectrum, decays, exiting)
    if exits is None:
        return matrix
    # A loop that both works the parts out and joins them would not vectorise.
    return jnp.concatenate([store_apart(matrix), store_apart(exits)], axis=1)


@jax.custom_jvp
def _log_rows_of_two(generator: Generator, load: Float[Array, " rows"]) -> Array:
    spectrum = _spectrum(generator)
    decays = _decays(spectrum, load)
    exits = None
    if len(generator.step) > 2:
        exiting = _exiting(spectrum, load, decays, jnp.exp(-spectrum.slow * load))
        exits = _exits_of_two(generator, spectrum, decays, exiting)
    return _with_exits(_log_living(generator, load, spectrum, decays), exits)


@_log_rows_of_two.defjvp
def _derivative(
    primals: tuple[Generator, Array], tangents: tuple[Generator, Array]
) -> tuple[Array, Array]:
    """By `closed_form_derivative`, whose integrals then give the matrix too."""
    generator, load = primals
    spectrum = _spectrum(generator)
    fast = spectrum.fast
    rates = [spectrum.split, spectrum.slow, fast] if len(generator.step) > 2 else [spectrum.split]
    ends, moments = closed_form_derivative.moments(jnp.stack(rates) * load[None])
    spread, *others = load[None] * moments[0]
    decays = _Decays(ends[0], spread)
    exits = None
    if others:
        exits = _exits_of_two(generator, spectrum, decays, _Exiting(ends[1], *others))
    value = _with_exits(_log_living(generator, load, spectrum, decays), exits)

    drift = generator.step[:2] - identity(len(generator.step), load.dtype)[:2]
    change = tangents[0].step[:2] * load[None, None] + drift * tangents[1][None, None]
    at = closed_form_derivative.Point(
        coupling=spectrum.coupling / fast[None, None],
        dying=generator.step[:2, 2:] / fast[None, None],
        size=fast * load,
        ends=ends,
        moments=moments,
        inner=_inner(spectrum, decays),
        alone=spectrum.alone,
        exits=exits,
    )
    return value, closed_form_derivative.of_log_rows(at, change, value)


def _inner(spectrum: _Spectrum, decays: _Decays) -> Float[Array, "2 2 rows"]:
    """The matrix over exp(-slow x)."""
    eye = identity(2, decays.apart.dtype)
    return eye * decays.apart[None, None] + spectrum.coupling * decays.spread[None, None]


def _log_living(
    generator: Generator, load: Float[Array, " rows"], spectrum: _Spectrum, decays: _Decays
) -> Float[Array, "2 2 rows"]:
    if generator.graph.cyclic:
        inner = logspace.log(_inner(spectrum, decays))
    else:
        inner = logspace.log(spectrum.coupling) + logspace.log(decays.spread)[None, None]
    staying = -generator.leaving[:2] * load[None]
    moving = logspace.clamp(inner - (spectrum.slow * load)[None, None])
    return jnp.where(spectrum.alone, staying[:, None], moving)


def _with_exits(log_living: Array, exits: Array | None) -> Float[Array, "living state rows"]:
    if exits is None:
        return log_living
    return jnp.concatenate([log_living, logspace.log(exits)], axis=1)


def _exits_of_one(
    generator: Generator, load: Float[Array, " rows"], stays: Float[Array, " rows"]
) -> Float[Array, "1 exit rows"] | None:
    if len(generator.step) == 1:
        return None
    return generator.step[:1, 1:] * _integral(generator.leaving[0], load, stays)[None, None]


def _exits_of_two(
    generator: Generator, spectrum: _Spectrum, decays: _Decays, exiting: _Exiting
) -> Float[Array, "2 exit rows"]:
    """The chance of each exit is the matrix's integral, times the exit's rates."""
    coupling, dying = spectrum.coupling, generator.step[:2, 2:]
    mixed = jnp.maximum(exiting.of_slow - exiting.slowly * decays.spread, 0) / spectrum.fast
    onward = coupling[:, :1] * dying[:1] + coupling[:, 1:] * dying[1:]
    return dying * exiting.of_fast[None, None] + onward * mixed[None, None]


def _decays(spectrum: _Spectrum, load: Float[Array, " rows"]) -> _Decays:
    apart = jnp.exp(-spectrum.split * load)
    return _Decays(apart, _integral(spectrum.split, load, apart))


def _exiting(
    spectrum: _Spectrum, load: Float[Array, " rows"], decays: _Decays, slowly: Array
) -> _Exiting:
    of_fast = _integral(spectrum.fast, load, slowly * decays.apart)
    return _Exiting(slowly, _integral(spectrum.slow, load, slowly), of_fast)


@stored
def _spectrum(generator: Generator) -> _Spectrum:
    step, (first, second) = generator.step[:2, :2], generator.leaving[:2]
    # One test picks every branch, so that second derivatives are right where the two tie.
    first_is_slow = first <= second
    difference = jnp.where(first_is_slow, second - first, first - second)
    coupled, extra = jnp.zeros(1, bool), jnp.zeros(1, step.dtype)
    if generator.graph.cyclic:
        loop = step[0, 1] * step[1, 0]
        coupled = loop > jnp.finfo(loop.dtype).tiny
        root = jnp.sqrt(difference**2 / 4 + jnp.where(coupled, loop, 1))
        extra = jnp.where(coupled, loop, 0) / (root + difference / 2)
    slower = jnp.stack([first_is_slow, ~first_is_slow])
    diagonal = extra[None] + jnp.where(slower, difference[None], 0)
    coupling = jnp.where(identity(2, step.dtype) > 0, diagonal[:, None], step)
    slow, split = jnp.where(first_is_slow, first, second) - extra, difference + 2 * extra
    return _Spectrum(slow, split, coupling, coupled)


def _integral(rate: Array, load: Float[Array, " rows"], at_end: Array) -> Float[Array, " rows"]:
    """Of exp(-rate s) over s from 0 to `load`, where it is `at_end`."""
    y = rate * load
    small = jnp.abs(y) < 1 / 16
    near, series = jnp.where(small, y, 0), jnp.zeros_like(y)
    for order in range(9, 0, -1):
        series = series * -near + 1 / math.factorial(order)
    return jnp.where(small, load * series, 1 - at_end) / jnp.where(small, 1, rate)
