"""The filter's terms over the chain with death, for a batch that has every point in its lanes."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..batch.packing import Packed
from ..batch.timeline import END, VISIT
from ..data.cohort import Fate, Histories
from ..kernels.filter import Terms
from ..sampler.dynamics import Dynamics
from ..xla import logspace


def marks(packed: Packed, histories: Histories) -> Bool[np.ndarray, "2 rows"]:
    """The rows at which the subject is known to be alive, and those just before a
    recorded death.
    """
    line, fate = packed.line, histories.fate[packed.line.subject]
    found = np.zeros((2, packed.batch.grid.size), bool)
    found[0, packed.row] = (line.kind <= VISIT) | (fate != Fate.UNKNOWN)
    found[1, packed.row] = (line.kind == END) & (fate == Fate.DIED)
    return found


def terms(dynamics: Dynamics, marked: Bool[Array, "2 rows"], index: Array) -> Terms:
    """One block's terms."""
    block, chain, size = dynamics.block(index), dynamics.chain, dynamics.batch.grid.block_size
    alive, dies = lax.dynamic_slice_in_dim(marked, index * size, size, axis=1)
    weight = chain.per_phase(
        dynamics.log_outcomes(block) + dynamics.log_visits(block)
    ) + dynamics.log_start(block)
    if chain.death:
        weight += jnp.where(dies[None], dynamics.log_dying(block.rows.group), 0)
        dead = jnp.where(alive, logspace.floor(weight.dtype), jnp.zeros_like(weight[0]))
        weight = jnp.concatenate([weight, dead[None]])
    return Terms(
        block.rows.first, dynamics.log_matrix(block.rows.gap, block.rows.group), None, weight
    )
