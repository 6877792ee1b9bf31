"""Judge a run, and say what to try when it falls short."""

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import listing
from ..model.model import Model
from ..sampler.trace import FEW_VISITS

GOOD_R_HAT, GOOD_ESS = 1.01, 400
"""What a run with no set number of draws aims for."""
POOR_R_HAT, POOR_ESS = 1.05, 100
"""What earns a warning."""
_LITTLE_TIME = 0.01


def is_good(summary: pd.DataFrame) -> bool:
    """Whether every parameter has reached the aim."""
    return bool(((summary["r_hat"] <= GOOD_R_HAT) & (summary["ess"] >= GOOD_ESS)).all())


def draws_needed(summary: pd.DataFrame, draws: int) -> int:
    """A guess at the draws per chain that would reach the aim, at most four times those so far."""
    factor = np.nan_to_num(1.25 * GOOD_ESS / summary["ess"].min(), nan=4)
    return int(np.ceil(draws * np.clip(factor, 1.5, 4) / 500) * 500)


def _share_with_an_empty_state(stats: xr.Dataset) -> float:
    """A state that lasts but gives no visits is not empty. Format 1 kept only the visits."""
    if "idle_share" in stats:
        return float((stats["idle_share"] < _LITTLE_TIME).sum() / stats["idle_share"].count())
    return float((stats["fewest_visits"] < FEW_VISITS).mean()) if "fewest_visits" in stats else 0.0


def of_quadrature(error: float | None, summary: pd.DataFrame) -> list[str]:
    """Its error should be well under the least Monte Carlo error, in posterior sds."""
    if error is None or not error > 0.5 / np.sqrt(summary["ess"].max()):
        return []
    return [
        f"Integrating the frailties out may have moved the estimates by {error:.1g} posterior "
        'sds, which is not far below their Monte Carlo error. `sampler="gibbs"` needs no '
        "quadrature, but many more draws."
    ]


def problems(
    model: Model, summary: pd.DataFrame, posterior: xr.Dataset, stats: xr.Dataset, precision: str
) -> list[str]:
    """One sentence or two for each reason to doubt the draws."""
    found, draws = [], posterior.sizes["draw"]
    more = (
        f"`draws={draws_needed(summary, draws)}` (fit.extend continues a run)"
        if len(summary)
        else ""
    )
    unsettled, thin = (
        summary.index[mask]
        for mask in (summary["r_hat"] > POOR_R_HAT, ~(summary["ess"] >= POOR_ESS))
    )
    if len(unsettled):
        found.append(
            f"The chains disagree: R-hat reaches {summary['r_hat'].max():.2f} for "
            f"{listing(unsettled, 3)}. Try {more} and a longer `warmup=`. If that does not help, "
            "the data do not pin this model down: use fewer states, fewer moves or firmer "
            "priors."
        )
    elif len(thin):
        least = (
            "too few draws to estimate"
            if summary["ess"].isna().all()
            else f"as low as {summary['ess'].min():.0f}"
        )
        found.append(
            f"The effective sample size (ESS) is {least} for {listing(thin, 3)}, so estimates "
            f"are noisy. Try {more}."
        )
    if "diverging" in stats and (divergent := int(stats["diverging"].sum())):
        found.append(
            f"NUTS diverged in {divergent:,} of {stats['diverging'].size:,} draws, which can bias "
            "its parameters. Try a longer `warmup=`, firmer priors on coefficients and "
            "shapes, or fewer states."
        )
    if len(model.states.names) > 1 and (empty := _share_with_an_empty_state(stats)) > 0.25:
        found.append(
            f"In {empty:.0%} of draws a state holds almost no visits and almost no time, so its "
            "parameters follow their priors or a few outliers. The data may hold fewer states "
            "than the model: try one fewer, and jm.compare."
        )
    limit = 0.8 * np.log(np.finfo(precision).max)
    for name in ("initial", "transition_rate", "visit_rate"):
        if f"{name.removesuffix('_rate')}_coef" in posterior:
            values = posterior[name].to_numpy()
            if (np.abs(np.log(values[values > 0])) > limit).any():
                found.append(
                    f"{name} is the value where covariates are 0, which is so far from the data "
                    f"that it is at the limit of {precision}. Subtract a typical value in the "
                    "formula, as in I(year - 2000)."
                )
    return found
