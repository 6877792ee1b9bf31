"""Where the data live while chains run: on one device."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._backend import widths
from .._backend.cache import CachedJit
from .._backend.fusing import TESTED, may_fuse
from .._backend.target import default_device, on_cpu
from ..arrays import cast
from ..batch import padding
from ..batch.batch import Batch, Groups
from ..batch.encoding import Encoding
from ..batch.sharing import with_shared_intervals
from ..batch.tiers import Tiers, tiers_of
from ..core.lanes import Grid
from ..model.model import Model
from ..model.params import Params
from ..outcomes.design import Design
from . import footprint
from .default_priors import PriorTables
from .density import LogDensity
from .gibbs import GibbsState
from .peers import Peers
from .shards import ALONE, Shards

_MOST_POINTS, _MOST_TERMS = 32, 2**19
"""In one call of the density on a CPU: its points, and their subjects."""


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
    mesh: Mesh | None = None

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
        self._padded = self._in_shape()
        self.rows = self._padded.grid.size
        self.most_subjects = self._padded.n_subjects
        """With those that are padding, on all devices."""
        self._record_row = self._padded.record_row[: len(batch.record_row)]
        self._padded = anonymous(self._padded)

    def _in_shape(self) -> Batch:
        return with_shared_intervals(self._model, padding.rounded(self.local))

    @contextlib.contextmanager
    def _placing(self, in_float64: bool = False) -> Iterator[None]:
        """JAX's float64 switch is local to a thread and a block, so nothing global changes."""
        in_float64 |= self.dtype == np.float64
        with jax.enable_x64(in_float64), jax.default_device(self._device):
            yield

    @functools.cached_property
    def side_by_side(self) -> bool:
        """Whether the density takes many points in each kernel, as a GPU would have it."""
        with self._placing():
            return not on_cpu()

    @property
    def _fused(self) -> bool:
        return self.threads and TESTED and may_fuse()

    def require_room(self, chains: int) -> None:
        """Refuse what a device cannot hold. A sweep keeps as much as several passes."""
        passes = 3 * (chains if self.vectorised else 1)
        with self._placing():
            footprint.require_room(self._model, self._padded, passes, self.dtype.itemsize)

    def points_at_once(self, batch: Batch) -> int:
        """In one call of the density, which reads this form of the batch."""
        if not self.side_by_side:
            return int(np.clip(_MOST_TERMS // self.most_subjects, 1, _MOST_POINTS))
        with self._placing():
            return int(self.peers.agree(widths.points(footprint.of_a_pass(self._model, batch))))

    def _put(self, x: np.ndarray) -> jax.Array:
        """An array of the batch, on the devices that hold the subjects."""
        return cast(x, self.dtype)

    def _tiered(self) -> Batch:
        tiers = tiers_of(self._model, self.local, True, fused=self._fused)
        return for_integrals(self.scales, tiers)

    @functools.cached_property
    def _placed(self) -> Batch:
        with self._placing():
            return jax.tree.map(self._put, self._padded)

    def for_sweeps(self, hints: Int[np.ndarray, " records"] | None = None) -> Batch:
        """The batch on its devices, with a state to lean towards at each record, or none."""
        hint = np.full(self._padded.rows.gap.shape, -1, np.int8)
        if hints is not None:
            hint.reshape(-1)[self._record_row] = hints
        with self._placing():
            rows = self._placed.rows._replace(hint=self._put(hint))
        return dataclasses.replace(self._placed, rows=rows)

    def density(self, model: Model, prior_tables: PriorTables, fixed: Params) -> LogDensity:
        """The posterior, with its records on the host."""
        with self._placing():
            batch = self._tiered() if model.frailty else self._padded
        subjects = self.own_subjects(np.arange(self._padded.subjects.fate.size, dtype=np.int32))
        scales = anonymous(self.scales)
        return LogDensity(batch, subjects, scales, prior_tables, fixed, model, self.mesh)

    def own_subjects(self, x: Float[np.ndarray, "*lead padded"]) -> np.ndarray:
        """Less the subjects that are padding."""
        return x[..., : self.local_subjects]

    def widened(self, state: GibbsState) -> GibbsState:
        """With frailties for the subjects that are padding, which nothing else depends on."""
        if not state.frailty:
            return state
        own = np.minimum(np.arange(self.most_subjects), self.local_subjects - 1)
        return state._replace(frailty={kind: z[..., own] for kind, z in state.frailty.items()})

    def fetch(self, x: Array) -> np.ndarray:
        """This process's part of a result."""
        return np.asarray(x)

    def _sweeping(
        self, function: CachedJit, fixed: dict[str, Any], like: dict[str, PyTree]
    ) -> Callable[..., Any]:
        return function.prepared(fixed, **like)

    def sweeps(
        self,
        function: CachedJit,
        program: Any,
        prior_tables: PriorTables,
        hints: Int[np.ndarray, " records"] | None,
        like: dict[str, PyTree],
    ) -> Callable[..., tuple[GibbsState, PyTree]]:
        """`programs.sweeps`, compiled, from and to the host. It takes arguments `like` these."""
        fixed = {"program": program, "batch": self.for_sweeps(hints), "prior_tables": prior_tables}
        with self._placing():
            call = self._sweeping(function, fixed, like | {"state": self.widened(like["state"])})

        def run(state: GibbsState, **rest: PyTree) -> tuple[GibbsState, PyTree]:
            with self._placing():
                state, trace = jax.tree.map(self.fetch, call(state=self.widened(state), **rest))
            return state._replace(frailty=jax.tree.map(self.own_subjects, state.frailty)), trace

        return run

    def likelihoods(
        self, function: CachedJit, program: Any, density: LogDensity, like: dict[str, PyTree]
    ) -> Callable[..., Float[np.ndarray, "draw subjects"]]:
        """The same for `programs.likelihoods`, whose sums are in float64 in either precision."""
        with self._placing(in_float64=True):
            batch = density._batch
            batch = self._placed if batch is self._padded else jax.tree.map(self._put, batch)
            # Without the number of real subjects, cohorts of like size share one program.
            density = dataclasses.replace(density, _batch=batch, _subjects=density._subjects[:0])
            call = function.prepared({"program": program, "density": density}, **like)

        def run(**given: PyTree) -> Float[np.ndarray, "draw subjects"]:
            with self._placing(in_float64=True):
                return self.own_subjects(self.fetch(call(**given)))

        return run
