"""The methods that a `Fit` and a `Maximum` share.

Unless a method says otherwise, `cohort` scores other subjects without refitting,
`draws` is how many posterior draws to average over, and `profile` says whom an answer
describes: ``"cohort"`` averages over the subjects' own covariates, ``"means"`` is one
subject at their means, and a mapping sets some or all of them. Survival, prevalence, incidence
and first passage average over those that are not set; the other answers take them at their means.
"""

import os
from collections.abc import Callable, Iterable, Mapping

import pandas as pd

from ..aliases import Duration, Durations, Time
from ..analysis.accuracy import accuracy
from ..analysis.contrast import contrast
from ..analysis.effects import ratios, smooth_table
from ..analysis.forecast import forecast
from ..analysis.mean_outcome import mean_outcome
from ..analysis.population import (
    Question,
    StateNames,
    first_passage,
    incidence,
    next_state,
    prevalence,
    prevalence_beside_records,
    stays,
    survival,
    time_in_states,
    transition_probabilities,
)
from ..analysis.posterior import Fitted, Posterior
from ..analysis.predictive import posterior_predictive
from ..analysis.privacy import unveiled
from ..analysis.profile import Profile
from ..analysis.residuals import residuals
from ..analysis.risk import risk
from ..analysis.states import paths, states
from ..analysis.subjects import subjects
from ..arguments import checked_methods
from ..data.cohort import Cohort
from ..inference.tables import Captioned
from ..model.model import Model
from . import files


@checked_methods
class Questions(Fitted):
    """It hands each question to the layer that answers it."""

    @property
    def model(self) -> Model:
        return self._posterior.model

    @property
    def cohort(self) -> Cohort:
        """The records that were fitted.

        After `load` it has only the columns that the model reads.
        """
        return self._posterior.cohort

    def save(self, path: str | os.PathLike[str], *, records: bool | None = None) -> None:
        """Write the fit as a netCDF file, atomically.

        Parameters
        ----------
        path
            The fit's file. It holds no record and no id, so it can be passed on alone.
        records
            By default they go in a second file beside it: ``fit.records.nc`` for ``fit.nc``.
            `jm.load` picks that up, and only you can read it. True puts everything in the one
            file, which is then as private as the data. False saves no records.
        """
        files.save(self._posterior, path, records)

    def _qualified(self, answer: pd.DataFrame) -> pd.DataFrame:
        """A table with intervals, as the user is to see it."""
        return answer

    def _of_exits(self, answer: pd.DataFrame) -> pd.DataFrame:
        """A table that reports the exits, under what any silent one means."""
        meaning = self._posterior.silence
        return Captioned.of(answer, "silence", meaning) if meaning else answer

    def _given(self, cohort: Cohort | None) -> Posterior:
        """The posterior. The fitted records bring back any labels that its file left out."""
        return unveiled(self._posterior, cohort)

    def subjects(
        self, *, cohort: Cohort | None = None, draws: int | None = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """Each subject at the end of its window, indexed by id.

        `p_alive` and `p_<state>` are posterior probabilities, and `sd_alive` and
        `sd_<state>` show how much they vary with the parameters. `death_time` is the
        median time of death *if* the subject has died, between `death_lower` and
        `death_upper`, and each other exit has the like. A frailty's posterior mean is
        `<kind>_frailty`. Here and in the other answers, a state named "alive" has
        the columns `p_state_alive` and so on.
        """
        return self._of_exits(subjects(self._given(cohort), cohort, draws, interval))

    def states(
        self,
        times: Time | Iterable[Time] | None = None,
        *,
        given: str = "all",
        cohort: Cohort | None = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """State probabilities at each visit, or at `times`, indexed by id and time.

        `times` is on the records' own clock: one time or several for every subject,
        or a frame of subjects and times. Before a window the result is missing, and
        after it a forecast. `given` is ``"all"`` of a subject's records or only those
        in the ``"past"``. With all, `most_probable` is the likeliest sequence of states
        at these times, at the posterior mean.
        """
        return self._of_exits(states(self._given(cohort), times, given, cohort, draws))

    def paths(self, draws: int = 1, *, cohort: Cohort | None = None, seed: int = 0) -> pd.DataFrame:
        """Posterior draws of whole paths: a row for each `state` entered, indexed by id
        and time.
        """
        return paths(self._given(cohort), draws, cohort, seed)

    def forecast(
        self,
        horizon: Duration,
        discount: float = 0.0,
        *,
        of: str = "subjects",
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The `horizon` of time after each subject's window, indexed by id.

        `expected_visits` comes with the predictive interval `visits_lower` to
        `visits_upper`. `expected_<column>` is an outcome's total, at as many values per
        visit as the records have, between `<column>_lower` and `<column>_upper`. At the
        horizon, `level_<column>` is the mean of one value if the subject is alive, and
        `p_alive` and `p_<state>` are probabilities. Covariates follow `changes=` and
        the clock, and otherwise keep their last values.

        `discount` is a continuous rate per unit of time, at which later visits and values
        count for less. The horizon may be ``math.inf`` where the total is finite. `of` is
        ``"subjects"`` for a row each, ``"cohort"`` for one row of their totals, or ``"new"`` for
        one subject with no records, from its start, whose covariates are like the cohort's.
        """
        table = forecast(self._given(cohort), horizon, cohort, draws, interval, seed, discount, of)
        return self._of_exits(table)

    def stays(
        self,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The `mean_stay` and `median_stay` in each state, with intervals, at a frailty of 1."""
        answer = stays(Question(self._given(cohort), profile, cohort, draws))
        return self._qualified(answer.table(interval))

    def next_state(
        self,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The chance that a stay ends with each move, indexed by (from, to), at a frailty of 1."""
        answer = next_state(Question(self._given(cohort), profile, cohort, draws))
        return self._of_exits(self._qualified(answer.table(interval)))

    def transition_probabilities(
        self,
        times: Durations,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The chance of each state some time after starting in each, indexed by (time,
        from, to).
        """
        answer = transition_probabilities(
            Question(self._given(cohort), profile, cohort, draws), times
        )
        return self._of_exits(self._qualified(answer.table(interval)))

    def survival(
        self,
        times: Durations,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The chance of being in a living state, indexed by (from, time).

        From "initial" is the cohort's mix of states. A state of that name is "state_initial".
        """
        answer = survival(Question(self._given(cohort), profile, cohort, draws), times)
        return self._of_exits(self._qualified(answer.table(interval)))

    def prevalence(
        self,
        times: Durations,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
        observed: bool = False,
    ) -> pd.DataFrame:
        """The share of a cohort in each state some time after its start, indexed by
        (time, state).

        `observed` adds a column of that name, from the records alone: Aalen-Johansen's
        estimate for recorded exits and known states. It is missing for hidden states and silent
        exits, and past the longest window.
        """
        question = Question(self._given(cohort), profile, cohort, draws)
        if observed:
            return self._of_exits(
                self._qualified(prevalence_beside_records(question, times, interval))
            )
        answer = prevalence(question, times)
        return self._of_exits(self._qualified(answer.table(interval)))

    def incidence(
        self,
        times: Durations,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The cumulative incidence of death and of each other exit, indexed by (time, exit)."""
        answer = incidence(Question(self._given(cohort), profile, cohort, draws), times)
        return self._of_exits(self._qualified(answer.table(interval)))

    def first_passage(
        self,
        state: StateNames,
        times: Durations,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The chance of having reached a `state`, or any of several, indexed by (from, time).

        It counts those who have since left it. From "initial" is the cohort's mix of states.
        """
        question = Question(self._given(cohort), profile, cohort, draws)
        answer = first_passage(question, state, times)
        return self._of_exits(self._qualified(answer.table(interval)))

    def mean_outcome(
        self,
        column: str,
        times: Durations,
        *,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """An outcome's mean among the living, as if everyone had been measured, indexed by time.

        The rows' own mean leans towards the states in which visits are frequent, and this does not.
        `profile` may also set the outcome's covariates. Any others are each subject's own: at that
        time if they follow the clock or `changes=`, and otherwise as at its latest value.
        """
        answer = mean_outcome(Question(self._given(cohort), profile, cohort, draws), column, times)
        return self._qualified(answer.table(interval))

    def time_in_states(
        self,
        horizon: Duration | None = None,
        discount: float = 0.0,
        *,
        weights: Mapping[str, float] | None = None,
        profile: Profile = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """Expected time in each state up to `horizon`, or over a life, indexed by (from, state).

        `discount` is a continuous rate per unit of time. `weights`, such as each state's
        quality of life, add the state "weighted", which is the weighted sum of the others.
        """
        answer = time_in_states(
            Question(self._given(cohort), profile, cohort, draws), horizon, discount, weights
        )
        return self._qualified(answer.table(interval))

    def contrast(
        self,
        method: str | Callable[..., pd.DataFrame],
        profile_a: Profile,
        profile_b: Profile,
        *arguments: object,
        others: str | None = None,
        cohort: Cohort | None = None,
        draws: int | None = None,
        interval: float = 0.95,
        **named: object,
    ) -> pd.DataFrame:
        """The posterior of `profile_a`'s answer less `profile_b`'s, in that answer's own table.

        `method` is any that takes a profile, or its name, and gets the further arguments:
        ``fit.contrast("survival", {"sex": "F"}, {"sex": "M"}, times=[1, 5])``.
        `others` is ``"cohort"`` to average over the covariates that the profiles do not set, or
        ``"means"``; by default it is as for the method itself. The table says which when it is
        shown, and in ``attrs["others"]``.
        """
        a, b = (
            Question(self._given(cohort), profile, cohort, draws, others)
            for profile in (profile_a, profile_b)
        )
        return self._qualified(contrast(method, a, b, arguments, named, interval))

    def ratios(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Hazard ratios, visit-rate ratios and initial odds ratios, per unit of each term.

        Each group of a term such as ``(1|centre)`` has a row too, as ``centre[7]``: its shrunken
        ratio against a typical group or, on an outcome with no link, its difference from one.
        """
        return ratios(self._posterior, interval)

    def smooths(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each ``s(x)`` over its fitted range, against its value at about the median of x.

        It is indexed by (on, term, at). `kind` says whether that is a ratio or a difference.
        """
        return self._qualified(smooth_table(self._posterior, interval))

    def residuals(
        self, outcome: str | None = None, *, cohort: Cohort | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """One-step-ahead residuals of the gaps, or of an outcome, at the posterior mean.

        Under the model `uniform` is uniform and `normal` standard normal. A gap's
        `rescaled` length is minus the log chance of so long a silence. A `censored`
        gap and a discrete outcome are completed at random.
        """
        return residuals(self._given(cohort), outcome, cohort, seed)

    def posterior_predictive(
        self,
        *,
        cohort: Cohort | None = None,
        replicates: int = 200,
        interval: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Statistics of the records beside those of cohorts simulated over the same windows.

        `p_value` is two-sided. Of a large cohort, random subjects with some 15,000 visits are used.
        """
        return posterior_predictive(self._given(cohort), cohort, replicates, interval, seed)

    def risk(
        self,
        landmark: Durations,
        horizon: Duration,
        cohort: Cohort | None = None,
        *,
        exit: StateNames | None = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Each subject's chance of leaving the living states within `horizon` of a `landmark`.

        Parameters
        ----------
        landmark
            One time since each window opened, or several. Only subjects who are still followed
            then have a row, and nothing that was recorded later is read.
        exit
            Death or another exit, or several. By default any counts.

        Returns
        -------
        The `risk`, indexed by landmark and id.
        """
        return self._of_exits(risk(self._given(cohort), landmark, horizon, cohort, exit, draws))

    def accuracy(
        self,
        landmark: Durations,
        horizon: Duration,
        cohort: Cohort | None = None,
        *,
        exit: StateNames | None = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """How well `risk` foretells the recorded exits, indexed by landmark.

        The columns are the `auc`; the `brier` score, and `brier_constant` for giving everyone
        the observed share; the `expected` and `observed` shares; and the counts of `subjects` and
        `events`. `auc_lower` to `auc_upper` and `brier_lower` to `brier_upper` are 95% intervals,
        for the sampling of the subjects who are scored. Censoring is weighted for by Kaplan-Meier.
        The result also holds each subject's part in `by_subject`, and `jm.plots.calibration` draws
        it. On the records that were fitted the scores are optimistic: see `jm.cross_validate`.
        """
        return accuracy(self._given(cohort), landmark, horizon, cohort, exit, draws)
