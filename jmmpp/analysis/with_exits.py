"""The filter's terms over the chain and its exits, for a batch with every point in its lanes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend import logspace
from ..arrays import Leaf
from ..batch.batch import Batch
from ..batch.endings import unrecorded
from ..batch.packing import Packed
from ..batch.timeline import END, VISIT
from ..core.lanes import Terms
from ..inference.dynamics import Dynamics
from ..model.model import Model


class Marks(NamedTuple):
    """What the records say of the exits, death included, on each row."""

    barred: Bool[Leaf, "exit rows"]
    """The subject is known not to have taken the exit."""
    taken: Int[Leaf, " rows"]
    """The exit that is recorded just after the row, or -1."""


def marks(model: Model, packed: Packed) -> Marks:
    """From a batch's timeline."""
    line, subjects, size = packed.line, packed.batch.subjects, packed.batch.grid.size
    found = Marks(np.zeros((model.chain.exits, size), bool), np.full(size, -1, np.int8))
    found.taken[packed.row] = taken = np.where(line.kind == END, subjects.exit[line.subject], -1)
    seen = (line.kind <= VISIT) | (taken >= 0)
    found.barred[:, packed.row] = seen | ~unrecorded(model, subjects.fate)[:, line.subject]
    return found


def log_weight(dynamics: Dynamics, block: Batch, marked: Marks) -> Float[Array, "phase rows"]:
    """The evidence of some rows."""
    weight = dynamics.log_evidence(block)
    if not dynamics.chain.exits:
        return weight
    gone = jnp.where(marked.barred, jnp.asarray(logspace.floor(weight.dtype), weight.dtype), 0)
    return jnp.concatenate([weight + dynamics.log_exiting(block.rows.group, marked.taken), gone])


def terms(dynamics: Dynamics, marked: Marks, index: Array) -> Terms:
    """One block's terms."""
    block, chain, size = dynamics.block(index), dynamics.chain, dynamics.batch.grid.block_size
    own = Marks(*(lax.dynamic_slice_in_dim(x, index * size, size, axis=-1) for x in marked))
    log_matrix = dynamics.with_jumps(
        block.rows, dynamics.log_matrix(block.rows.gap, block.rows.group)
    )
    landing = dynamics.landing(block, chain.size)
    made = Terms(block.rows.first, log_matrix, log_weight(dynamics, block, own), landing)
    return dynamics.over_pairs(block, made)
