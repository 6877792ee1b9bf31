"""Each subject's log-likelihood under each draw, computed when it is read; and LOO and BIC."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from .. import limits
from ..batch.packing import pack_histories
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..errors import InputError, counted, warn
from ..inference import arviz_bridge
from ..inference.diagnostics import pareto_bound
from ..inference.integrated import Integrated
from ..inference.space import free_elements
from ..model.params import Params
from .posterior import Posterior
from .scorer import Scorer
from .scoring import fitted_records, records_for, thinned, with_new_groups

BLOCK = 2**24
"""The most log-likelihoods that `loo` holds at once: 128 MiB."""
FEWEST_DRAWS = 25
_EQUAL = 1e-6
"""Log-likelihoods that differ by no more are the same but for rounding and quadrature."""


def _scorer(posterior: Posterior, histories: Histories) -> Scorer:
    batch = pack_histories(posterior.model, histories, posterior.spec.encoding).batch
    return Scorer(posterior.model, batch, merged=True)


def affordable(
    posterior: Posterior, histories: Histories, draws: int | None, usual: int
) -> dict[str, np.ndarray]:
    """Draws at which to find the likelihood: fewer than `usual` where frailties make it slow."""
    if not posterior.model.frailty:
        return thinned(posterior, draws, usual)
    with jax.enable_x64(True):
        return _scorer(posterior, histories).draws(posterior, draws, usual, effort=0.5)


def _matrix(
    posterior: Posterior, histories: Histories, values: dict[str, np.ndarray]
) -> np.ndarray:
    """(draw, subject)."""
    count = len(values["initial"])
    limits.require_memory(
        24.0 * count * len(histories.ids),
        "This many log-likelihoods",
        "Select fewer draws or subjects first, or use fit.loo().",
    )
    found = np.empty((count, len(histories.ids)))
    with jax.enable_x64(True):
        scorer = _scorer(posterior, histories)
        for draw in range(count):
            found[draw] = scorer.log_likelihood(
                Params({name: x[draw] for name, x in values.items()})
            )
    return found


class _OnDemand(BackendArray):
    """An array of (chain, draw, subject) that computes only the part that is asked for."""

    def __init__(self, posterior: Posterior, histories: Histories) -> None:
        self._posterior, self._histories = posterior, histories
        self.shape = (
            posterior.draws.sizes["chain"],
            posterior.draws.sizes["draw"],
            len(histories.ids),
        )
        self.dtype = np.dtype(float)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._compute
        )

    def _compute(self, key: tuple[Any, ...]) -> np.ndarray:
        axes = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        chains, draws, subjects = map(np.atleast_1d, axes)
        shape = [size for axis in axes for size in np.shape(axis)]
        if 0 in shape:
            return np.empty(shape)
        values = {
            str(name): x.to_numpy()[np.ix_(chains, draws)].reshape(-1, *x.shape[2:])
            for name, x in self._posterior.draws.data_vars.items()
        }
        values = with_new_groups(self._posterior.spec, values)
        distinct, position = np.unique(subjects, return_inverse=True)
        return _matrix(self._posterior, self._histories.subset(distinct), values)[
            :, position
        ].reshape(shape)


def pointwise(posterior: Posterior, cohort: Cohort | None) -> xr.DataArray:
    """See `Fit.log_likelihood`."""
    histories = records_for(posterior, cohort)
    lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_OnDemand(posterior, histories)))
    coords = {
        "chain": posterior.draws["chain"],
        "draw": posterior.draws["draw"],
        "subject": histories.ids.to_numpy(),
    }
    return xr.DataArray(xr.Variable(("chain", "draw", "subject"), lazy), coords, name="records")


class Loo(NamedTuple):
    """Leave-one-subject-out cross-validation, by Pareto-smoothed importance sampling."""

    elpd: float
    se: float
    subjects: pd.DataFrame
    """Each subject's `elpd` and `pareto_k`.

    Above a k of 0.7, or less with under 2,200 draws, that subject's estimate is unreliable.
    """


def _smoothed(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's elpd and k. Where the weights are all but equal, they need no smoothing.

    So they stay as they are where no tail can be fitted to them, and k is then infinite.
    """
    from scipy.special import logsumexp

    elpd = np.log(len(matrix)) - logsumexp(-matrix, axis=0)
    k = np.zeros(matrix.shape[1])
    varies = np.ptp(matrix, axis=0) > _EQUAL
    if varies.any():
        if len(matrix) < FEWEST_DRAWS:
            raise InputError(
                f"LOO needs {FEWEST_DRAWS} draws or more to fit its weights' tail, not "
                f"{len(matrix)}."
            )
        elpd[varies], k[varies] = arviz_bridge.loo(matrix[:, varies])
    return elpd, k


def loo(posterior: Posterior, cohort: Cohort | None, draws: int | None) -> Loo:
    """See `Fit.loo`."""
    histories = fitted_records(posterior, cohort)
    values = affordable(posterior, histories, draws, 1000)
    count, parts = len(values["initial"]), []
    for chosen in np.array_split(
        np.arange(len(histories.ids)), -(-count * len(histories.ids) // BLOCK)
    ):
        parts.append(_smoothed(_matrix(posterior, histories.subset(chosen), values)))
    elpd, k = map(np.concatenate, zip(*parts, strict=True))
    bound = pareto_bound(count)
    if unreliable := int((k > bound).sum()):
        warn(
            f"LOO is unreliable for {counted(unreliable, 'subject')} of {len(k):,} (Pareto k "
            f"over {bound:.2g} with {count:,} draws), whose records sway the fit too much."
        )
    return Loo(
        float(elpd.sum()),
        float(np.sqrt(len(elpd) * elpd.var())),
        pd.DataFrame({"elpd": elpd, "pareto_k": k}, index=histories.ids),
    )


def free_parameters(posterior: Posterior, scores: bool = False) -> int:
    """Those that were sampled. The `scores` of groups and splines count only if asked for."""
    return sum(
        int(free_elements(prior_table).sum())
        for name, prior_table in posterior.spec.prior_tables.items()
        if scores or not posterior.model.parameters[name].is_score
    )


def at_mean(posterior: Posterior, cohort: Cohort | None) -> float:
    """The log-likelihood at the posterior mean, which the paper calls the marginal likelihood.

    The effects of groups and splines are integrated out, as the frailties are.
    """
    histories = fitted_records(posterior, cohort)
    if free_parameters(posterior, scores=True) > free_parameters(posterior):
        spec, values = posterior.spec, posterior.central
        batch = pack_histories(spec.model, histories, spec.encoding).batch
        found = Integrated(spec.model, batch, spec.prior_tables, values).at(values).log_likelihood
        if not np.isfinite(found):
            raise InputError(
                "The effects of the groups and splines have no single peak at the posterior mean, "
                "so there is no BIC. Use fit.loo()."
            )
        return found
    with jax.enable_x64(True):
        values = {name: np.asarray(x)[None] for name, x in posterior.mean().items()}
    return float(_matrix(posterior, histories, values).sum())


def aic(posterior: Posterior, log_likelihood: float) -> float:
    """See `Maximum.aic`."""
    return -2 * log_likelihood + 2 * free_parameters(posterior)


def bic(posterior: Posterior, cohort: Cohort | None, log_likelihood: float) -> float:
    """See `Fit.bic`. The `log_likelihood` is that `at_mean`."""
    size = posterior.spec.subjects
    if size == 1:  # There would be no penalty at all.
        size = max(int(records_for(posterior, cohort).new_visit.sum()), 1)
    return -2 * log_likelihood + free_parameters(posterior) * float(np.log(size))
