"""A batch in one of a few shapes, so that answers for records of like size share compiled code."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree

from . import padding
from .batch import Batch


class Rounded:
    """A batch on the device, with further subjects that are padding. Its rows are the same."""

    def __init__(self, batch: Batch) -> None:
        unrecorded = dataclasses.replace(batch, record_row=batch.record_row[:0].copy())
        self.batch: Batch = jax.device_put(padding.rounded(unrecorded))
        self.subjects = batch.n_subjects

    def by_subject(self, tree: PyTree) -> PyTree:
        """For a last axis of subjects, or of one that stands for all. Padding repeats the last."""
        count = self.batch.n_subjects
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else padding.widen(x, count), tree)

    def of_subjects(self, tree: PyTree) -> PyTree:
        """The inverse of `by_subject`, on the host."""
        return jax.tree.map(lambda x: np.asarray(x)[..., : self.subjects], tree)
