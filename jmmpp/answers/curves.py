"""Where a cohort is some time after its start, and the time that it has spent in each state.

Each result has a row for the initial mix of states, and then one for a start in each.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..cache.programs import kept
from ..model.chain import Chain
from ..sampler.frailty import prior_nodes
from ..xla import logspace
from ..xla.options import for_answers
from .future import occupancy, transition_matrix
from .rates import Rates
from .stays import generators

Reached = tuple[Float[Array, "living phase rows"], Float[Array, "living living rows"] | None]
"""From each living state: the chance of each phase, and the time so far in each state."""


def _advance(
    chain: Chain,
    discount: Array | float,
    reached: Reached,
    moves: Float[Array, "transition rows"],
    time: Array,
) -> Reached:
    phases, spent = reached
    if spent is not None:
        more = occupancy(chain, moves * time[None], None, discount * time) * time[None, None]
        spent += (phases[:, None, : chain.living] * more[None]).sum(axis=2)
        phases *= jnp.exp(-discount * time)[None, None]
    return (phases[:, :, None] * transition_matrix(chain, moves, time)[None]).sum(axis=1), spent


def _at_each_change(
    chain: Chain,
    moves: Float[Array, "segment transition rows"],
    begins: Array,
    integrated: bool,
    discount: Array | float,
) -> Reached:
    """Along a leading axis of segments."""
    states, rows = len(chain.opening), moves.shape[-1]
    phases = jnp.broadcast_to(
        np.eye(chain.size)[chain.opening, :, None], (states, chain.size, rows)
    )
    start = (phases, jnp.zeros((states, states, rows)) if integrated else None)
    if len(moves) == 1:
        return jax.tree.map(lambda x: x[None], start)
    gaps = jnp.diff(begins, axis=0, append=begins[-1:])
    return lax.scan(
        lambda now, step: (_advance(chain, discount, now, *step), now), start, (moves, gaps)
    )[1]


def _as_rows(rates: Rates) -> tuple[Array, Array]:
    """The moves' rates and the segments' starts, with a row for each draw and pattern."""
    draws, patterns, segments, transitions = rates.moves.shape
    moves = jnp.moveaxis(rates.moves.reshape(draws * patterns, segments, transitions), 0, -1)
    return moves, jnp.tile(rates.begins.T, (1, draws))


@kept("chain", "integrated", options=for_answers)
def _over_time(
    chain: Chain, rates: Rates, times: Array, integrated: bool, discount: Array
) -> Array:
    (moves, begins), (draws, patterns, _) = _as_rows(rates), rates.initial.shape
    initial = rates.initial.reshape(draws * patterns, -1).T
    nodes, weights = (jnp.ones((1, draws)),) * 2
    if rates.death_shape is not None:
        nodes, weights = prior_nodes(jnp.asarray(rates.death_shape))

    def given(frailty: Array) -> Array:
        own = moves * jnp.where(chain.fatal[:, None], jnp.repeat(frailty, patterns)[None], 1)[None]
        before = _at_each_change(chain, own, begins, integrated, discount)

        def at(time: Array) -> Array:
            segment = (begins <= time).sum(axis=0) - 1
            reached, now, begun = jax.tree.map(
                lambda x: jnp.take_along_axis(
                    x, jnp.broadcast_to(segment, (1, *x.shape[1:])), axis=0
                )[0],
                (before, own, begins),
            )
            phases, spent = _advance(chain, discount, reached, now, time - begun)
            each = jax.vmap(chain.per_state)(phases) if spent is None else spent
            each = jnp.concatenate([logspace.total(initial[:, None] * each)[None], each])
            return each.reshape(*each.shape[:2], draws, patterns) @ rates.weight

        return lax.map(at, times)

    return jnp.moveaxis((lax.map(given, nodes) * weights[:, None, None, None]).sum(axis=0), -1, 0)


def over_time(
    chain: Chain, times: list[float], integrated: bool, discount: float, rates: Rates
) -> Float[np.ndarray, "draw time 1+living state"]:
    """The chance of each state or, if `integrated`, the time spent in each living one."""
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        # In blocks, between which Ctrl-C is heard.
        size = int(np.clip(len(times), 1, 128))
        blocks = np.resize(times, (max(-(-len(times) // size), 1), size))
        found = [
            np.asarray(_over_time(chain, rates, block, integrated, discount)) for block in blocks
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


@kept("chain", options=for_answers)
def _at_last_change(chain: Chain, rates: Rates) -> Reached:
    found = _at_each_change(chain, *_as_rows(rates), True, 0.0)
    return jax.tree.map(lambda x: jnp.moveaxis(x[-1], -1, 0), found)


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
