"""Gamma frailties with mean 1: their values, and the events that they drive."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Leaf
from ..batch.batch import Batch
from ..errors import InputError
from ..model.model import Model
from ..model.params import Params
from ..model.rates import Rate
from ..priors.table import spread
from .dynamics import in_groups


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
    in_state = rate.frail & (rate.state == np.arange(len(model.states.names))[:, None])
    return jnp.where(in_state[..., None], values[None], 0).sum(axis=1)
