"""Interval matrices for one or two living states, which need no series.

Two states have real eigenvalues, -slow and -(slow + split). With
F = (1 - exp(-split x)) / split, the matrix is exp(-slow x) (exp(-split x) I + F C),
where C = R - (1 - slow - split) I has no negative entry. F tends to x as the
eigenvalues meet, so defective generators are no special case.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..xla import logspace
from ..xla.memory import store, stored
from .generator import Generator, identity


def log_matrix(
    generator: Generator, load: Float[Array, " rows"]
) -> Float[Array, "state state rows"]:
    """As `transition.log_matrix`."""
    living, floor = generator.graph.living, logspace.floor(load.dtype)
    staying = -generator.leaving[:living] * load[None]
    if living == 1:
        matrix = staying[None]
    else:
        slow, split, coupling, coupled = _spectrum(generator)
        eye, spread = identity(2, load.dtype), _decayed(split, load)
        if generator.graph.cyclic:
            inner = logspace.log(
                eye * jnp.exp(-split * load)[None, None] + coupling * spread[None, None]
            )
        else:
            inner = logspace.log(coupling) + logspace.log(spread)[None, None]
        # With no way back, a diagonal entry is one exponential, which may be the faster one.
        alone = (eye > 0) & ~coupled[None, None]
        matrix = jnp.where(
            alone, staying[:, None], logspace.clamp(inner - (slow * load)[None, None])
        )
    if len(generator.step) == living:
        return matrix
    matrix = jnp.concatenate([matrix, logspace.log(_exits(generator, load))], axis=1)
    last = jnp.where(
        identity(len(generator.step), load.dtype)[living:] > 0, 0, jnp.asarray(floor, load.dtype)
    )
    return jnp.concatenate([matrix, jnp.broadcast_to(last, (len(last), *matrix.shape[1:]))])


def _exits(generator: Generator, load: Float[Array, " rows"]) -> Float[Array, "living exit rows"]:
    """The chance of each exit is the matrix's integral, times the exit's rates."""
    living = generator.graph.living
    dying = generator.step[:living, living:]
    if living == 1:
        return dying * _decayed(generator.leaving[0], load)[None, None]
    slow, split, coupling, _ = _spectrum(generator)
    fast = jnp.maximum(slow + split, math.sqrt(jnp.finfo(load.dtype).tiny))
    spread = _decayed(split, load)
    mixed = jnp.maximum(_decayed(slow, load) - jnp.exp(-slow * load) * spread, 0) / fast
    onward = coupling[:, :1] * dying[:1] + coupling[:, 1:] * dying[1:]
    return dying * _decayed(fast, load)[None, None] + onward * mixed[None, None]


def living_rows(
    generator: Generator, load: Float[Array, " rows"]
) -> Float[Array, "living state rows"]:
    """The living states' rows in ordinary numbers, which can underflow but need no logarithm."""
    living = generator.graph.living
    if living == 1:
        matrix = jnp.exp(-generator.leaving[0] * load)[None, None]
    else:
        slow, split, coupling, _ = _spectrum(generator)
        slowly, apart, spread = map(
            store, (jnp.exp(-slow * load), jnp.exp(-split * load), _decayed(split, load))
        )
        matrix = identity(2, load.dtype) * apart[None, None] + coupling * spread[None, None]
        matrix *= slowly[None, None]
    if len(generator.step) == living:
        return matrix
    return jnp.concatenate([store(matrix), store(_exits(generator, load))], axis=1)


@stored
def _spectrum(generator: Generator) -> tuple[Array, Array, Array, Array]:
    """slow, split, C, and whether each state can reach the other."""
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
    return slow, split, coupling, coupled


def _decayed(rate: Array, load: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """The integral of exp(-rate s) over s from 0 to `load`."""
    y = rate * load
    small = jnp.abs(y) < 1 / 16
    near, series = jnp.where(small, y, 0), jnp.zeros_like(y)
    for order in range(9, 0, -1):
        series = series * -near + 1 / math.factorial(order)
    return jnp.where(small, load * series, 1 - jnp.exp(-y)) / jnp.where(small, 1, rate)
