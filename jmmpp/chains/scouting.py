"""Decide whether collapsed chains pay, and learn their `Surrogate` in warm-up."""

from collections.abc import Callable

import numpy as np

from ..model.rates import FRAILTIES
from ..quadrature.arithmetic import IN_LOGS
from ..sampler.hamiltonian import Block
from ..sampler.trace import Values
from .collapsed import Collapsed
from .crowd import Crowd
from .engine import Engine
from .grid import coarsest
from .labels import Symmetry
from .proposal import autocorrelation_time
from .settings import Settings
from .summits import summits

_MOST_COORDINATES, _FEW_VISITS = 40, 10
_PASS_OVERHEAD, _SWEEP_OVERHEAD = 2.5e6, 5e4
"""Nanoseconds. On a small cohort they leave a pass far dearer than a sweep."""
_SLOW = 10.0
"""Sweeps per independent draw below which Gibbs sweeps serve."""
_FINE = 0.005
"""The quadrature's error that is allowed in the chains."""
_MOST_ROUNDS, _STEADY = 70, 4
_SPREAD_OUT = 3
"""Rounds after which the crowd has about the posterior's width."""
_LEAST_JUMP = 0.02
"""Mean squared, in posterior variances, below which the polynomial is no use."""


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
    return (
        small
        and engine.dtype == np.float64
        and engine.placement.is_whole
        and bool(engine.model.frailty)
    )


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


def _settled(history: list[tuple[float, float]], size: int) -> bool:
    """Whether the crowd's mean height and its volume have stopped changing."""
    if len(history) < 2 * _STEADY:
        return False
    before, now = (np.mean(history[-k * _STEADY :][:_STEADY], axis=0) for k in (2, 1))
    return bool(now[0] - before[0] < 0.3 and abs(now[1] - before[1]) < 0.04 * size)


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
    crowd = Crowd(engine, symmetry, draws, summits(engine, draws, random, tick), random)
    if np.isfinite(crowd.height).mean() < 0.9:
        return None
    for number in range(_MOST_ROUNDS):
        crowd.gather()
        if number == _SPREAD_OUT:
            crowd.probe()
        try:
            surrogate = crowd.surrogate()
        except np.linalg.LinAlgError:
            return None
        history.append((crowd.height.mean(), np.log(np.diagonal(surrogate.root)).sum()))
        # A polynomial that leaves much unexplained gains most from more rounds.
        if _settled(history, engine.size) and (crowd.foresees or number >= 7 + engine.size):
            break
        crowd.move(surrogate, number)
        tick()
    if crowd.jump < _LEAST_JUMP and not always:
        return None
    grid = coarsest(engine, crowd.outermost(), _FINE)
    in_logs = np.asarray(engine.integrator.arithmetic is IN_LOGS)
    starts = crowd.starts(len(recent["initial"]))
    return Collapsed(surrogate, np.array(grid, float), in_logs), starts
