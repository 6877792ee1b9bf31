"""List the flagged cells of some tables."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .fusing import fused, is_fusing
from .memory import store


def enqueue(
    tables: Sequence[Bool[Array, "_rows _columns"]],
) -> tuple[Int[Array, " cells"], Int[Array, ""]]:
    """The flagged cells' indices, padded with zeros, and how many there are.

    Cells are numbered on from one table to the next. Each table's stay together, in no set order.
    """
    listed, count, first = jnp.zeros(sum(t.size for t in tables), jnp.int32), jnp.int32(0), 0
    for table in tables:
        flags = table.astype(jnp.int32)
        on_cpu = _by_column if is_fusing() or table.size > 2**13 else _in_order
        place, found = lax.platform_dependent(flags, cpu=on_cpu, default=_in_order)
        place = store((count + place) | (flags - 1))  # -1 for a cell with no flag.
        cells = jnp.arange(first, first + table.size, dtype=jnp.int32)
        listed = listed.at[place.ravel()].set(cells, mode="drop", wrap_negative_indices=False)
        count, first = count + found, first + table.size
    return listed, count


def _in_order(flags: Array) -> tuple[Array, Array]:
    counts = jnp.cumsum(flags.ravel(), dtype=jnp.int32)
    return counts.reshape(flags.shape) - 1, counts[-1]


def _by_column(flags: Array) -> tuple[Array, Array]:
    """A CPU's running sum is slow, so count down all columns at once."""
    totals, above = fused(
        lambda: lax.scan(lambda count, row: (count + row, count), 0 * flags[0], flags)
    )
    ends = jnp.cumsum(totals, dtype=jnp.int32)
    return above + (ends - totals)[None], ends[-1]
