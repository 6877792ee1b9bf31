"""The forward and the backward recursion (paper §3). Everything that filters calls these.

    alpha[t, k] = weight[t, k] * sum over i of alpha[t - 1, i] * eta[t, i, k]
    P(X[t - 1] = i | X[t] = k, all records) is proportional to alpha[t - 1, i] * eta[t, i, k]

Smoothing averages over the second law, sampling draws from it, and Viterbi's recursion takes its
mode, with a maximum in place of the sum. The filter holds a logarithm for each state, so nothing
underflows, unless a caller asks for another `Arithmetic`. States come first, and any further axes
run side by side: the lanes of a batch, or the nodes of an integral over frailties.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend import logspace
from .._backend.fusing import fused
from .arithmetic import IN_LOGS, Arithmetic, Parts

Vector = Float[Array, "state *lanes"]
Matrix = Float[Array, "state next *lanes"]
Pointers = Int[Array, "next *lanes"]
Step = Callable[[Vector, PyTree], tuple[Vector, Pointers | None]]
"""From the log filter and a slot's inputs to the log prediction, and to any states pointed back to.

The prediction is for the filter scaled to a largest entry of 1.
"""


class Filtered(NamedTuple):
    """The paper's alpha at every slot, up to a factor for each."""

    log_filter: Float[Array, "step state *lanes"]
    log_scale: Float[Array, "step *lanes"]
    """Over a subject, these add up to the logarithm of its last alpha's largest entry."""
    pointers: Int[Array, "step state *lanes"] | None
    """For each state that a slot may be in, the state before that the `Step` chose, or its law."""


def _handed(filter: Vector, matrix: Matrix | list[Array], how: Arithmetic) -> Parts:
    """alpha[i] * eta[i, k]: what each state i hands to each k."""
    if not logspace.is_short(len(filter)):
        return how.times(filter[:, None], logspace.stacked(matrix))
    return [how.times(filter[state][None], matrix[state]) for state in range(len(filter))]


def predict(
    filter: Vector, matrix: Matrix | list[Array], how: Arithmetic = IN_LOGS
) -> Float[Array, "next *lanes"]:
    """The sum over i of alpha[i] * eta[i, k], for each k."""
    return how.total(_handed(filter, matrix, how))


def look_back(filter: Vector, matrix: Matrix | list[Array], how: Arithmetic = IN_LOGS) -> Matrix:
    """The paper's p[j, k]: the law of the state before a slot given its own, in ordinary numbers.

    The filter is that before the slot.
    """
    return how.shares(_handed(filter, matrix, how))


def summing(log_filter: Vector, log_matrix: Matrix) -> tuple[Vector, None]:
    """The `Step` of the filter, which sums the state before out."""
    return predict(logspace.scaled(log_filter), log_matrix), None


def looking_back(log_filter: Vector, log_matrix: Matrix) -> tuple[Vector, Matrix]:
    """The `Step` of a filter that a smoother will follow. Its pointers are `look_back`."""
    back, predicted = logspace.shares(logspace.scaled(log_filter)[:, None] + log_matrix)
    return predicted, back


def maximising(log_filter: Vector, log_matrix: Matrix) -> tuple[Vector, Pointers]:
    """The `Step` of Viterbi (1967), which points to the best state before."""
    joint = logspace.scaled(log_filter)[:, None] + log_matrix
    kind = jnp.int8 if len(joint) < 128 else jnp.int32
    return joint.max(axis=0), joint.argmax(axis=0).astype(kind)


def forward(
    step: Step,
    log_start: Vector,
    inputs: PyTree,
    log_weight: Float[Array, "step state *lanes"],
    first: Bool[Array, "step *lanes"] | None = None,
    unroll: int = 1,
) -> Filtered:
    """Run the filter.

    Parameters
    ----------
    step
        `summing`, `maximising`, or one of those in `sampling`.
    log_start
        The filter before the first slot. Its scale is not counted.
    inputs
        What `step` reads of each slot, along a leading axis. Usually that is log eta.
    log_weight
        The evidence at each slot.
    first
        Where subjects lie end to end: the slots that forget all before them.
    unroll
        As for `lax.scan`.
    """
    # An absurd outcome's common factor is set aside, or it would swamp the other terms.
    common = logspace.largest(jnp.swapaxes(log_weight, 0, 1))

    def advance(previous: Vector, slot: PyTree) -> tuple[Vector, tuple[Vector, Pointers | None]]:
        own, log_weight, first = slot
        predicted, pointers = step(previous, own)
        if first is not None:
            predicted = jnp.where(first[None], 0, predicted)
        current = logspace.clamp(log_weight + predicted)
        return current, (current, pointers)

    slots = (inputs, log_weight - common[:, None], first)
    log_filter, pointers = fused(lambda: lax.scan(advance, log_start, slots, unroll=unroll)[1])
    return Filtered(log_filter, common + logspace.largest(jnp.swapaxes(log_filter, 0, 1)), pointers)


def before_each(
    log_start: Vector, log_filter: Float[Array, "step state *lanes"]
) -> Float[Array, "step state *lanes"]:
    """The filter that each slot's step began from."""
    return jnp.concatenate([log_start[None], log_filter])[:-1]


def each_look_back(
    log_filter: Float[Array, "step state *lanes"],
    log_matrix: Float[Array, "step state next *lanes"],
) -> Float[Array, "step state next *lanes"]:
    """`look_back` at every slot, from the filters `before_each`."""
    return jax.vmap(lambda x, matrix: look_back(logspace.scaled(x), matrix))(log_filter, log_matrix)


def retreat(back: Matrix, law: Float[Array, "next *lanes"]) -> Vector:
    """The law of the state before a slot, from that of its own and from `look_back`."""
    if not logspace.is_short(len(law)):
        return (back * law[None]).sum(axis=1)
    return logspace.total([back[:, k] * law[k][None] for k in range(len(law))])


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
        The law of the state at the last slot, given all records.
    ends
        Where subjects lie end to end: the same law on each one's last slot, and 0 on the others.

    Returns
    -------
    The law of the state given all records, before the first slot and at each.
    """

    def one(later: Vector, slot: tuple[Matrix, Vector | None]) -> tuple[Vector, Vector]:
        law = later if slot[1] is None else later + slot[1]
        return retreat(slot[0], law), law

    first, laws = fused(lambda: lax.scan(one, last, (back, ends), reverse=True))
    if last.dtype == jnp.float64:
        return first, laws
    # With fewer digits, a law's total drifts from 1 over a long series.
    return _adding_to_one(first), jax.vmap(_adding_to_one)(laws)


def _adding_to_one(law: Vector) -> Vector:
    return logspace.ratio(law, logspace.total(law)[None])


def follow(
    pointers: Int[Array, "step state"], last: Int[Array, ""]
) -> tuple[Int[Array, ""], Int[Array, " step"]]:
    """`backward` for one sequence, where each state points to one before it."""
    return lax.scan(
        lambda state, row: (logspace.select(row, state), state), last, pointers, reverse=True
    )
