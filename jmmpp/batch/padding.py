"""Pad batches to one shape, so that they can share compiled code and a device mesh."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ..core.lanes import Grid
from ..outcomes.design import Design
from .batch import Batch, Groups
from .lanes import rounded_size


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
    hops: int
    cases: int


def shape_of(batch: Batch) -> Shape:
    """Its own sizes."""
    grid = batch.grid
    sizes = (
        batch.n_subjects,
        len(batch.subjects.tail_gap),
        batch.groups.size,
        len(batch.record_row),
    )
    return Shape(
        grid.blocks * grid.steps,
        grid.steps,
        grid.lanes,
        *sizes,
        batch.most_visits,
        grid.hops,
        max(
            (len(x.examples) for x in batch.outcomes.values() if x.examples is not None), default=0
        ),
    )


def covering(shapes: Iterable[Iterable[int]]) -> Shape:
    """The least shape that holds them all."""
    return Shape(*map(max, zip(*shapes, strict=True)))


def widen(x: np.ndarray, size: int, fill: int | None = None, axis: int = -1) -> np.ndarray:
    """Pad an axis with `fill`, or with its last entry."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, size - x.shape[axis])
    return (
        np.pad(x, widths, mode="edge") if fill is None else np.pad(x, widths, constant_values=fill)
    )


def padded(batch: Batch, shape: Shape) -> Batch:
    """The same likelihood and the same conditionals, in larger arrays."""
    old, blocks = batch.grid, -(-shape.depth // shape.steps)
    grid = Grid(blocks, -(-shape.depth // blocks), shape.lanes, shape.hops, old.stride)
    step, lane = np.divmod(np.arange(old.size, dtype=np.int32), old.lanes)
    return _widened(_moved(batch, grid, step * grid.lanes + lane), shape)


def rounded(batch: Batch) -> Batch:
    """The same again, with each size one of a few. The rows stay where they are."""
    shape = shape_of(batch)
    sizes = ("subjects", "segments", "groups", "cases")
    return _widened(batch, shape._replace(**{x: rounded_size(getattr(shape, x)) for x in sizes}))


def _moved(batch: Batch, grid: Grid, row: Int[np.ndarray, " rows"]) -> Batch:
    """With each row in its new place on `grid`."""
    origin = np.full(grid.size, -1, np.int32)
    origin[row] = np.arange(len(row))
    real, origin = origin >= 0, origin.clip(0)
    grown = batch.map_rows(lambda x: x[..., origin])
    rows = grown.rows._replace(
        gap=grown.rows.gap * real,
        first=grown.rows.first & real,
        counted=grown.rows.counted & real,
        subject=np.where(real, grown.rows.subject, np.int32(batch.n_subjects)),
        allowed=None if grown.rows.allowed is None else grown.rows.allowed | ~real,
        jumps=None if grown.rows.jumps is None else grown.rows.jumps & real,
        planned=None if grown.rows.planned is None else grown.rows.planned * real,
    )
    outcomes = {
        name: dataclasses.replace(
            data,
            observed=data.observed & real,
            side=None if data.side is None else data.side * real,
            examples=None if data.examples is None else row[data.examples],
        )
        for name, data in grown.outcomes.items()
    }
    was = batch.subjects
    subjects = was._replace(first_row=row[was.first_row], last_row=row[was.last_row])
    record_row = row[batch.record_row]
    return dataclasses.replace(
        batch, rows=rows, outcomes=outcomes, subjects=subjects, record_row=record_row, grid=grid
    )


def _widened_design(design: Design | None, size: int) -> Design | None:
    return design and design.map_rows(lambda x: widen(x, size))


def widened_groups(groups: Groups, size: int) -> Groups:
    """Padding repeats the last group."""
    designs = (_widened_design(design, size) for design in groups[:2])
    return Groups._make([*designs, *jax.tree.map(lambda x: widen(x, size), groups[2:])])


def _widened(batch: Batch, shape: Shape) -> Batch:
    """Every size but the grid's. Subjects that are padding point to its spare last row."""
    was, count, spare = batch.subjects, shape.subjects, batch.grid.size - 1

    def tail(x: np.ndarray | None, fill: int | None) -> np.ndarray | None:
        if x is None or was.tail_lanes is not None:
            return x
        return widen(widen(x, count, fill), shape.segments, fill, axis=0)

    subjects = was._replace(
        first_row=widen(was.first_row, count, spare),
        last_row=widen(was.last_row, count, spare),
        fate=widen(was.fate, count, 0),
        exit=widen(was.exit, count, -1),
        tail_gap=tail(was.tail_gap, 0),
        tail_group=tail(was.tail_group, None),
        tail_missed=tail(was.tail_missed, 0),
        tail_lanes=was.tail_lanes
        and was.tail_lanes._replace(
            first_at=widen(was.tail_lanes.first_at, count),
            last_at=widen(was.tail_lanes.last_at, count),
        ),
        log_constant=widen(was.log_constant, count, 0),
        design=_widened_design(was.design, count),
        present=widen(was.present, count, False),
    )
    subject = np.where(batch.rows.subject < batch.n_subjects, batch.rows.subject, np.int32(count))
    outcomes = {
        name: dataclasses.replace(
            data, examples=jax.tree.map(lambda x: widen(x, shape.cases), data.examples)
        )
        for name, data in batch.outcomes.items()
    }
    return dataclasses.replace(
        batch,
        rows=batch.rows._replace(subject=subject),
        outcomes=outcomes,
        subjects=subjects,
        groups=widened_groups(batch.groups, shape.groups),
        record_row=widen(batch.record_row, shape.records, spare),
        most_visits=shape.most_visits,
    )
