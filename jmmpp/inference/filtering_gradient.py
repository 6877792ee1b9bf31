"""The likelihood given any frailties, with its derivative by Fisher's identity.

That is the derivative of each row's own log terms, weighted by the smoothed law of the row's
states. Nothing then differentiates the filter, whose many small steps are slow to reverse.
The rule is written for forward mode, which JAX transposes, and its weights have derivatives of
their own, so Hessians work too.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend import logspace
from .._backend.derivatives import Moving, moving, replaced
from ..batch.batch import Batch
from ..core import lanes
from ..model.model import Model
from ..model.params import Params
from .dynamics import Dynamics, Frailty
from .filtering import added, at_last_rows, by_subject, ends_of, log_onward, run_filter, with_rows

_Inputs = tuple[Params, Batch, Frailty | None]


def conditional(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None, whole: bool = False
) -> Float[Array, "*subjects"]:
    """Each subject's log-likelihood, or their `whole` sum, in the precision of `by_subject`."""
    return _conditional(model, whole, (params, batch, frailty))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _conditional(model: Model, whole: bool, inputs: _Inputs) -> Float[Array, "*subjects"]:
    return by_subject(inputs[1], run_filter(Dynamics(model, *inputs)), whole)


@functools.partial(_conditional.defjvp, symbolic_zeros=True)
def _derivative(
    model: Model, whole: bool, primals: tuple[_Inputs], tangents: tuple[_Inputs]
) -> tuple[Array, Array]:
    return _along(model, whole, primals[0], *moving(primals[0], tangents[0]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _along(
    model: Model, whole: bool, inputs: _Inputs, at: Moving, changes: Moving
) -> tuple[Array, Array]:
    batch = inputs[1]
    subjects = batch.subjects

    def log_terms(moved: Moving) -> tuple[Array, Array, Array]:
        dynamics = Dynamics(model, *replaced(inputs, moved))
        rows = lanes.of_all_rows(dynamics.terms, batch.grid)
        tail = log_onward(dynamics) + dynamics.batch.subjects.log_constant[None, None]
        return rows.log_matrix, logspace.clamp(rows.log_weight), dynamics.recall.tiled(tail)

    found, slopes = jax.jvp(log_terms, (at,), (changes,))
    terms = lanes.Terms(batch.rows.first, *found[:2])
    filtered = lanes.forward(lambda _: terms, batch.grid.as_one_block(), lanes.looking_back)
    log_last = at_last_rows(batch, filtered)[:, None] + found[2]
    closing, log_closing = logspace.shares(log_last.reshape(-1, batch.n_subjects))
    closing = jnp.where(subjects.present[None], closing, 0).reshape(log_last.shape)
    last = logspace.total(closing.swapaxes(0, 1))
    states, back = lanes.smoothed(filtered, batch.grid, terms.first, ends_of(batch, last))

    # Whole sums reverse into broadcasts, where sums of slices would not.
    rows = (lanes.by_row(back * states[:, None]) * slopes[0]).sum(axis=(0, 1))
    rows += (lanes.by_row(states) * slopes[1]).sum(axis=0)
    change = added(batch, rows, (closing * slopes[2]).sum(axis=(0, 1)), whole)
    value = with_rows(batch, filtered, log_closing, whole)
    return value, change.astype(value.dtype)
