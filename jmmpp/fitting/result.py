"""`Fit`: a posterior with its diagnostics."""

import dataclasses
import functools
import os
from typing import Any

import pandas as pd
import xarray as xr

from ..advice import influence
from ..arguments import checked_methods
from ..batch.batch import Encoding
from ..data.cohort import Cohort
from ..display import Displayed
from ..errors import Finding, InputError, whole
from ..model.model import Model
from ..model.params import Params
from ..sampler.beliefs import Beliefs
from . import arviz_bridge, diagnostics, posterior
from .labels import Symmetry
from .questions import Questions
from .review import Review
from .run import Run, relabelled


@dataclasses.dataclass(frozen=True)
class Problem:
    """What was fitted, apart from the records."""

    model: Model
    encoding: Encoding
    beliefs: Beliefs
    fingerprint: dict[str, str]
    centres: dict[str, list[float]]
    """The covariates' means, by the owner of their formula."""
    unit: str | None
    subjects: int
    longest_window: float
    states_known: bool
    arguments: dict[str, Any]
    """Of `read_cohort`, so that the command line can read new records alike."""

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.model, self.beliefs, self.states_known)


@checked_methods
class Fit(Questions, Displayed):
    """A posterior, and the questions that can be put to it. Made by `fit` or `load`."""

    def __init__(
        self,
        problem: Problem,
        run: Run,
        cohort: Cohort | None,
        draws: xr.Dataset | None = None,
        review: Review | None = None,
    ) -> None:
        self._problem, self._run, self._cohort, self._draws = problem, run, cohort, draws
        self._review = review

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def cohort(self) -> Cohort:
        """The records that were fitted.

        After `load` it has only the columns that the model reads.
        """
        if self._cohort is None:
            raise InputError("This fit was saved without its records. Pass them as `cohort=`.")
        return self._cohort

    @property
    def priors(self) -> dict[str, Any]:
        """The priors that were used, defaults included, in the form that `Model` takes."""
        return {name: belief.as_prior() for name, belief in self._problem.beliefs.items()}

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, with dimensions (chain, draw, ...)."""
        if self._draws is None:
            draws = relabelled(self._problem.symmetry, self._run.kept.draws)
            self._draws = posterior.to_dataset(self.model, self._problem.encoding, draws)
        return self._draws

    @functools.cached_property
    def sample_stats(self) -> xr.Dataset:
        """Per sweep: how NUTS and the marginal move went, and how near a state came to empty.

        `fewest_visits` are those of the state with fewest. `idle_share` is the least share
        of the time that a state with under 3 visits holds, or 1 if there is none.
        """
        return posterior.stats_dataset(self._run.kept.stats)

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """A row for each element that was sampled.

        The columns are `median`; `lower` and `upper`, the ends of an equal-tailed
        `interval`; `mean`; `sd`; bulk `ess`; `ess_tail`; `r_hat`; and `iact`, the
        sweeps per independent draw.
        """
        if interval == 0.95:
            return self._summary.copy()
        return posterior.summarise(
            *posterior.free_columns(self.posterior, self._problem.beliefs), interval
        )

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        return posterior.summarise(*posterior.free_columns(self.posterior, self._problem.beliefs))

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the draws, the model or the priors, each with what to try.

        Empty when all is well.
        """
        return self._problems + [finding.text for finding in self._findings]

    @functools.cached_property
    def _elements(self) -> list[influence.Element]:
        draws = posterior.flattened(self.posterior, 4000)
        problem = self._problem
        return influence.elements_of(
            self.model, problem.beliefs, problem.centres, draws, self._summary.index
        )

    @functools.cached_property
    def _influence(self) -> pd.DataFrame:
        climbed = self._review.held_back if self._review else []
        return influence.table(self._elements, self._summary["ess"].to_numpy(), climbed)

    @property
    def _findings(self) -> list[Finding]:
        prior = influence.finding(self.model, self._elements, self._influence)
        return [*filter(None, [prior]), *(self._review.findings if self._review else [])]

    @property
    def _problems(self) -> list[str]:
        return diagnostics.problems(
            self.model,
            self._summary,
            self.posterior,
            self.sample_stats,
            self._run.settings.precision,
        )

    def params(self) -> Params:
        """The posterior mean, for the JAX layer.

        A baseline with covariates is a geometric mean, to go with its coefficients'.
        """
        return self.model.params(**posterior.central(self.model, self.posterior))

    def to_arviz(self, *, predictive: int = 0, prior: int = 0, seed: int = 0) -> Any:
        """Whatever the installed ArviZ takes.

        `observed_data` holds each subject's `visits` and each outcome's values. `predictive`
        asks for that many replicates of them, and `prior` for that many draws from the prior
        with their replicates; True means 100. Log-likelihoods are computed only if something
        reads them.
        """
        from ..checking import exports

        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        if self._cohort is not None:
            groups["log_likelihood"] = self.log_likelihood().to_dataset()
        return arviz_bridge.to_arviz(groups | exports.groups(self, predictive, prior, seed))

    def extend(
        self,
        draws: int,
        *,
        cohort: Cohort | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: Any = None,
    ) -> "Fit":
        """A new fit with `draws` more per chain: the one that a longer run would have given.

        `cohort` is needed only if the fit was saved without its records.
        """
        from .job import Job

        settings = self._run.settings._replace(
            draws=self.posterior.sizes["draw"] + whole("draws", draws, 1)
        )
        job = Job(
            self.model,
            self.cohort if cohort is None else cohort,
            settings,
            devices,
            self._problem.encoding,
        )
        return job.finish(progress, checkpoint, self)

    def save(self, path: str | os.PathLike[str], *, records: bool = True) -> None:
        """Write one netCDF file, atomically.

        It holds the ids, times and model columns of the records, unless ``records=False``.
        """
        from ..storage.files import save

        save(self, path, records=records)

    def _facts(self) -> tuple[str, dict[str, str]]:
        sizes, settings = self.posterior.sizes, self._run.settings
        moves = (
            "Gibbs"
            + " with NUTS" * (self._run.states[0].tuning is not None)
            + " and a marginal move" * ("move_acceptance" in self._run.trace.stats)
        )
        facts = {
            "States": ", ".join(self.model.states.all_names),
            "Subjects": f"{self._problem.subjects:,}",
            "Draws": f"{sizes['chain']} x {sizes['draw']:,} after {settings.warmup:,} of warm-up "
            f"({moves}, seed {settings.seed})",
            "Rates are per": (self._problem.unit or "unit of the time column").removesuffix("s"),
        }
        if sizes["draw"] and len(self._summary):
            facts["Convergence"] = (
                f"R-hat at most {self._summary['r_hat'].max():.3f}, ESS at least "
                f"{self._summary['ess'].min():,.0f}"
            )
            facts |= {f"Warning {number}": text for number, text in enumerate(self.warnings, 1)}
        return "Fit", facts

    def __repr__(self) -> str:
        table = "\n\n" + posterior.as_text(self._summary) if self.posterior.sizes["draw"] else ""
        return super().__repr__() + table

    def _repr_html_(self) -> str:
        table = posterior.rounded(self._summary).to_html() if self.posterior.sizes["draw"] else ""
        return super()._repr_html_() + table
