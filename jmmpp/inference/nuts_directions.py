"""The directions in which NUTS moves within a sweep."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend.logspace import lookup
from ..batch.batch import Batch
from ..formula.predictor import scale_of
from ..formula.smooths import sums_of_squares
from ..model.model import Model
from ..model.params import Params
from .conditionals import by_gibbs
from .default_priors import PriorTables
from .space import Space, free_elements

_FEW_GROUPS = 64
"""Effects of a grouping, past which they are sparse."""
_EVENTS = 0.2
"""At each knot of a spline, whose curvature is added to the data's.

Where there are no events, the likelihood is flat below some log rate and falls exponentially above
it. Its curvature there is about 0, so under a large sd one step could land far up that wall.
"""


class _Scores(NamedTuple):
    """The free elements of one parameter that holds standard scores."""

    sd: tuple[np.ndarray, ...]
    """Where each one's sd is, in that parameter."""
    scale: Int[np.ndarray, " score"]
    """That sd's place in the `Space`, or -1 if it is fixed."""
    sparse: Int[np.ndarray, " score"]
    """Its place among the parameter's sparse blocks, or -1."""
    added_curvature: Float[np.ndarray, " score"]
    """See `_EVENTS`. It is 0 for groups, and for an outcome with no link, which has no wall."""

    @classmethod
    def of(
        cls, model: Model, batch: Batch, prior_tables: PriorTables, space: Space, name: str
    ) -> "_Scores":
        owner, dim = model.parameters[name].owner, model.parameters[name].dims[-1]
        design = batch.design_of(owner)
        assert design is not None and design.effects is not None
        *lead, last = np.nonzero(free_elements(prior_tables[name]))
        block = design.effects.block_of(dim)[last]
        sds = prior_tables[scale_of(name)]
        is_free = free_elements(sds)
        first = space.slices.get(scale_of(name), slice(0, 0)).start
        places = np.where(is_free, first + np.cumsum(is_free).reshape(is_free.shape) - 1, -1)
        leader = (sds.leader[*lead, block], block) if lead else (block,)
        large = np.flatnonzero((np.bincount(block) > _FEW_GROUPS) & (dim == "group"))
        sparse = np.where(np.isin(block, large), np.searchsorted(large, block), -1)
        added = np.zeros(len(last))
        family = model.outcomes.get(owner)
        if dim == "basis" and (family is None or family.parameters[family.location] != "real"):
            added = _EVENTS * np.concatenate([*map(sums_of_squares, design.effects.columns)])[last]
        return cls((*lead, block), places[leader], sparse, added)


class Block:
    """The coordinates of parameters with no conjugate update, and, for each frailty, a common
    factor on the rates that it multiplies.

    Frailties are integrated out of this step, so their spread and those rates move freely of them.

    A baseline moves with its coefficients. Events need not fall at the covariates' means, as
    those of one season or of a late state do not, and then the two are strongly correlated.

    An *offset* has three parts: so many `plain` directions, the `scores` of groups and splines
    with the sparse ones last, and the logarithms of their sds, the `scales`.
    """

    def __init__(self, model: Model, batch: Batch, prior_tables: PriorTables) -> None:
        parameters = model.parameters
        owners = {x for x in model.outcomes if not by_gibbs(model, batch, prior_tables, x)}
        owners |= {"transition", "visit", *["initial"] * bool(model.initial_covariates)}
        baselines = {rate.baseline for rate in model.rates}
        names = [x for x, p in parameters.items() if p.owner in owners and x not in baselines]
        self.owners = {parameters[name].owner for name in names}
        rates = [rate.baseline for rate in model.rates if rate.owner in self.owners]
        self.space = Space(model, batch, prior_tables, names + rates)
        effects = [parameters[name] for name in names if name in self.space.slices]
        with_effects = {parameter.owner for parameter in effects if parameter.dims}
        names += [rate.baseline for rate in model.rates if rate.owner in with_effects]
        names = [name for name in self.space.slices if name in names]
        self._supports = self._plain_supports(model, prior_tables, names)
        self.plain = len(self._supports)

        scores = [name for name in names if parameters[name].is_score]
        self._each = {x: _Scores.of(model, batch, prior_tables, self.space, x) for x in scores}
        self.shares: list[int] = []
        """For each sparse block, how many its owner has."""
        none = np.zeros(0, int)
        numbers = [none]
        for own in self._each.values():
            numbers.append(np.where(own.sparse < 0, -1, len(self.shares) + own.sparse))
            self.shares += [1 + own.sparse.max()] * (1 + own.sparse.max())
        sparse = np.concatenate(numbers)
        self._order = np.argsort(sparse, kind="stable")
        self.sparse = np.sort(sparse[sparse >= 0])
        """The block of each sparse score."""
        self._scores = self._places(scores)[self._order]
        self._scales = self._places([name for name in names if parameters[name].is_scale])
        self.scores = len(self._scores)
        self.scales = len(self._scales)
        self.size = self.plain + self.scores - len(self.sparse)
        """Of the dense part."""
        added = np.concatenate([none, *(own.added_curvature for own in self._each.values())])
        self.added_curvature = np.append(np.zeros(self.plain), added[self._order])[: self.size]
        """What shortens the steps of each dense coordinate, beyond what its own curvature asks."""
        scale = np.concatenate([none, *(own.scale for own in self._each.values())])[self._order]
        scale = np.where(scale < 0, self.scales, np.searchsorted(self._scales, scale))
        self.scale_of = np.append(np.full(self.plain, self.scales), scale)
        """Which of the scales goes with each direction and score: one past the last, if none."""

    def _places(self, names: list[str]) -> Int[np.ndarray, " place"]:
        every = np.arange(self.space.size)
        return np.concatenate([every[:0], *(every[self.space.slices[name]] for name in names)])

    def _plain_supports(
        self, model: Model, prior_tables: PriorTables, names: list[str]
    ) -> list[Int[np.ndarray, " _place"]]:
        """The coordinates that each plain direction moves alike. No two have any in common."""
        parameters = model.parameters
        plain = [x for x in names if not parameters[x].is_score and not parameters[x].is_scale]
        supports = list(self._places(plain)[:, None])
        for kind in model.multipliers:
            rate = model.rate_with(kind)
            free = free_elements(prior_tables[rate.baseline])
            scaled = rate.frail[: len(free)][free]
            if scaled.any() and rate.baseline not in names:
                supports.append(self._places([rate.baseline])[scaled])
        return supports

    def moved(self, params: Params, offset: Float[Array, " offset"]) -> Params:
        """The parameters at an offset from these."""
        source = np.zeros(self.space.size, int)
        for number, support in enumerate(self._supports):
            source[support] = 1 + number
        source[np.append(self._scores, self._scales)] = 1 + np.arange(self.plain, len(offset))
        step = lookup(jnp.pad(offset, (1, 0)), jnp.asarray(source, jnp.int32))
        return self.space.unpack(self.space.pack(params) + step, params)

    def position(self, params: Params) -> Float[Array, " plain+scores"]:
        """Along the plain directions and the scores."""
        point = self.space.pack(params)
        along = [point[support].mean(keepdims=True) for support in self._supports]
        return jnp.concatenate([*along, point[self._scores]])

    def units(self, params: Params) -> Float[Array, " plain+scores"]:
        """What turns a `position` into coefficients: 1, or a score's sd."""
        ones = jnp.ones(self.plain, params.dtype)
        sds = [params[scale_of(name)][own.sd] for name, own in self._each.items()]
        ordered = jnp.concatenate([ones[:0], *sds])[self._order]
        return jnp.append(ones, jnp.where(ordered > 0, ordered, 1))
