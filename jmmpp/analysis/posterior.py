"""A posterior as plain data. Every answer, check and file is a function of it."""

import dataclasses
import functools
import itertools

import numpy as np
import pandas as pd
import xarray as xr

from ..batch.endings import unrecorded
from ..data.cohort import Cohort, histories_of
from ..data.histories import Fate
from ..errors import ArgumentError, Finding, NoRecordsError, listing
from ..inference import diagnostics, separation, tables
from ..inference.plan import GIBBS
from ..inference.run import Run
from ..inference.settings import EXTERNAL
from ..inference.specification import Specification
from ..model.model import Model
from ..model.params import Params, Values
from . import advice_priors
from .review import Review


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """What was fitted, the chains, and what follows from those two alone."""

    spec: Specification
    run: Run
    saved_cohort: Cohort | None
    """None in a checkpoint, and in a fit that was opened without its records."""
    review: Review | None = None
    known_draws: xr.Dataset | None = None
    """From a file, whose labels then stay as they were saved."""

    @property
    def model(self) -> Model:
        return self.spec.model

    @property
    def precision(self) -> np.dtype:
        """The fit's own. Chances of states follow it, and every other answer is in float64."""
        return np.dtype(self.run.settings.precision)

    @property
    def cohort(self) -> Cohort:
        if self.saved_cohort is None:
            raise NoRecordsError(
                "This fit was opened without its records. Pass them as `cohort=`, or keep the file "
                "of records that was saved with it, such as fit.records.nc, beside it."
            )
        return self.saved_cohort

    @functools.cached_property
    def draws(self) -> xr.Dataset:
        """After warm-up, and relabelled."""
        if self.known_draws is not None:
            return self.known_draws
        draws = self.run.kept.draws
        if self.run.maximum is None:
            draws = self.spec.symmetry.relabel_chains(draws)
        return tables.to_dataset(self.model, self.spec.encoding, draws)

    @functools.cached_property
    def sample_stats(self) -> xr.Dataset:
        return tables.stats_dataset(self.run.kept.stats)

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """With 95% intervals."""
        return tables.summarise(*tables.free_columns(self.draws, self.spec.prior_tables))

    @property
    def blending(self) -> str:
        """What a reader of the summary must know of its modes. It is empty if there is one."""
        if len(modes := self.run.plan.modes) < 2:
            return ""
        shares = ", ".join(f"mode_{n} {mode.weight:.1%}" for n, mode in enumerate(modes, 1))
        return (
            f"The posterior has {len(modes)} separate modes ({shares}). A median or an interval "
            "over all draws blends them, and may describe none. The columns named for the modes "
            "hold each one's own medians."
        )

    @property
    def silence(self) -> str:
        """What a reader must know of an exit that is not recorded, if there is one."""
        if not (names := self.silent_exits):
            return ""
        return (
            f'An unrecorded {listing(names)} means "stopped coming", of which death is one cause.'
        )

    @property
    def silent_exits(self) -> list[str]:
        """Those that the records leave out, for some subjects or for all."""
        is_known = self.spec.death_is_an_exit or self.spec.arguments.get("died")
        fate = np.array([Fate.ALIVE if is_known else Fate.UNKNOWN])
        fate = fate if self.saved_cohort is None else histories_of(self.saved_cohort).fate
        return list(
            itertools.compress(self.model.states.absorbing, unrecorded(self.model, fate).any(1))
        )

    def with_modes(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Some rows of the summary, with the medians of each mode if there are several."""
        if not self.blending:
            return summary.copy()
        names, draws = tables.free_columns(self.draws, self.spec.prior_tables)
        mode = self.sample_stats["mode"].to_numpy().ravel()
        medians = pd.DataFrame(draws.reshape(-1, len(names)), columns=names).groupby(mode).median()
        medians = medians.reindex(range(1, 1 + len(self.run.plan.modes))).T.add_prefix("mode_")
        return tables.Captioned.of(summary.join(medians), "modes", self.blending)

    @property
    def brief_summary(self) -> pd.DataFrame:
        """For a reader: without the standard scores."""
        shown = tables.without_scores(self.model, self.draws)
        return self.with_modes(
            self.summary.loc[tables.free_columns(shown, self.spec.prior_tables)[0]]
        )

    @functools.cached_property
    def central(self) -> Values:
        """See `tables.central`. Of a maximum, it is that."""
        if self.run.maximum is not None:
            return dict(self.run.states[0].position.items())
        return tables.central(self.model, self.spec.encoding, self.draws)

    def mean(self) -> Params:
        """In the precision that JAX is set to."""
        return self.model.params(**self.central)

    @functools.cached_property
    def elements(self) -> list[advice_priors.Element]:
        """Each sampled number, on the scale of its prior. A likelihood's maximum has no priors."""
        if self.run.maximum is not None and not self.run.maximum.with_priors:
            return []
        draws, spec = tables.flattened(self.draws, 4000), self.spec
        labels = tables.free_columns(self.draws.isel(draw=slice(1)), spec.prior_tables)[0]
        return advice_priors.elements_of(self.model, spec.prior_tables, spec.centres, draws, labels)

    @functools.cached_property
    def prior_influence(self) -> pd.DataFrame:
        climbed = self.review.held_back if self.review else []
        independent = np.full(len(self.elements), self.draws.sizes["draw"])
        ess = independent if self.run.maximum else self.summary["ess"].to_numpy()
        return advice_priors.table(self.elements, ess, climbed)

    @property
    def findings(self) -> list[Finding]:
        """Reasons to doubt the model or the priors."""
        ties_kept = self.spec.arguments.get("ties") == "keep"
        prior = advice_priors.finding(self.model, self.elements, self.prior_influence, ties_kept)
        return [*filter(None, [prior]), *(self.review.findings if self.review else [])]

    @functools.cached_property
    def separation(self) -> str | None:
        """A warning, if the chains are in modes that they do not cross between."""
        draws = tables.free_columns(self.draws, self.spec.prior_tables)[1]
        may_drop = len(self.model.states.names) > 1 and not self.spec.states_known
        return separation.problem(self.run.plan, self.sample_stats, self.summary, draws, may_drop)

    @property
    def problems(self) -> list[str]:
        """Reasons to doubt the chains."""
        plan = self.run.plan
        found = diagnostics.problems(
            self.model,
            self.summary,
            self.draws,
            self.sample_stats,
            self.run.settings.precision,
            states_known=self.spec.states_known,
            gave_up=self.run.settings.draws is None or self.run.settings.ess is not None,
            by_nuts=GIBBS in plan.kernels,
            separation=self.separation,
            external=self.run.settings.sampler == EXTERNAL,
            ess=self.run.settings.ess,
            pareto=None if plan.pareto_k is None else (plan.pareto_k, plan.pareto_bound),
        )
        return found + diagnostics.of_quadrature(self.quadrature_error, self.summary)

    @property
    def quadrature_error(self) -> float | None:
        return self.review.quadrature_error if self.review else None

    @property
    def warnings(self) -> list[str]:
        return self.problems + [finding.text for finding in self.findings]

    def reviewed(self, review: Review) -> "Posterior":
        """With its review, and with the tables that were already worked out."""
        result = dataclasses.replace(self, review=review)
        result.take_tables(self, "draws", "sample_stats", "summary", "elements")
        return result

    def take_tables(self, other: "Posterior", *names: str) -> None:
        """From one with the same draws, so that they are not worked out again."""
        vars(self).update({name: vars(other)[name] for name in names if name in vars(other)})

    def facts(self) -> dict[str, str]:
        """A few lines on the run, by label."""
        sizes, settings = self.draws.sizes, self.run.settings
        plan = self.run.plan
        origin = f"after {plan.warmup:,} of warm-up (seed {settings.seed}), each {plan.each_draw}"
        if plan.pareto_k is not None:
            origin = f"{plan.each_draw} (seed {settings.seed}), Pareto k {plan.pareto_k:.2f}"
        origin = "from another sampler" if settings.sampler == EXTERNAL else origin
        facts = {
            "States": ", ".join(self.model.states.all_names),
            "Subjects": f"{self.spec.subjects:,}",
            "Draws": f"{sizes['chain']} x {sizes['draw']:,} {origin}",
            "Rates are per": (self.spec.unit or "unit of the time column").removesuffix("s"),
        }
        if self.silence:
            facts["Silent exit"] = self.silence
        if len(plan.modes) > 1:
            facts["Modes"] = self.blending
        if sizes["draw"] and len(self.summary):
            facts["Convergence"] = (
                f"R-hat at most {self.summary['r_hat'].max():.3f}, ESS at least "
                f"{self.summary['ess'].min():,.0f}"
            )
            if diagnostics.is_slow(self.summary):
                facts["Slowest"] = diagnostics.slowest(self.model, self.summary)
            if self.quadrature_error is not None:
                facts["Quadrature error"] = f"{self.quadrature_error:.1g} posterior sds"
            facts |= {f"Warning {number}": text for number, text in enumerate(self.warnings, 1)}
        return facts


class Fitted:
    """Holds a posterior. `Fit` is one, so the plots below it can take a user's fit."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior


def posterior_of(fit: Fitted) -> Posterior:
    """What a fit holds, or an error if this is no fit."""
    if not isinstance(fit, Fitted):
        raise ArgumentError(f"`fit=` must be a Fit or a Maximum, not a {type(fit).__name__}.")
    return fit._posterior


def sampled(fit: Fitted) -> Posterior:
    """`posterior_of`, for what a maximum does not have."""
    if (posterior := posterior_of(fit)).run.maximum is not None:
        raise ArgumentError("This needs a Fit's chains and priors, and not a Maximum.")
    return posterior
