"""Gamma frailties with mean 1: their values, and a rule that integrates them out."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import Leaf
from ..batch import tails
from ..batch.batch import Batch
from ..data.histories import Fate
from ..errors import InputError
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES, Rate
from ..priors import Gamma
from ..priors.table import spread
from ..xla import logspace
from .dynamics import in_groups
from .levels import per_subject


def given_frailty(
    model: Model, frailty: Mapping[str, Leaf], params: Params, batch: Batch
) -> dict[str, Array]:
    """Check a user's frailties."""
    if set(frailty) != set(model.frailty):
        raise InputError(
            f"`frailty=` must give values for {list(model.frailty)}, not for {list(frailty)}."
        )
    return {
        kind: spread(
            jnp.asarray(values, params.dtype), (batch.n_subjects,), False, f"The frailty on {kind}"
        )
        for kind, values in frailty.items()
    }


def stage_bounds(rate: Rate, visits: Float[Leaf, " subjects"]) -> tuple[Leaf, Leaf]:
    """The fewest stages that so many visits need, and about the most."""
    few, many = int(rate.stages.min()), int(rate.stages.max())
    return (visits > 0).astype(visits.dtype) * (few * (visits - 1) + 1), many * (visits + 1) - 1


def frail_rates(
    model: Model, rate: Rate, params: Params, batch: Batch
) -> Float[Array, "state groups"]:
    """Each state's total rate of the stages that a frailty drives, at a frailty of 1."""
    values = in_groups(rate, params, batch, None) * rate.stages[:, None].astype(params.dtype)
    rates = jnp.zeros((len(model.states.names), batch.groups.size), params.dtype)
    return rates.at[rate.state[rate.frail]].add(values[rate.frail])


class Quadrature:
    """Nodes for each subject's frailties on rates, and their weights under the prior.

    Given a path, a frailty is Gamma(shape + events, shape + exposure). Its
    posterior is a mixture of those, and the least and most exposure that the
    subject's records allow bound where its mass can lie. Across that range the
    rule is the trapezoid's in log frailty, which converges geometrically, with the
    long left tail drawn in by a double exponential.
    """

    def __init__(self, model: Model, params: Params, batch: Batch) -> None:
        self._shapes = {kind: params[FRAILTIES[kind]] for kind in model.multipliers}
        self._nodes = {}
        rows, subjects = batch.rows, batch.subjects

        for kind in model.multipliers:
            rate = model.rate_with(kind)
            rates = lax.stop_gradient(frail_rates(model, rate, params, batch))
            if rate.most_events is None:  # The events are seen, and so can be counted.
                fewest, most = stage_bounds(
                    rate, per_subject(batch, rows.counted.astype(params.dtype))
                )
                many, few = int(rate.stages.max()), int(rate.stages.min())
                spread_out = math.sqrt(batch.most_visits * many) * (1 + math.log(many / few) / 2)
                count = 12 + 2 * many + math.ceil(2.5 * spread_out)
            else:
                most = jnp.full(batch.n_subjects, rate.most_events, params.dtype)
                fewest = jnp.where(subjects.fate == int(Fate.DIED), most, 0)
                count = 13 + rate.most_events
            least_exposure = per_subject(batch, rows.gap * rates.min(axis=0)[rows.group])
            fastest = rates.max(axis=0)
            most_exposure = per_subject(batch, rows.gap * fastest[rows.group]) + tails.per_subject(
                subjects, subjects.tail_gap * fastest[subjects.tail_group]
            )
            shape = lax.stop_gradient(self._shapes[kind])
            self._nodes[kind] = _nodes(
                shape + fewest, shape + most, shape + least_exposure, shape + most_exposure, count
            )
        self._counts = [len(nodes) for nodes, _ in self._nodes.values()]
        self.size = math.prod(self._counts)

    def node(self, index: Int[Array, ""]) -> tuple[dict[str, Array], Float[Array, " subjects"]]:
        """Every subject's frailties at one node, and the logarithm of its weight."""
        frailty, log_weights = {}, []
        for (kind, (nodes, log_width)), position in zip(
            self._nodes.items(), jnp.unravel_index(index, self._counts), strict=True
        ):
            shape, node = self._shapes[kind], nodes[position]
            frailty[kind] = jnp.exp(jnp.maximum(node, math.log(np.finfo(node.dtype).tiny) / 4))
            log_weights.append(log_width[position] + Gamma.log_density(node, shape, shape))
        return frailty, logspace.total(jnp.stack(log_weights))


def _nodes(
    least_shape: Array, most_shape: Array, least_rate: Array, most_rate: Array, count: int
) -> tuple[Array, Array]:
    """Log frailties, and the logarithm of the width that each stands for."""
    unit = 1 / jnp.sqrt(1 + least_shape)
    knee = jnp.log((1 + least_shape) / most_rate) - 1.5 * unit
    highest = jnp.log((most_shape + 5 * jnp.sqrt(most_shape) + 9) / least_rate)
    start, stop = -jnp.log(3 + 14 / (least_shape * unit)), (highest - knee) / unit
    width = (stop - start) / count
    s = start[None] + width[None] * (jnp.arange(count, dtype=unit.dtype)[:, None] + 0.5)
    return knee[None] + unit[None] * (s - jnp.exp(-s)), jnp.log(
        (width * unit)[None] * (1 + jnp.exp(-s))
    )


def prior_nodes(
    shape: Float[Array, " rows"],
) -> tuple[Float[Array, "node rows"], Float[Array, "node rows"]]:
    """Frailties and weights that average over subjects of whom nothing is known, even far ahead."""
    nodes, log_width = _nodes(shape, shape, shape, 30 + shape, 28)
    return jnp.exp(nodes), logspace.normalise(
        log_width + Gamma.log_density(nodes, shape[None], shape[None])
    )
