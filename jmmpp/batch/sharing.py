"""Let rows with equal intervals share a matrix. Times are usually rounded, to days or to ticks."""

import dataclasses

import numpy as np

from ..model.model import Model
from .batch import Batch, Distinct
from .lanes import rounded_size
from .recipes import Intervals, distinct_of

_FEWEST_ROWS = 2**14
"""On fewer, one more size in the program's shape would cost more compiling than it saves."""
_MOST_SHARING = 32
"""Rows to a matrix. Past this the matrices cost next to nothing, so their number sets no shape."""


def with_shared_intervals(model: Model, batch: Batch) -> Batch:
    """A batch on the host, with its `distinct` intervals if they are at most half of its rows.

    Two states' matrices are made as quickly as they could be looked up.
    """
    rows = batch.rows
    if model.chain.living <= 2 or len(rows.gap) < _FEWEST_ROWS:
        return batch
    none = np.zeros(len(rows.gap), np.int32)
    found, place = distinct_of(
        Intervals(rows.gap, none if rows.group is None else rows.group, none)
    )
    if 2 * len(found.gap) > len(place):
        return batch
    size = rounded_size(max(len(found.gap), len(place) // _MOST_SHARING))
    group = None if rows.group is None else np.resize(found.group, size)
    rows = rows._replace(interval=place.astype(np.int32))
    return dataclasses.replace(
        batch, rows=rows, distinct=Distinct(np.resize(found.gap, size), group)
    )
