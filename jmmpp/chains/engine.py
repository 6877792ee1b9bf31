"""Runs sweeps in compiled chunks, for several chains at once.

Between chunks control is back in Python, which gives progress, Ctrl-C and
checkpoints with no host callback. A sweep's random numbers depend only on its
chain's stream and its own number, so how a run is cut into chunks changes nothing.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, UInt32

from ..arrays import Leaf, on_host, stack, unstack
from ..devices.placement import Placement, anonymous
from ..model.model import Model
from ..model.params import Params
from ..model.rates import neutral_frailty
from ..quadrature.integrator import Integrator
from ..quadrature.nodes import QuadratureGrid
from ..sampler import marginal
from ..sampler.default_priors import PriorTables
from ..sampler.space import Space
from ..sampler.sweep import GibbsState, start
from ..sampler.trace import Trace, Values
from ..xla.fusing import may_fuse
from ..xla.target import cores
from . import programs
from .programs import CHUNK, Kernel

_POINTS, _BUCKETS = 64, 128
_BRIEF = 10**5
"""Rows times phases cubed, below which warm-up takes less time than compiling it well."""
_FEW = 1500
"""Rows below which a whole run does."""
_LONG_PASS = 3e4
"""Nanoseconds for each node."""


@functools.lru_cache(maxsize=1)
def _buckets(subjects: int) -> tuple[Int[np.ndarray, " subjects"], Float[np.ndarray, " subjects"]]:
    random = np.random.default_rng(0)
    return random.permutation(subjects) % _BUCKETS, random.choice([-1.0, 1.0], subjects)


class Engine:
    """A model and its data, placed on devices. It takes and returns NumPy arrays."""

    def __init__(self, model: Model, placement: Placement, prior_tables: PriorTables) -> None:
        # Priors arrive as arrays, so that other priors need no new compilation.
        self.model = model.replace(priors={})
        self.placement = placement
        self.dtype = placement.dtype
        self.prior_tables = self._cast(prior_tables)
        self.scales = self._cast(anonymous(placement.scales))
        self.size = Space(self.model, self.scales, self.prior_tables).size
        self.hold_shapes(False)

    def hold_shapes(self, held: bool) -> None:
        """If `held`, sweeps only lead to collapsed chains: they lack NUTS, and compile sooner."""
        placement, self._held = self.placement, held
        work = placement.rows * self.model.chain.living**3
        placement.brief = work < _BRIEF if held else placement.rows < _FEW
        fused = placement.threads and not placement.vectorised and may_fuse()
        self._kernel = Kernel(
            self.model, placement.shards, placement.vectorised, fused, placement.brief
        )

    def _cast(self, tree: PyTree) -> PyTree:
        return on_host(tree, self.dtype)

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """JAX's float64 switch is local to a thread and a block, so nothing global changes."""
        with jax.enable_x64(self.dtype == np.float64):
            yield

    def start(self, values: Values, warmup: int) -> GibbsState:
        """A chain's state at these values."""
        position, adapting = Params(self._cast(values)), None if self._held else warmup
        state = start(self.model, position, self.scales, self.prior_tables, adapting)
        return state._replace(
            frailty={
                kind: np.full(self.placement.local_subjects, neutral_frailty(kind), self.dtype)
                for kind in state.frailty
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
            state: GibbsState, source: np.ndarray, hint: np.ndarray | None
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
                return placement.run(programs.chunk, self._kernel, hint, state, rest)[:2]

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
            found = self.placement.run(
                programs.chunk, self._kernel, None, state, rest
            ).log_likelihood
        return (found[0] if vectorised else found).astype(float)

    def _each(self, task: Callable[[int], Any], count: int) -> list[Any]:
        workers = min(count, cores()) if self.placement.threads else 1
        if workers <= 1:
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
                programs.coordinates(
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

    def unpacked(
        self, points: Float[np.ndarray, "point size"], fixed: Values
    ) -> tuple[Values, Float[np.ndarray, " point"]]:
        """The inverse of `coordinates`, in float64. `fixed` gives what has no coordinate."""
        count = len(points)
        index = np.arange(count + -count % _POINTS).reshape(-1, _POINTS) % count
        with jax.enable_x64(True):
            shared = on_host((self.scales, self.prior_tables, Params(dict(fixed))), float)
            parts = [programs.unpacked(self.model, *shared, points[rows]) for rows in index]
            return jax.tree.map(lambda *x: np.concatenate([*map(np.asarray, x)])[:count], *parts)

    @functools.cached_property
    def integrator(self) -> Integrator | None:
        """For a model with frailties: this process's subjects, on one of its devices."""
        if not self.model.frailty:
            return None
        with jax.default_device(self.placement.device):
            return Integrator(self.model, self.placement.local, merged=True)

    def integrated(
        self, draws: Values, grid: QuadratureGrid, slack: float = 0.0
    ) -> Float[np.ndarray, " draw"]:
        """The log-likelihood of each draw, by the `integrator`."""
        return self.sketched(draws, grid, slack)[:, 0]

    def sketched(
        self, draws: Values, grid: QuadratureGrid, slack: float = 0.0
    ) -> Float[np.ndarray, "draw 1+bucket"]:
        """`integrated`, and then sums of the subjects' parts with fixed, random signs."""
        integrator = self.integrator
        assert integrator is not None
        bucket, sign = _buckets(self.placement.local_subjects)

        def one(index: int) -> np.ndarray:
            values = {name: x[index] for name, x in draws.items()}
            each = integrator.log_likelihood(values, grid, slack)
            return np.append(each.sum(), np.bincount(bucket, sign * each, _BUCKETS))

        # A short pass is mostly Python, which threads would only take turns at.
        count = len(draws["initial"])
        long = integrator.tiers.work.sum() > _LONG_PASS
        found = self._each(one, count) if long else [*map(one, range(count))]
        return np.array(found, float).reshape(count, 1 + _BUCKETS)

    def log_posterior(
        self, points: Float[np.ndarray, "point size"], fixed: Values
    ) -> Float[np.ndarray, " point"]:
        """Marginal likelihood times prior at these coordinates. `fixed` gives the rest."""
        if self.integrator is not None:
            values, log_prior = self.unpacked(points, fixed)
            first = {name: x[:1] for name, x in values.items()}
            self.integrator.underflows(
                lambda slack: self.integrated(first, QuadratureGrid(), slack)
            )
            found = (
                self.placement.peers.total(self.integrated(values, QuadratureGrid())) + log_prior
            )
            return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)
        params = Params(self._cast(fixed))
        blocks = np.array_split(
            points,
            max(-(-len(points) // _POINTS), min(cores() * self.placement.threads, len(points))),
        )

        def run(block: np.ndarray) -> np.ndarray:
            padded = np.pad(block.astype(self.dtype), ((0, _POINTS - len(block)), (0, 0)))
            with self.precision():
                rest = (self.prior_tables, padded, np.int32(len(block)))
                return self.placement.run(programs.densities, self._kernel, None, params, rest)[
                    : len(block)
                ]

        found = np.concatenate(self._each(lambda index: run(blocks[index]), len(blocks))).astype(
            float
        )
        return np.where(np.isnan(found), -np.inf, found)
