"""Interval matrices for one or two living states, which need no series.

Two states have real eigenvalues, -slow and -(slow + split). With
F = (1 - exp(-split x)) / split, the matrix is exp(-slow x) (exp(-split x) I + F C),
where C = R - (1 - slow - split) I has no negative entry. F tends to x as the
eigenvalues meet, so defective generators are no special case.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend import logspace
from .._backend.memory import store, store_apart, stored
from .generator import Generator, identity


class _Spectrum(NamedTuple):
    slow: Float[Array, " #rows"]
    split: Float[Array, " #rows"]
    coupling: Float[Array, "2 2 #rows"]
    """C."""
    coupled: Bool[Array, " #rows"]
    """Whether each state can reach the other."""


class _Decays(NamedTuple):
    """What all the entries are made of. The two exponentials are most of the work."""

    slowly: Float[Array, " rows"]
    """exp(-slow x)."""
    apart: Float[Array, " rows"]
    """exp(-split x)."""
    spread: Float[Array, " rows"]
    """F."""


def log_matrix(
    generator: Generator, load: Float[Array, " rows"]
) -> Float[Array, "state state rows"]:
    """As `transition.log_matrix`."""
    living, floor = generator.graph.living, logspace.floor(load.dtype)
    staying = -generator.leaving[:living] * load[None]
    if living == 1:
        matrix = staying[None]
        exits = _exits_of_one(generator, load, jnp.exp(staying[0]))
    else:
        slow, _, coupling, coupled = spectrum = _spectrum(generator)
        _, apart, spread = decays = _decays(spectrum, load)
        eye = identity(2, load.dtype)
        if generator.graph.cyclic:
            inner = logspace.log(eye * apart[None, None] + coupling * spread[None, None])
        else:
            inner = logspace.log(coupling) + logspace.log(spread)[None, None]
        # With no way back, a diagonal entry is one exponential, which may be the faster one.
        alone = (eye > 0) & ~coupled[None, None]
        matrix = jnp.where(
            alone, staying[:, None], logspace.clamp(inner - (slow * load)[None, None])
        )
        exits = _exits_of_two(generator, load, spectrum, decays)
    if exits is None:
        return matrix
    matrix = jnp.concatenate([matrix, logspace.log(exits)], axis=1)
    last = jnp.where(
        identity(len(generator.step), load.dtype)[living:] > 0, 0, jnp.asarray(floor, load.dtype)
    )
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
        slowly, apart, spread = decays = _Decays(*map(store, _decays(spectrum, load)))
        matrix = identity(2, load.dtype) * apart[None, None]
        matrix = (matrix + spectrum.coupling * spread[None, None]) * slowly[None, None]
        exits = _exits_of_two(generator, load, spectrum, decays)
    if exits is None:
        return matrix
    # A loop that both works the parts out and joins them would not vectorise.
    return jnp.concatenate([store_apart(matrix), store_apart(exits)], axis=1)


def _exits_of_one(
    generator: Generator, load: Float[Array, " rows"], stays: Float[Array, " rows"]
) -> Float[Array, "1 exit rows"] | None:
    if len(generator.step) == 1:
        return None
    return generator.step[:1, 1:] * _integral(generator.leaving[0], load, stays)[None, None]


def _exits_of_two(
    generator: Generator, load: Float[Array, " rows"], spectrum: _Spectrum, decays: _Decays
) -> Float[Array, "2 exit rows"] | None:
    """The chance of each exit is the matrix's integral, times the exit's rates."""
    if len(generator.step) == 2:
        return None
    slow, split, coupling, _ = spectrum
    slowly, apart, spread = decays
    dying = generator.step[:2, 2:]
    fast = jnp.maximum(slow + split, math.sqrt(jnp.finfo(load.dtype).tiny))
    mixed = jnp.maximum(_integral(slow, load, slowly) - slowly * spread, 0) / fast
    onward = coupling[:, :1] * dying[:1] + coupling[:, 1:] * dying[1:]
    return dying * _integral(fast, load, slowly * apart)[None, None] + onward * mixed[None, None]


def _decays(spectrum: _Spectrum, load: Float[Array, " rows"]) -> _Decays:
    apart = jnp.exp(-spectrum.split * load)
    return _Decays(jnp.exp(-spectrum.slow * load), apart, _integral(spectrum.split, load, apart))


@stored
def _spectrum(generator: Generator) -> _Spectrum:
    step, (first, second) = generator.step[:2, :2], generator.leaving[:2]
    # One test picks every branch, so that gradients are right where the two tie.
    first_is_slow = first <= second
    difference = jnp.where(first_is_slow, second - first, first - second)
    loop = step[0, 1] * step[1, 0]
    coupled = (loop > jnp.finfo(loop.dtype).tiny) & generator.graph.cyclic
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
