"""Notice that subjects with no visit are missing from the records."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from ..data.histories import Histories
from ..errors import Finding
from ..model.model import Model

_WINDOWS, _FRAILTIES = 16, 24
"""Quantiles over which the chance of no visit is averaged."""


def _chance_of_none(
    model: Model,
    values: Mapping[str, np.ndarray],
    centres: Mapping[str, list[float]],
    windows: Float[np.ndarray, " window"],
    exposure: float,
) -> float:
    """At the covariates' means."""
    from scipy.linalg import expm
    from scipy.special import gammaincinv

    def at_means(name: str, owner: str) -> np.ndarray:
        if owner not in centres:
            return values.get(name, np.zeros(0))
        shift = values[f"{owner}_coef"] @ np.array(centres[owner])
        return np.exp(np.log(np.maximum(values[name], 1e-300)) + shift)

    chain, initial = model.chain, at_means("initial", "initial")
    moves, visits = (
        np.pad(at_means(rate.baseline, rate.owner), (0, 1 + chain.exits)) for rate in model.rates
    )
    per_stage = exposure * (visits * np.pad(chain.stages, (0, 1 + chain.exits)))[chain.state]
    moves, visits = moves[chain.move], per_stage[:, None] * (np.eye(chain.size) - chain.advances)
    frailty = np.ones(1)
    if (shape := values.get("visit_frailty_shape")) is not None:
        frailty = gammaincinv(shape, (np.arange(_FRAILTIES) + 0.5) / _FRAILTIES) / shape
    generator = moves - np.diag(moves.sum(axis=1)) - frailty[:, None, None] * visits
    silent = expm(windows[:, None, None, None] * generator)[..., : chain.living, :].sum(axis=-1)
    start = initial[chain.state[: chain.living]] * chain.opening_law(at_visit=False)
    return float((silent @ start).mean() / initial.sum())


def unseen_subjects(
    model: Model,
    values: Mapping[str, np.ndarray],
    centres: Mapping[str, list[float]],
    histories: Histories,
    pool: Callable[[np.ndarray], np.ndarray],
    exposure: float,
) -> Finding | None:
    """If windows open before the first visit, and yet every subject has one.

    `pool` adds arrays up over processes, and `exposure` is its mean.
    """
    if model.visits == "ignored" or histories.starts_at_visit or histories.ends_at_visit:
        return None
    if histories.scheduled is not None:
        return None
    windows = np.where(histories.ended, histories.planned, histories.length)
    windows = windows[np.isfinite(windows)] if np.isfinite(windows).any() else histories.length
    windows = np.quantile(windows, (np.arange(_WINDOWS) + 0.5) / _WINDOWS)
    count = len(histories.ids)
    count, silent, expected = pool(
        np.array(
            [
                count,
                count - len(np.unique(histories.visits.subject)),
                count * _chance_of_none(model, values, centres, windows, exposure),
            ]
        )
    )
    share, listed = expected / count, histories.baseline is not None
    # A list of subjects may be complete, so there the absence must be unlikely: 1 in 400.
    many = expected >= 6 if listed else expected >= 3 or (share >= 0.1 and count > 1)
    if silent or not many or share < 0.01:
        return None
    return Finding(
        "subjects left out",
        f"Every subject has a visit, but the fitted model expects {share:.0%} to have none. "
        "If such subjects were left out, the visit rates are too high. "
        f"{'Add them to' if listed else 'List all subjects in'} `subjects=`, or leave out "
        "`start=`, so that each window opens at its first visit.",
    )
