"""Where the chain goes when nobody is watching for visits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._backend import logspace
from ..arrays import Leaf, module_of
from ..core import transition
from ..core.generator import Graph, uniformize
from ..model.chain import Chain


def _exponential(moves: Array, killing: Array, graph: Graph, time: Array) -> Array:
    generator = uniformize(moves, killing, graph)
    return jnp.exp(transition.log_matrix(generator, time * generator.rate))


def capped_rates(chain: Chain, rates: Float[Leaf, "transition *rows"], ceiling: float) -> Leaf:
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


def _transition_matrix(
    chain: Chain,
    rates: Float[Array, "transition #rows"],
    time: Float[Array, " #rows"],
    visits: Float[Array, "state #rows"] | None = None,
) -> Float[Array, "phase phase rows"]:
    """exp(Q time)."""
    moves, graph = _renewing(chain, rates, visits)
    return _exponential(moves, jnp.zeros_like(moves[0]), graph, time)


def _occupancy(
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


class Passage(NamedTuple):
    """From each phase, over one segment of constant covariates."""

    time: Float[Array, "*#rows"]
    later: Float[Array, "phase phase *#rows"]
    """The chance of each phase at its end."""
    gains: PyTree
    """Arrays of (living, ..., *rows): whatever accrues on the way, discounted to its start."""


def passage(
    chain: Chain,
    moves: Float[Array, "transition #rows"],
    time: Float[Array, " #rows"],
    visits: Float[Array, "state #rows"] | None = None,
    discount: Float[Array, ""] | None = None,
) -> Passage:
    """With a `discount`, even of 0, what is gained is the time in each living state.

    `visits` matter only where they have stages.
    """
    later = _transition_matrix(chain, moves, time, visits)
    if discount is None:
        return Passage(time, later, None)
    stages = None if visits is None else visits * time[None]
    spent = _occupancy(chain, moves * time[None], stages, discount * time) * time[None, None]
    return Passage(time, later, jnp.swapaxes(spent, 0, 1))


def propagate(
    phases: Float[Array, "phase *rows"],
    across: Callable[[PyTree], Passage],
    segments: PyTree,
    discount: Float[Array, ""] | float = 0.0,
) -> tuple[Float[Array, "phase *rows"], Float[Array, "segment phase *rows"], PyTree]:
    """Carry the chance of each phase through changing covariates.

    Parameters
    ----------
    across, segments
        ``across(segment)`` is called for each along the leading axis of `segments`.
    discount
        The rate at which later gains lose their worth.

    Returns
    -------
    The chances at the end, those at each segment's start, and each segment's expected gains.
    """

    def advance(carry: tuple[Array, Array], segment: PyTree) -> PyTree:
        now, elapsed = carry
        time, later, gains = across(segment)
        worth = now * jnp.exp(-discount * elapsed)[None]

        def expected(gain: Array) -> Array:
            axes = range(1, 1 + gain.ndim - now.ndim)
            return logspace.total(jnp.expand_dims(worth[: len(gain)], axes) * gain)

        carry = (logspace.total(now[:, None] * later), elapsed + time)
        return carry, (now, jax.tree.map(expected, gains))

    (phases, _), (before, gains) = lax.scan(advance, (phases, 0 * phases[0]), segments)
    return phases, before, gains
