"""Runs kernels in compiled chunks, for several chains at once.

Between chunks control is back in Python, which gives progress, Ctrl-C and
checkpoints with no host callback. A draw's random numbers depend only on its
chain's stream and its own number, so how a run is cut into chunks changes nothing.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ..arrays import on_host, stack, unstack
from ..devices.placement import Placement, anonymous
from ..mcmc.cycle import GIBBS
from ..mcmc.gibbs import GibbsState, start
from ..model.model import Model
from ..model.params import Params, Values
from ..model.rates import neutral_frailty
from ..sampler.default_priors import PriorTables, resolve_priors
from ..sampler.imputation import are_recorded
from ..sampler.space import Space
from ..xla.fusing import may_fuse
from ..xla.target import cores
from . import programs
from .programs import CHUNK, Program, Request, Route
from .trace import Trace

T = TypeVar("T")

SWEEPS = Route()
_FEW_ROWS = 1500
"""Below so many, a whole run takes less time than compiling it well."""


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
        self._names = tuple(
            name
            for name, parameter in model.parameters.items()
            if self.whole_size <= most or not parameter.is_score
        )
        self.space = Space(self.model, self.scales, self.prior_tables, self._names)
        self.size = self.space.size
        self._recorded = all(placement.peers.gather(are_recorded(model, placement.local)))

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

    def program(self, route: Route) -> Program:
        """What the chunks of this route are compiled for."""
        placement = self.placement
        fused = placement.threads and not placement.vectorised and may_fuse()
        brief = route.quadrature is None and placement.rows < _FEW_ROWS
        return Program(
            self.model, placement.shards, placement.vectorised, fused, brief, self._recorded
        )

    def _chunk(
        self, like: GibbsState, request: Request, hints: Int[np.ndarray, " records"] | None = None
    ) -> Callable[[GibbsState], tuple[GibbsState, Trace, Float[Array, "*chain term"]]]:
        """For any state `like` this one. Its results are still on the devices."""
        route = request.route

        def needed(state: GibbsState) -> GibbsState:
            return state if GIBBS in route.kernels else GibbsState(state.position, {}, None)

        batch = self.placement.batch(route.quadrature is not None, hints)
        program = self.program(route)
        run = self.placement.prepared(programs.chunk, program, batch, needed(like), request)
        return lambda state: run(needed(state))

    def _advanced(
        self, state: GibbsState, request: Request, hints: Int[np.ndarray, " records"] | None = None
    ) -> tuple[GibbsState, Trace]:
        made = self._chunk(state, request, hints)(state)
        reached, trace = jax.tree.map(self.placement.fetch, made[:2])
        if GIBBS not in request.route.kernels:
            return state._replace(position=reached.position), trace
        frailty = jax.tree.map(self.placement.own_subjects, reached.frailty)
        return reached._replace(frailty=frailty), trace

    def request(
        self, route: Route, source: UInt32[np.ndarray, "*chain 2"], first: int, count: int
    ) -> Request:
        """In this engine's precision."""
        route = on_host(route, self.dtype)
        return Request(
            self.prior_tables, route, source, np.int32(first), np.int32(count), np.False_
        )

    def advance(
        self,
        route: Route,
        states: Sequence[GibbsState],
        sources: UInt32[np.ndarray, "chain 2"],
        first: int,
        count: int,
        hints: Callable[[int], Int[np.ndarray, " records"]] | None = None,
    ) -> tuple[list[GibbsState], Trace]:
        """Take draws `first` to `first + count` of each chain.

        Parameters
        ----------
        route
            The kernels that make each draw.
        states, sources
            Where each chain is, and its stream of random numbers.
        count
            At most `CHUNK`.
        hints
            ``hints(chain)`` gives the states that its sweeps should lean towards.
        """
        request = self.request(route, sources, first, count)
        chains = len(states)

        def alone(chain: int) -> tuple[GibbsState, Trace]:
            own = (states[chain], sources[chain])
            state, source = stack([own] * chains) if self.placement.vectorised else own
            made = self._advanced(state, request._replace(source=source), hints and hints(chain))
            return unstack(made)[0] if self.placement.vectorised else made

        if self.placement.vectorised and hints is None:
            state, trace = self._advanced(stack(states), request)
            reached = unstack(state)
        else:
            results = self._each(alone, chains)
            reached = [state for state, _ in results]
            trace = stack([trace for _, trace in results])
        return reached, jax.tree.map(lambda x: x[:, :count], trace)

    def read(
        self,
        route: Route,
        like: Sequence[GibbsState],
        draws: Values,
        reader: Callable[[Float[np.ndarray, " term"]], T],
    ) -> list[T]:
        """``reader(terms of the log-likelihood)`` at each of some draws along a leading axis.

        Each takes one step of the route, from a state `like` the chains', so that the chains'
        own program serves and nothing more is compiled.
        """
        count = len(draws["initial"])
        width = len(like) if self.placement.vectorised else 1
        shape = (width, 2) if self.placement.vectorised else (2,)
        request = self.request(route, np.zeros(shape, np.uint32), 0, 1)._replace(
            by_subject=np.True_
        )

        def state(number: int) -> GibbsState:
            chosen = np.arange(number * width, (number + 1) * width) % count
            own = [self.moved(like[0], {k: x[i] for k, x in draws.items()}) for i in chosen]
            return stack(own) if self.placement.vectorised else own[0]

        chunk = self._chunk(state(0), request)

        def group(number: int) -> list[T]:
            terms = self.placement.fetch(chunk(state(number))[2])
            return [*map(reader, np.atleast_2d(terms).astype(float))]

        return [x for part in self._each(group, -(-count // width)) for x in part][:count]

    def by_subject(
        self, like: Sequence[GibbsState], values: Values
    ) -> Float[np.ndarray, " subjects"]:
        """Each local subject's log-likelihood, for a model with no frailty."""
        return self.read(SWEEPS, like, stack([dict(values)]), self.placement.own_subjects)[0]

    def _each(self, task: Callable[[int], T], count: int) -> list[T]:
        workers = min(count, cores()) if self.placement.threads else 1
        if workers <= 1:
            return [task(index) for index in range(count)]
        with ThreadPoolExecutor(workers) as threads:
            return list(threads.map(task, range(count)))

    def coordinates(
        self, draws: Values
    ) -> tuple[Float[np.ndarray, "draw size"], Float[np.ndarray, " draw"]]:
        """Each draw's coordinates in the model's `Space`, and the log prior there."""
        return self._in_float64(programs.coordinates, draws)

    def unpacked(
        self, points: Float[np.ndarray, "point size"]
    ) -> tuple[Values, Float[np.ndarray, " point"]]:
        """The inverse of `coordinates`."""
        return self._in_float64(programs.unpacked, points, Params(self.typical))

    def _in_float64(self, program: Callable[..., Any], each: PyTree, *fixed: PyTree) -> Any:
        """A program on the parameters alone, in blocks of one size."""
        count = len(jax.tree.leaves(each)[0])
        shared = on_host((self.scales, self.prior_tables, *fixed), float)
        each = on_host(each, float)
        parts = []
        with jax.enable_x64(True):
            for rows in np.arange(count + -count % CHUNK).reshape(-1, CHUNK) % count:
                block = jax.tree.map(lambda x, rows=rows: x[rows], each)
                parts.append(jax.device_get(program(self.model, self._names, *shared, block)))
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
