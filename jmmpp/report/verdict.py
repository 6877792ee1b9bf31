"""Plain judgements of convergence and of fit."""

from typing import NamedTuple

import pandas as pd

from ..advice.misfit import likely_causes
from ..errors import listing
from ..posterior import diagnostics
from ..posterior.posterior import Posterior

_DISTANCE, _ALARM = 0.02, 0.001
"""Residuals count against a model when they are this far from uniform, and this surely so."""
_FAR = 1.7
"""Half-widths of its 95% interval by which a statistic must miss the replicates'
median: 3.3 sds.
"""


class Verdict(NamedTuple):
    """A headline, and its reasons."""

    good: bool
    headline: str
    reasons: list[str]


def on_convergence(posterior: Posterior) -> Verdict:
    """From R-hat, ESS, divergences and empty states."""
    summary = posterior.summary
    if posterior.problems:
        return Verdict(False, "Do not rely on these estimates yet.", posterior.problems)
    if summary.empty:
        return Verdict(True, "Every parameter is fixed, so nothing had to converge.", [])
    figures = (
        f"R-hat is at most {summary['r_hat'].max():.3f}, and every parameter has at least "
        f"{summary['ess'].min():,.0f} effective draws."
    )
    if diagnostics.is_good(summary):
        return Verdict(True, "The chains converged.", [figures])
    return Verdict(
        True, "The chains converged, though more draws would steady the intervals.", [figures]
    )


def _misses(predictive: pd.DataFrame) -> dict[str, bool]:
    """The statistics that replicates do not reproduce, and whether the records' is the higher."""
    off = predictive["observed"] - predictive["median"]
    reach = (predictive["upper"] - predictive["median"]).where(
        off > 0, predictive["median"] - predictive["lower"]
    )
    return (off > 0)[(predictive["p_value"] <= 0.01) & (off.abs() > _FAR * reach)].to_dict()


def on_fit(
    residuals: dict[str | None, pd.DataFrame],
    predictive: pd.DataFrame | None,
    posterior: Posterior | None = None,
) -> Verdict:
    """From the residuals and the predictive check. With the `fit`, likely causes come first."""
    from scipy.stats import kstest

    signs, uneven = [], {}
    for outcome, table in residuals.items():
        if (
            len(table)
            and (test := kstest(table["uniform"], "uniform")).statistic > _DISTANCE
            and test.pvalue < _ALARM
        ):
            what = "the gaps between visits" if outcome is None else repr(outcome)
            uneven[outcome] = table
            signs.append(
                f"The residuals of {what} are not uniform: their distribution is off by up to "
                f"{test.statistic:.0%}."
            )
    missed = {} if predictive is None else _misses(predictive)
    if missed:
        signs.append(f"Cohorts simulated from the fit do not reproduce: {listing(missed, 6)}.")
    causes = (
        []
        if posterior is None
        else likely_causes(posterior.model, posterior.findings, uneven, missed)
    )
    if causes:
        named = ", ".join(dict.fromkeys(finding.cause for finding in causes))
        headline = f"The model does not suit these data. Likely cause: {named}."
        return Verdict(False, headline, [*(finding.text for finding in causes), *signs])
    if signs:
        advice = "More states, covariates or another outcome family may help."
        return Verdict(False, "The model misses some features of the data.", [*signs, advice])
    checked = "Residuals look uniform" + (
        ", and cohorts simulated from the fit resemble the real one."
        if predictive is not None
        else "."
    )
    return Verdict(True, "The checks found no sign of misfit.", [checked])
