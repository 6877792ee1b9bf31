"""`log_likelihood`: the marginal likelihood, with the hidden paths summed out."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arguments import checked
from ..batch.batch import Batch
from ..model.model import Model
from ..model.params import Params
from ..xla import logspace
from .dynamics import Dynamics, Frailty
from .filtering import by_subject, exact_infinity, run_filter
from .frailty import Quadrature, given_frailty
from .inputs import prepare


@checked
def log_likelihood(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None = None
) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood, in the order of `cohort.ids`, with every constant.

    It is the forward recursion of paper §3, and works under `jit`, `vmap` and
    `grad`. Data that cannot occur give minus infinity.

    A model's frailties are integrated out, unless `frailty` gives their values:
    ``{"visits": ..., "death": ...}``, one number per subject.
    """
    params, batch = prepare(model, params, batch)
    return compiled_log_likelihood(
        model,
        params,
        batch,
        None if frailty is None else given_frailty(model, frailty, params, batch),
    )


@jax.jit
def compiled_log_likelihood(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None
) -> Array:
    """`log_likelihood`, for inputs that are known to be in order."""
    return exact_infinity(
        marginal(model, params, batch)
        if frailty is None
        else conditional(model, params, batch, frailty)
    )


def conditional(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None
) -> Float[Array, " subjects"]:
    """Given the frailties, if the model has any."""
    dynamics = Dynamics(model, params, batch, frailty)
    return by_subject(dynamics, run_filter(dynamics))


def marginal(model: Model, params: Params, batch: Batch) -> Float[Array, " subjects"]:
    """With the frailties integrated out."""
    if not model.frailty:
        return conditional(model, params, batch, None)
    rule = Quadrature(model, params, batch)

    @jax.checkpoint
    def add_node(total: Array, index: Array) -> tuple[Array, None]:
        frailty, log_weight = rule.node(index)
        return logspace.log_total(
            jnp.stack([total, log_weight + conditional(model, params, batch, frailty)])
        ), None

    nothing = jnp.full(batch.n_subjects, logspace.floor(params.dtype), params.dtype)
    return lax.scan(add_node, nothing, jnp.arange(rule.size, dtype=jnp.int32))[0]
