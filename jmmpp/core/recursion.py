"""The forward and the backward recursion (paper §3).

    alpha[t, k] = weight[t, k] * sum over i of alpha[t - 1, i] * eta[t, i, k]
    P(X[t - 1] = i | X[t] = k, all records) is proportional to alpha[t - 1, i] * eta[t, i, k]

Smoothing averages over the second law, sampling draws from it, and Viterbi's recursion takes its
mode, with a maximum in place of the sum. The filter holds a logarithm for each state, so nothing
underflows. States come first, and any further axes are lanes that run side by side: the sampler
and the answers take these same steps with many subjects in each lane.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..xla import logspace
from ..xla.memory import store, store_apart

Vector = Float[Array, "state *lanes"]
Matrix = Float[Array, "state next *lanes"]


def predict(log_filter: Vector, log_matrix: Matrix) -> Float[Array, "next *lanes"]:
    """The logarithm of the sum over i of alpha[i] * eta[i, k], for each k."""
    joint = [log_filter[state][None] + log_matrix[state] for state in range(len(log_filter))]
    if len(joint) != 2:
        return logspace.log_total(joint)
    # One of the two terms is 1. One test picks it, so that a tie has the right gradient.
    lead = joint[0] - joint[1]
    greater = store_apart(jnp.where(lead > 0, joint[0], joint[1]))
    lesser = jnp.exp(store_apart(jnp.where(lead > 0, -lead, lead)))
    return logspace.bounded(greater + logspace.log_positive(1 + lesser))


def predict_best(log_filter: Vector, log_matrix: Matrix) -> Float[Array, "next *lanes"]:
    """`predict`, with the largest term in place of the sum."""
    return logspace.clamp((log_filter[:, None] + log_matrix).max(axis=0))


def forward(
    log_initial: Vector,
    log_matrix: Float[Array, "step state state *lanes"],
    log_weight: Float[Array, "step state *lanes"],
    step: Callable[[Vector, Matrix], Vector] = predict,
) -> tuple[Float[Array, "step+1 state *lanes"], Float[Array, "*lanes"]]:
    """Run the filter.

    Parameters
    ----------
    log_initial
        The filter before the first step.
    log_matrix, log_weight
        Each step's eta, and the evidence that follows it.
    step
        `predict` or `predict_best`.

    Returns
    -------
    log alpha at the start and after each step, each up to a constant, and the last one's constant.
    """
    # An absurd outcome's common factor is set aside, or it would swamp the other terms.
    common = logspace.largest(jnp.swapaxes(log_weight, 0, 1))

    def advance(previous: Vector, terms: tuple[Matrix, Vector]) -> tuple[Vector, Vector]:
        current = terms[1] + step(logspace.scaled(previous), terms[0])
        return current, current

    later = lax.scan(advance, log_initial, (log_matrix, log_weight - common[:, None]))[1]
    log_filter = jnp.concatenate([log_initial[None], later])
    lost = logspace.largest(jnp.swapaxes(log_filter[:-1], 0, 1))
    return log_filter, logspace.clamp((common + lost).sum(axis=0))


def look_back(
    log_filter: Float[Array, "step state *lanes"],
    log_matrix: Float[Array, "step state next *lanes"],
) -> Float[Array, "step state next *lanes"]:
    """For each step, the law of the state before it given the next, from the filter before it."""
    states, top = log_filter.shape[1], logspace.largest(jnp.swapaxes(log_filter, 0, 1))
    joint = [store(log_filter[:, k] - top)[:, None] + log_matrix[:, k] for k in range(states)]
    if states == 2:  # One exponential serves.
        lead = store(joint[0] - joint[1])
        lesser = jnp.exp(jnp.where(lead > 0, -lead, lead))
        is_first = jnp.expand_dims(jnp.array([True, False]), (0, *range(2, lead.ndim + 1)))
        shares, total = jnp.where((lead > 0)[:, None] == is_first, 1, lesser[:, None]), 1 + lesser
    else:
        shares = jnp.exp(jnp.stack(joint, axis=1) - store(logspace.largest(joint))[:, None])
        total = logspace.total(jnp.swapaxes(shares, 0, 1))
    return shares * (1 / total)[:, None]


def backward(
    back: Float[Array, "step state state *lanes"],
    last: Vector,
    ends: Float[Array, "step state *lanes"] | None = None,
) -> tuple[Vector, Float[Array, "step state *lanes"]]:
    """Run the smoother.

    Parameters
    ----------
    back
        From `look_back`.
    last
        The law of the state after the last step, given all records.
    ends
        Where subjects lie end to end: the same law on each one's last step, and 0 on the others.

    Returns
    -------
    The law of the state given all records, before the first step and after each.
    """

    def retreat(later: Vector, step: tuple[Matrix, Vector | None]) -> tuple[Vector, Vector]:
        law = later if step[1] is None else later + step[1]
        return logspace.total([step[0][:, k] * law[k][None] for k in range(len(law))]), law

    return lax.scan(retreat, last, (back, ends), reverse=True)


def follow(
    pointers: Int[Array, "step state"], last: Int[Array, ""]
) -> tuple[Int[Array, ""], Int[Array, " step"]]:
    """`backward` for one sequence, where each state points to one before it."""
    return lax.scan(
        lambda state, row: (logspace.select(row, state), state), last, pointers, reverse=True
    )
