"""`compare`: several fits of the same data in one table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import checked
from ..data.cohort import Cohort
from ..errors import InputError
from ..fitting.result import Fit
from . import pointwise


def _likelihood_of(fit: Fit) -> dict[str, Any]:
    """What a fit's likelihood is the probability of."""
    parts: dict[str, Any] = {
        part: digest for part, digest in fit._problem.fingerprint.items() if part != "covariates"
    }
    parts["whether visit times are modelled or ignored"] = fit.model.visits == "ignored"
    return parts | {
        f"whether {name} has a density or a probability": family.continuous
        for name, family in fit.model.outcomes.items()
    }


@checked
def compare(
    fits: Mapping[Any, Fit], *, cohort: Cohort | None = None, seed: int = 0
) -> pd.DataFrame:
    """A row for each fit, with the greatest marginal likelihood first.

    The columns are `log_evidence` and its `error`; the `probability` of each model,
    from equal odds; `elpd_loo`, its difference from the best (`elpd_diff`) and that
    difference's `elpd_diff_se`; `bic`; `log_likelihood` at the posterior mean; and
    the number of `parameters`. Fits whose likelihoods are of different data are
    refused. `cohort` is needed only for fits saved without their records.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise InputError(
            'compare takes a mapping from names to fits, as in {"two": fit2, "three": fit3}.'
        )
    (first, reference), *others = ((name, _likelihood_of(fit)) for name, fit in fits.items())
    for name, parts in others:
        if differing := [
            part for part in reference | parts if reference.get(part) != parts.get(part)
        ]:
            raise InputError(
                f"The likelihoods of {first!r} and {name!r} are of different data, so they "
                f"cannot be compared. They differ in: {differing[0]}."
            )
    evidence = [fit.log_evidence(cohort=cohort, seed=seed) for fit in fits.values()]
    # With one series, leaving a subject out leaves nothing.
    several = next(iter(fits.values()))._problem.subjects > 1
    elpd = np.array(
        [fit.loo(cohort=cohort).subjects["elpd"] if several else [np.nan] for fit in fits.values()]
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
        "bic": [fit.bic(cohort=cohort) for fit in fits.values()],
        "log_likelihood": [pointwise.at_mean(fit, cohort) for fit in fits.values()],
        "parameters": [pointwise.free_parameters(fit) for fit in fits.values()],
    }
    table = pd.DataFrame(columns, index=pd.Index(list(fits), name="model", tupleize_cols=False))
    return table.sort_values("log_evidence", ascending=False)
