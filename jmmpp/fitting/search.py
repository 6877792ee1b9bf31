"""`search`: try a model's usual extensions, greedily, by maxima and BIC."""

import dataclasses
import time
import warnings
from collections.abc import Iterator

import numpy as np

from ..analysis import advice_curves, advice_remedies
from ..analysis.posterior import Posterior
from ..arguments import checked
from ..batch.observation import with_attendance
from ..data.cohort import Cohort, histories_of
from ..data.histories import Histories
from ..errors import ConvergenceWarning, InputError, ModelWarning, warn, whole_number
from ..formula import columns_of
from ..formula.time_terms import ELAPSED
from ..inference.engine import OutOfTime
from ..inference.progress import Progress
from ..model import extensions
from ..model.model import Model, check_model
from .maximize import job_for, maximum_of
from .search_result import UNFINISHED, Search, Trial

_MARGIN, _CLEAR = 2.0, 50.0
"""The falls in BIC from which a larger model is kept, and is kept without trying its rivals."""
_ON_VISITS, _ON_MOVES = f"cr({ELAPSED}, df=3)", f"cr({ELAPSED}, df=2)"
"""Splines with no penalty, whose maxima are several times as quick as those of s()."""
_STARTS = 4
_SHARE = 1 / 3
"""Of the budget, the most that one candidate may take."""


def _undone(first: Model, model: Model) -> Iterator[Model | None]:
    """Without each extension that the search has made, since a later one may stand in for it."""
    for name in ("frailty", "autoregressive"):
        own = getattr(model, name)
        for kind in (kind for kind in own if kind not in getattr(first, name)):
            yield extensions.changed(model, **{name: [x for x in own if x != kind]})
    for name in ("visit_stages", "visit_covariates"):
        yield extensions.changed(model, **{name: getattr(first, name)})
    if model.transition_covariates != first.transition_covariates:
        formulas = set(first.transition_covariates.values())
        is_same = model.states == first.states or not formulas
        on_moves = first.transition_covariates if is_same else formulas.pop()
        yield extensions.changed(model, transition_covariates=on_moves)


def _candidates(first: Model, best: Posterior, histories: Histories) -> list[Model]:
    """The likeliest to gain come first: those that the residuals or the curves call for."""
    model, count = best.model, len(best.model.states.names)
    remedies = advice_remedies.scored(model, histories, best.spec.encoding, best.central)
    on_visits = extensions.with_time(model, "visit", _ON_VISITS)
    on_moves = extensions.with_time(model, "transition", _ON_MOVES)
    scored = [
        (x.excess > 0, x.model and (x.model if x.model.formulas == model.formulas else on_visits))
        for x in remedies
    ]
    found = [other for counts, other in scored if counts]
    found += [on_moves] * any(x.cause == advice_curves.CAUSE for x in best.findings)
    undone = [*_undone(first, model)]
    found += undone * (model.states != first.states)
    is_hidden, is_cohort = (
        histories.state_column is None,
        len(histories.ids) >= advice_remedies.FEWEST,
    )
    more, fewer = (extensions.with_states(model, count + step) * is_hidden for step in (1, -1))
    found += more * (not model.frailty)  # With one, it costs as much as all the rest.
    found += [other for _, other in scored]
    found += [on_moves, extensions.with_frailty(model, "death") if is_cohort else None]
    found += [*more, *undone, *fewer]
    return list(dict.fromkeys(x for x in found if x and _reads(x) == _reads(first)))


def _reads(model: Model) -> set[str]:
    """The covariates of its rates and of its start."""
    return {name for text in model.formulas for name in columns_of(text)} - {ELAPSED}


@dataclasses.dataclass
class _Searcher:
    cohort: Cohort
    budget: float
    seed: int
    progress: Progress
    began: float = dataclasses.field(default_factory=time.process_time)
    trials: dict[Model, Trial] = dataclasses.field(default_factory=dict)
    is_whole: bool = True
    """Whether no candidate was passed over for lack of time."""

    @property
    def spent(self) -> float:
        return time.process_time() - self.began

    def tried(self, model: Model, origin: Trial | None) -> Trial:
        """The user's own model, which has no `origin`, is never cut short or passed over."""
        change = ", ".join(extensions.arguments(origin.model, model)) if origin else ""
        trial = Trial(len(self.trials) + 1, model, origin and origin.number, change)
        deadline = time.process_time() + min(self.budget - self.spent, _SHARE * self.budget)
        deadline = deadline if origin else np.inf

        def stage(_: str) -> None:
            note = f" model {trial.number}, {change or 'as given'}"
            self.progress.count("Searching:", self.spent, int(self.budget) + 1, note)

        stage("")
        try:
            with warnings.catch_warnings():
                for category in (Warning,) if origin else (ModelWarning, ConvergenceWarning):
                    warnings.simplefilter("ignore", category)
                job = job_for(model, self.cohort, False, self.seed, None)
                found = maximum_of(
                    job, False, _STARTS, stage, deadline, origin and origin.posterior
                )
                trial = trial.with_maximum(found)
        except OutOfTime:
            trial = trial._replace(problem=UNFINISHED)
        except InputError as error:
            if origin is None:
                raise
            trial = trial._replace(problem=f"refused: {error}")
        self.trials[model] = trial
        return trial

    def better(self, first: Model, best: Trial) -> Trial | None:
        """The first candidate that beats the `best` clearly, or else the one that does so most."""
        assert best.posterior is not None
        winners = []
        for model in _candidates(first, best.posterior, histories_of(self.cohort)):
            unfinished = {x.change for x in self.trials.values() if x.problem == UNFINISHED}
            is_too_slow = ", ".join(extensions.arguments(best.model, model)) in unfinished
            if model not in self.trials and (self.spent >= self.budget or is_too_slow):
                self.is_whole = False
                continue
            trial = self.trials.get(model) or self.tried(model, best)
            gain = np.inf if best.problem else best.bic - trial.bic
            if not trial.problem and gain > _MARGIN * (trial.parameters >= best.parameters):
                winners.append(trial)
                if gain > _CLEAR:
                    break
        return min(winners, key=lambda x: x.bic, default=None)


@checked
def search(
    model: Model, cohort: Cohort, *, budget: float = 240.0, seed: int = 0, progress: bool = True
) -> Search:
    """Look for a model that suits the records better, by maximum likelihood and BIC.

    It tries frailties, levels, memory, visit stages, rates that change with elapsed(), and a state
    more or fewer. It keeps one that lowers the BIC, and goes on from there until none does.
    It never changes the covariates or the outcomes' families.

    Parameters
    ----------
    model
        From which to set out. As in `maximize`, only its `Fixed` priors count.
    budget
        CPU seconds, after which it stops with the best so far, and warns. It always finishes the
        model that it was given. No other may take over a third of the budget.
    seed
        It picks the starts of each maximum.
    progress
        Whether to show the model in hand, and how much of the budget is spent.
    """
    check_model(model)
    if not 0 < budget < np.inf:
        raise InputError(f"`budget=` must be a number of CPU seconds above 0, not {budget!r}.")
    first = with_attendance(model, histories_of(cohort))
    with Progress(progress) as bar:
        searcher = _Searcher(cohort, budget, whole_number("seed", seed, 0), bar)
        path = [searcher.tried(first, None)]
        while found := searcher.better(first, path[-1]):
            path.append(found)
    result = Search(list(searcher.trials.values()), path, searcher.spent, searcher.is_whole)
    for message in result.warnings:
        warn(message, ModelWarning)
    return result
