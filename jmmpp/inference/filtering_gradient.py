"""The likelihood given any frailties, with its derivative by Fisher's identity.

That is the derivative of each row's own log terms, weighted by the smoothed law of the row's
states. Nothing then differentiates the filter, whose many small steps are slow to reverse.
The rule is written for forward mode, which JAX transposes, and its weights have derivatives of
their own, so Hessians work too.
"""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._backend import logspace
from ..batch.batch import Batch
from ..core import lanes
from ..model.model import Model
from ..model.params import Params
from .dynamics import Dynamics, Frailty
from .filtering import at_last_rows, by_subject, run_filter, tails_of, with_rows

_Inputs = tuple[Params, Batch, Frailty | None]


def conditional(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None
) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood, in the precision of `by_subject`."""
    return _conditional(model, (params, batch, frailty))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _conditional(model: Model, inputs: _Inputs) -> Float[Array, " subjects"]:
    return by_subject(inputs[1], run_filter(Dynamics(model, *inputs)))


@functools.partial(_conditional.defjvp, symbolic_zeros=True)
def _derivative(
    model: Model, primals: tuple[_Inputs], tangents: tuple[_Inputs]
) -> tuple[Array, Array]:
    batch = primals[0][1]
    subjects = batch.subjects
    leaves, tree = jax.tree.flatten(primals[0])
    changes = enumerate(jax.tree.leaves(tangents[0]))
    moving = {k: x for k, x in changes if not isinstance(x, SymbolicZero)}

    def log_terms(moved: dict[int, Array]) -> tuple[Array, Array, Array]:
        inputs = jax.tree.unflatten(tree, [moved.get(k, x) for k, x in enumerate(leaves)])
        dynamics = Dynamics(model, *inputs)
        rows = lanes.of_all_rows(dynamics.terms, batch.grid)
        tail = tails_of(dynamics).whole[: model.chain.living]
        constant = dynamics.batch.subjects.log_constant
        return rows.log_matrix, logspace.clamp(rows.log_weight), tail + constant[None]

    found, slopes = jax.jvp(log_terms, ({k: leaves[k] for k in moving},), (moving,))
    terms = lanes.Terms(batch.rows.first, *found[:2])
    filtered = lanes.forward(lambda _: terms, batch.grid.as_one_block())
    log_last = at_last_rows(batch, filtered) + found[2]
    last = jnp.where(subjects.present[None], logspace.normalise(log_last), 0)
    states, back = lanes.smoothed(terms, batch.grid, filtered, subjects.last_row, last)

    # Whole sums reverse into broadcasts, where sums of slices would not.
    rows = (lanes.by_row(back * states[:, None]) * slopes[0]).sum(axis=(0, 1))
    rows += (lanes.by_row(states) * slopes[1]).sum(axis=0)
    change = (last * slopes[2]).sum(axis=0).at[batch.rows.subject].add(rows, mode="drop")
    value = with_rows(batch, filtered, logspace.log_total(log_last))
    return value, change.astype(value.dtype)
