"""How near a state comes to being empty, in draws that no Gibbs sweep made.

Those draws have no paths, so this counts the visits and the time that each one expects.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..inference.programs import FEW_VISITS
from ..inference.run import Run
from ..model.model import Model
from ..model.params import Values
from .advice_expected import death_frailties
from .advice_intervals import at_means

_NAMES = ("fewest_visits", "idle_share")
_STAGES = 4
"""A window's length is taken as Erlang with so many, which makes its integral a few solutions."""
_BLOCK = 2000


def with_occupancy(
    run: Run, model: Model, centres: Mapping[str, list[float]], mean_window: float, visits: int
) -> Run:
    """With `fewest_visits` and `idle_share` for every kept draw that lacks them.

    Parameters
    ----------
    centres
        The covariates' means.
    mean_window, visits
        The cohort's mean length of follow-up, and its number of visits.
    """
    stats = dict(run.trace.stats)
    blank = np.full_like(stats["log_likelihood"], np.nan)
    stats |= {name: stats.get(name, blank).copy() for name in _NAMES}
    is_kept = np.arange(run.sweeps) >= run.plan.warmup
    missing = np.argwhere(np.isnan(stats["fewest_visits"]) & is_kept)
    for first in range(0, len(missing), _BLOCK):
        chosen = tuple(missing[first : first + _BLOCK].T)
        draws = {name: x[chosen].astype(float) for name, x in run.trace.draws.items()}
        time, busy = _shares(model, draws, centres, mean_window)
        stats["fewest_visits"][chosen] = np.round(visits * busy.min(axis=1))
        stats["idle_share"][chosen] = np.where(visits * busy < FEW_VISITS, time, 1).min(axis=1)
    return dataclasses.replace(run, trace=run.trace._replace(stats=stats))


def _shares(
    model: Model, draws: Values, centres: Mapping[str, list[float]], mean_window: float
) -> tuple[Float[np.ndarray, "draw state"], Float[np.ndarray, "draw state"]]:
    """Each living state's share of the time, and of the visits."""
    chain = model.move_chain
    count, states = draws["initial"].shape
    living = slice(chain.living)

    def central(name: str, owner: str, elements: int) -> Float[np.ndarray, "draw element"]:
        return (
            at_means(draws, name, owner, centres) if name in draws else np.ones((count, elements))
        )

    frailty = np.where(chain.fatal, death_frailties(draws)[..., None], 1)
    moves = central("transition_rate", "transition", len(model.states.pairs))[:, None] * frailty
    loads = np.pad(moves * mean_window / _STAGES, ((0, 0), (0, 0), (0, 1)))[..., chain.move]
    loads = np.minimum(loads[..., living, :], 1e9)
    leaving = (1 + loads.sum(axis=-1, keepdims=True)) * np.eye(chain.living)
    stage = np.linalg.inv(leaving - loads[..., living])

    law = np.zeros((*stage.shape[:2], 1, chain.living))
    law[..., chain.opening] = central("initial", "initial", states)[:, None, None]
    dwell = np.zeros((count, chain.living))
    for _ in range(_STAGES):
        law = law @ stage
        dwell += law.sum(axis=(1, 2))
    time = dwell @ (chain.state[living, None] == np.arange(states)) + 1e-300
    busy = time * central("visit_rate", "visit", states) + 1e-300
    return time / time.sum(axis=1, keepdims=True), busy / busy.sum(axis=1, keepdims=True)
