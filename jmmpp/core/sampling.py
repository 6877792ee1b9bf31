"""Steps of the filter that also draw the state before each row (paper §4.2, step 1).

They draw from the same exponentials that they sum, so backward sampling has only pointers to
follow. Where the chain did not move in between, the number of states is added to the pointer.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._backend import logspace, products
from .._backend.memory import store, stored
from . import random
from .lanes import Recursion, Terms, landed
from .recursion import Pointers, Vector

Drawing = Callable[[Terms, random.Stream, Int[Array, " rows"]], Recursion]
"""From a block's terms, a source of randomness, and the numbers of the block's rows."""


def drawing(
    terms: Terms, source: random.Stream, rows: Int[Array, " rows"], phases: int | None = None
) -> Recursion:
    """The `Drawing` for any chain. Where the states are a `Recall`'s pairs, give its `phases`."""
    dtype = terms.log_weight.dtype
    rests = None
    if terms.log_rest is not None:
        rests = _rests(terms.log_rest, random.uniform(source, rows, 1, dtype))
    uniform = random.uniform(source, rows, 0, dtype)
    step = functools.partial(_drawing_step, phases)
    return Recursion(step, (terms.log_matrix, rests, uniform))


def drawing_onward(terms: Terms, source: random.Stream, rows: Int[Array, " rows"]) -> Recursion:
    """The `Drawing` for two states of which the second never leads back. It is half the work."""
    entries = [store(terms.log_matrix[a, b]) for a, b in ((0, 0), (0, 1), (1, 1))]
    uniform = random.uniform(source, rows, 0, terms.log_weight.dtype)
    return Recursion(_onward_step, (*entries, uniform))


def with_landing(recursion: Recursion, landing: Int[Array, "state rows"] | None) -> Recursion:
    """The same, followed by each row's `Terms.landing`."""

    def step(previous: Vector, row: PyTree) -> tuple[Vector, Pointers]:
        predicted, pointers = recursion.step(previous, row[0])
        assert pointers is not None
        return landed(predicted, row[1]), landed(pointers, row[1])

    return Recursion(step, (recursion.inputs, landing))


def diagonal(matrix: Float[Array, "state state rows"]) -> Float[Array, "state rows"]:
    """Of each row's matrix."""
    return logspace.select(matrix, jnp.arange(len(matrix), dtype=jnp.int32)[:, None])


def point_back(
    weights: Float[Array, "state state lanes"] | list[Array],
    rests: Int[Array, "state lanes"] | None,
    uniform: Float[Array, " lanes"],
    phases: int | None = None,
) -> Int[Array, "state lanes"]:
    """For each state, draw the pointer to the one before it.

    `rests` is a draw of whether equal ends hold no move. Without cycles it is None: they never do.
    """
    states = len(weights)
    choice = logspace.pick(weights, uniform[None])
    own = np.arange(states, dtype=np.int32)[:, None]
    equal = choice == own if phases is None else choice % phases == own % phases
    return jnp.where(equal if rests is None else equal & (rests > 0), choice + states, choice)


@stored
def _rests(log_rest: Array, uniform: Array) -> Int[Array, "state rows"]:
    """A draw of whether a path with equal ends holds no move."""
    return (logspace.log_positive(uniform)[None] < log_rest).astype(jnp.int32)


def _onward_step(previous: Vector, row: PyTree) -> tuple[Vector, Pointers]:
    stay, move, stay_later, uniform = row
    ahead = previous[0] - previous[1]
    earlier = jnp.minimum(ahead, 0)
    later = jnp.minimum(-ahead, 0)
    lead = store((earlier + move) - (later + stay_later))
    lesser = store(jnp.exp(-jnp.abs(lead)))
    greater = jnp.maximum(earlier + move, later + stay_later)
    total = store(greater + logspace.log_positive(1 + lesser))
    moved = store((jnp.where(lead > 0, 1, lesser) >= uniform * (1 + lesser)).astype(jnp.int32))
    second = np.arange(2, dtype="i4")[:, None]
    predicted = jnp.where(second > 0, total[None], store(earlier + stay)[None])
    return predicted, (2 + second - 3 * second * moved[None]).astype(jnp.int8)


def _drawing_step(phases: int | None, previous: Vector, row: PyTree) -> tuple[Vector, Pointers]:
    log_matrix, rests, uniform = row
    predicted, weights = products.weigh(previous, log_matrix)
    return predicted, point_back(weights, rests, uniform, phases).astype(jnp.int8)
