"""Where the data live while chains run: on one device."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..arrays import Leaf, cast
from ..batch import padding
from ..batch.batch import Batch, Groups
from ..batch.encoding import Encoding
from ..batch.parts import parts_for
from ..batch.tiers import Tiers, tiers_of
from ..cache.programs import Kept
from ..lanes.filter import Grid
from ..mcmc.gibbs import GibbsState
from ..model.model import Model
from ..outcomes.design import Design
from ..sampler.shards import ALONE, Shards
from ..xla.fusing import TESTED, may_fuse
from ..xla.options import for_sweeps
from ..xla.target import default_device, on_cpu
from .peers import Peers

T = TypeVar("T")

_MANY_STATES = 4
"""From so many, a fused loop runs down one long lane sooner than it can link several."""


@functools.cache
def _compiled(function: Callable[..., Any], brief: bool) -> Kept:
    return Kept(function, ("program",), for_sweeps(brief))


def anonymous(batch: Batch) -> Batch:
    """Less what no sweep reads, so that other records can share its compiled code."""
    return dataclasses.replace(batch, encoding=Encoding(), record_row=batch.record_row[:0].copy())


def scales_of(batch: Batch) -> Batch:
    """The batch less its rows: enough for priors and coordinates, and of no size."""

    def shrink(design: Design | None) -> Design | None:
        return design and design.map_rows(lambda x: x[:, :0].copy())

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


def for_integrals(scales: Batch, tiers: Tiers) -> Batch:
    """All that a kernel reads if it integrates the frailties out."""
    tiers = dataclasses.replace(tiers, batch=anonymous(tiers.batch), cells=anonymous(tiers.cells))
    return dataclasses.replace(anonymous(scales), tiers=tiers)


class Placement:
    """A batch on one device, in one of a few shapes."""

    shards: Shards = ALONE
    peers = Peers()

    def __init__(
        self, model: Model, batch: Batch, dtype: np.dtype, device: jax.Device | None = None
    ) -> None:
        self.local = dataclasses.replace(batch, tiers=None)
        """This process's subjects, on the host."""
        self.local_subjects = batch.n_subjects
        self.dtype = dtype
        self.scales = scales_of(self.local)
        self._model = model
        self._device = device or default_device()  # The chains' threads would not see the caller's.
        with self._placing():
            self.threads = on_cpu()
            """Whether each chain gets a thread. A GPU does better with all in one kernel."""
            self.vectorised = not self.threads
            padded = self._padded()
            self.rows = padded.grid.size
            self._record_row = padded.record_row
            self._no_hints = np.full(self.rows, -1, np.int8)
            self._batch = cast(with_hints(anonymous(padded), self._no_hints), dtype)

    def _padded(self) -> Batch:
        states = self._model.chain.living
        may_link = states < _MANY_STATES or not self._fused
        parts = parts_for(self.local) if self.threads else 1
        return padding.rounded(self.local, states, may_link, parts)

    @contextlib.contextmanager
    def _placing(self) -> Iterator[None]:
        """JAX's float64 switch is local to a thread and a block, so nothing global changes."""
        with jax.enable_x64(self.dtype == np.float64), jax.default_device(self._device):
            yield

    @property
    def _fused(self) -> bool:
        return self.threads and TESTED and may_fuse()

    def _put(self, x: np.ndarray) -> jax.Array:
        return cast(x, self.dtype)

    def _tiered(self) -> Batch:
        tiers = tiers_of(self._model, self.local, True, fused=self._fused)
        return for_integrals(self.scales, tiers)

    @functools.cached_property
    def _for_integrals(self) -> Batch:
        with self._placing():
            return jax.tree.map(self._put, self._tiered())

    def batch(self, integrating: bool, hints: Int[np.ndarray, " records"] | None = None) -> Batch:
        """On its devices: for sweeps, which may lean towards some states, or for integrals."""
        if integrating:
            return self._for_integrals
        if hints is None:
            return self._batch
        with self._placing():
            placed = self._put(scattered(self._no_hints, self._record_row, hints))
        return with_hints(self._batch, placed)

    def own_subjects(self, x: Float[np.ndarray, "*chain padded"]) -> np.ndarray:
        """Less the subjects that are padding."""
        return x[..., : self.local_subjects]

    def widened(self, state: GibbsState) -> GibbsState:
        """With frailties for the subjects that are padding, which nothing else depends on."""
        if not state.frailty:
            return state
        own = np.minimum(np.arange(self._batch.n_subjects), self.local_subjects - 1)
        return state._replace(frailty={kind: z[..., own] for kind, z in state.frailty.items()})

    def prepared(
        self, chunk: Callable[..., T], program: Any, batch: Batch, like: GibbsState, request: PyTree
    ) -> Callable[[GibbsState], T]:
        """``chunk(program, batch, state, request)``, compiled, for any state `like` this one."""
        given = {"batch": batch, "state": self.widened(like), "request": request}
        with self._placing():
            call = _compiled(chunk, program.brief).prepared(program=program, **given)

        def run(state: GibbsState) -> T:
            with self._placing():
                return call(**given | {"state": self.widened(state)})

        return run

    def fetch(self, x: Array) -> np.ndarray:
        """This process's part of a result."""
        return np.asarray(x)


def scattered(blank: np.ndarray, where: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A copy of `blank`, with these values at these flat places."""
    filled = blank.copy()
    filled.reshape(-1)[where] = values
    return filled


def with_hints(batch: Batch, hints: Leaf) -> Batch:
    """The batch with a state to lean towards on each row."""
    return dataclasses.replace(batch, rows=batch.rows._replace(hint=hints))
