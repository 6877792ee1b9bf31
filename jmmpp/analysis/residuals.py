"""One-step-ahead residuals of the gaps and of the outcomes, which are uniform under the model."""

import jax
import numpy as np
import pandas as pd

from ..batch.packing import pack_histories
from ..batch.timeline import END, VISIT
from ..data.cohort import Cohort
from ..errors import InputError, suggest, whole_number
from .one_step import Pass
from .posterior import Posterior
from .scorer import Scorer
from .scoring import records_for
from .states import time_index


def all_residuals(
    posterior: Posterior, cohort: Cohort | None, seed: int
) -> dict[str | None, pd.DataFrame]:
    """The gaps' residuals under None, and each outcome's under its name. See `Fit.residuals`."""
    from scipy.special import ndtri

    model = posterior.model
    histories = records_for(posterior, cohort)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    with jax.enable_x64(True):
        own = Pass(model.replace(priors={}), histories, posterior.spec.encoding)
        params, frailty = posterior.mean(), {}
        if (
            model.frailty
        ):  # One posterior draw of them keeps the residuals uniform, where their mean would not.
            batch = pack_histories(model, histories, posterior.spec.encoding).batch
            frailty = Scorer(model, batch).frailties(
                params, random.integers(2**32, size=2, dtype=np.uint32)
            )
        _, silence, _, bounds = own.at(params, frailty)

    def table(points: np.ndarray, uniform: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        uniform = uniform.clip(0, 1)
        index = time_index(histories, line.subject[points], line.time[points])
        return pd.DataFrame(
            {**columns, "uniform": uniform, "normal": ndtri(uniform.clip(1e-16, 1 - 1e-16))},
            index=index,
        )

    packed, line = own.packed, own.packed.line
    found: dict[str | None, pd.DataFrame] = {}
    if model.visits != "ignored":
        ends = packed.batch.rows.counted[packed.row] | (line.kind == END)
        which, points = np.cumsum(ends) - ends, np.flatnonzero(ends)
        rescaled = np.maximum(-np.bincount(which, silence[packed.row]), 0)
        gap = np.bincount(which, line.gap)
        censored = (line.kind[points] == END) & ~histories.ended[line.subject[points]]
        # A censored gap is known only to be longer, and rescaled time has no memory.
        completed = rescaled + censored * random.exponential(size=len(points))
        found[None] = table(
            points, -np.expm1(-completed), gap=gap, censored=censored, rescaled=rescaled
        )[~censored | (gap > 0)]
    for column, (lower, upper) in bounds.items():
        data = packed.batch.outcomes[column]
        points = np.flatnonzero((line.kind == VISIT) & data.observed[packed.row])
        rows = packed.row[points]
        found[column] = table(
            points,
            lower[rows] + random.random(len(rows)) * (upper - lower)[rows],
            value=data.value[rows],
        )
    return found


def residuals(
    posterior: Posterior, outcome: str | None, cohort: Cohort | None, seed: int
) -> pd.DataFrame:
    """See `Fit.residuals`."""
    if outcome is None and posterior.model.visits == "ignored":
        raise InputError(
            "This model ignores visit times, so gaps have no residuals. Name an outcome."
        )
    if outcome is not None and outcome not in posterior.model.outcomes:
        raise InputError(
            f"The model has no outcome {outcome!r}. {suggest(outcome, posterior.model.outcomes)}"
        )
    found = all_residuals(posterior, cohort, seed)
    if outcome not in found:
        raise InputError(f"For residuals, the family of {outcome!r} needs a method cdf(y, p).")
    return found[outcome]
