"""How near a state comes to being empty, in draws that no Gibbs sweep made.

Only paths can tell. So a few sweeps set out from some of the draws, and no chain follows them.
"""

import dataclasses

import numpy as np

from ..arrays import stack, unstack
from .engine import SWEEPS, Engine
from .run import Run

_NAMES = ("fewest_visits", "idle_share")
_SETTLING = 3


def watched(run: Run, engine: Engine) -> Run:
    """With `_NAMES` in its statistics: from every 50th draw, and past 1,000 from every 500th."""
    stats = dict(run.trace.stats)
    blank = np.full_like(stats["log_likelihood"], np.nan)
    stats |= {name: stats.get(name, blank).copy() for name in _NAMES}
    missing = np.flatnonzero(np.isnan(stats["fewest_visits"][0, run.plan.warmup :]))
    spacing = np.where(missing < 1000, 50, 500)
    latest = run.plan.warmup + missing // spacing * spacing
    for draw in np.unique(latest):
        seen = _at(run, engine, draw)
        for name in _NAMES:
            stats[name][:, run.plan.warmup + missing[latest == draw]] = seen[name][:, None]
    return dataclasses.replace(run, trace=run.trace._replace(stats=stats))


def _at(run: Run, engine: Engine, draw: int) -> dict[str, np.ndarray]:
    placement = engine.placement
    if len(engine.model.states.names) == 1:
        visits = placement.peers.total(np.asarray(placement.local.rows.counted.sum()))
        return stack([{"fewest_visits": visits, "idle_share": 1.0}] * len(run.states))
    draws = unstack({name: x[:, draw] for name, x in run.trace.draws.items()})
    states = list(map(engine.moved, run.states, draws))
    trace = engine.advance(SWEEPS, states, ~run.settings.sources, _SETTLING * draw, _SETTLING)[1]
    return {name: trace.stats[name][:, -1] for name in _NAMES}
