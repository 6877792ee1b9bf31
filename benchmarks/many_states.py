"""Ten of `core`'s gradients with many states, compiling included, beside `expm` under a scan."""

import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm

from jmmpp import core

from .timing import Row

_GRADIENTS, _ROUNDS = 10, 3


def by_core(process: core.Process, time: jax.Array, log_emission: jax.Array) -> jax.Array:
    events = core.Events(time, jnp.ones(len(time), bool), time[-1])
    return core.log_likelihood(process, events, log_emission)


def by_expm(process: core.Process, time: jax.Array, log_emission: jax.Array) -> jax.Array:
    drift = process.generator - jnp.diag(process.visit_rate)

    def step(law: jax.Array, visit: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        law = law @ expm(drift * visit[0]) * process.visit_rate * jnp.exp(visit[1])
        return law / law.sum(), jnp.log(law.sum())

    first = process.initial * jnp.exp(log_emission[0])
    return lax.scan(step, first, (jnp.diff(time), log_emission[1:]))[1].sum()


def problem(
    way: Callable[..., jax.Array], states: int, subjects: int, visits: int
) -> tuple[Callable[..., jax.Array], dict[str, jax.Array]]:
    """A ladder of states with a Normal marker: its log-likelihood, and where to take it."""
    random = np.random.default_rng(0)
    time = jnp.asarray(np.cumsum(random.exponential(size=(subjects, visits)), axis=1))
    marker = jnp.asarray(random.normal(size=(subjects, visits)))

    def log_likelihood(at: dict[str, jax.Array]) -> jax.Array:
        moves = jnp.diag(jnp.exp(at["up"]), 1) + jnp.diag(jnp.exp(at["down"]), -1)
        generator = moves - jnp.diag(moves.sum(axis=1))
        process = core.Process(jnp.full(states, 1 / states), generator, jnp.exp(at["visits"]))
        log_emission = -((marker[..., None] - at["mean"][None, None]) ** 2) / 2
        if subjects == 1:
            return way(process, time[0], log_emission[0])
        return jax.vmap(way, (None, 0, 0))(process, time, log_emission).sum()

    at = {name: random.normal(-1, 0.3, states - 1) for name in ("up", "down")}
    at |= {"visits": np.linspace(-0.5, 0.5, states), "mean": np.linspace(-2, 2, states)}
    return log_likelihood, jax.tree.map(jnp.asarray, at)


def timed(way: Callable[..., jax.Array], *sizes: int) -> tuple[float, float, np.ndarray]:
    """CPU seconds until the first gradient and until the last, and that gradient."""
    jax.clear_caches()
    log_likelihood, at = problem(way, *sizes)
    began = time.process_time()
    gradient = jax.jit(jax.grad(log_likelihood))
    found = jax.block_until_ready(gradient(at))
    first = time.process_time() - began
    for _ in range(_GRADIENTS - 1):
        jax.block_until_ready(gradient(at))
    return first, time.process_time() - began, np.concatenate(jax.tree.leaves(found))


def many_states() -> Iterator[Row]:
    """For one series and for a cohort. No two gaps are equal."""
    for sizes in ((24, 1, 200), (24, 1, 2000), (24, 50, 20), (100, 1, 200), (100, 20, 20)):
        with jax.enable_x64(True):
            rounds = [[timed(way, *sizes) for way in (by_core, by_expm)] for _ in range(_ROUNDS)]
        np.testing.assert_allclose(rounds[0][0][2], rounds[0][1][2], rtol=1e-6, atol=1e-9)
        (first, ours), (_, theirs) = np.array([[x[:2] for x in own] for own in rounds]).transpose(
            1, 2, 0
        )
        title = "Ten gradients over `expm`'s: {} states, {} x {:,} visits".format(*sizes)
        detail = (
            f"{np.median(ours):.1f} against {np.median(theirs):.1f} s; "
            f"{np.median(first):.1f} s for the first"
        )
        yield Row(title, list(ours / theirs), "<= 1", detail)
