"""How long a run goes on, and how the bar shows the way there."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..analysis.posterior import Posterior
from ..inference import convergence, diagnostics, separation, tables
from ..inference.placement import Placement
from ..inference.progress import Progress
from ..inference.run import Run
from ..inference.settings import USUAL_DRAWS
from ..inference.specification import Specification

_MOST_DRAWS = 20_000
_MOST_WORK = 4e9
"""Rows x sweeps x chains past which a run is not lengthened unasked: a few minutes."""
_FRAILTY_WEIGHT = 5
"""The plain sweeps that a draw with frailties counts as.

Where subjects have few visits it costs several times more, but such models need the draws.
"""
_GLANCE = 50
"""Of over ten times as many elements, so many of the slowest are looked at first."""


def _deciding(
    posterior: Posterior, ess: int | None
) -> tuple[pd.DataFrame, Float[np.ndarray, "chain draw element"]]:
    """The summary and draws of all elements, or of a few if those already fall short of the aim."""
    names, draws = tables.free_columns(posterior.draws, posterior.spec.prior_tables)
    if len(names) > 10 * _GLANCE:
        slowest = np.argsort(convergence.lag_one(draws))[-_GLANCE:]
        summary = tables.summarise([names[k] for k in slowest], draws[..., slowest])
        if not diagnostics.is_good(summary, ess):
            return summary, draws[..., slowest]
    return posterior.summary, draws


class Length:
    """The rule that stops a run. It reads only the draws, so a seed fixes where that is."""

    def __init__(self, spec: Specification, placement: Placement, progress: Progress) -> None:
        self._spec = spec
        self._placement = placement
        self._progress = progress
        self._worth: float | None = None
        """The share of the aim that each draw of a chain has been seen to add."""
        self._slowest = ""
        self.checked: Posterior | None = None
        """The last that it looked at."""

    def _most(self, run: Run) -> int:
        settings = run.settings
        if settings.draws is not None:
            return settings.draws
        model = self._spec.model
        work = self._placement.rows * settings.chains * (model.chain.living / 2) ** 2
        most = min(_MOST_DRAWS, _MOST_WORK / work / (_FRAILTY_WEIGHT if model.frailty else 1))
        return int(max(most, USUAL_DRAWS) * max(1, (settings.ess or 0) / diagnostics.GOOD_ESS))

    def wanted(self, run: Run) -> int:
        """Draws per chain: more than the run has, while it falls short and the cost is modest."""
        ess = run.settings.ess
        most = self._most(run)
        if run.target >= most:
            return run.target
        posterior = self.checked = Posterior(self._spec, run, None)
        summary, draws = _deciding(posterior, ess)
        is_stuck = run.target >= USUAL_DRAWS and separation.problem(
            run.plan, posterior.sample_stats, summary, draws
        )
        more = run.target
        if not is_stuck and not diagnostics.is_good(summary, ess):
            more = diagnostics.draws_needed(summary, run.target, ess)
            self._slowest = f", for {diagnostics.least_ess(summary, ess).idxmin()}"
        self._worth = diagnostics.share_of_aim(summary, ess) / run.target
        return int(self._placement.peers.agree(np.asarray(min(more, most))))

    def show(self, run: Run) -> None:
        """Between two looks at the ESS, the bar takes it to grow with the draws."""
        settings = run.settings
        drawn = run.sweeps - run.plan.warmup
        if drawn < 0 or not run.plan.is_final:
            self._progress.count("Warming up", run.sweeps, settings.warmup)
        elif settings.ess is None and not self._slowest:
            self._progress.count("Sampling", drawn, run.target)
        else:
            aim = settings.ess or diagnostics.GOOD_ESS
            # Before the first look, draws count as worth a tenth of the aim by then.
            share = drawn * (0.1 / run.target if self._worth is None else self._worth)
            share = share if drawn >= run.target else min(share, 0.99)
            self._progress.count(f"Sampling to an ESS of {aim:,}", aim * share, aim, self._slowest)
