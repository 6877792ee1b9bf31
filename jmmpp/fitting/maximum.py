"""`Maximum`: estimates with standard errors."""

import pandas as pd

from ..analysis import maximum_tables, pointwise
from ..analysis.effects import ratios
from ..arguments import checked_methods
from ..display import Displayed
from ..inference.estimates import Estimates
from ..model.params import Params
from .questions import Questions


@checked_methods
class Maximum(Questions, Displayed):
    """The maximum of a likelihood or of a posterior. Made by `maximize` or `load`.

    It answers the same questions as a `Fit`. Their draws are from the estimates' asymptotic Normal
    law, so an interval is a confidence interval, and the column `median` holds the estimate. An
    answer about subjects is averaged over the draws or, with ``draws=1``, is at the estimates.
    """

    @property
    def _estimates(self) -> Estimates:
        return maximum_tables.estimates_of(self._posterior)

    @property
    def params(self) -> Params:
        """The estimates, for the JAX layer. One on the boundary is very near it."""
        return self._posterior.mean()

    @property
    def log_likelihood(self) -> float:
        """At the estimates, with every constant. All random effects are integrated out."""
        return self._estimates.log_likelihood

    @property
    def n_parameters(self) -> int:
        """Those that are free. A grouping or a spline adds only its sd."""
        return pointwise.free_parameters(self._posterior)

    @property
    def aic(self) -> float:
        """-2 `log_likelihood` + 2 `n_parameters`."""
        return pointwise.aic(self._posterior, self.log_likelihood)

    @property
    def bic(self) -> float:
        """-2 `log_likelihood` + `n_parameters` x log subjects, or log visits for one series."""
        return pointwise.bic(self._posterior, None, self.log_likelihood)

    @property
    def starts(self) -> int:
        """The number of points from which it climbed."""
        return self._estimates.starts

    @property
    def agreed(self) -> int:
        """How many of the `starts` led to this maximum."""
        return self._estimates.agreed

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the estimates or the model, each with what to try."""
        posterior = self._posterior
        return maximum_tables.problems(posterior) + [x.text for x in posterior.findings]

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """A row for each element that was estimated.

        The columns are the `estimate`; `lower` and `upper`, the ends of Wald's `interval` on the
        scale of its logarithm, its log odds or itself; `se`, from the curvature; and `robust_se`,
        from the sandwich of the subjects' scores. Both errors are on the estimate's own scale.
        What would mean nothing is missing, and `warnings` says why. `robust_se` also needs 20
        subjects, two for each parameter, and a model with no groups or splines.
        """
        return maximum_tables.summary(self._posterior, interval)

    def ratios(self, *, interval: float = 0.95) -> pd.DataFrame:
        """As `Fit.ratios`, with each coefficient's estimate and Wald interval."""
        own = maximum_tables.ratio_columns(self._posterior, interval)
        return self._qualified(ratios(self._posterior, interval, own))

    def _qualified(self, answer: pd.DataFrame) -> pd.DataFrame:
        return maximum_tables.qualified(self._posterior, answer)

    def _facts(self) -> tuple[str, dict[str, str]]:
        spec = self._posterior.spec
        facts = {
            "States": ", ".join(self.model.states.all_names),
            "Subjects": f"{spec.subjects:,}",
            "Rates are per": (spec.unit or "unit of the time column").removesuffix("s"),
            "Log-likelihood": f"{self.log_likelihood:,.3f}",
            "Parameters": f"{self.n_parameters}, for an AIC of {self.aic:,.1f}",
            "Search": maximum_tables.agreement(self._estimates),
        }
        if silence := self._posterior.silence:
            facts["Silent exit"] = silence
        if unused := maximum_tables.never_first(self._posterior):
            facts["Nobody starts in"] = f"{', '.join(unused)}, so `initial` is on the boundary"
        facts |= {f"Warning {number}": text for number, text in enumerate(self.warnings, 1)}
        return "Posterior mode" if self._estimates.with_priors else "Maximum likelihood", facts

    def _table(self) -> pd.DataFrame:
        table = self.summary().rename(columns={"lower": "2.5%", "upper": "97.5%"})
        return table.map("{:.4g}".format).replace("nan", "")

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{self._table().rename_axis(None).to_string()}"

    def _repr_html_(self) -> str:
        return super()._repr_html_() + self._table().to_html()
