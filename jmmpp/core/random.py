"""Random numbers addressed by counters, and an exact vectorised gamma sampler.

A uniform is a function of (key, item, draw). What an interval draws therefore
does not depend on the buffer that it passes through, and a loop needs no
key splitting. The generator is JAX's own, Threefry-2x32 with 20 rounds (Salmon
et al. 2011), bit for bit. It is written out because on CPUs JAX runs it as a
loop, whose overhead outweighs a small cohort's whole sweep.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from .._backend import logspace
from .._backend.fusing import fused
from .._backend.memory import stored

Stream = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def stream(key: PRNGKeyArray) -> Stream:
    """The stream that a JAX key of any kind stands for."""
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def key_of(source: Stream | np.ndarray) -> PRNGKeyArray:
    """A JAX key, for code that draws with `jax.random`."""
    return jax.random.wrap_key_data(jnp.asarray(source), impl="threefry2x32")


def threefry(source: Stream, item: ArrayLike, draw: ArrayLike) -> tuple[Array, Array]:
    """Two random 32-bit words for each pair of counters."""
    first, second, word = source[0], source[1], np.uint32
    schedule = (first, second, first ^ second ^ word(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(*(jnp.asarray(x).astype(jnp.uint32) for x in (item, draw)))
    a, b = lax.add(a, first), lax.add(b, second)
    for block in range(5):  # In `lax`, which traces several times sooner than operators do.
        for bits in _ROTATIONS[block % 2]:
            a = lax.add(a, b)
            high, low = lax.shift_left(b, word(bits)), lax.shift_right_logical(b, word(32 - bits))
            b = lax.bitwise_xor(a, lax.bitwise_or(high, low))
        a = lax.add(a, schedule[(block + 1) % 3])
        b = lax.add(lax.add(b, schedule[(block + 2) % 3]), word(block + 1))
    return a, b


@stored
def split(source: Stream, count: int, salt: ArrayLike = 0) -> UInt32[Array, "count 2"]:
    """Independent streams. The parent must not also be drawn from."""
    words = threefry(source, jnp.arange(count, dtype=jnp.uint32), salt)
    return jnp.stack(words, axis=1)


@stored
def uniform(source: Stream, item: ArrayLike, draw: ArrayLike, dtype: DTypeLike) -> Array:
    """Uniforms strictly between 0 and 1, using every bit of the mantissa."""
    a, b = threefry(source, item, draw)
    if jnp.dtype(dtype) != jnp.float64:
        return ((a >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
    high, low = ((word >> 6).astype(jnp.int32).astype(dtype) for word in (a, b))
    return high * 2.0**-26 + (low + 0.5) * 2.0**-52


def normal(source: Stream, count: int, dtype: DTypeLike) -> Float[Array, " count"]:
    """Standard normal draws."""
    return ndtri(uniform(source, jnp.arange(count, dtype=jnp.uint32), 0, dtype))


def log_gamma(source: Stream, shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """Logarithms of Gamma(shape, 1) draws, by Marsaglia and Tsang's (2000) rejection method.

    `jax.random.gamma` is the same method, but on CPUs it draws one element at a
    time, which is too slow for a frailty per subject, and compiles for 2 s.
    """
    items = jnp.arange(shape.size, dtype=jnp.uint32)[None]
    boosted = shape < 1
    d = jnp.where(boosted, shape + 1, shape) - 1 / 3
    c = 1 / jnp.sqrt(9 * d)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, result, pending = carry
        draws = 3 * count + jnp.arange(3, dtype=jnp.int32)[:, None]
        u = uniform(source, items, draws, shape.dtype)
        log_u = logspace.log_positive(u)
        x = jnp.sqrt(jnp.asarray(2, shape.dtype)) * lax.erf_inv(2 * u[0] - 1)
        s = jnp.maximum(c * x, -1)
        accepted = log_u[1] < 3 * d * _log1p_remainder(s)
        value = logspace.log_positive(d) + 3 * jnp.log1p(s)
        value += jnp.where(boosted, log_u[2] / shape, 0)
        # An invalid shape must end the loop, and gives NaN.
        valid = (shape > 0) & (shape < jnp.inf)
        value = jnp.where(valid, value, jnp.nan)
        return count + 1, jnp.where(pending, value, result), pending & ~accepted & valid

    start = (jnp.int32(0), jnp.zeros_like(shape), jnp.ones_like(shape, bool))
    return fused(lambda: lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1])


def _log1p_remainder(s: Float[Array, " n"]) -> Float[Array, " n"]:
    """log(1 + s) less its cubic Taylor polynomial, without cancellation.

    Times 3d this is the log acceptance probability. Its textbook form subtracts
    numbers of size d, which float32 cannot do for a shape in the millions.
    """
    series = jnp.zeros_like(s)
    for power in range(14, 3, -1):
        series = series * -s + 1 / power
    direct = jnp.log1p(s) - s + s**2 / 2 - s**3 / 3
    return jnp.where(jnp.abs(s) < 1 / 32, -(s**4) * series, direct)


def sample_gamma(key: PRNGKeyArray, shape: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Gamma(shape, 1) draws."""
    return jnp.exp(log_gamma(stream(key), shape.ravel())).reshape(shape.shape)


def sample_poisson(key: PRNGKeyArray, mean: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Poisson draws in the mean's own precision.

    `jax.random.poisson` works in float32, which distorts large means. Here a mean
    over 200 is first brought down by skipping a gamma time, that of so many events
    that it all but surely (1 - 1e-20) ends within the mean (Ahrens and Dieter 1974).
    What is left is drawn by inversion, in parts small enough not to underflow.
    """
    source, left, dtype = stream(key), mean.ravel(), mean.dtype
    for_gamma, for_uniform = split(source, 2)
    items = jnp.arange(left.size, dtype=jnp.int32)

    def skip(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, left, count = carry
        events = jnp.where(left > 200, jnp.floor(left - 10 * jnp.sqrt(left)), 0)
        time = jnp.exp(log_gamma(split(for_gamma, 1, turn)[0], jnp.maximum(events, 1)))
        return turn + 1, jnp.where(events > 0, jnp.maximum(left - time, 0), left), count + events

    def invert(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, left, count = carry
        part = jnp.minimum(left, 50)

        def climb(inner: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            n, chance, wanted, count = inner
            more = (wanted > chance) & ((chance > jnp.finfo(dtype).eps / 64) | (n < part))
            return (
                n + 1,
                chance * part / (n + 1),
                jnp.where(more, wanted - chance, 0),
                count + more.astype(dtype),
            )

        start = (
            jnp.zeros((), dtype),
            jnp.exp(-part),
            uniform(for_uniform, items, turn, dtype),
            count,
        )
        return (
            turn + 1,
            left - part,
            lax.while_loop(lambda inner: inner[2].max() > 0, climb, start)[3],
        )

    _, left, count = lax.while_loop(
        lambda carry: (carry[1] > 200).any(), skip, (jnp.int32(0), left, 0 * left)
    )
    return lax.while_loop(lambda carry: (carry[1] > 0).any(), invert, (jnp.int32(0), left, count))[
        2
    ].reshape(mean.shape)
