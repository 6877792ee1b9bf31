"""Notice visits that are more regular than the model allows.

The statistic is the local variation of successive gaps a and b: the mean of
3 ((a - b) / (a + b))^2 (Shinomoto et al. 2003). With k stages it is 3 / (2k + 1), whatever each
subject's rate, so frailties do not move it, and changes of state only raise it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import limits
from ..batch.encoding import Encoding
from ..batch.endings import has_silent_exit
from ..batch.timeline import VISIT
from ..data.histories import Histories
from ..errors import Finding, Skipped
from ..model.model import Model
from .advice_intervals import Values, intervals_of, rows_of, some_subjects

CAUSE = "regular visits"
_SHORTFALL, _SURE = 0.15, 3.3
"""The variation must fall short by this share, and by this many standard errors."""
_PER_VISIT = 20
"""Changes of the rates that cost as much as a visit."""
_FEWEST, _MOST = 20, 20_000
"""Pairs of gaps, and visits."""


class Variation(NamedTuple):
    """Of the records' gaps, beside the least that the model can give."""

    observed: float
    least: float
    counts: bool


def _gaps(
    model: Model, histories: Histories, encoding: Encoding, values: Values
) -> tuple[Int[np.ndarray, " gaps"], Float[np.ndarray, " gaps"]]:
    """Whose each gap between unplanned visits is, and its length in expected visits."""
    unplanned = histories.counts | (histories.new_visit & ~histories.follow_ups)
    subject, time = (x[unplanned] for x in histories.visits[1:])
    same = np.diff(subject) == 0
    gap = np.diff(time)[same]
    # Rounded gaps are often equal, so each gets back a random part of the step.
    step, noise = histories.resolution(), np.random.default_rng(0).random(len(gap))
    is_merged = histories.arguments.get("ties") != "keep"
    restored = np.abs(gap - step * (noise if is_merged else noise - 0.5))
    if model.visit_covariates or histories.exposure is not None:
        found = intervals_of(model, histories, encoding, values)
        due = np.cumsum(found.line.gap * found.visits.mean(axis=1)[found.group])
        pace = np.diff(due[found.line.kind == VISIT][unplanned])[same] / np.where(gap > 0, gap, 1)
        restored *= pace
    return subject[1:][same], restored


def variation(
    model: Model,
    histories: Histories,
    encoding: Encoding,
    values: Values,
    pool: Callable[[np.ndarray], np.ndarray] = lambda sums: sums,
) -> Variation | Skipped:
    """`values` give the covariates' effects, and `pool` adds arrays up over processes."""
    if model.visits == "ignored":
        return Skipped("the model ignores visit times")
    cost = rows_of(model, histories, encoding, _PER_VISIT) / _PER_VISIT
    some = some_subjects(histories, cost, _MOST)
    subject, gap = _gaps(model, some, encoding, values)
    paired = (np.diff(subject) == 0) & (gap[1:] + gap[:-1] > 0)
    ratio = np.diff(gap)[paired] / (gap[1:] + gap[:-1])[paired]
    pairs, total = pool(np.array([len(ratio), 3 * (ratio**2).sum()]))
    if pairs < _FEWEST:
        return Skipped("too few subjects have three unplanned visits")
    observed = float(total / pairs)
    stages = int(model.chain.stages.max())
    least = 3 / (2 * stages + 1)
    error = math.sqrt((3 - 1.8 / stages) / pairs)  # Relative. Neighbouring pairs share a gap.
    return Variation(observed, least, observed < least * (1 - max(_SHORTFALL, _SURE * error)))


def remedy(model: Model, histories: Histories | None, stages: int) -> str:
    """Only what these records allow. `stages` is the number to suggest."""
    fate = np.zeros(1, int) if histories is None else histories.fate
    text = "Mark any planned visits with `scheduled=`"
    if not has_silent_exit(model, fate):
        text += ' or, if all are planned, use `visits="ignored"`'
    if model.chain.size * stages > limits.PHASES * model.chain.stages.max():
        return f"{text}."
    is_tied = histories is not None and histories.arguments.get("ties") == "keep"
    merging = ' with `ties="merge"`' * is_tied
    return f"{text}. For habits with no timetable, try `visit_stages={stages}`{merging}."


def finding(found: Variation | Skipped, model: Model, histories: Histories) -> Finding | None:
    """The warning for a shortfall that counts."""
    if isinstance(found, Skipped) or not found.counts:
        return None
    fitting = round((3 / max(found.observed, 0.1) - 1) / 2)
    stages = max(min(fitting, 8), int(model.chain.stages.max()) + 1)
    harms = [
        "a long silence says more than the model thinks, so inferred deaths are biased"
        if has_silent_exit(model, histories.fate)
        else "",
        "the states can shift to explain the timing" if len(model.states.names) > 1 else "",
        "forecasts of visits vary too much",
    ]
    return Finding(
        CAUSE,
        f"Visits are more regular than this model allows: the local variation of their gaps is "
        f"{found.observed:.2f}, where the model gives at least {found.least:.2f}. Then "
        f"{'; '.join(filter(None, harms))}. {remedy(model, histories, stages)}",
    )
