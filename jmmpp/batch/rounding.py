"""A batch in one of a few shapes, so that answers for records of like size share compiled code."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Int, PyTree, Shaped

from ..arrays import Leaf
from ..model.model import Model
from . import padding
from .batch import Batch


class Rounded:
    """It carries arrays between the batch as packed and its rounded form, on the device.

    A `whole` batch has every point in its lanes, which must then not be linked.
    """

    def __init__(self, model: Model, batch: Batch, whole: bool = False) -> None:
        every = dataclasses.replace(batch, record_row=np.arange(batch.grid.size, dtype=np.int32))
        wide = padding.rounded(every, model.chain.size if whole else model.chain.living, not whole)
        self.row: Int[np.ndarray, " rows"] = wide.record_row
        """The new place of each row, or -1 for padding."""
        self.batch: Batch = jax.device_put(
            dataclasses.replace(wide, record_row=wide.record_row[:0].copy())
        )
        self.subjects = batch.n_subjects

    def by_row(self, x: Shaped[Leaf, "*lead rows"], fill: int) -> Shaped[np.ndarray, "*lead wide"]:
        """With `fill` on padding."""
        found = np.full((*x.shape[:-1], self.batch.grid.size), fill, x.dtype)
        found[..., self.row[self.row >= 0]] = np.asarray(x)[..., self.row >= 0]
        return found

    def by_subject(self, tree: PyTree) -> PyTree:
        """For a last axis of subjects, or of one that stands for all. Padding repeats the last."""
        count = self.batch.n_subjects
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else padding.widen(x, count), tree)

    def of_subjects(self, tree: PyTree) -> PyTree:
        """The inverse of `by_subject`, on the host."""
        return jax.tree.map(lambda x: np.asarray(x)[..., : self.subjects], tree)
