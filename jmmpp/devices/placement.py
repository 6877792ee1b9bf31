"""Where the data live while chains run: on one device."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from ..arrays import Leaf, cast
from ..batch.batch import Batch, Groups
from ..kernels.filter import Grid
from ..outcomes.observations import Design
from ..sampler.shards import ALONE, Shards
from ..xla.options import compiled
from ..xla.target import default_device, on_cpu
from .peers import Peers


@functools.cache
def _jitted(function: Callable[..., Any], cpu: bool, brief: bool) -> Any:
    return compiled(function, cpu, brief, static_argnums=0)


def scales_of(batch: Batch) -> Batch:
    """The batch less its rows: enough for priors and coordinates, and of no size."""

    def shrink(design: Design | None) -> Design | None:
        return design and dataclasses.replace(design, matrix=design.matrix[:, :0].copy())

    subjects = batch.subjects._replace(design=None, tail_lanes=None)
    subjects = jax.tree.map(lambda x: np.zeros(0, x.dtype), subjects)
    empty = batch.map_rows(lambda x: x[..., :0].copy())
    return dataclasses.replace(
        empty,
        outcomes={
            name: dataclasses.replace(x, examples=None) for name, x in empty.outcomes.items()
        },
        subjects=subjects._replace(design=shrink(batch.subjects.design)),
        groups=Groups(shrink(batch.groups.transition), shrink(batch.groups.visit), None),
        record_row=batch.record_row[:0].copy(),
        grid=Grid(0, 0, 0),
    )


class Placement:
    """A batch on one device."""

    shards: Shards = ALONE
    peers = Peers()
    brief = False
    """Whether so few sweeps will be made that compiling them matters most."""
    whole: Batch | None = None
    """On the host, if one device holds every subject."""

    def __init__(self, batch: Batch, dtype: np.dtype, device: jax.Device | None = None) -> None:
        device = device or default_device()  # The chains' threads would not see the caller's.
        self.dtype, self.scales, self.device = dtype, scales_of(batch), device
        self.whole = batch
        self.rows, self.local_subjects = batch.grid.size, batch.n_subjects
        self.threads = (device.platform if device else jax.default_backend()) == "cpu"
        """Whether each chain gets a thread. A GPU does better with all chains in one kernel."""
        self.vectorised = not self.threads
        self._record_row = batch.record_row
        with jax.enable_x64(dtype == np.float64), jax.default_device(device):
            self._batch = cast(with_hints(batch, np.full(self.rows, -1, np.int8)), dtype)

    def run(
        self,
        function: Callable[..., Any],
        kernel: Hashable,
        hints: Int[np.ndarray, " records"] | None,
        state: PyTree,
        rest: tuple[PyTree, ...],
    ) -> PyTree:
        """``function(kernel, batch, state, *rest)``, compiled, as NumPy arrays."""
        batch = self._batch
        with jax.default_device(self.device):
            if hints is not None:
                placed = np.full(self.rows, -1, np.int8)
                placed[self._record_row] = hints
                batch = with_hints(batch, jax.device_put(placed))
            return jax.device_get(
                _jitted(function, on_cpu(), self.brief)(kernel, batch, state, *rest)
            )


def with_hints(batch: Batch, hints: Leaf) -> Batch:
    """The batch with a state to lean towards on each row."""
    return dataclasses.replace(batch, rows=batch.rows._replace(hint=hints))
