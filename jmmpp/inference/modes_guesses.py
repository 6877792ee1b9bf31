"""Parameter values from which the search for modes sets out."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import stack, unstack
from ..model.params import Values
from .engine import Engine
from .labels import Order, Symmetry, permuted
from .space import free_elements

_SPREAD = 3.0
_TRIES = 8
"""Random guesses for each distinct one that is wanted."""


@dataclasses.dataclass(frozen=True)
class Guesses:
    """Each method gives values for one draw, or a list of them."""

    engine: Engine
    symmetry: Symmetry
    mean_window: float
    random: np.random.Generator

    @property
    def states(self) -> int:
        return len(self.engine.model.states.names)

    @functools.cached_property
    def has_labels(self) -> bool:
        """Whether the state behind some visit is in doubt, so that labels could go astray."""
        placement = self.engine.placement
        allowed = placement.local.rows.allowed
        is_known = allowed is not None and allowed[:, placement.local.record_row].sum(axis=0) == 1
        return self.states > 1 and not all(placement.peers.gather(bool(np.all(is_known))))

    @functools.cached_property
    def is_slope(self) -> Bool[np.ndarray, " size"]:
        """The coordinates that are effects of covariates."""
        engine = self.engine
        found = np.zeros(engine.size, bool)
        for name, where in engine.space.slices.items():
            parameter = engine.model.parameters[name]
            if "term" in parameter.dims:
                term = np.nonzero(free_elements(engine.prior_tables[name]))[-1]
                found[where] = (term > 0) | (parameter.owner not in engine.model.outcomes)
        return found

    def neutral(self) -> Values:
        """All states look alike, and last about a window."""
        model = self.engine.model
        values = dict(self.engine.typical)
        if "transition_rate" in values:
            leaving = np.bincount(model.chain.source)[model.chain.source]
            values["transition_rate"] = model.states.phases / (leaving * self.mean_window)
        return dict(self.engine.start(values, None).position.items())

    def units(self) -> Float[np.ndarray, " size"]:
        """A change in each coordinate that is large, but not absurd."""
        engine = self.engine
        units = np.ones(engine.size)
        for name, where in engine.space.slices.items():
            parameter = engine.model.parameters[name]
            family = engine.model.outcomes.get(parameter.owner)
            if family and parameter.support == family.parameters[family.location] == "real":
                units[where] = float(engine.scales.outcomes[parameter.owner].summary.sd) or 1
        return units

    def _changed(self, values: Values, change: Float[np.ndarray, " size"]) -> Values:
        """For a change that leaves the slopes alone."""
        engine = self.engine
        values = dict(values)
        for name, where in engine.space.slices.items():
            free = free_elements(engine.prior_tables[name])
            step = np.zeros(free.shape)
            step[free] = change[where]
            support = engine.model.parameters[name].support
            x = values[name]
            values[name] = x + step if support == "real" else x * np.exp(step)
            if support == "unit":
                values[name] = values[name] / (values[name] + 1 - x)
        return dict(engine.start(values, None).position.items())

    def told_apart(self, most: int) -> list[Values]:
        """`neutral`, with the visit rate and each outcome rising or falling through the states.

        No two are the same.
        """
        changes = dict.fromkeys(tuple(self._ladders()) for _ in range(_TRIES * most))
        neutral, units = self.neutral(), self.units()
        return [self._changed(neutral, units * change) for change in [*changes][:most]]

    def scattered(self, count: int) -> list[Values]:
        """`neutral`, with all but the covariates' effects moved at random."""
        neutral, units = self.neutral(), self.units() * ~self.is_slope
        changes = (
            self._ladders() + 0.7 * self.random.normal(size=len(units)) for _ in range(count)
        )
        return [self._changed(neutral, units * change) for change in changes]

    def _ladders(self) -> Float[np.ndarray, " size"]:
        engine = self.engine
        leading = [
            f"{k}_{next(iter(x.free_parameters()))}" for k, x in engine.model.outcomes.items()
        ]
        ladder = np.linspace(-0.6, 0.6, self.states) * (self.states > 1)
        change = np.zeros(engine.size)
        for name in (name for name in ("visit_rate", *leading) if name in engine.space.slices):
            parameter = engine.model.parameters[name]
            index = np.nonzero(free_elements(engine.prior_tables[name]))
            is_simplex = parameter.support == "simplex"
            signs = self.random.choice([-1, 1], engine.prior_tables[name].value.shape[-1])
            own = ladder[index[0]] * (signs[index[-1]] if is_simplex else signs[0])
            change[engine.space.slices[name]] = own * (
                "term" not in parameter.dims or index[-1] == 0
            )
        return change

    def other_paces(self, values: Values, rounds: int) -> list[Values]:
        """With moves from rarer than one in a window to commoner than visits.

        In each round every state is once *brief*: most subjects begin in it, and soon leave it for
        good. As many guesses again have no brief state.
        """
        briefs = [*range(self.states), *[None] * self.states] * rounds
        return [self._other_pace(values, brief) for brief in briefs]

    def _other_pace(self, values: Values, brief: int | None) -> Values:
        engine = self.engine
        chain = engine.model.chain
        slow, fast = np.log(
            np.array([0.2, 10 * engine.placement.rows / engine.subjects]) / self.mean_window
        )
        pace = self.random.random(len(chain.source))
        odds, busy = 1.5 * self.random.normal(size=(2, self.states))
        if brief is not None:
            is_brief = np.arange(self.states) == brief
            leaves = (chain.source == brief) & (chain.target < self.states)
            pace = pace / 3 + leaves * 2 / 3
            odds = 3.0 * is_brief
            busy = 2 * np.sign(busy) * is_brief
        wanted = {
            "transition_rate": slow + pace * (fast - slow),
            "initial": odds - odds[np.argmin(engine.prior_tables["initial"].fixed)],
            "visit_rate": busy,
        }
        point = engine.coordinates(stack([values]))[0][0]
        change = np.zeros(engine.size)
        for name in (name for name in wanted if name in engine.space.slices):
            where = engine.space.slices[name]
            free = free_elements(engine.prior_tables[name])
            centre = point[where].mean() if name == "visit_rate" else 0
            change[where] = centre + wanted[name][: len(free)][free] - point[where]
        return self._changed(values, change)

    def swapped(self, values: Values) -> list[Values]:
        """With labels that the posterior tells apart exchanged: in every way, if there are few."""
        identity = np.arange(self.states)
        orders = [np.array(order) for order in itertools.permutations(identity[:3])]
        if self.states > 3:
            pairs = itertools.combinations(identity, 2)
            orders = [
                np.where(identity == a, b, np.where(identity == b, a, identity)) for a, b in pairs
            ]
        return self._some(values, [order for order in orders if not self.symmetry.holds(order)])

    def split(self, values: Values) -> list[Values]:
        """With one state split in two, in place of another."""
        identity = np.arange(self.states)
        orders = []
        for dropped, split in itertools.permutations(identity, 2) if self.states > 2 else ():
            in_place = np.where(identity == dropped, split, identity)
            orders.append(in_place if self.engine.model.chain.cyclic else np.sort(in_place))
        return self._some(values, orders)

    def _some(self, values: Values, orders: list[Order]) -> list[Values]:
        chosen = self.random.permutation(len(orders))[: 2 * self.states * self.has_labels]
        return [self._reordered(values, orders[index]) for index in chosen]

    def _reordered(self, values: Values, order: Order) -> Values:
        """A state that `order` takes twice has its twins nudged apart."""
        model = self.engine.model
        changed = unstack(permuted(model, stack([values]), order))[0]
        for name in (name for name, parameter in model.parameters.items() if parameter.is_scale):
            changed[name] = np.where(changed[name] > 0, changed[name], self.engine.typical[name])
        twins = np.flatnonzero(np.bincount(order, minlength=self.states)[order] > 1)
        for name, parameter in model.parameters.items() if len(twins) else ():
            if parameter.dims[:1] != ("state",) or parameter.shared:
                continue
            x = changed[name] = changed[name].copy()
            nudge = np.array([-0.15, 0.15]).reshape(2, *[1] * (x.ndim - 1))
            if parameter.support == "positive":
                x[twins] *= 1 + nudge
            elif parameter.support == "real" and "term" not in parameter.dims:
                x[twins] += nudge * np.ptp(x, axis=0)
        return changed

    def spread_out(self, draws: Values) -> Values:
        """One of some draws, pushed away from their mean, so that R-hat has something to detect."""
        model = self.engine.model
        index = self.random.integers(len(draws["initial"]))
        # Blocks tie their owner's parameters closely, so those would be pushed off their ridge.
        held = {parameter.owner for parameter in model.parameters.values() if parameter.is_score}
        spread = {}
        for name, parameter in model.parameters.items():
            x = draws[name].astype(float)
            if parameter.owner in held:
                spread[name] = x[index]
                continue
            if parameter.support == "real":
                spread[name] = x.mean(axis=0) + _SPREAD * (x[index] - x.mean(axis=0))
                continue
            logs = np.log(np.maximum(x, 1e-300))
            # Baselines and their coefficients move together, so only those without are capped.
            has_slopes = (
                f"{parameter.owner}_coef" in draws and parameter.owner not in model.outcomes
            )
            reach = math.inf if has_slopes else 1
            push = np.clip((_SPREAD - 1) * (logs[index] - logs.mean(axis=0)), -reach, reach)
            spread[name] = x[index] if parameter.support == "unit" else x[index] * np.exp(push)
        return spread
