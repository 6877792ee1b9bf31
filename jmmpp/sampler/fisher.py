"""The likelihood's derivative by Fisher's identity.

It is the derivative of each row's own log terms, weighted by the smoothed law of the row's
states. Nothing then differentiates the filter, whose many small steps are slow to reverse.
The rule is written for forward mode, which JAX transposes, and its weights have derivatives of
their own, so Hessians work too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..batch.batch import Batch
from ..lanes.filter import by_row, landed, smoothed
from ..model.model import Model
from ..model.params import Params
from ..xla import logspace
from ..xla.memory import store
from .dynamics import Dynamics, Frailty
from .filtering import Forward, by_subject, from_last_row, run_filter

_MOST_WEIGHTS = 2**25
"""Past so many, the filter's own derivative serves, which keeps only a vector for each row."""

_Inputs = tuple[Params, Batch, Frailty | None]


class _Weights(NamedTuple):
    back: Float[Array, "steps state state lanes"]
    """See `Filtered`."""
    own: Float[Array, "steps state lanes"]
    """The law of each row's state, given all records."""
    last: Float[Array, "state subjects"]
    """The same at each subject's last row."""


def conditional(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None
) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood, given the frailties if the model has any."""
    small = batch.grid.size * model.chain.living**2 <= _MOST_WEIGHTS
    plain = small and not batch.grid.linked
    return (_with_rule if plain else _filtered)(model, (params, batch, frailty))


def _filtered(model: Model, inputs: _Inputs) -> Float[Array, " subjects"]:
    dynamics = Dynamics(model, *inputs)
    return by_subject(dynamics, run_filter(dynamics))


_with_rule = jax.custom_jvp(_filtered, nondiff_argnums=(0,))


@functools.partial(_with_rule.defjvp, symbolic_zeros=True)
def _derivative(
    model: Model, primals: tuple[_Inputs], tangents: tuple[_Inputs]
) -> tuple[Array, Array]:
    dynamics = Dynamics(model, *primals[0])
    forward = run_filter(dynamics, with_back=True)
    weights = _smoothed(dynamics, forward)
    (leaves, tree), changes = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
    moving = {k: x for k, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

    def expected(moved: dict[int, Array]) -> Array:
        inputs = jax.tree.unflatten(tree, [moved.get(k, x) for k, x in enumerate(leaves)])
        return _expected(Dynamics(model, *inputs), weights)

    change = jax.jvp(expected, ({k: leaves[k] for k in moving},), (moving,))[1]
    return by_subject(dynamics, forward), change


def _smoothed(dynamics: Dynamics, forward: Forward) -> _Weights:
    last = logspace.normalise((forward.at_last + forward.whole_tail)[: dynamics.chain.living])
    own = smoothed(forward.filtered, dynamics.batch.subjects.last_row, last)
    assert forward.filtered.back is not None
    return _Weights(forward.filtered.back, own, last)


def _expected(dynamics: Dynamics, weights: _Weights) -> Float[Array, " subjects"]:
    """The complete records' log-likelihood, averaged over the states at the rows."""
    batch, grid = dynamics.batch, dynamics.batch.grid

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def of_block(block: tuple[Array, Array, Array]) -> Array:
        terms, pairs = dynamics.terms(block[0]), block[1] * block[2][:, None]
        pairs, own = (store(by_row(x)) for x in (pairs, block[2]))
        own = landed(own, terms.landing)
        pairs = landed(pairs.swapaxes(0, 1), terms.landing).swapaxes(0, 1)
        # Whole sums reverse into broadcasts, where sums of slices would not.
        evidence = (own * logspace.clamp(terms.log_weight)).sum(axis=0)
        return evidence + (pairs * terms.log_matrix).sum(axis=(0, 1))

    blocks = (x.reshape(grid.blocks, -1, *x.shape[1:]) for x in (weights.back, weights.own))
    rows = lax.map(of_block, (jnp.arange(grid.blocks, dtype=jnp.int32), *blocks)).ravel()
    tails = (weights.last * from_last_row(dynamics)[1][: len(weights.last)]).sum(axis=0)
    return (tails + batch.subjects.log_constant).at[batch.rows.subject].add(rows, mode="drop")
