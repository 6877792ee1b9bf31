"""Chains on the posterior with the paths and the frailties all summed out.

With few visits per subject, paths and frailties pin the parameters down, and Gibbs sweeps need
hundreds of steps to forget where they were. Here a step costs one pass of the quadrature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt32

from ..arrays import stack
from ..model.params import Params
from ..quadrature.arithmetic import IN_LOGS, PLAIN
from ..quadrature.nodes import QuadratureGrid
from ..sampler.surrogate import TRAJECTORIES, Noise, Proposed, Surrogate, propose
from ..sampler.sweep import GibbsState
from ..sampler.trace import Trace, Values, placed
from .engine import Engine
from .labels import Symmetry
from .mirrors import Images, images

_GROUP = 4
"""Proposals in one compiled call."""
_WATCHED, _SETTLING = 50, 3
"""Gibbs sweeps count the states' visits at every so many steps, and take so many to settle."""


class Collapsed(NamedTuple):
    """What warm-up settled."""

    surrogate: Surrogate
    grid: Float[np.ndarray, " 5"]
    in_logs: Bool[np.ndarray, ""]


class Walkers(NamedTuple):
    """Positions along a leading axis."""

    values: Values
    log_likelihood: Float[np.ndarray, " walker"]


class Stepped(NamedTuple):
    """One Metropolis-Hastings step of each walker."""

    walkers: Walkers
    proposed: Proposed
    sketches: Float[np.ndarray, "moved 1+bucket"]
    """Of each proposal that moved."""
    accepted: Bool[np.ndarray, " walker"]
    noises: Noise


def step(
    engine: Engine,
    symmetry: Symmetry,
    surrogate: Surrogate,
    grid: QuadratureGrid,
    walkers: Walkers,
    sources: UInt32[np.ndarray, "walker 2"],
    number: int,
    power: float = 1.0,
) -> Stepped:
    """It leaves invariant the prior times the likelihood to this `power`, but for the labels."""
    count = len(sources)
    shared = (engine.model, engine.scales, engine.prior_tables, surrogate, np.float64(power))
    randoms = [np.random.default_rng([*source, number]) for source in sources.tolist()]
    noises = stack([Noise.draw(random, surrogate) for random in randoms])
    with engine.precision():
        parts = [
            propose(
                *shared,
                Params({k: x[own] for k, x in walkers.values.items()}),
                Noise(*(x[own] for x in noises)),
            )
            for own in np.arange(count + -count % _GROUP).reshape(-1, _GROUP) % count
        ]
        proposed = jax.tree.map(lambda *x: np.concatenate([*map(np.asarray, x)])[:count], *parts)
    moved, found = proposed.moves > 0, np.full(count, -np.inf)
    sketches = engine.sketched({k: x[moved] for k, x in proposed.position.items()}, grid)
    found[moved] = sketches[:, 0]
    pairs = {k: np.concatenate([x, proposed.position[k]]) for k, x in walkers.values.items()}
    both = images(engine, symmetry, surrogate.frame, pairs)
    old_share, new_share = both.log_share[0].reshape(2, count)
    with np.errstate(invalid="ignore"):
        missed = found - walkers.log_likelihood - proposed.rise
        accepted = noises.log_uniform < power * missed + new_share - old_share
    kept: Images = jax.tree.map(lambda x: x[:, np.arange(count) + count * accepted], both)
    after = Walkers(
        kept.drawn(np.array([random.random() for random in randoms])),
        np.where(accepted, found, walkers.log_likelihood),
    )
    return Stepped(after, proposed, sketches, accepted, noises)


def advance(
    engine: Engine,
    symmetry: Symmetry,
    collapsed: Collapsed,
    states: Sequence[GibbsState],
    last: Values | None,
    sources: UInt32[np.ndarray, "chain 2"],
    first: int,
    count: int,
) -> tuple[list[GibbsState], Trace]:
    """As `Engine.advance`. `last` holds the statistics of the step before, if there was one."""
    assert engine.integrator is not None
    engine.integrator.arithmetic = IN_LOGS if collapsed.in_logs else PLAIN
    surrogate, grid = collapsed.surrogate, QuadratureGrid(*collapsed.grid.tolist())
    values, made = stack([dict(state.position.items()) for state in states]), []
    known = engine.integrated(values, grid) if last is None else last["log_likelihood"]
    walkers = Walkers(values, np.asarray(known))
    for number in range(first, first + count):
        walkers, proposed, _, accepted, noises = step(
            engine, symmetry, surrogate, grid, walkers, sources, number
        )
        if last is None or number % _WATCHED == 0:  # The chains do not follow these sweeps.
            states, seen = engine.advance(
                placed(states, walkers.values), ~sources, number, _SETTLING
            )
            last = {name: x[:, -1] for name, x in seen.stats.items()}
        stats = {name: last[name] for name in ("fewest_visits", "idle_share")} | {
            "log_likelihood": walkers.log_likelihood,
            "move_acceptance": 1.0 * accepted,
            "acceptance_rate": proposed.moves / TRAJECTORIES,
            "step_size": noises.length / noises.leaps,
            "n_steps": 1.0 * noises.leaps * TRAJECTORIES,
            "diverging": 1.0 * proposed.diverged,
        }
        made.append(Trace(walkers.values, stats))
    return placed(states, walkers.values), jax.tree.map(lambda *x: np.stack(x, axis=1), *made)
