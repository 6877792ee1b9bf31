"""The rule that chooses the kernels. Each answer comes with its reason, as a sentence.

It counts and never reads a clock, so a seed fixes the plan on any machine. It does not know how
many draws are wanted.
"""

import numpy as np
from jaxtyping import Float

from .convergence import convergence
from .engine import Engine
from .modes_climbs import SUBJECTS_FOR_SCORES
from .settings import USUAL_DRAWS

SLOW = 20.0
"""Sweeps per independent draw past which the Metropolis kernel is worth compiling."""
MOST_PARAMETERS = 80
"""Past so many, a proposal takes too long to learn, and the surrogate too long to fit."""
FEW_ROWS = 10
"""For each subject. With fewer, frailties and paths are known to hold sweeps back."""
LEAST_ACCEPTANCE, LEAST_BESIDE_SWEEPS, LEAST_TO_CROSS = 0.02, 0.15, 0.005
"""The acceptance rates from which Metropolis steps pay: with frailties, without, between modes."""
LONGEST_HOLD = 6.0
"""The `holding_time` under which Metropolis steps need no sweep beside them."""
MANY_VISITS, FEW_PARAMETERS = 20, 16
"""With so many visits or subjects for each of so few parameters, a proposal from the maximum is
usually enough. With more parameters, the climbs take longer than compiling a sweep does."""
LEAST_WITHOUT_SWEEPS = 0.75
"""The acceptance rate from which that is trusted. Under it, a proposal can miss a tail in which one
state is empty."""
_MOST_SDS = 2
"""Of groups and splines. No few t's cover the ranges of more."""
_MOST_WORK = 1e8
"""Rows x passes for a curvature, where its passes outnumber those of a run's draws."""
SETTLED = 20
"""Autocorrelation times that a warm-up must have lasted."""
_MOST_STEPS = 6


def cost_of_frailties(engine: Engine) -> int:
    """Each frailty past two, or level past one, makes a pass about ten times as long.

    With one living state a pass is so short that a third frailty is free. With several, the level
    of an outcome with memory needs so many nodes that it counts twice.
    """
    model = engine.model
    free = 3 if model.chain.living == 1 else 2
    twice = len({*model.levels} & {*model.autoregressive}) * (len(model.states.names) > 1)
    return 10 ** max(len(model.frailty) - free, len(model.levels) + twice - 1, 0)


def obstacle(engine: Engine) -> str | None:
    """Why no proposal is learnt unless it is asked for."""
    if engine.whole_size > MOST_PARAMETERS:
        return f"With over {MOST_PARAMETERS} parameters, a proposal would take too long to learn."
    if cost_of_frailties(engine) > 10:
        return "Integrating so many frailties out would take too long."
    return None


def can_climb(engine: Engine) -> bool:
    """Whether the subjects' scores can give a curvature."""
    is_whole = engine.size == engine.whole_size
    return is_whole and engine.subjects >= SUBJECTS_FOR_SCORES * engine.size


def follows_sds(engine: Engine) -> bool:
    """Whether a proposal from the maximum must follow the sds of groups or splines."""
    return not engine.model.frailty and bool(engine.marked("is_score").any())


def why_metropolis_first(engine: Engine) -> str | None:
    """Where that is known before any sweep is made."""
    if obstacle(engine) or cost_of_frailties(engine) > 1:
        return None
    placement = engine.placement
    rows = placement.peers.total((placement.local.rows.subject < placement.local_subjects).sum())
    plain = engine.size - engine.marked("is_score").sum()
    if engine.model.autoregressive and plain == engine.size and can_climb(engine):
        return "Gibbs sweeps crawl under an outcome with memory."
    if not engine.model.frailty:
        is_dear = engine.size**2 > max(USUAL_DRAWS, _MOST_WORK / placement.rows)
        is_dear |= engine.marked("is_scale").sum() > _MOST_SDS
        visits = int(placement.peers.total(np.asarray(len(placement.local.record_row))))
        if plain > min(FEW_PARAMETERS, max(visits, engine.subjects) / MANY_VISITS) or is_dear:
            return None
        return "A proposal from the maximum is enough, so no sweep is needed."
    if not can_climb(engine):
        return None
    if "death" in engine.model.frailty:
        return "Gibbs sweeps crawl under a frailty on death."
    if plain == engine.size and rows < FEW_ROWS * engine.subjects:
        return f"Gibbs sweeps crawl with frailties and under {FEW_ROWS} rows for each subject."
    return None


def is_enough(engine: Engine, acceptance: float, modes: int) -> bool:
    """Whether a proposal that was learnt before any sweep can do without them."""
    if engine.model.frailty:
        return acceptance >= LEAST_ACCEPTANCE
    if engine.model.autoregressive:
        return acceptance >= LEAST_BESIDE_SWEEPS
    # Among many scores a t's tails are far heavier than needed, which costs only refusals.
    least = LEAST_BESIDE_SWEEPS if follows_sds(engine) else LEAST_WITHOUT_SWEEPS
    return acceptance >= least and modes == 1


def steps_for(acceptance: float) -> int:
    """Enough for about three draws in four to move."""
    return int(np.clip(np.round(0.75 / max(acceptance, 1e-3)), 1, _MOST_STEPS))


def autocorrelation_time(points: Float[np.ndarray, "chain draw size"]) -> float:
    """Of the slowest direction, from its lag-1 autocorrelation, which a short run can tell.

    That is blind to a slow drift under quick noise, so a very low ESS counts too.
    """
    size = points.shape[-1]
    centred = points - points.mean(axis=1, keepdims=True)
    centred = centred / (centred.std(axis=(0, 1)) + 1e-300)
    steps = np.diff(centred, axis=1).reshape(-1, size)
    root = np.linalg.cholesky(steps.T @ steps / len(steps) + 1e-9 * np.eye(size))
    whitened = np.linalg.solve(root, centred.reshape(-1, size).T)
    # For an autoregression, 4 var / mean squared step = 2 / (1 - rho), which is the time plus 1.
    time = 4 * np.linalg.eigvalsh(whitened @ whitened.T / whitened.shape[1])[-1] - 1
    by_ess = whitened.shape[1] / np.nan_to_num(convergence(points)["ess"], nan=np.inf).min()
    return float(max(time, by_ess if by_ess > 3 * SLOW else 1))


def has_settled(points: Float[np.ndarray, "chain draw size"]) -> bool:
    """Whether warm-up can end, from its second half."""
    sweeps = 2 * points.shape[1]
    agree = np.nan_to_num(convergence(points)["r_hat"], nan=1).max() < 1.2
    return bool(agree and sweeps >= SETTLED * autocorrelation_time(points))
