"""The layout of the frailties' integral, for a cohort that is packed under `jit`."""

import jax.numpy as jnp
import numpy as np

from ..arrays import Leaf
from ..batch.batch import Batch
from ..batch.recipes import PRODUCTS, Intervals
from ..batch.tiers import Tiers, in_cells

_LANES = 16


def dense_tiers(batch: Batch) -> Tiers:
    """For a traced batch in which each subject has a lane and a tail of one segment.

    Nothing can be sorted or shared, so each block is a tier and each interval has an entry.
    """
    steps, count = batch.grid.steps, batch.n_subjects
    lanes = min(count, _LANES)
    blocks = -(-count // lanes)
    place = np.arange(blocks * lanes, dtype=np.int32).reshape(blocks, 1, lanes)
    subject = np.minimum(place, count - 1)
    row = np.arange(steps, dtype=np.int32)[None, :, None] * count + subject
    real_row = np.where(place < count, row, -1).ravel()

    def intervals(of_rows: Leaf, of_tails: Leaf) -> Leaf:
        return jnp.concatenate([of_rows[row], of_tails[0][subject]], axis=1).reshape(-1, lanes)

    gap = intervals(batch.rows.gap, batch.subjects.tail_gap)
    group: Leaf = jnp.zeros(gap.shape, jnp.int32)
    if batch.rows.group is not None:
        group = intervals(batch.rows.group, batch.subjects.tail_group)
    entry = 1 + np.arange((steps + 1) * lanes, dtype=np.int32).reshape(-1, lanes)
    each = np.arange(blocks + 1, dtype=np.int32)
    counted = batch.rows.counted.reshape(steps, count)
    return Tiers(
        batch=batch,
        cells=in_cells(batch, real_row),
        row=real_row,
        subject=subject[:, 0],
        place=place.ravel()[:count],
        tier=place.ravel()[:count] // lanes,
        entry=np.tile(entry[:-1], (blocks, 1)),
        tail_entry=np.tile(entry[-1:], (blocks, 1)),
        steps_from=each * steps,
        tail_steps_from=each,
        blocks_from=each,
        direct=Intervals(gap, group, np.zeros(gap.shape, bool)),
        direct_from=each * (steps + 1),
        factors=np.zeros((1, PRODUCTS, 2), np.int32),
        factors_from=0 * each,
        visits=counted.sum(axis=0, dtype=gap.dtype),
        last_visit=batch.rows.time.reshape(steps, count).max(axis=0),
        work=np.zeros(blocks, gap.dtype),
        table_size=1 + entry.size + PRODUCTS,
        most_steps=steps,
        most_tail_steps=1,
    )
