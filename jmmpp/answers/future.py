"""Where the chain goes when nobody is watching for visits."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Leaf, module_of
from ..kernels import transition
from ..kernels.generator import Graph, uniformize
from ..model.chain import Chain


def _exponential(moves: Array, killing: Array, graph: Graph, time: Array) -> Array:
    generator = uniformize(moves, killing, graph)
    return jnp.exp(transition.log_matrix(generator, time * generator.rate))


def tamed(chain: Chain, rates: Float[Leaf, "transition *rows"], ceiling: float) -> Leaf:
    """No state is left faster than `ceiling`, so that slow moves are not lost to rounding.

    The chances of where a stay leads are unchanged.
    """
    if ceiling == np.inf:
        return rates
    module = module_of(rates)
    rates = module.minimum(rates, 1e200)
    leaving = module.tensordot(1.0 * (chain.source[:, None] == chain.source[None]), rates, 1)
    return rates * (ceiling / module.maximum(leaving, ceiling))


def transition_matrix(
    chain: Chain, rates: Float[Array, "transition #rows"], time: Float[Array, " #rows"]
) -> Float[Array, "phase phase rows"]:
    """exp(Q time)."""
    moves = chain.off_diagonal(rates)
    return _exponential(moves, jnp.zeros_like(moves[0]), chain.graph, time)


def occupancy(
    chain: Chain, rates: Float[Array, "transition #rows"], time: Float[Array, ""]
) -> Float[Array, "state living rows"]:
    """Expected time in each living state up to `time`, from each living phase.

    It is the mass gathered by an extra absorbing state that one state feeds without
    being drained (Van Loan 1978).
    """
    moves, living = chain.off_diagonal(rates), chain.living
    dying = moves[:living, living:].sum(axis=1)
    graph, span = Graph(living, chain.diameter + 1, chain.cyclic), jnp.where(time > 0, time, 1)

    def gathered(feeds: Array) -> Array:
        feed = jnp.broadcast_to(feeds[:, None] / span, dying.shape)
        extended = jnp.pad(
            jnp.concatenate([moves[:living, :living], feed[:, None]], axis=1),
            ((0, 1), (0, 0), (0, 0)),
        )
        return (
            span
            * _exponential(extended, jnp.pad(dying - feed, ((0, 1), (0, 0))), graph, time[None])[
                :living, living
            ]
        )

    members = chain.state[None, :living] == np.arange(len(chain.opening))[:, None]
    return jax.vmap(gathered)(jnp.asarray(members, rates.dtype))
