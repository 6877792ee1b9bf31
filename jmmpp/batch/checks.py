"""Refuse, or warn of, a model and a cohort that do not go together."""

from .. import limits
from ..data.histories import Fate, Histories
from ..errors import InputError, warn
from ..model.model import Model
from .endings import check_endings

COARSE = 0.1
"""Visits per step of a rounded clock beyond which rounding distorts the rates."""


def check_pairing(model: Model, histories: Histories) -> None:
    """Raise an error where the likelihood would be wrong or undefined."""
    check_endings(model, histories)
    rows = len(histories.visits.time) + 2 * len(histories.ids)
    advice = "Use fewer subjects, or give each process its own."
    if rows > limits.ROWS:
        raise InputError(f"The limit is {limits.ROWS:,} rows on a device, not {rows:,}. {advice}")
    size = (
        rows * (150 + 30 * len(model.outcomes) + 12 * model.chain.size)
        + 24 * len(histories.ids) * model.chain.size**2
    )
    limits.require_memory(
        size, f"A model with {model.chain.size} hidden states on {rows:,} rows", advice
    )


def warn_of_weak_data(model: Model, histories: Histories) -> None:
    """Warn where the fit will run but could mislead."""
    if model.visits == "ignored":
        if model.states.death and (histories.fate == Fate.UNKNOWN).all():
            warn(
                "With visit times ignored and deaths unrecorded, the data hold only evidence of "
                'being alive, so the death rates are not identified. Use `visits="shared"` to '
                "let silence tell of death."
            )
        if "silent" in model.states.exits.values():
            warn(
                "With visit times ignored, nothing tells of a silent exit, so its rates are not "
                'identified. Use `visits="shared"` to let silence tell of it.'
            )
    else:
        warn_of_rounding(histories, _overall_rate(histories))


def _overall_rate(histories: Histories) -> float:
    watched = histories.last_visit.sum()
    return histories.counts.sum() / watched if watched > 0 else 0.0


def warn_of_rounding(histories: Histories, rate: float, after_fit: bool = False) -> None:
    """Warn if visits at this rate are frequent beside the step that times are rounded to.

    After a fit the rate is the busiest state's, and a warning already given is not repeated.
    """
    step = histories.resolution()
    if rate * step > COARSE and not (after_fit and _overall_rate(histories) * step > COARSE):
        warn(
            f"Times are rounded to {step:.4g} {histories.clock.unit or 'time units'}, and the "
            f"visit rate reaches {rate * step:.2g} per step. At this resolution rounding distorts "
            "the rates, as the model takes times to be exact. Use finer times, or "
            '`visits="ignored"` if visits are scheduled.'
        )
