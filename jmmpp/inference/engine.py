"""Runs sweeps and the density in compiled chunks, for several chains or points at once.

Between chunks control is back in Python, which gives progress, Ctrl-C and
checkpoints with no host callback. A draw's random numbers depend only on its
chain's stream and its own number, so how a run is cut into chunks changes nothing.
"""

import copy
import functools
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from .._backend.fusing import may_fuse
from .._backend.target import cores
from ..arrays import on_host, stack, unstack
from ..model.model import Model
from ..model.params import Params, Values
from ..model.rates import neutral_frailty
from . import programs
from .default_priors import PriorTables, resolve_priors
from .density import LogDensity
from .gibbs import GibbsState, start
from .imputation import are_recorded
from .likelihood import Quadrature
from .placement import Placement, anonymous
from .programs import Program
from .space import Space
from .trace import Trace

T = TypeVar("T")


class OutOfTime(BaseException):
    """An engine's `deadline` has passed. Like Ctrl-C, nothing on the way out is to catch it."""


class Engine:
    """A model and its data, placed on devices. It takes and returns NumPy arrays."""

    def __init__(
        self, model: Model, placement: Placement, prior_tables: PriorTables, most: float = np.inf
    ) -> None:
        """Past the `most` coordinates, its `space` leaves out the scores of groups and splines."""
        # Priors arrive as arrays, so that other priors need no new compilation.
        self.model = model.replace(priors={})
        self.placement = placement
        self.dtype = placement.dtype
        self.prior_tables = on_host(prior_tables, self.dtype)
        self.scales = on_host(anonymous(placement.scales), self.dtype)
        self.whole_size = Space(self.model, self.scales, self.prior_tables).size
        names = tuple(
            name
            for name, parameter in model.parameters.items()
            if self.whole_size <= most or not parameter.is_score
        )
        scales, prior_tables = on_host((self.scales, self.prior_tables), float)
        self.space = Space(self.model, scales, prior_tables, names)
        self.size = self.space.size
        self._recorded = all(placement.peers.gather(are_recorded(model, placement.local)))
        self.deadline = np.inf
        """The process's CPU time after which the density is no longer evaluated."""
        self._calls: dict[Hashable, Callable[..., Any]] = {}

    @functools.cached_property
    def subjects(self) -> int:
        """Of all processes."""
        return int(self.placement.peers.total(np.asarray(self.placement.local_subjects)))

    def marked(self, trait: str) -> Bool[np.ndarray, " size"]:
        """The coordinates whose `Parameter` has this trait."""
        found = np.zeros(self.size, bool)
        for name, where in self.space.slices.items():
            found[where] = getattr(self.model.parameters[name], trait)
        return found

    @functools.cached_property
    def typical(self) -> Values:
        """Central values of the default priors, at which all states look alike."""
        values = {}
        for name, prior_table in resolve_priors(self.model, self.placement.scales).items():
            value = prior_table.typical()
            if self.model.parameters[name].shared:
                values[name] = np.broadcast_to(value, (len(self.model.states.names),))
            else:
                values[name] = prior_table.hold(value)
        return dict(self.start(values, None).position.items())

    def holding(self, values: Values) -> "Engine":
        """The same, with these values for parameters that its `space` leaves out."""
        other = copy.copy(self)
        other.typical = self.typical | values
        return other

    def start(self, values: Values, warmup: int | None) -> GibbsState:
        """A chain's state at these values. With a `warmup` of None its sweeps leave out NUTS."""
        position = Params(on_host(values, self.dtype))
        state = start(self.model, position, self.scales, self.prior_tables, warmup)
        count = self.placement.local_subjects
        frailty = {
            kind: np.full(count, neutral_frailty(kind), self.dtype) for kind in state.frailty
        }
        return state._replace(frailty=frailty)

    def moved(self, state: GibbsState, values: Values) -> GibbsState:
        """The same state at other values."""
        return state._replace(position=Params(on_host(values, self.dtype)))

    @property
    def program(self) -> Program:
        """What the sweeps and the density are compiled for."""
        placement = self.placement
        fused = placement.threads and may_fuse()
        flags = (placement.vectorised, fused, self._recorded, placement.side_by_side)
        return Program(self.model, placement.shards, *flags)

    def _prepared(self, key: Hashable, prepare: Callable[[], Callable[..., T]]) -> Callable[..., T]:
        if key not in self._calls:
            self._calls[key] = prepare()
        return self._calls[key]

    def sweep(
        self,
        states: Sequence[GibbsState],
        sources: UInt32[np.ndarray, "chain 2"],
        first: int,
        count: int,
        hints: Callable[[int], Int[np.ndarray, " records"]] | None = None,
    ) -> tuple[list[GibbsState], Trace]:
        """Take sweeps `first` to `first + count` of each chain.

        Parameters
        ----------
        states, sources
            Where each chain is, and its stream of random numbers.
        count
            At most `CHUNK`.
        hints
            ``hints(chain)`` gives the states that its sweeps should lean towards.
        """
        placement = self.placement
        chains = len(states)

        def swept(state: GibbsState, source: np.ndarray, hint: np.ndarray | None = None) -> PyTree:
            given = {"state": state, "source": source}
            given |= {"first": np.int32(first), "count": np.int32(count)}
            prepare = functools.partial(
                placement.sweeps, programs.sweeps, self.program, self.prior_tables, hint, given
            )
            run = self._prepared(source.shape, prepare) if hint is None else prepare()
            return run(**given)

        def alone(chain: int) -> tuple[GibbsState, Trace]:
            own = (states[chain], sources[chain])
            own = stack([own] * chains) if placement.vectorised else own
            made = swept(own[0], own[1], None if hints is None else hints(chain))
            return unstack(made)[0] if placement.vectorised else made

        if placement.vectorised and hints is None:
            state, trace = swept(stack(states), sources)
            reached = unstack(state)
        else:
            results = self._each(alone, chains)
            reached = [state for state, _ in results]
            trace = stack([trace for _, trace in results])
        return reached, jax.tree.map(lambda x: x[:, :count], trace)

    @functools.cached_property
    def density(self) -> LogDensity:
        """On the host."""
        return self.placement.density(self.model, self.prior_tables, Params(self.typical))

    @functools.cached_property
    def points_at_once(self) -> int:
        """In one call of the density."""
        return self.placement.points_at_once(self.density._batch)

    def log_likelihoods(
        self, quadrature: Quadrature | None, draws: Values
    ) -> Iterator[Float[np.ndarray, " subjects"]]:
        """Of this process's subjects, at each of some draws along a leading axis."""
        if time.process_time() > self.deadline:
            raise OutOfTime
        placement = self.placement
        count = len(draws["initial"])
        room = self.points_at_once
        size = min(room, -(-count // cores())) if placement.threads else room

        def some(first: int) -> dict[str, PyTree]:
            own = np.minimum(first + np.arange(room), count - 1)
            chosen = {name: x[own] for name, x in draws.items()}
            real = np.int32(min(size, count - first))
            return {"quadrature": quadrature, "draws": chosen, "count": real}

        def prepare() -> Callable[..., np.ndarray]:
            return placement.likelihoods(programs.likelihoods, self.program, self.density, some(0))

        def evaluate(first: int) -> Float[np.ndarray, "draw subjects"]:
            given = some(first)
            return run(**given)[: given["count"]].astype(float)

        run = self._prepared(("density", quadrature and quadrature.in_logs), prepare)
        firsts = np.arange(0, count, size)
        for own in np.array_split(firsts, -(-len(firsts) // (4 * cores()))):
            for found in self._each(lambda index, own=own: evaluate(own[index]), len(own)):
                yield from found

    def _each(self, task: Callable[..., T], count: int) -> list[T]:
        workers = min(count, cores()) if self.placement.threads else 1
        if workers <= 1:
            return [task(index) for index in range(count)]
        with ThreadPoolExecutor(workers) as threads:
            return list(threads.map(task, range(count)))

    def coordinates(
        self, draws: Values
    ) -> tuple[Float[np.ndarray, "draw size"], Float[np.ndarray, " draw"]]:
        """Each draw's coordinates in the model's `Space`, and the log prior there."""
        params = Params(on_host(dict(draws), float))
        with np.errstate(all="ignore"):
            return self.space.pack(params), self.space.log_prior(params)

    def unpacked(
        self, points: Float[np.ndarray, "point size"]
    ) -> tuple[Values, Float[np.ndarray, " point"]]:
        """The inverse of `coordinates`."""
        with np.errstate(all="ignore"):
            # NumPy is quickest along the axis that is contiguous, so that is the long one.
            params = self.space.unpack(
                np.asfortranarray(points), Params(on_host(self.typical, float))
            )
            return dict(params.items()), self.space.log_prior(params)
