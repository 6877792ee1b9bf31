"""Sums of rows by category."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .fusing import is_fusing

# Running sums are kept about this short, so that float32 adds up millions of rows accurately.
_RUN = 4096


def tally(
    category: Int[Array, " rows"], values: Sequence[Float[Array, " rows"]], size: int
) -> Float[Array, "value size"]:
    """Add up each value by category. Categories outside ``range(size)`` are dropped."""
    if size > 64:
        return _scatter(category, values, size)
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
