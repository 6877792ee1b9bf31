"""Look for modes of the marginal posterior that the Gibbs sweeps did not find.

With few visits per subject, sweeps cannot reach a mode whose states keep another pace, such as a
short lull after each first visit. Climbing the marginal posterior from scattered rates can.
The curvature is the outer product of the subjects' scores (Berndt, Hall, Hall and Hausman 1974),
which the differences that give the gradient also give.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..quadrature.nodes import QuadratureGrid
from ..sampler.space import Space, free_elements
from ..sampler.trace import Values
from .engine import Engine

_ROUGH = QuadratureGrid(7, 7, 7)
_ROUNDS, _MOST_STEPS = 3, 30
"""A round has two climbs for each state."""
_PATIENCE = 8e10
"""Nanoseconds of passes, by `Integrator.work`, past which there are fewer rounds."""
_NUDGE, _LONGEST, _LEAST_GAIN = 1e-3, 1.5, 0.1
_LEAST_SHARE = 0.1
"""Of the best mode's probability, for another to be kept."""


class Summit(NamedTuple):
    """A mode, and the Normal law that fits it."""

    point: Float[np.ndarray, " size"]
    root: Float[np.ndarray, "size size"]
    """Of the covariance."""
    height: float
    sketch: Float[np.ndarray, " bucket"]

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.root)[1]

    def holds(self, sketch: Float[np.ndarray, " bucket"]) -> bool:
        """Whether the subjects' likelihoods are as in this mode's bulk, whatever the labels."""
        return bool(((sketch - self.sketch) ** 2).sum() < len(self.point) + 4)


class _Climber:
    """It steps in units that do not depend on those of the data."""

    def __init__(self, engine: Engine, recent: Values) -> None:
        self._engine, self._fixed = engine, {name: x[0] for name, x in recent.items()}
        self._slices = Space(engine.model, engine.scales, engine.prior_tables).slices
        points = engine.coordinates(recent)[0]
        self.home, self._unit = np.median(points, axis=0), np.ones(engine.size)
        for name, where in self._slices.items():
            if engine.model.parameters[name].support == "real":
                spread = points[:, where].std(axis=0) * engine.placement.rows**0.5
                self._unit[where] = np.where(spread > 0, spread, 1)

    def _at(self, points: Float[np.ndarray, "point size"]) -> Float[np.ndarray, "point 1+bucket"]:
        """Sketches that begin with the log posterior."""
        values, log_prior = self._engine.unpacked(points, self._fixed)
        found = self._engine.sketched(values, _ROUGH)
        found[:, 0] += log_prior
        found[~np.isfinite(found).all(axis=1), 0] = -np.inf
        return found

    def scattered(
        self, point: Float[np.ndarray, " size"], fleeting: int | None, random: np.random.Generator
    ) -> Float[np.ndarray, " size"]:
        """With moves from rarer than one per window to commoner than visits.

        Most subjects begin in the `fleeting` state, if there is one, and soon leave it for good.
        """
        engine, point = self._engine, point.copy()
        batch, chain, states = (
            engine.placement.local,
            engine.model.chain,
            len(self._fixed["initial"]),
        )
        time = batch.rows.gap.sum() + batch.subjects.tail_gap.sum() or 1.0
        slow, fast = np.log(np.array([0.2 * batch.n_subjects, 10 * engine.placement.rows]) / time)
        pace, own = random.random(len(chain.source)), np.arange(states) == fleeting
        odds, busy = 1.5 * random.normal(size=(2, states))
        if fleeting is not None:
            leaves = (chain.source == fleeting) & (chain.target < states)
            pace, odds, busy = pace / 3 + leaves * 2 / 3, 3.0 * own, 2 * np.sign(busy) * own
        wanted = {
            "transition_rate": slow + pace * (fast - slow),
            "initial": odds - odds[np.argmin(engine.prior_tables["initial"].fixed)],
            "visit_rate": busy,
        }
        for name in wanted.keys() & self._slices.keys():
            where, free = self._slices[name], free_elements(engine.prior_tables[name])
            centre = point[where].mean() if name == "visit_rate" else 0
            point[where] = centre + wanted[name][: len(free)][free]
        return point

    def rounds(self, point: Float[np.ndarray, " size"]) -> int:
        """Where a pass is long, as with a level for each subject, there may be only one."""
        integrator, values = (
            self._engine.integrator,
            self._engine.unpacked(point[None], self._fixed)[0],
        )
        assert integrator is not None
        nodes = integrator.nodes({name: x[0] for name, x in values.items()}, _ROUGH)
        passes = len(self._fixed["initial"]) * _MOST_STEPS * (len(point) + 3)
        work = np.inf if nodes is None else passes * integrator.work(nodes)
        return int(np.clip(_PATIENCE / work, 1, _ROUNDS))

    def climb(self, point: Float[np.ndarray, " size"], known: list[Summit]) -> Summit | None:
        """None if it is lost, or comes to a mode that is `known`."""
        here = self._at(point[None])[0]
        for _ in range(_MOST_STEPS):
            if any(x.holds(here[1:]) and here[0] < x.height + 1 for x in known):
                return None
            nudged = self._at(point + _NUDGE * np.diag(self._unit))
            if not np.isfinite([here, *nudged]).all():
                return None
            slopes = (nudged - here) / _NUDGE
            curvature, axes = np.linalg.eigh(slopes[:, 1:] @ slopes[:, 1:].T)
            root = axes / np.sqrt(np.maximum(curvature, 0) + 0.5)  # About a default prior's.
            step = root @ root.T @ slopes[:, 0]
            step *= self._unit * _LONGEST / max(np.abs(step).max(), _LONGEST)
            before = here[0]
            for lengths in ([0.3, 1, 2.5], [0.004, 0.02, 0.1]):
                tried = point + np.outer(lengths, step)
                found = self._at(tried)
                if found[best := found[:, 0].argmax(), 0] > before:
                    point, here = tried[best], found[best]
                    break
            if here[0] < before + _LEAST_GAIN:
                break
        return Summit(point, self._unit[:, None] * root, here[0], here[1:])


def summits(
    engine: Engine, recent: Values, random: np.random.Generator, tick: Callable[[], None]
) -> list[Summit]:
    """The modes that matter, best first, from Gibbs draws along one leading axis.

    There are none where the subjects are too few for their scores to give a curvature.
    """
    if engine.placement.local_subjects < 3 * engine.size:
        return []
    climber, states = _Climber(engine, recent), len(engine.model.states.names)
    if (home := climber.climb(climber.home, [])) is None:
        return []
    found, rounds = [home], climber.rounds(home.point) if states > 1 else 0
    for fleeting in [*range(states), *[None] * states] * rounds:
        new = climber.climb(climber.scattered(home.point, fleeting, random), found)
        if new is not None:
            found = [new, *(x for x in found if not new.holds(x.sketch))]
        tick()
    found.sort(key=lambda x: -x.log_mass)
    return [x for x in found if x.log_mass > found[0].log_mass + np.log(_LEAST_SHARE)]
