"""Judge whether times are rounded so coarsely that an estimate moves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..data.histories import Histories
from ..errors import Finding
from ..model.model import Model

_GOOD_PART, _LEAST = 0.5, 0.05
"""A shift counts if it is this many posterior sds, and this share of the rate."""


class Estimate(NamedTuple):
    """A rate in each living state."""

    median: Float[np.ndarray, " #state"]
    log_sd: Float[np.ndarray, " #state"]


def _merged_share(per_step: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """The share of visits that fall in the same step as the one before."""
    from scipy.special import gammainc

    left_of_step = (np.arange(16)[:, None] + 0.5) / 16
    return gammainc(stages, stages * per_step * left_of_step).mean(axis=0)


def rounding(
    model: Model,
    histories: Histories,
    visits: Estimate,
    leaving: Estimate | None = None,
    shape: float = np.inf,
) -> Finding | None:
    """Merged rows hide the visits that share a step, and a stay is off by half a step.

    Parameters
    ----------
    visits, leaving
        The rates of visiting and of leaving each state.
    shape
        Of the frailty on visits. Frequent visitors lose the most.
    """
    if not (step := histories.resolution()) or not histories.counts.any():
        return None
    is_merged = histories.arguments.get("ties") != "keep"
    lost = is_merged * _merged_share(visits.median * step * (1 + 1 / shape), model.chain.stages)
    shifts = [
        ("visit rate" if leaving is None else "visit rate in state {!r}", lost, visits.log_sd)
    ]
    if leaving is not None:
        shifts.append(
            ("rate of leaving state {!r}", -np.expm1(-leaving.median * step / 2), leaving.log_sd)
        )
    for what, shift, sd in shifts:
        sds = np.where(shift >= _LEAST, shift / np.maximum(sd, 1e-300), 0) * (sd > 1e-12)
        if sds.max() >= _GOOD_PART:
            what = what.format(model.states.names[sds.argmax()])
            separate = is_merged and not model.chain.staged and not histories.new_visit.all()
            unit = histories.clock.unit or "time units"
            unit = unit.removesuffix("s") if f"{step:.4g}" == "1" else unit
            return Finding(
                "rounded times",
                f"Times are rounded to {step:.4g} {unit}, which "
                f"the model takes to be exact. That moves the {what} by about "
                f"{shift[sds.argmax()]:.0%}, or {sds.max():.1f} of its sds. Use finer times"
                + ' or, if rows at one time are separate visits, `ties="keep"`' * separate
                + ".",
            )
    return None


def before_fitting(model: Model, histories: Histories) -> Finding | None:
    """`rounding`, as if all states had the cohort's overall visit rate."""
    watched, count = histories.last_visit.sum(), histories.counts.sum()
    if model.visits == "ignored" or not watched or not count:
        return None
    return rounding(
        model, histories, Estimate(np.array([count / watched]), np.array([count**-0.5]))
    )
