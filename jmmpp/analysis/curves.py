"""Where a cohort is some time after its start, and the time that it has spent in each state.

Each result has a row for the initial mix of states, and then one for a start in each.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend import loops
from .._backend.cache import cached_jit
from ..inference.quadrature_rules import prior_rules
from ..model.chain import Chain
from .propagation import Passage, passage, propagate
from .rates import Rates
from .stays import generators


def _across(chain: Chain, discount: Array | None, segment: tuple[Array, Array]) -> Passage:
    """With an axis for the state at the start. It gains nothing without a `discount`."""
    found = passage(chain, *segment, discount=discount)
    return jax.tree.map(lambda x: jnp.expand_dims(x, -2), found)


def _at_each_change(
    chain: Chain,
    moves: Float[Array, "segment transition rows"],
    begins: Float[Array, "segment rows"],
    discount: Float[Array, ""] | None,
) -> tuple[Float[Array, "segment phase start rows"], Float[Array, "segment state start rows"]]:
    """From each state: the chance of each phase, and the time so far in each living state."""
    opening = np.eye(chain.size)[:, chain.opening, None]
    phases = jnp.broadcast_to(opening, (1, *opening.shape[:2], moves.shape[-1]))
    spent = jnp.zeros((len(moves), len(chain.opening), *phases.shape[2:]))
    if len(moves) == 1:
        return phases, spent
    segments = (moves, jnp.diff(begins, axis=0, append=begins[-1:]))
    across = functools.partial(_across, chain, discount)
    _, phases, gains = propagate(phases[0], across, segments, 0.0 if discount is None else discount)
    return phases, spent if gains is None else spent.at[1:].set(jnp.cumsum(gains[:-1], axis=0))


def _from_each_state(
    chain: Chain,
    moves: Float[Array, "segment transition rows"],
    begins: Float[Array, "segment rows"],
    times: Float[Array, " time"],
    discount: Float[Array, ""] | None,
) -> Float[Array, "time state start rows"]:
    """The chance of each state or, with a `discount`, the time spent in each living one."""
    before, spent = _at_each_change(chain, moves, begins, discount)
    across = functools.partial(_across, chain, discount)

    def at(time: Array) -> Array:
        segment = (begins <= time).sum(axis=0) - 1

        def in_force(x: Array) -> Array:
            return jnp.take_along_axis(x, jnp.broadcast_to(segment, (1, *x.shape[1:])), axis=0)

        begun = in_force(begins)
        phases, _, gains = propagate(in_force(before)[0], across, (in_force(moves), time - begun))
        if discount is None:
            return chain.per_state(phases)
        return in_force(spent)[0] + gains[0] * jnp.exp(-discount * begun)[None]

    return lax.map(at, times)


def _as_rows(rates: Rates) -> tuple[Array, Array]:
    """The moves' rates and the segments' starts, with a row for each draw and pattern."""
    draws, patterns, segments, transitions = rates.moves.shape
    moves = jnp.moveaxis(rates.moves.reshape(draws * patterns, segments, transitions), 0, -1)
    return moves, jnp.tile(rates.begins.T, (1, draws))


@cached_jit("chain", "integrated", "apart")
def _over_time(
    chain: Chain, rates: Rates, times: Array, integrated: bool, discount: Array, apart: bool
) -> Array:
    (moves, begins), (draws, patterns, _) = _as_rows(rates), rates.initial.shape
    initial = rates.initial.reshape(draws * patterns, -1).T

    def given(frailty: Array) -> Array:
        own = moves * jnp.where(chain.fatal[:, None], jnp.repeat(frailty, patterns)[None], 1)[None]
        each = _from_each_state(chain, own, begins, times, discount if integrated else None)
        each = jnp.concatenate([(each * initial[None, None]).sum(axis=2)[:, :, None], each], axis=2)
        each = jnp.swapaxes(each, 1, 2)
        each = each.reshape(*each.shape[:3], draws, patterns)
        return jnp.swapaxes(each[:, 0], 2, 3) if apart else each @ rates.weight

    if rates.death_shape is None:
        return jnp.moveaxis(given(jnp.ones(draws)), -1, 0)
    rules = prior_rules(jnp.asarray(rates.death_shape))

    def add_node(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        node, log_weight = jax.vmap(lambda rule: rule.at(index[None]))(rules)
        is_real = index < rules.size
        weight = jnp.where(is_real, jnp.exp(log_weight[:, 0]), 0)
        found = given(jnp.where(is_real, jnp.exp(node[:, 0]), 1))
        return sums[0] + found * weight[None, None, None], sums[1] + weight

    start = (jnp.zeros(jax.eval_shape(given, jnp.ones(draws)).shape), jnp.zeros(draws))
    found, mass = loops.between(0, rules.size.max(), add_node, start)
    return jnp.moveaxis(found / mass[None, None, None], -1, 0)


def over_time(
    chain: Chain,
    times: list[float],
    integrated: bool,
    discount: float,
    rates: Rates,
    apart: bool = False,
) -> Float[np.ndarray, "draw time *cells"]:
    """The chance of each state or, if `integrated`, the time spent in each living one.

    The cells are (1 + living, state). With the patterns `apart`, they are (state, pattern), from
    the initial mix of states.
    """
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        # In blocks, between which Ctrl-C is heard.
        size = int(np.clip(len(times), 1, 128))
        blocks = np.resize(times, (max(-(-len(times) // size), 1), size))
        found = [
            np.asarray(_over_time(chain, rates, block, integrated, discount, apart))
            for block in blocks
        ]
    return np.concatenate(found, axis=1)[:, : len(times)]


def _lifetime(q: np.ndarray) -> np.ndarray:
    """Expected time in each phase of `q` from each: infinite where it can stay for ever."""
    fastest = np.abs(q).max(axis=(1, 2), keepdims=True) + 1e-200
    slight, slighter = (
        np.linalg.inv(share * fastest * np.eye(q.shape[1]) - q) for share in (1e-12, 1e-13)
    )
    return np.where(
        slighter > 5 * np.abs(slight) + 1e-9 / fastest, np.inf, slighter + (slighter - slight) / 9
    )


@cached_jit("chain")
def _at_last_change(chain: Chain, rates: Rates) -> tuple[Array, Array]:
    found = _at_each_change(chain, *_as_rows(rates), jnp.zeros(()))
    return jax.tree.map(lambda x: x[-1].T, found)


def _mixed(chances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A product of matrices, in which an infinite value that cannot be reached counts nothing."""
    endless = (chances > 1e-250) @ np.isinf(values)
    return np.where(endless, np.inf, chances @ np.where(np.isinf(values), 0, values))


def over_a_life(chain: Chain, rates: Rates) -> Float[np.ndarray, "draw 1+living living"]:
    """The time spent in each living state."""
    with jax.enable_x64(True):
        phases, spent = jax.device_get(_at_last_change(chain, rates))
    rest = _lifetime(generators(chain, rates.moves[:, :, -1])[:, : chain.living, : chain.living])
    rest = np.add.reduceat(rest, chain.opening, axis=-1)
    if rates.begins.shape[1] > 1:  # Those who outlive any doubt must not make the mean endless.
        phases = np.where(phases < 1e-14, 0, phases)
    each = spent + _mixed(phases[..., : chain.living], rest)
    each = np.concatenate([_mixed(rates.initial.reshape(len(each), 1, -1), each), each], axis=1)
    return rates.average(each.reshape(*rates.initial.shape[:2], *each.shape[1:]))
