"""The memory that a pass over the records takes on a GPU, roughly."""

import jax

from .._backend import widths
from .._backend.target import require_device_memory
from ..batch.batch import Batch
from ..batch.tiers import Tiers
from ..model.model import Model
from .quadrature import levels_at_once


def of_a_pass(model: Model, batch: Batch) -> int:
    """The numbers that the likelihood at one point keeps, on each of the batch's devices."""
    size = model.chain.size
    if batch.tiers is not None:
        return _over_nodes(model, batch.tiers)
    states = model.chain.living * batch.recall(model).size
    tails = batch.subjects.tail_gap.shape[-2:]
    rows = batch.grid.size * (2 + states)
    return rows + 3 * (batch.grid.block_size * states**2 + tails[0] * tails[1] * size**2)


def _over_nodes(model: Model, tiers: Tiers) -> int:
    pairs = model.chain.size * tiers.batch.recall(model).size
    cells = tiers.row.shape[-1] * (levels_at_once(tiers, True) if model.levels else 1)
    matrices = tiers.table_size + tiers.entry.shape[-1]
    return 2 * cells * pairs + 2 * matrices * pairs**2 * widths.nodes(bool(model.multipliers))


def require_room(model: Model, batch: Batch, passes: int, itemsize: int) -> None:
    """Refuse records that the default device cannot hold together with so many passes over them.

    A batch with a leading axis of devices counts for one of them.
    """
    devices = batch.rows.gap.size // batch.grid.size
    records = sum(x.nbytes for x in jax.tree.leaves(batch)) / devices * itemsize / 8
    require_device_memory(
        records + passes * itemsize * of_a_pass(model, batch),
        f"A model with {model.chain.size} hidden states on {batch.grid.size:,} rows",
        'Use fewer subjects at once or, in a fit, `precision="float32"`, fewer `chains=` or more '
        "`devices=`.",
    )
