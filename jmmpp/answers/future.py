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


def _renewing(
    chain: Chain,
    rates: Float[Array, "transition #rows"],
    visits: Float[Array, "state #rows"] | None,
) -> tuple[Float[Array, "phase phase rows"], Graph]:
    """With `visits`, stages are completed, and each visit is a move back to the first."""
    if visits is None or not chain.staged:
        return chain.off_diagonal(rates), chain.graph
    resets = (chain.swap[:, None] == np.arange(chain.size)) & ~np.eye(chain.size, dtype=bool)
    back = jnp.where(resets[..., None], chain.visiting(visits)[:, None], 0)
    return chain.off_diagonal(rates, visits) + back, Graph(chain.living, chain.living, True)


def transition_matrix(
    chain: Chain,
    rates: Float[Array, "transition #rows"],
    time: Float[Array, " #rows"],
    visits: Float[Array, "state #rows"] | None = None,
) -> Float[Array, "phase phase rows"]:
    """exp(Q time)."""
    moves, graph = _renewing(chain, rates, visits)
    return _exponential(moves, jnp.zeros_like(moves[0]), graph, time)


def occupancy(
    chain: Chain,
    rates: Float[Array, "transition #rows"],
    visits: Float[Array, "state #rows"] | None,
    discount: Float[Array, " #rows"],
) -> Float[Array, "state living rows"]:
    """Expected time in each living state up to time 1, discounted, from each living phase.

    With stages, each moment is weighed by its hazard of a visit over the state's rate.
    It is the mass gathered by an extra absorbing state that one state feeds without
    being drained (Van Loan 1978).
    """
    (moves, graph), living = _renewing(chain, rates, visits), chain.living
    dying = moves[:living, living:].sum(axis=1) + discount[None]
    graph = graph._replace(diameter=graph.diameter + 1)

    def gathered(feeds: Array) -> Array:
        feed = jnp.broadcast_to(feeds[:, None], dying.shape)
        extended = jnp.pad(
            jnp.concatenate([moves[:living, :living], feed[:, None]], axis=1),
            ((0, 1), (0, 0), (0, 0)),
        )
        killing = jnp.pad(dying - feed, ((0, 1), (0, 0)))
        return _exponential(extended, killing, graph, jnp.ones(1, rates.dtype))[:living, living]

    members = chain.state[None, :living] == np.arange(len(chain.opening))[:, None]
    return jax.vmap(gathered)(
        jnp.asarray(members * chain.ready * chain.stages[:, None], rates.dtype)
    )
