"""Let the filter remember the state at an earlier row, for emissions of pairs of states.

Other rows may lie between the two: a missing value, or a change of the rates. So the filter runs
over pairs of a *memory* and a phase, with the memory first. A memory holds one state in each of
its slots. It stays as it is from row to row, except that after some rows a slot is *renewed* with
that row's state. An emission is then an ordinary weight, and every recursion serves as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._backend import logspace
from ..arrays import Leaf


class Recall(NamedTuple):
    """With no slots there is one memory, and each method changes nothing."""

    state: Int[np.ndarray, " phase"]
    """The state that each phase belongs to."""
    states: int
    """The living ones."""
    slots: int

    @property
    def size(self) -> int:
        """How many memories there are."""
        return self.states**self.slots

    def held(self, memory: Int[Leaf, "*rows"], slot: int) -> Int[Leaf, "*rows"]:
        """The state in one slot of these memories."""
        return memory // self.states**slot % self.states

    def leads(
        self, renewed: Bool[Array, "slot rows"], phases: int
    ) -> Bool[Array, "memory phase memory rows"]:
        """Whether each memory and phase at the row before lead to each memory at a row."""
        state = np.minimum(self.state[:phases], self.states - 1)[None, :, None, None]
        found = jnp.ones((self.size, phases, self.size, renewed.shape[1]), bool)
        for slot, own in enumerate(renewed):
            held = self.held(np.arange(self.size), slot)
            later = held[None, None, :, None]
            is_kept = later == held[:, None, None, None]
            found &= jnp.where(own[None, None, None], later == state, is_kept)
        return found

    def matrix(
        self, log_matrix: Float[Array, "phase phase rows"], renewed: Bool[Array, "slot rows"] | None
    ) -> Float[Array, "pair pair rows"]:
        """The intervals' matrices, over pairs."""
        if renewed is None:
            return log_matrix
        leads = self.leads(renewed, len(log_matrix))[:, :, :, None]
        found = jnp.where(leads, log_matrix[None, :, None], logspace.floor(log_matrix.dtype))
        return found.reshape(*[self.size * len(log_matrix)] * 2, -1)

    def tiled(self, x: Shaped[Array, "phase *rest"]) -> Shaped[Array, "pair *rest"]:
        """The same for every memory."""
        return jnp.concatenate([x] * self.size) if self.slots else x

    def permutation(self, order: Int[Array, "phase rows"]) -> Int[Array, "pair rows"]:
        """One of the phases, which leaves the memory as it is."""
        if not self.slots:
            return order
        return jnp.concatenate([order + memory * len(order) for memory in range(self.size)])

    def forgotten(
        self,
        x: Float[Array, "*pairs"],
        total: Callable[[list[Array]], Array] = logspace.total,
        axis: int = 0,
    ) -> Float[Array, "*phases"]:
        """The `total` over the memories, of pairs that lie along this axis."""
        return total(jnp.split(x, self.size, axis)) if self.slots else x
