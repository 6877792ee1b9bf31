"""Which checks of a model ran, and why the others could not."""

from typing import NamedTuple

import pandas as pd

from ..analysis import advice_curves, advice_remedies, advice_sandwich
from ..analysis.posterior import Posterior
from ..data.cohort import histories_of
from ..errors import Finding, Skipped, counted

Residuals = dict[str | None, pd.DataFrame]
"""The gaps' under None, and each outcome's under its name."""

_CURVES, _SANDWICH = "fitted curves beside the records' own", "intervals beside the sandwich's"


class OwnChecks(NamedTuple):
    """What `jm.fit` found, with the checks that an older fit or one of fixed values never had."""

    findings: list[Finding]
    gap: advice_curves.Gap | Skipped
    remedies: list[advice_remedies.Remedy]


def own_checks(posterior: Posterior) -> OwnChecks:
    """They are quick, and are made again at the posterior mean."""
    model, histories = posterior.model, histories_of(posterior.cohort)
    given = (model, histories, posterior.spec.encoding, posterior.central)
    gap, remedies = advice_curves.largest_gap(*given), advice_remedies.scored(*given)
    findings = posterior.findings
    again = [advice_curves.finding(gap, model, posterior.spec.unit)]
    causes = {finding.cause for finding in findings}
    if causes.isdisjoint(remedy.cause for remedy in remedies):
        again = [*advice_remedies.findings(remedies, model, histories), *again]
    return OwnChecks(findings + [x for x in again if x and x.cause not in causes], gap, remedies)


def residuals_label(outcome: str | None) -> str:
    return f"residuals of {'the gaps between visits' if outcome is None else repr(outcome)}"


class Checklist(NamedTuple):
    """Each check by name, and for those that did not run, the reason."""

    ran: list[str]
    skipped: dict[str, str]

    def sentences(self) -> list[str]:
        skipped = [f"{name} ({reason})" for name, reason in self.skipped.items()]
        parts = (("Checks that ran", self.ran), ("Checks that could not run", skipped))
        return [f"{title}: {'; '.join(names)}." for title, names in parts if names]


def checklist(
    residuals: Residuals,
    predictive: pd.DataFrame | None,
    posterior: Posterior | None,
    own: OwnChecks | None,
) -> Checklist:
    """The arguments are those of `verdict.on_fit`."""
    found = Checklist([residuals_label(name) for name, x in residuals.items() if len(x)], {})
    if predictive is not None and len(predictive):
        found.ran.append(f"{counted(len(predictive), 'statistic')} of simulated cohorts")
    else:
        reason = "see below" if predictive is None else "this model has no statistic to compare"
        found.skipped["simulated cohorts"] = reason
    if posterior is None or own is None:
        return found
    model = posterior.model
    if not len(residuals.get(None, ())):
        ignored = model.visits == "ignored"
        reason = "the model ignores visit times" if ignored else "there are no gaps"
        found.skipped[residuals_label(None)] = reason
    for name in (name for name in model.outcomes if not len(residuals.get(name, ()))):
        reason = "it has no values" if name in residuals else "its family has no cdf"
        found.skipped[residuals_label(name)] = reason
    if isinstance(own.gap, Skipped):
        found.skipped[_CURVES] = own.gap.reason
    else:
        found.ran.append(_CURVES)
    found.ran.extend(sorted({remedy.cause for remedy in own.remedies}))
    if not own.remedies:
        found.skipped["scores of remedies"] = "none applies, or there are too few visits and values"
    if posterior.review is not None and posterior.review.sandwiched:
        found.ran.append(_SANDWICH)
    else:
        found.skipped[_SANDWICH] = (
            f"it is made with the fit, and needs one mode, and {advice_sandwich.FEWEST} subjects "
            "and draws"
        )
    return found
