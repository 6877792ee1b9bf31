"""Plain judgements of convergence and of fit."""

from typing import NamedTuple

import pandas as pd

from ..analysis.advice_misfit import likely_causes
from ..analysis.posterior import Posterior
from ..data.cohort import histories_of
from ..errors import listing
from ..inference import diagnostics
from .report_checklist import OwnChecks, Residuals, checklist, own_checks, residuals_label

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
    if (pareto_k := posterior.run.plan.pareto_k) is not None:
        figures = (
            f"Its importance weights have a Pareto k of {pareto_k:.2f}, and every parameter has at "
            f"least {summary['ess'].min():,.0f} effective draws. No chain was run."
        )
        return Verdict(True, "Laplace's approximation passed its checks.", [figures])
    figures = (
        f"R-hat is at most {summary['r_hat'].max():.3f}, and every parameter has at least "
        f"{summary['ess'].min():,.0f} effective draws."
    )
    if diagnostics.is_slow(summary):
        figures += f" {diagnostics.slowest(posterior.model, summary)}"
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


def _uneven(residuals: Residuals) -> dict[str | None, float]:
    """How far from uniform the residuals are that count against the model."""
    from scipy.stats import kstest

    tests = {name: kstest(x["uniform"], "uniform") for name, x in residuals.items() if len(x)}
    return {
        name: test.statistic
        for name, test in tests.items()
        if test.statistic > _DISTANCE and test.pvalue < _ALARM
    }


def on_fit(
    residuals: Residuals,
    predictive: pd.DataFrame | None,
    posterior: Posterior | None = None,
    own: OwnChecks | None = None,
) -> Verdict:
    """Likely causes first, then the signs of misfit, and then which checks ran.

    Parameters
    ----------
    residuals, predictive
        As `all_residuals` and `posterior_predictive` give them. None if that could not run.
    posterior, own
        The fit, and its `own_checks` if they are at hand.
    """
    uneven = _uneven(residuals)
    signs = [
        f"The {residuals_label(name)} are not uniform: their distribution is off by up to {x:.0%}."
        for name, x in uneven.items()
    ]
    missed = {} if predictive is None else _misses(predictive)
    if missed:
        signs.append(f"Cohorts simulated from the fit do not reproduce: {listing(missed, 6)}.")
    causes = []
    if posterior is not None:
        own = own or own_checks(posterior)
        tables = {name: residuals[name] for name in uneven}
        histories = histories_of(posterior.cohort)
        causes = likely_causes(posterior.model, own.findings, tables, missed, histories)
    listed = checklist(residuals, predictive, posterior, own)
    if causes:
        named = ", ".join(dict.fromkeys(finding.cause for finding in causes))
        headline = f"The model does not suit these data. Likely cause: {named}."
        return Verdict(False, headline, [*(x.text for x in causes), *signs, *listed.sentences()])
    if signs:
        return Verdict(
            False, "The model misses some features of the data.", [*signs, *listed.sentences()]
        )
    if not listed.ran:
        return Verdict(False, "No check of the model could run.", listed.sentences())
    return Verdict(True, "The checks that ran found no sign of misfit.", listed.sentences())
