"""Read the likely cause of a misfit from its pattern."""

from collections.abc import Iterator, Mapping

import pandas as pd

from .. import outcomes
from ..data.histories import Histories
from ..errors import Finding
from ..model.model import Model
from .advice_remedies import OF_VISITS

Missed = Mapping[str, bool]
"""The statistics that replicates do not reproduce, and whether the records' is the higher."""

_NARROW, _WIDE = 0.9, 1.1
"""Residuals' variance over that of uniform ones."""


def _spread(residuals: pd.DataFrame | None) -> float:
    return 1.0 if residuals is None else 12 * residuals["uniform"].var()


def _may_add_state(histories: Histories | None) -> bool:
    """Not where the records name the states."""
    return histories is None or histories.state_column is None


def _of_visits(
    model: Model, gaps: pd.DataFrame | None, missed: Missed, histories: Histories | None
) -> Iterator[Finding]:
    more_variable = missed.get("gap: sd / mean")
    if more_variable or _spread(gaps) > _WIDE:
        remedy = "one more state, with moves in both directions"
        if not _may_add_state(histories):
            remedy = "`visit_covariates=`, such as a term in elapsed()"
        yield Finding(
            "visits in bursts",
            f"Visits come in bursts that the states do not explain. Try {remedy}"
            f"{', or fewer `visit_stages=`' * model.chain.staged}.",
        )


def _of_outcome(
    model: Model, name: str, residuals: pd.DataFrame | None, missed: Missed, may_add_state: bool
) -> Iterator[Finding]:
    family = model.outcomes[name]
    wider, counts = missed.get(f"{name}: sd"), family.values == "count"
    if missed.get(f"{name}: share of zeros"):
        other = "NegativeBinomial, or " if isinstance(family, outcomes.Poisson) else ""
        other = "Gamma(zeros=True), or " if family.continuous else other
        yield Finding(
            f"the zeros of {name!r}",
            f"{name!r} has more zeros than its family gives. Try {other}a Bernoulli outcome for "
            "whether it is zero, beside one for the values that are not.",
        )
    if counts and (wider or (wider is None and _spread(residuals) > _WIDE)):
        other = "one more state, or " * may_add_state
        other = "NegativeBinomial, or " if isinstance(family, outcomes.Poisson) else other
        text = f"{name!r} is more spread out than its family allows. Try {other}covariates."
    elif counts and (wider is False or _spread(residuals) < _NARROW):
        text = (
            f"{name!r} is less spread out than its family allows. If it starts at 1, subtract "
            "1; if it has few values, try Categorical or Binomial."
        )
    elif family.continuous and (wider is not None or residuals is not None):
        others = [
            kind for kind in ("StudentT", "LogNormal", "Gamma") if kind != type(family).__name__
        ]
        text = (
            f"The spread or shape of {name!r} is not its family's. For long tails or skew, try "
            f"{', '.join(others[:-1])} or {others[-1]}."
        )
    else:
        text = ""
    if text:
        yield Finding(f"the spread of {name!r}", text)
    if missed.get(f"{name}: correlation with the next"):
        yield Finding(
            f"lasting differences in {name!r}",
            f"A subject's values of {name!r} are more alike than the states explain. Try "
            f"covariates in its `formula=`{', or more states' * may_add_state}.",
        )


def likely_causes(
    model: Model,
    known: list[Finding],
    uneven: Mapping[str | None, pd.DataFrame],
    missed: Missed,
    histories: Histories | None = None,
) -> list[Finding]:
    """What the fit itself found, and then what the checks point to.

    `uneven` holds the residuals that are not uniform: the gaps' under None. The `histories`
    rule out the remedies that cannot apply.
    """
    causes = {finding.cause for finding in known}
    found = list(_of_visits(model, uneven.get(None), missed, histories))
    found *= causes.isdisjoint(OF_VISITS)  # A remedy that was scored comes before a guess.
    for name in map(repr, model.outcomes):
        causes |= {f"lasting differences in {name}"} if f"memory in {name}" in causes else set()
        causes |= {f"the spread of {name}"} if f"long tails in {name}" in causes else set()
    for name in model.outcomes:
        found += _of_outcome(model, name, uneven.get(name), missed, _may_add_state(histories))
    return known + [finding for finding in found if finding.cause not in causes]
