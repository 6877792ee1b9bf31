"""What an answer can take from a pass over the nodes, and averages over each subject's nodes."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._backend import logspace
from ..arrays import Leaf, module_of
from ..batch.rounding import Rounded
from ..core.arithmetic import IN_LOGS, PLAIN, Arithmetic
from .dynamics import Dynamics

Values = dict[str, Array]


class Reached(NamedTuple):
    """One block of subjects at the ends of their windows, given each node."""

    subject: Int[Array, " lane"]
    phases: Float[Array, "phase lane node"]
    frailty: dict[str, Float[Array, "#lane #node"]]


class Reader(eqx.Module):
    """What to take from a pass besides the likelihood. Values are (..., #lane, #node)."""

    def for_rounded(self, rounded: Rounded) -> Self:
        """The same, for that form of the batch."""
        return self

    def by_level(self, dynamics: Dynamics) -> PyTree:
        """Anything that depends on the levels alone."""
        return None

    def by_node(self, dynamics: Dynamics, visits: Array, death: Array) -> PyTree:
        """Anything that depends on the frailties on rates alone."""
        return None

    def read(
        self, dynamics: Dynamics, by_level: PyTree, by_node: PyTree, reached: Reached
    ) -> tuple[Values, Values]:
        """The values to average over the nodes, and those to take at one node that is drawn."""
        return {}, {}


class Integrals(NamedTuple):
    """For each subject, along the last axis."""

    log_likelihood: Float[Leaf, "*subjects"]
    means: dict[str, Leaf]
    drawn: dict[str, Leaf]


def _in_eights(x: Float[Array, "*rest node"]) -> Float[Array, "part *rest 8"]:
    """For a reduction in two stages, of which the first vectorises."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, 8), -2, 0)


def over_nodes(x: Float[Array, "*rest node"]) -> Float[Array, "*rest"]:
    """The sum."""
    return logspace.total(_in_eights(x)).sum(axis=-1)


def summed(
    log_weight: Float[Array, "lane node"],
    means: Values,
    drawn: Values,
    uniform: Float[Array, " lane"],
    how: Arithmetic = IN_LOGS,
    factor: Float[Array, "lane node"] | float = 0.0,
) -> Integrals:
    """Over one part of the nodes.

    Parameters
    ----------
    uniform
        Picks the node whose values are `drawn`.
    how, factor
        A further factor of each weight, and how it is held.
    """
    log_weight = logspace.bounded(log_weight if how is PLAIN else log_weight + factor)
    top = logspace.largest(_in_eights(log_weight)).max(axis=-1)
    weight = jnp.exp(log_weight - top[:, None]) * (factor if how is PLAIN else 1)
    total = over_nodes(weight)
    share = PLAIN.share(weight, total[:, None])

    def at_chosen(x: Array) -> Array:
        # Here, since a pass that draws nothing is one kernel only if no argmax is traced in it.
        running = jnp.cumsum(weight, axis=1)
        chosen = jnp.argmax((running >= (uniform * running[:, -1])[:, None]) & (weight > 0), axis=1)
        x = jnp.broadcast_to(x, (*x.shape[:-2], *share.shape))
        return x[..., jnp.arange(len(chosen)), chosen]

    def averaged(x: Array) -> Array:
        share_of = jnp.expand_dims(share, range(x.ndim - 2))
        return jnp.where(share_of > 0, x * share_of, 0).sum(axis=-1)

    return Integrals(
        top + logspace.log(total), jax.tree.map(averaged, means), jax.tree.map(at_chosen, drawn)
    )


def merged(old: Integrals, new: Integrals, uniform: Leaf) -> Integrals:
    """Over the nodes of both. `uniform` picks whose values are `drawn`."""
    module = module_of(new.log_likelihood)
    total = module.logaddexp(old.log_likelihood, new.log_likelihood)
    share = module.exp(new.log_likelihood - total)

    def blended(old: Array, new: Array) -> Array:
        own = module.broadcast_to(share, new.shape)
        return module.where(own > 0, old * (1 - own) + new * own, old)

    def either(old: Array, new: Array) -> Array:
        return module.where(module.broadcast_to(uniform < share, new.shape), new, old)

    means = jax.tree.map(blended, old.means, new.means)
    return Integrals(total, means, jax.tree.map(either, old.drawn, new.drawn))
