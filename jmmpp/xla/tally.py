"""Sums of rows by category."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .fusing import fused, is_fusing

# Running sums are kept about this short, so that float32 adds up millions of rows accurately.
_RUN = 4096
_MANY = 2**14
"""Rows below which a scatter loses less than a fused loop takes to compile."""


def tally(
    category: Int[Array, " rows"], values: Sequence[Float[Array, " rows"]], size: int
) -> Float[Array, "value size"]:
    """Add up each value by category. Categories outside ``range(size)`` are dropped."""
    if size > 64:
        return _scatter(category, values, size)
    if is_fusing() and size <= 12 and (shape := _in_runs(len(category))):
        return _by_column(category, values, size, *shape)
    # A GPU's scatter queues up on few addresses, and adds in no fixed order.
    return lax.platform_dependent(
        category,
        values,
        cpu=functools.partial(_scatter, size=size),
        default=functools.partial(_mask, size=size),
    )


def add_at(
    totals: list[Float[Array, " size"]],
    cell: Int[Array, " rows"],
    values: list[Float[Array, " rows"]],
) -> list[Float[Array, " size"]]:
    """Add each value to its cell of a total. Cells past the end are dropped.

    A fused loop cannot hold a scatter, so there this goes row by row.
    """
    if not is_fusing():
        return [
            total.at[cell].add(value, mode="drop")
            for total, value in zip(totals, values, strict=True)
        ]
    read = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    write = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def add(totals: list[Array], row: tuple[Array, list[Array]]) -> tuple[list[Array], None]:
        where, values = row
        return [
            write(total, read(total, where) + value, where)
            for total, value in zip(totals, values, strict=True)
        ], None

    kept = [jnp.where(cell < len(totals[0]), value, 0) for value in values]
    return lax.scan(add, totals, (cell, kept))[0]


def _mask(category: Array, values: Sequence[Array], size: int) -> Array:
    matches = category[None] == jnp.arange(size, dtype=category.dtype)[:, None]
    return jnp.stack([jnp.where(matches, value[None], 0).sum(axis=1) for value in values])


def _in_runs(rows: int) -> tuple[int, int] | None:
    """A few runs and a width into which so many rows divide, if they are many."""
    width = next((n for n in range(256, 32, -8) if rows % n == 0), None)
    if width is None or rows < _MANY:
        return None
    fewest = -(-rows // width // _RUN)
    runs = next((n for n in range(fewest, 4 * fewest) if rows // width % n == 0), None)
    return None if runs is None else (runs, width)


def _by_column(category: Array, values: Sequence[Array], size: int, runs: int, width: int) -> Array:
    """Masked sums vectorise where a scatter does not, if their loop is one kernel."""
    kinds = jnp.arange(size, dtype=jnp.int32)[:, None]

    def add(totals: list[Array], row: list[Array]) -> tuple[list[Array], None]:
        own = row[0][None] == kinds
        return [t + jnp.where(own, x[None], 0) for t, x in zip(totals, row[1:], strict=True)], None

    rows = [x.reshape(runs, -1, width) for x in (category.astype(jnp.int32), *values)]
    empty = [jnp.zeros((size, width), values[0].dtype)] * len(values)
    totals = fused(lambda: lax.map(lambda run: lax.scan(add, empty, run, unroll=4)[0], rows))
    return jnp.stack(totals).sum(axis=(1, 3))


def _scatter(category: Array, values: Sequence[Array], size: int) -> Array:
    rows, dtype = len(category), values[0].dtype
    # Neighbouring rows go to different running sums, so that no addition waits for the last.
    runs = (
        1 << (max(8, rows // _RUN) if size <= 64 else max(1, rows // (size * 64))).bit_length() - 1
    )
    index = category.astype(jnp.int32) * runs + (jnp.arange(rows, dtype=jnp.int32) & (runs - 1))
    empty = jnp.zeros(size * runs, dtype)
    sums = [
        empty.at[index].add(value, mode="drop", wrap_negative_indices=False) for value in values
    ]
    return jnp.stack(sums).reshape(len(values), size, runs).sum(axis=2)
