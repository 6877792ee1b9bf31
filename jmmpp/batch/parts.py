"""Cut a large batch into parts whose intermediate results stay in a CPU's cache."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .batch import Batch

_ROWS = 2**16
"""In a part, at least."""
_MOST_GROUPS = 2**12
"""Each part adds up its own table of the groups."""


def parts_for(batch: Batch) -> int:
    """How many suit a batch: 1 where they would share too much."""
    is_shared = (
        batch.groups.size > _MOST_GROUPS
        or batch.groups.subject is not None
        or batch.subjects.tail_lanes is not None
        or any(data.examples is not None for data in batch.outcomes.values())
    )
    parts = 1 << max(batch.grid.size // _ROWS, 1).bit_length() - 1
    return 1 if is_shared or parts > batch.n_subjects else parts


def subjects_of(tree: PyTree, part: Int[Array, ""], parts: int) -> PyTree:
    """One part's share of arrays whose last axis is the subjects."""
    return jax.tree.map(
        lambda x: x.reshape(*x.shape[:-1], x.shape[-1] // parts, parts)[..., part], tree
    )


def part_of(batch: Batch, part: Int[Array, ""]) -> Batch:
    """One of the `Grid.parts`, as a batch of its own."""
    parts = batch.grid.parts
    grid = batch.grid._replace(blocks=batch.grid.blocks // parts, parts=1)
    first = part * grid.size
    own = batch.map_rows(lambda x: lax.dynamic_slice_in_dim(x, first, grid.size, axis=-1))
    subjects = subjects_of(batch.subjects._replace(design=None), part, parts)
    if (design := batch.subjects.design) is not None:
        design = design.map_rows(lambda x: subjects_of(x, part, parts))
    # Subjects that are padding point past the part, and so come to its spare last row.
    first_row, last_row = (jnp.minimum(x - first, grid.size - 1) for x in subjects[:2])
    return dataclasses.replace(
        own,
        rows=own.rows._replace(subject=own.rows.subject // parts),
        subjects=subjects._replace(first_row=first_row, last_row=last_row, design=design),
        grid=grid,
    )
