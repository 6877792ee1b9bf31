"""Runs sweeps in compiled chunks, for several chains at once.

Between chunks control is back in Python, which gives progress, Ctrl-C and
checkpoints with no host callback. A sweep's random numbers depend only on its
chain's stream and its own number, so how a run is cut into chunks changes nothing.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ..arrays import Leaf, stack, unstack
from ..batch.batch import Batch
from ..devices.placement import Placement
from ..kernels import random
from ..model.model import Model
from ..model.params import Params
from ..sampler import likelihood, marginal
from ..sampler.default_priors import PriorTables
from ..sampler.shards import Shards
from ..sampler.space import Space
from ..sampler.sweep import GibbsState, start, sweep_and_filter
from ..sampler.trace import FEW_VISITS, Chunk, Trace, Values
from ..sampler.walk import walk
from ..xla.fusing import can_fuse, fusing

CHUNK = 256
"""The most sweeps in one compiled call."""
_POINTS = 64

_Carry = tuple[GibbsState, Float[Array, "sweep value"], Float[Array, " subjects"]]


class Kernel(NamedTuple):
    """All that a compiled chunk is specialised to, besides shapes."""

    model: Model
    shards: Shards
    vectorised: bool
    fused: bool


def _chunk(
    kernel: Kernel,
    batch: Batch,
    state: GibbsState,
    prior_tables: PriorTables,
    proposal: marginal.Proposal | None,
    source: Array,
    first: Array,
    count: Array,
    by_subject: Array,
) -> Chunk:
    model, shards = kernel.model, kernel.shards

    def chain(state: GibbsState, source: Array) -> Chunk:
        dtype = state.position.dtype
        walking = state.tuning is not None and state.tuning.walk is not None
        names = [
            "log_likelihood",
            "fewest_visits",
            "idle_share",
            *(["move_acceptance"] if proposal or walking else []),
        ]
        names += ["diverging", "acceptance_rate", "step_size", "n_steps"] if state.tuning else []

        def one(index: Array, carry: _Carry) -> _Carry:
            (state, rows, each), stats = carry, {}
            for_sweep, for_move = random.split(source, 2, first + index)
            space = Space(model, batch, prior_tables)
            if walking:
                state, stats["move_acceptance"] = walk(for_move, model, state, batch, space, shards)
            if proposal is not None:
                position, stats["move_acceptance"] = marginal.move(
                    for_move, model, state.position, batch, space, proposal, shards
                )
                state = state._replace(position=position)
            state, info, filtered = sweep_and_filter(
                for_sweep, model, state, batch, prior_tables, shards
            )
            time_share = info.dwell / jnp.maximum(info.dwell.sum(), jnp.finfo(dtype).tiny)
            stats |= {
                "log_likelihood": info.log_likelihood,
                "fewest_visits": info.visits.min(),
                "idle_share": jnp.where(info.visits < FEW_VISITS, time_share, 1).min(),
                **(info.nuts._asdict() if info.nuts else {}),
            }
            made = Trace(dict(state.position.items()), stats)
            row = jnp.concatenate([x.astype(dtype).ravel() for x in jax.tree.leaves(made)])
            rows = lax.dynamic_update_index_in_dim(rows, row, index, 0)
            return state, rows, lax.cond(by_subject, filtered, lambda: each)

        # One row per sweep is written by one kernel, where each part would take its own.
        blank = Trace(dict(state.position.items()), dict.fromkeys(names, jnp.zeros((), dtype)))
        flat, unravel = ravel_pytree(blank)
        start = (state, jnp.zeros((CHUNK, len(flat)), dtype), jnp.zeros(batch.n_subjects, dtype))
        state, rows, each = lax.fori_loop(jnp.int32(0), count, one, start)
        return Chunk(state, jax.vmap(unravel)(rows), each)

    with fusing(kernel.fused):
        return jax.vmap(chain)(state, source) if kernel.vectorised else chain(state, source)


def _densities(
    kernel: Kernel,
    batch: Batch,
    fixed: Params,
    prior_tables: PriorTables,
    points: Array,
    count: Array,
) -> Array:
    model, shards = kernel.model, kernel.shards
    space = Space(model, batch, prior_tables)

    def one(index: Array, found: Array) -> Array:
        params = space.unpack(points[index], fixed)
        if not model.frailty:
            return found.at[index].set(marginal.log_posterior(model, params, batch, space, shards))
        each = jnp.where(batch.subjects.present, likelihood.marginal(model, params, batch), 0)
        return found.at[index].set(shards.pool(each.sum()) + space.log_prior(params))

    with fusing(kernel.fused):
        return lax.fori_loop(jnp.int32(0), count, one, jnp.zeros(len(points), points.dtype))


@functools.partial(jax.jit, static_argnums=0)
def _coordinates(
    model: Model, batch: Batch, prior_tables: PriorTables, draws: Values
) -> tuple[Array, Array]:
    space = Space(model, batch, prior_tables)
    return jax.vmap(lambda values: (space.pack(Params(values)), space.log_prior(Params(values))))(
        draws
    )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Engine:
    """A model and its data, placed on devices. It takes and returns NumPy arrays."""

    def __init__(self, model: Model, placement: Placement, prior_tables: PriorTables) -> None:
        # Priors arrive as arrays, so that other priors need no new compilation.
        self.model = model.replace(priors={})
        self.placement = placement
        self.dtype = placement.dtype
        self.prior_tables = self._cast(prior_tables)
        self.scales = self._cast(placement.scales)
        self.size = Space(self.model, self.scales, self.prior_tables).size
        fused = placement.threads and not placement.vectorised and can_fuse()
        self._kernel = Kernel(self.model, placement.shards, placement.vectorised, fused)
        self._compiled: set[Hashable] = set()

    def _cast(self, tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x: np.asarray(x, self.dtype if np.asarray(x).dtype.kind == "f" else None), tree
        )

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """JAX's float64 switch is local to a thread and a block, so nothing global changes."""
        with jax.enable_x64(self.dtype == np.float64):
            yield

    def start(self, values: Values, warmup: int) -> GibbsState:
        """A chain's state at these values."""
        state = start(
            self.model, Params(self._cast(values)), self.scales, self.prior_tables, warmup
        )
        return state._replace(
            frailty={
                kind: np.ones(self.placement.local_subjects, self.dtype) for kind in state.frailty
            }
        )

    def advance(
        self,
        states: Sequence[GibbsState],
        sources: UInt32[np.ndarray, "chain 2"],
        first: int,
        count: int,
        proposal: marginal.Proposal | None = None,
        hints: Callable[[int], Int[np.ndarray, " records"]] | None = None,
    ) -> tuple[list[GibbsState], Trace]:
        """Sweeps `first` to `first + count` of each chain, at most `CHUNK`.

        ``hints(chain)`` leans it to some states.
        """
        placement, proposal = self.placement, self._cast(proposal)

        def run(
            state: GibbsState, source: np.ndarray, hint: np.ndarray | None, count: int = count
        ) -> tuple[GibbsState, Trace]:
            with self.precision():
                rest = (
                    self.prior_tables,
                    proposal,
                    source,
                    np.int32(first),
                    np.int32(count),
                    np.False_,
                )
                return placement.run(_chunk, self._kernel, hint, state, rest)[:2]

        if placement.vectorised:
            if hints is None:
                state, trace = run(stack(states), sources, None)
            else:
                parts = [
                    run(stack([state] * len(states)), sources[[i] * len(states)], hints(i))
                    for i, state in enumerate(states)
                ]
                state, trace = stack([unstack(part)[0] for part in parts])
            states = unstack(state)
        else:
            if (
                variant := jax.tree.structure((states[0], proposal))
            ) not in self._compiled:  # Once, and not in every thread.
                run(states[0], sources[0], None, 0)
                self._compiled.add(variant)
            results = self._each(
                lambda i: run(states[i], sources[i], hints and hints(i)), len(states)
            )
            states, trace = [state for state, _ in results], stack([trace for _, trace in results])
        return list(states), jax.tree.map(lambda x: x[:, :count], trace)

    def by_subject(
        self, like: Sequence[GibbsState], values: Mapping[str, Leaf]
    ) -> Float[np.ndarray, " subjects"]:
        """Each local subject's log-likelihood, given the first chain's frailties.

        It takes one sweep of the kind that warm-up began with, so nothing new is compiled.
        """
        tuning = like[0].tuning and like[0].tuning._replace(walk=None)
        state = GibbsState(Params(self._cast(dict(values))), like[0].frailty, tuning)
        source, vectorised = np.zeros(2, np.uint32), self.placement.vectorised
        if vectorised:
            state, source = stack([(state, source)] * len(like))
        with self.precision():
            rest = (self.prior_tables, None, source, np.int32(0), np.int32(1), np.True_)
            found = self.placement.run(_chunk, self._kernel, None, state, rest).log_likelihood
        return (found[0] if vectorised else found).astype(float)

    def _each(self, task: Callable[[int], Any], count: int) -> list[Any]:
        workers = min(count, cores()) if self.placement.threads else 1
        if workers == 1:
            return [task(index) for index in range(count)]
        with ThreadPoolExecutor(workers) as threads:
            return list(threads.map(task, range(count)))

    def coordinates(
        self, draws: Values
    ) -> tuple[Float[np.ndarray, "draw size"], Float[np.ndarray, " draw"]]:
        """Each draw's coordinates in the model's `Space`, and the log prior there."""
        count = len(next(iter(draws.values())))
        index = np.arange(count + -count % CHUNK).reshape(-1, CHUNK) % count
        with self.precision():
            parts = [
                _coordinates(
                    self.model,
                    self.scales,
                    self.prior_tables,
                    self._cast({k: x[rows] for k, x in draws.items()}),
                )
                for rows in index
            ]
            points, log_prior = (
                np.concatenate(arrays)[:count].astype(float) for arrays in zip(*parts, strict=True)
            )
        return points, log_prior

    def log_posterior(
        self, points: Float[np.ndarray, "point size"], fixed: Values
    ) -> Float[np.ndarray, " point"]:
        """Marginal likelihood times prior at these coordinates. `fixed` gives the rest."""
        params = Params(self._cast(fixed))
        blocks = np.array_split(
            points,
            max(-(-len(points) // _POINTS), min(cores() * self.placement.threads, len(points))),
        )

        def run(block: np.ndarray) -> np.ndarray:
            padded = np.pad(block.astype(self.dtype), ((0, _POINTS - len(block)), (0, 0)))
            with self.precision():
                rest = (self.prior_tables, padded, np.int32(len(block)))
                return self.placement.run(_densities, self._kernel, None, params, rest)[
                    : len(block)
                ]

        run(points[:0])
        found = np.concatenate(self._each(lambda index: run(blocks[index]), len(blocks))).astype(
            float
        )
        return np.where(np.isnan(found), -np.inf, found)
