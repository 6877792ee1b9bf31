"""Pad batches to one shape, so that they can share compiled code and a device mesh."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from ..kernels.filter import Grid
from ..outcomes.observations import Design
from .batch import Batch, Groups


class Shape(NamedTuple):
    """Every size of a batch that depends on its data."""

    depth: int
    steps: int
    lanes: int
    subjects: int
    segments: int
    groups: int
    records: int
    most_visits: int
    linked: bool
    cases: int


def shape_of(batch: Batch) -> Shape:
    """With one spare step, whose last row stands in for the subjects that are padding."""
    grid = batch.grid
    sizes = (
        batch.n_subjects,
        len(batch.subjects.tail_gap),
        batch.groups.size,
        len(batch.record_row),
    )
    return Shape(
        grid.blocks * grid.steps + 1,
        grid.steps + 1,
        grid.lanes,
        *sizes,
        batch.most_visits,
        grid.linked,
        max(
            (len(x.examples) for x in batch.outcomes.values() if x.examples is not None), default=0
        ),
    )


def covering(shapes: Iterable[Iterable[int]]) -> Shape:
    """The least shape that holds them all."""
    return Shape(*map(max, zip(*shapes, strict=True)))


def _widen(x: np.ndarray, size: int, fill: int | None = None, axis: int = -1) -> np.ndarray:
    """Pad an axis with `fill`, or with its last entry."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, size - x.shape[axis])
    return (
        np.pad(x, widths, mode="edge") if fill is None else np.pad(x, widths, constant_values=fill)
    )


def padded(batch: Batch, shape: Shape) -> Batch:
    """The same likelihood and the same conditionals, in larger arrays."""
    assert batch.subjects.tail_lanes is None
    old, blocks = batch.grid, -(-shape.depth // shape.steps)
    grid = Grid(blocks, -(-shape.depth // blocks), shape.lanes, shape.linked)

    def moved(row: np.ndarray) -> np.ndarray:
        return row // old.lanes * grid.lanes + row % old.lanes

    real = np.zeros(grid.size, bool)
    real[moved(np.arange(old.size))] = True
    grown = batch.map_rows(lambda x: x[..., np.where(real, np.cumsum(real) - 1, 0)])
    rows = grown.rows._replace(
        gap=grown.rows.gap * real,
        first=grown.rows.first & real,
        counted=grown.rows.counted & real,
        subject=np.where(
            real & (grown.rows.subject < batch.n_subjects),
            grown.rows.subject,
            np.int32(shape.subjects),
        ),
        allowed=None if batch.rows.allowed is None else grown.rows.allowed | ~real,
        jumps=None if batch.rows.jumps is None else grown.rows.jumps & real,
    )
    outcomes = {
        name: dataclasses.replace(
            data,
            observed=data.observed & real,
            examples=jax.tree.map(lambda x: _widen(moved(x), shape.cases), data.examples),
        )
        for name, data in grown.outcomes.items()
    }

    def design(found: Design | None, size: int) -> Design | None:
        return found and dataclasses.replace(found, matrix=_widen(found.matrix, size))

    was, count = batch.subjects, shape.subjects
    subjects = was._replace(
        first_row=_widen(moved(was.first_row), count, grid.size - 1),
        last_row=_widen(moved(was.last_row), count, grid.size - 1),
        fate=_widen(was.fate, count, 0),
        exit=_widen(was.exit, count, -1),
        tail_gap=_widen(_widen(was.tail_gap, count, 0), shape.segments, 0, axis=0),
        tail_group=jax.tree.map(
            lambda x: _widen(_widen(x, count), shape.segments, axis=0), was.tail_group
        ),
        log_constant=_widen(was.log_constant, count, 0),
        design=design(was.design, count),
        present=_widen(was.present, count, False),
    )
    groups = Groups(
        design(batch.groups.transition, shape.groups),
        design(batch.groups.visit, shape.groups),
        *jax.tree.map(lambda x: _widen(x, shape.groups), batch.groups[2:]),
    )
    record_row = _widen(moved(batch.record_row), shape.records, grid.size - 1)
    return dataclasses.replace(
        batch,
        rows=rows,
        outcomes=outcomes,
        subjects=subjects,
        groups=groups,
        record_row=record_row,
        grid=grid,
        most_visits=shape.most_visits,
    )
