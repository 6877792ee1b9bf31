"""`log_likelihood`: the marginal likelihood, with the hidden paths summed out."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arguments import checked
from ..batch.batch import Batch
from ..cache.programs import kept
from ..kernels.transition import largest_anywhere
from ..model.model import Model
from ..model.params import Params
from ..model.rates import frailty_parameter
from ..xla import logspace
from .dynamics import Frailty
from .filtering import exact_infinity
from .fisher import conditional
from .frailty import Quadrature, given_frailty
from .inputs import prepare
from .level_span import span_of
from .levels import log_level_prior

_MOST_NODES = 1024
"""For a level. Reverse mode needs a loop of known length, whose unneeded trips are skipped."""


@checked
def log_likelihood(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None = None
) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood, in the order of `cohort.ids`, with every constant.

    It is the forward recursion of paper §3, and works under `jit`, `vmap` and
    `grad`. Data that cannot occur give minus infinity.

    A model's frailties are integrated out, unless `frailty` gives their values:
    ``{"visits": ..., "death": ..., "spend": ...}``, one number per subject.
    """
    params, batch = prepare(model, params, batch)
    return compiled_log_likelihood(
        model,
        params,
        batch,
        None if frailty is None else given_frailty(model, frailty, params, batch),
    )


@kept()
def compiled_log_likelihood(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None
) -> Array:
    """`log_likelihood`, for inputs that are known to be in order."""
    return exact_infinity(
        marginal(model, params, batch)
        if frailty is None
        else conditional(model, params, batch, frailty)
    )


def marginal(model: Model, params: Params, batch: Batch) -> Float[Array, " subjects"]:
    """With the frailties integrated out."""
    spans = {column: span_of(model, params, batch, column) for column in model.levels}

    def given(levels: dict[str, Array]) -> Array:
        if len(levels) == len(spans):
            return _over_rates(model, params, batch, levels)
        column = model.levels[len(levels)]
        span, sd = spans[column], params[frailty_parameter(column)]
        count = largest_anywhere(jnp.ceil(span.nodes_needed().clip(1, _MOST_NODES)))

        @jax.checkpoint
        def add_node(total: Array, index: Array) -> tuple[Array, None]:
            def added() -> Array:
                level, log_width = span.node(index, count)
                found = given(levels | {column: level}) + log_width + log_level_prior(level, sd)
                return logspace.log_total(jnp.stack([total, found]))

            return lax.cond(index < count, added, lambda: total), None

        nothing = jnp.full(batch.n_subjects, logspace.floor(params.dtype), params.dtype)
        found = lax.scan(add_node, nothing, jnp.arange(_MOST_NODES, dtype=params.dtype))[0]
        return jnp.where(span.nodes_needed(digits=8) > _MOST_NODES, jnp.nan, found)

    return given({})


def _over_rates(model: Model, params: Params, batch: Batch, levels: dict[str, Array]) -> Array:
    if not model.multipliers:
        return conditional(model, params, batch, levels)
    rule = Quadrature(model, params, batch)

    @jax.checkpoint
    def add_node(total: Array, index: Array) -> tuple[Array, None]:
        frailty, log_weight = rule.node(index)
        return logspace.log_total(
            jnp.stack([total, log_weight + conditional(model, params, batch, frailty | levels)])
        ), None

    nothing = jnp.full(batch.n_subjects, logspace.floor(params.dtype), params.dtype)
    return lax.scan(add_node, nothing, jnp.arange(rule.size, dtype=jnp.int32))[0]
