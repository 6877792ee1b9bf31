"""Where the data live while chains run: on one device."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from ..arrays import Leaf, cast
from ..batch import padding
from ..batch.batch import Batch, Groups
from ..batch.encoding import Encoding
from ..cache.programs import Kept
from ..lanes.filter import Grid
from ..model.model import Model
from ..outcomes.observations import Design
from ..sampler.shards import ALONE, Shards
from ..sampler.sweep import GibbsState
from ..sampler.trace import Chunk
from ..xla.options import for_sweeps
from ..xla.target import default_device, on_cpu
from .peers import Peers


@functools.cache
def _program(function: Callable[..., Any], brief: bool) -> Kept:
    return Kept(function, ("kernel",), for_sweeps(brief))


def anonymous(batch: Batch) -> Batch:
    """Less what no sweep reads, so that other records can share its compiled code."""
    return dataclasses.replace(batch, encoding=Encoding(), record_row=batch.record_row[:0].copy())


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
    """A batch on one device, in one of a few shapes."""

    shards: Shards = ALONE
    peers = Peers()
    brief = False
    """Whether so few sweeps will be made that compiling them matters most."""
    is_whole = True
    """Whether one device holds every subject."""

    def __init__(
        self, model: Model, batch: Batch, dtype: np.dtype, device: jax.Device | None = None
    ) -> None:
        batch = dataclasses.replace(batch, tiers=None)  # No sweep reads them.
        device = device or default_device()  # The chains' threads would not see the caller's.
        self.dtype, self.scales, self.device = dtype, scales_of(batch), device
        self.local = batch
        """This process's subjects, on the host."""
        self.local_subjects = batch.n_subjects
        with jax.enable_x64(dtype == np.float64), jax.default_device(device):
            self.threads = on_cpu()
            """Whether each chain gets a thread. A GPU does better with all in one kernel."""
            self.vectorised = not self.threads
            batch = padding.rounded(batch, model.chain.living)
            self.rows, self._record_row = batch.grid.size, batch.record_row
            hints = np.full(self.rows, -1, np.int8)
            self._batch = cast(with_hints(anonymous(batch), hints), dtype)

    def widened(self, state: GibbsState) -> GibbsState:
        """With frailties for the subjects that are padding, which nothing else depends on."""
        if not state.frailty:
            return state
        own = np.minimum(np.arange(self._batch.n_subjects), self.local_subjects - 1)
        return state._replace(frailty={kind: z[..., own] for kind, z in state.frailty.items()})

    def run(
        self,
        function: Callable[..., Any],
        kernel: Hashable,
        hints: Int[np.ndarray, " records"] | None,
        state: PyTree,
        rest: tuple[PyTree, ...],
    ) -> PyTree:
        """``function(kernel, batch, state, *rest)``, compiled, as NumPy arrays."""
        batch, count = self._batch, self.local_subjects
        state = self.widened(state) if isinstance(state, GibbsState) else state
        with jax.default_device(self.device):
            if hints is not None:
                placed = np.full(self.rows, -1, np.int8)
                placed[self._record_row] = hints
                batch = with_hints(batch, jax.device_put(placed))
            result = jax.device_get(_program(function, self.brief)(kernel, batch, state, *rest))
        if not isinstance(result, Chunk):
            return result
        frailty = {kind: z[..., :count] for kind, z in result.state.frailty.items()}
        each = result.log_likelihood[..., :count]
        return Chunk(result.state._replace(frailty=frailty), result.trace, each)


def with_hints(batch: Batch, hints: Leaf) -> Batch:
    """The batch with a state to lean towards on each row."""
    return dataclasses.replace(batch, rows=batch.rows._replace(hint=hints))
