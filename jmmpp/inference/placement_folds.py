"""Where the data live when several like cohorts are fitted in turn, with the same programs."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from ..batch import padding
from ..batch.batch import Batch
from ..batch.tier_padding import common_tiers
from ..model.model import Model
from .placement import Placement, for_integrals


class Sibling(Placement):
    """The first of some batches, in a shape that holds any of them.

    They have one encoding, and a lane for each tail. The others must be in the same order for all.
    """

    def __init__(
        self,
        model: Model,
        batches: Sequence[Batch],
        dtype: np.dtype,
        device: jax.Device | None = None,
    ) -> None:
        self._batches = batches
        self._shape = padding.covering(map(padding.shape_of, batches))
        super().__init__(model, batches[0], dtype, device)
        self.scales = dataclasses.replace(self.scales, most_visits=self._shape.most_visits)

    def _in_shape(self) -> Batch:
        return padding.padded(self.local, self._shape)

    def _tiered(self) -> Batch:
        # The first sets the widths, so this one goes last.
        padded = [padding.padded(batch, self._shape) for batch in self._batches[::-1]]
        return for_integrals(self.scales, common_tiers(self._model, padded, fused=self._fused)[-1])
