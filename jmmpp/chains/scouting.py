"""Learn a `Surrogate` in warm-up, and decide whether collapsed chains pay.

A crowd of walkers sets out from the modes. In each round a polynomial is fitted to every
likelihood found so far, and proposes their next step. Steps are accepted by the real likelihood,
so a wild polynomial cannot lead the crowd astray. The likelihood is flattened a little, so that
the crowd covers the tails in which a chain would otherwise stick.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ..model.rates import FRAILTIES
from ..quadrature.arithmetic import IN_LOGS
from ..sampler.hamiltonian import Block
from ..sampler.space import Space
from ..sampler.surrogate import TRAJECTORIES, Surrogate
from ..sampler.trace import Values
from . import polynomial
from .collapsed import Collapsed, Walkers, step
from .engine import Engine
from .fineness import coarsest
from .labels import Symmetry
from .proposal import autocorrelation_time
from .settings import Settings
from .summits import Summit, summits

_MOST_COORDINATES, _FEW_VISITS = 40, 10
_POWER = 0.7
_PASS_OVERHEAD, _SWEEP_OVERHEAD = 2.5e6, 5e4
"""Nanoseconds. On a small cohort they leave a pass far dearer than a sweep."""
_SLOW = 10.0
"""Sweeps per independent draw below which Gibbs sweeps serve."""
_ROUGH, _FINE = 0.1, 0.005
"""The quadrature's error that is allowed while learning, and in the chains."""
_MOST_ROUNDS, _STEADY = 70, 4
_LEAST_JUMP = 0.02
"""Mean squared, in posterior variances, below which the polynomial is no use."""


def _some(values: Values, chosen: np.ndarray) -> Values:
    return {name: x[chosen] for name, x in values.items()}


def sweeps_per_pass(engine: Engine, values: Values) -> float:
    """What one pass of the quadrature costs, in Gibbs sweeps, by a count of their arithmetic."""
    integrator, phases = engine.integrator, engine.model.chain.living
    assert integrator is not None
    if (nodes := integrator.nodes(values)) is None:
        return np.inf
    per_row = 100 + 300 * len(engine.model.levels) + (12 * phases**3 if phases > 2 else 0)
    rows = engine.placement.rows + 3 * engine.placement.local_subjects
    return (0.4 * integrator.work(nodes) + _PASS_OVERHEAD) / (rows * per_row + _SWEEP_OVERHEAD)


def possible(engine: Engine) -> bool:
    """The quadrature runs on one device, in float64."""
    small = engine.size <= _MOST_COORDINATES
    return small and engine.dtype == np.float64 and engine.integrator is not None


def is_sure(engine: Engine, settings: Settings, neutral: Values) -> bool:
    """Whether the chains will be collapsed, and the walkers can find all that NUTS would.

    Gibbs sweeps are known to crawl where subjects have few visits, or a frailty on death.
    """
    model, placement = engine.model, engine.placement
    if settings.sampler == "gibbs" or settings.warmup < 200 or not possible(engine):
        return False
    moved = Block(model, engine.scales, engine.prior_tables).space.slices
    simple = set(moved) <= {*FRAILTIES.values(), *(rate.baseline for rate in model.rates)}
    sparse = "death" in model.frailty or placement.rows < _FEW_VISITS * placement.local_subjects
    return simple and sparse and sweeps_per_pass(engine, neutral) < _SLOW


def pays(engine: Engine, recent: Values) -> bool:
    """From Gibbs draws of shape (chain, draw, ...)."""
    chains, sweeps = recent["initial"].shape[:2]
    if sweeps < 50:
        return False
    points = engine.coordinates({name: np.concatenate(x) for name, x in recent.items()})[0]
    cost = sweeps_per_pass(engine, {name: x[0, -1] for name, x in recent.items()})
    return autocorrelation_time(points.reshape(chains, sweeps, -1)) > max(_SLOW, cost)


def _outermost(points: Float[np.ndarray, "walker size"], count: int) -> np.ndarray:
    """The walkers at the ends of the widest coordinates, and a few others."""
    widest = np.argsort(-points.std(axis=0))[:count]
    return np.unique([*points.argmin(axis=0)[widest], *points.argmax(axis=0)[widest], *range(6)])


def _settled(history: list[tuple[float, float]], size: int) -> bool:
    """Whether the crowd's mean height and its volume have stopped changing."""
    if len(history) < 2 * _STEADY:
        return False
    before, now = (np.mean(history[-k * _STEADY :][:_STEADY], axis=0) for k in (2, 1))
    return bool(now[0] - before[0] < 0.3 and abs(now[1] - before[1]) < 0.04 * size)


def _setting_out(
    engine: Engine,
    symmetry: Symmetry,
    recent: Values,
    modes: list[Summit],
    random: np.random.Generator,
) -> tuple[Float[np.ndarray, "walker size"], Int[np.ndarray, " walker"]]:
    """The walkers, and the mode that each is in. With no `modes` they are near the Gibbs draws."""
    noise = random.normal(size=(max(128, 20 * engine.size), engine.size))
    mode = np.arange(len(noise)) % max(len(modes), 1)
    if not modes:
        points = engine.coordinates(recent)[0]
        spread = points.std(axis=0)
        held = spread <= 1e-9 * np.abs(points).max(axis=0)
        chosen = np.resize(random.permutation(len(points)), len(noise))
        return points[chosen] + np.where(held, 0.1, 0.2 * spread) * noise, mode
    points = np.array([modes[k].point + modes[k].root @ noise[i] for i, k in enumerate(mode)])
    if len(modes) > 1:
        values = engine.unpacked(points, {name: x[0] for name, x in recent.items()})[0]
        points = engine.coordinates(symmetry.relabel(dict(values.items())))[0]
    return points, mode


class _Crowd:
    """The walkers, and all that they have found."""

    def __init__(
        self,
        engine: Engine,
        fixed: Values,
        points: Float[np.ndarray, "walker size"],
        mode: Int[np.ndarray, " walker"],
        random: np.random.Generator,
    ) -> None:
        self._engine, self._random, count = engine, random, len(points)
        self.points, self._mode = points, mode
        values, self._log_prior = engine.unpacked(points, fixed)
        self._fineness = coarsest(engine, _some(values, np.arange(6)), _ROUGH)
        sketches = engine.sketched(values, self._fineness)
        self.walkers = Walkers(values, sketches[:, 0])
        self._seen = [self.points.copy(), sketches, self._log_prior.copy()]
        slices = Space(engine.model, engine.scales, engine.prior_tables).slices
        self._kind = polynomial.kinds_of(engine.model, slices)
        self._sources = random.integers(2**32, size=(count, 2), dtype=np.uint32)
        self.noise, self.jump, self._leap = 1.0, 0.0, 0.5

    @property
    def height(self) -> Float[np.ndarray, " walker"]:
        return _POWER * self.walkers.log_likelihood + self._log_prior

    def gather(self) -> None:
        """Walkers that are left far behind, as in a lesser mode, rejoin the others."""
        height, margin = self.height, 4 * np.sqrt(self._engine.size) + 4
        near = height > np.quantile(height[np.isfinite(height)], 0.9) - margin
        chosen = np.where(
            near, np.arange(len(near)), self._random.choice(np.flatnonzero(near), len(near))
        )
        self.walkers = Walkers(
            _some(self.walkers.values, chosen), self.walkers.log_likelihood[chosen]
        )
        self.points, self._log_prior = self.points[chosen], self._log_prior[chosen]
        self._mode = self._mode[chosen]

    def starts(self, chains: int) -> Values:
        """Some of the higher walkers from each mode, so that R-hat shows if chains cannot cross."""
        chosen = []
        for mode in np.resize(np.unique(self._mode), chains):
            own = np.flatnonzero(self._mode == mode)
            chosen.append(self._random.choice(own[self.height[own] >= np.median(self.height[own])]))
        return _some(self.walkers.values, np.array(chosen))

    def surrogate(self) -> Surrogate:
        """Points far below the crowd count for little."""
        points, sketches, log_prior = self._seen
        drop = np.maximum(np.median(self.height) - _POWER * sketches[:, 0] - log_prior, 0)
        weight = 1 / (1 + (drop / (np.sqrt(self._engine.size) + 2)) ** 2)
        return polynomial.fitted(
            self._kind, points, sketches, weight, self.points, self.noise, self._leap
        )

    def move(self, surrogate: Surrogate, number: int) -> None:
        before = self.walkers.log_likelihood
        self.walkers, proposed, sketches, accepted, _ = step(
            self._engine, surrogate, self._fineness, self.walkers, self._sources, number, _POWER
        )
        new = proposed.moves > 0
        more = (proposed.point[new], sketches, proposed.log_prior[new])
        self._seen = [np.concatenate(x) for x in zip(self._seen, more, strict=True)]
        missed = sketches[:, 0] - (before + proposed.rise)[new]
        self.noise = float(np.clip(np.median(missed**2) if new.any() else 10, 0.001, 10))
        share = proposed.moves.mean() / TRAJECTORIES
        self._leap = float(np.clip(self._leap * np.exp(2 * (share - 0.85)), 0.02, 0.6))
        whitened = np.linalg.solve(surrogate.root, (proposed.point - self.points).T)
        self.jump = (whitened**2 * accepted).mean()
        self.points[accepted] = proposed.point[accepted]
        self._log_prior[accepted] = proposed.log_prior[accepted]


def learn(
    engine: Engine,
    symmetry: Symmetry,
    recent: Values,
    always: bool,
    seed: np.random.SeedSequence,
    tick: Callable[[], None],
) -> tuple[Collapsed, Values] | None:
    """From Gibbs draws of shape (chain, draw, ...). It also gives each chain a start."""
    assert engine.integrator is not None
    random, history = np.random.default_rng(seed), []
    draws = {name: np.concatenate(x) for name, x in recent.items()}
    walkers = _setting_out(engine, symmetry, draws, summits(engine, draws, random, tick), random)
    crowd = _Crowd(engine, {name: x[0] for name, x in draws.items()}, *walkers, random)
    if np.isfinite(crowd.height).mean() < 0.9:
        return None
    for number in range(_MOST_ROUNDS):
        crowd.gather()
        try:
            surrogate = crowd.surrogate()
        except np.linalg.LinAlgError:
            return None
        history.append((crowd.height.mean(), np.log(np.diagonal(surrogate.root)).sum()))
        # A polynomial that leaves much unexplained gains most from more rounds.
        if _settled(history, engine.size) and (crowd.noise < 0.004 or number >= 7 + engine.size):
            break
        crowd.move(surrogate, number)
        tick()
    if crowd.jump < _LEAST_JUMP and not always:
        return None
    fineness = coarsest(engine, _some(crowd.walkers.values, _outermost(crowd.points, 7)), _FINE)
    in_logs = np.asarray(engine.integrator.arithmetic is IN_LOGS)
    starts = crowd.starts(len(recent["initial"]))
    return Collapsed(surrogate, np.array(fineness, float), in_logs), starts
