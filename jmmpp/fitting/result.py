"""`Fit`: a posterior with its diagnostics."""

import os
from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from ..aliases import Devices
from ..analysis import exports
from ..analysis.evidence import Evidence, log_evidence
from ..analysis.pointwise import Loo, at_mean, bic, loo, pointwise
from ..analysis.predictive_prior import prior_posterior
from ..arguments import checked_methods
from ..data.cohort import Cohort
from ..display import Displayed
from ..errors import InputError, whole_number
from ..inference import arviz_bridge, tables
from ..inference.plan import Plan
from ..inference.settings import EXTERNAL
from ..model.params import Params
from ..plots.report import write_report
from ..priors.specs import Spec
from .job import prepare
from .questions import Questions


@checked_methods
class Fit(Questions, Displayed):
    """A posterior, and the questions that can be put to it. Made by `fit` or `load`."""

    @property
    def priors(self) -> dict[str, Spec]:
        """The priors that were used, defaults included, in the form that `Model` takes."""
        return {
            name: prior_table.as_prior()
            for name, prior_table in self._posterior.spec.prior_tables.items()
        }

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, with dimensions (chain, draw, ...)."""
        return self._posterior.draws

    @property
    def sample_stats(self) -> xr.Dataset:
        """Per draw: how the kernels went, and how near a state came to empty.

        `fewest_visits` are those of the state with fewest. `idle_share` is the least share
        of the time that a state with under 3 visits holds, or 1 if there is none. Where no sweep
        makes the draws, those two are what each draw expects at the covariates' means.
        `move_acceptance` is the share of Metropolis steps that moved. `diverging`,
        `acceptance_rate`, `step_size` and `n_steps` are of NUTS or, with no sweep, of those steps.
        `mode` counts from 1, and is there if the `plan` has several.
        """
        return self._posterior.sample_stats

    @property
    def plan(self) -> Plan:
        """Which kernels made the draws and why, and the modes that were found."""
        return self._posterior.run.plan

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """A row for each element that was sampled.

        The columns are `median`; `lower` and `upper`, the ends of an equal-tailed
        `interval`; `mean`; `sd`; bulk `ess`; `ess_tail`; `r_hat`; and `iact`, the
        sweeps per independent draw. If the posterior has several modes, those figures blend them.
        The table then says so, and has each mode's medians in `mode_1`, `mode_2` and so on.
        """
        posterior = self._posterior
        if interval == 0.95:
            return posterior.with_modes(posterior.summary)
        columns = tables.free_columns(self.posterior, posterior.spec.prior_tables)
        return posterior.with_modes(tables.summarise(*columns, interval))

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the draws, the model or the priors, each with what to try.

        Empty when all is well.
        """
        return self._posterior.warnings

    @property
    def quadrature_error(self) -> float | None:
        """The posterior sds by which integrating the frailties out may have moved any estimate.

        None where the sampler used no quadrature.
        """
        return self._posterior.quadrature_error

    def params(self) -> Params:
        """The posterior mean, for the JAX layer.

        A baseline with covariates is a geometric mean, to go with its coefficients'.
        """
        return self._posterior.mean()

    def to_arviz(self, *, predictive: int = 0, prior: int = 0, seed: int = 0) -> Any:
        """Whatever the installed ArviZ takes.

        `observed_data` holds each subject's `visits` and each outcome's values. `predictive`
        asks for that many replicates of them, and `prior` for that many draws from the prior
        with their replicates; True means 100. Log-likelihoods are computed only if something
        reads them.
        """
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        if self._posterior.saved_cohort is not None:
            groups["log_likelihood"] = self.log_likelihood().to_dataset()
        return arviz_bridge.to_arviz(
            groups | exports.groups(self._posterior, predictive, prior, seed)
        )

    def extend(
        self,
        draws: int,
        *,
        cohort: Cohort | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: Devices = None,
    ) -> "Fit":
        """A new fit with `draws` more per chain: the one that a longer run would have given.

        `cohort` is needed only if the fit was saved without its records.
        """
        earlier = self._given(cohort)
        if earlier.run.settings.sampler == EXTERNAL:
            raise InputError(
                "This fit holds another sampler's draws. Take more with that sampler, and give "
                "them all to jm.from_draws."
            )
        total = earlier.draws.sizes["draw"] + whole_number("draws", draws, 1)
        settings = earlier.run.settings._replace(draws=total, ess=None)
        cohort = earlier.cohort if cohort is None else cohort
        job = prepare(self.model, cohort, settings, devices, earlier.spec.encoding)
        return Fit(job.finish(progress, checkpoint, earlier))

    def prior_posterior(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each parameter's prior beside its posterior.

        `pull` is a lower bound on the posterior sds by which the prior moves the estimate,
        and `conflict` whether the data contradict it. A parameter is `informed` if the
        `overlap` is at most 0.35, the pull at most 1, and there is no conflict.
        """
        return prior_posterior(self._posterior, interval)

    def log_likelihood(self, *, cohort: Cohort | None = None) -> xr.DataArray:
        """Each subject's log-likelihood under each draw. Only the part that is read is computed."""
        return pointwise(self._given(cohort), cohort)

    def loo(self, *, cohort: Cohort | None = None, draws: int | None = None) -> Loo:
        """ArviZ's leave-one-subject-out estimate, in bounded memory.

        Here, in `bic` and in `log_evidence`, `cohort` is for a fit saved without its records.
        """
        return loo(self._given(cohort), cohort, draws)

    def bic(self, *, cohort: Cohort | None = None) -> float:
        """The paper's BIC: -2 log-likelihood at the posterior mean, plus parameters x
        log subjects.

        The effects of groups and splines are integrated out, so only their sds are parameters.
        For one series, its visits stand for the subjects.
        """
        posterior = self._given(cohort)
        return bic(posterior, cohort, at_mean(posterior, cohort))

    def log_evidence(
        self, *, cohort: Cohort | None = None, draws: int | None = None, seed: int = 0
    ) -> Evidence:
        """The log marginal likelihood, by bridge sampling: a float, with its standard error
        as `.error`.
        """
        return log_evidence(self._given(cohort), cohort, draws, seed)

    def report(self, path: str | os.PathLike[str], *, subject: Hashable | None = None) -> None:
        """Write a self-contained HTML report, which opens with a verdict on convergence and fit.

        It shows no individual, unless `subject` is the id of one whose record it is to draw.
        """
        write_report(self._posterior, path, subject)

    def _facts(self) -> tuple[str, dict[str, str]]:
        return "Fit", self._posterior.facts()

    def __repr__(self) -> str:
        table = (
            "\n\n" + tables.as_text(self._posterior.brief_summary)
            if self.posterior.sizes["draw"]
            else ""
        )
        return super().__repr__() + table

    def _repr_html_(self) -> str:
        table = (
            tables.rounded(self._posterior.brief_summary).to_html()
            if self.posterior.sizes["draw"]
            else ""
        )
        return super()._repr_html_() + table
