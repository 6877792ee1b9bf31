"""List the flagged cells of some tables."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .memory import store


def enqueue(
    tables: Sequence[Bool[Array, "_rows _columns"]],
) -> tuple[Int[Array, " cells"], Int[Array, ""]]:
    """The flagged cells' indices, padded with zeros, and how many there are.

    Cells are numbered on from one table to the next.
    """
    flags = jnp.concatenate([table.ravel() for table in tables]).astype(jnp.int32)
    counts = jnp.cumsum(flags, dtype=jnp.int32)
    place = store((counts - 1) | (flags - 1))  # -1 for a cell with no flag.
    cells = jnp.arange(len(flags), dtype=jnp.int32)
    listed = jnp.zeros_like(cells).at[place].set(cells, mode="drop", wrap_negative_indices=False)
    return listed, counts[-1]
