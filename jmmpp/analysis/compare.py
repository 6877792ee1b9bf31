"""`compare`: several fits of the same data in one table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import Cohort
from ..errors import InputError
from . import pointwise
from .evidence import log_evidence
from .posterior import Posterior


def _likelihood_of(posterior: Posterior) -> dict[str, Any]:
    """What a fit's likelihood is the probability of."""
    parts: dict[str, Any] = {
        part: digest for part, digest in posterior.spec.fingerprint.items() if part != "covariates"
    }
    parts["whether visit times are modelled or ignored"] = posterior.model.visits == "ignored"
    return parts | {
        f"whether {name} has a density or a probability": family.continuous
        for name, family in posterior.model.outcomes.items()
    }


def _criteria(posterior: Posterior, cohort: Cohort | None) -> dict[str, float]:
    """At a maximum, or else at the posterior mean."""
    maximum = posterior.run.maximum
    height = maximum.log_likelihood if maximum else pointwise.at_mean(posterior, cohort)
    return {
        "log_likelihood": height,
        "parameters": pointwise.free_parameters(posterior),
        "aic": pointwise.aic(posterior, height),
        "bic": pointwise.bic(posterior, cohort, height),
    }


def compare(fits: Mapping[Any, Posterior], cohort: Cohort | None, seed: int) -> pd.DataFrame:
    """See `jmmpp.compare`."""
    (first, reference), *others = (
        (name, _likelihood_of(posterior)) for name, posterior in fits.items()
    )
    for name, parts in others:
        if differing := [
            part for part in reference | parts if reference.get(part) != parts.get(part)
        ]:
            raise InputError(
                f"The likelihoods of {first!r} and {name!r} are of different data, so they "
                f"cannot be compared. They differ in: {differing[0]}."
            )
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    criteria = pd.DataFrame([_criteria(posterior, cohort) for posterior in fits.values()], index)
    if any(posterior.run.maximum for posterior in fits.values()):
        excess = criteria[["aic", "bic"]] - criteria[["aic", "bic"]].min()
        return criteria.join(excess.add_suffix("_diff")).sort_values("bic")
    evidence = [log_evidence(posterior, cohort, None, seed) for posterior in fits.values()]
    # With one series, leaving a subject out leaves nothing.
    several = next(iter(fits.values())).spec.subjects > 1
    elpd = np.array(
        [
            pointwise.loo(posterior, cohort, None).subjects["elpd"] if several else [np.nan]
            for posterior in fits.values()
        ]
    )
    behind = elpd - elpd[elpd.sum(axis=1).argmax()]
    odds = np.exp(np.array(evidence) - max(evidence))
    columns = {
        "log_evidence": [float(value) for value in evidence],
        "error": [value.error for value in evidence],
        "probability": odds / odds.sum(),
        "elpd_loo": elpd.sum(axis=1),
        "elpd_diff": behind.sum(axis=1),
        "elpd_diff_se": np.sqrt(behind.shape[1] * behind.var(axis=1)),
    }
    table = pd.DataFrame(columns, index).join(criteria[["bic", "log_likelihood", "parameters"]])
    return table.sort_values("log_evidence", ascending=False)
