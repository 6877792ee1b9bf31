"""What the rates mean for a cohort: stays, next moves, survival and prevalence."""

import functools
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Concatenate, NamedTuple, ParamSpec

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import limits
from ..aliases import Duration, Durations, listed
from ..data.cohort import Cohort
from ..errors import InputError, choose, listing, warn
from ..inference.tables import interval_columns
from . import curves, forecast_horizons
from .advice_observed import observed_shares, records_of
from .durations import as_duration
from .extrapolation import warn_for_cohort
from .names import apart_from
from .posterior import Posterior
from .profile import Profile, is_whole_cohort, patterns_for
from .rates import Rates, Values, averaged
from .scoring import records_for, thinned
from .stays import exit_chances, mean_and_median

P = ParamSpec("P")
StateNames = str | int | Iterable[str | int]

_WORK = 6e7
"""Entries of matrix exponentials that an answer may cost before it samples the subjects."""


class Question(NamedTuple):
    """What all these answers take."""

    posterior: Posterior
    profile: Profile
    cohort: Cohort | None
    draws: int | None
    others: str | None = None
    """What becomes of the covariates that a profile does not set, in place of the usual."""

    def values(self, usual: int) -> dict[str, np.ndarray]:
        """The draws. See `Answer.first_is_estimate`."""
        values = thinned(self.posterior, self.draws, usual)
        if self.posterior.run.maximum is None:
            return values
        estimate = thinned(self.posterior, 1)
        return {name: np.concatenate([estimate[name], x[1:]]) for name, x in values.items()}

    def answer(
        self,
        compute: Callable[[Rates], np.ndarray],
        draws: int,
        matrices: float,
        until: float = np.inf,
        discount: float = 0.0,
        is_stay: bool = False,
        values: Values | None = None,
    ) -> np.ndarray:
        """`matrices` is the cost of one draw and pattern, if the covariates never change.

        They are followed up to the time `until`. The `discount`, and whether the answer ends with
        the first move, say how much of it lies past a spline's range.
        """
        assert self.others is not None
        patterns = patterns_for(self.posterior, self.profile, self.cohort, self.others, until=until)
        warn_for_cohort(self.posterior, patterns, until, discount, is_stay)
        cost = (matrices + patterns.begins.shape[1]) * self.posterior.model.move_chain.size**2
        values = values or self.values(draws if patterns.begins.size < 2000 else 200)
        return averaged(self.posterior, patterns, values, compute, _WORK / cost)


class Answer(NamedTuple):
    """Posterior draws of a table."""

    draws: Float[np.ndarray, "draw row kind"]
    rows: pd.Index
    kinds: tuple[str, ...] = ()
    """Of stay, where a row has more than one number."""
    others: str = "means"
    """What became of the covariates that the profile did not set."""
    first_is_estimate: bool = False
    """Whether the first draw is a maximum's own, which then stands in the median's place."""

    @classmethod
    def of(
        cls, draws: np.ndarray, axes: dict[str, Sequence[Hashable]], kinds: tuple[str, ...] = ()
    ) -> "Answer":
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        rows = index if len(axes) > 1 else index.get_level_values(0)
        return cls(draws.reshape(len(draws), len(rows), len(kinds) or 1), rows, kinds)

    def _columns(self, kind: int, interval: float) -> dict[str, np.ndarray]:
        columns = interval_columns(self.draws[..., kind], interval)
        return columns | {"median": self.draws[0, :, kind]} if self.first_is_estimate else columns

    def table(self, interval: float) -> pd.DataFrame:
        if not self.kinds:
            return pd.DataFrame(self._columns(0, interval), index=self.rows)
        columns = {
            f"{kind}_{'stay' if name == 'median' else name}": x
            for place, kind in enumerate(self.kinds)
            for name, x in self._columns(place, interval).items()
        }
        return pd.DataFrame(columns, index=self.rows)


_Method = Callable[Concatenate[Question, P], Answer]


def usually(others: str) -> Callable[[_Method[P]], _Method[P]]:
    """Give an answer the `Question.others` that it takes unless it is told otherwise."""

    def decorate(method: _Method[P]) -> _Method[P]:
        @functools.wraps(method)
        def call(question: Question, /, *arguments: P.args, **named: P.kwargs) -> Answer:
            chosen = question.others or others
            answer = method(question._replace(others=chosen), *arguments, **named)
            is_maximum = question.posterior.run.maximum is not None
            return answer._replace(others=chosen, first_is_estimate=is_maximum)

        return call

    return decorate


def starts(posterior: Posterior) -> list[str]:
    """The labels of the index `from`."""
    return ["initial", *apart_from(["initial"], posterior.model.states.names)]


@usually("means")
def stays(question: Question) -> Answer:
    """See `Fit.stays`."""
    model = question.posterior.model
    cost = 20 if model.states.phases == 1 else 500
    compute = functools.partial(mean_and_median, model.move_chain)
    found = question.answer(compute, 1000, cost, is_stay=True)
    return Answer.of(found, {"state": model.states.names}, ("mean", "median"))


@usually("means")
def next_state(question: Question) -> Answer:
    """See `Fit.next_state`."""
    model, states = question.posterior.model, question.posterior.model.states
    found = question.answer(
        functools.partial(exit_chances, model.move_chain), 1000, 20, is_stay=True
    )
    every = Answer.of(found.clip(0, 1), {"from": states.names, "to": states.all_names})
    moves = [source * len(states.all_names) + target for source, target in states.pairs]
    return Answer(every.draws[:, moves], every.rows[moves])


def over_time(
    question: Question,
    times: Durations,
    integrated: bool = False,
    discount: float = 0.0,
    absorbing: Sequence[int] = (),
    values: Values | None = None,
) -> tuple[list[float], Float[np.ndarray, "draw time 1+living state"]]:
    """The times in the fit's unit, and `curves.over_time` at these draws or the usual ones."""
    name, model = "horizon" if integrated else "times", question.posterior.model
    given = listed(times)
    limits.require_memory(
        len(given)
        * (24.0 * len(thinned(question.posterior, question.draws, 400)["initial"]) + 200)
        * len(model.states.all_names) ** 2,
        "An answer at so many times",
        "Ask for fewer `times=` or `draws=`.",
    )
    lengths = [as_duration(name, time, question.posterior.spec.unit) for time in given]
    is_open = ~np.isin(model.move_chain.source, absorbing)

    def compute(rates: Rates) -> np.ndarray:
        rates = rates._replace(moves=rates.moves * is_open) if absorbing else rates
        return curves.over_time(model.move_chain, lengths, integrated, discount, rates)

    matrices = (len(lengths) + 3) * (28 if "death" in model.frailty else 1)
    matrices *= 1 + integrated * model.move_chain.size
    found = question.answer(
        compute, 400, matrices, max(lengths, default=0), discount, values=values
    )
    return lengths, found if integrated else found.clip(0, 1)


@usually("means")
def transition_probabilities(question: Question, times: Durations) -> Answer:
    """See `Fit.transition_probabilities`."""
    states, (times, found) = question.posterior.model.states, over_time(question, times)
    return Answer.of(found[:, :, 1:], {"time": times, "from": states.names, "to": states.all_names})


@usually("cohort")
def prevalence(question: Question, times: Durations) -> Answer:
    """See `Fit.prevalence`."""
    times, found = over_time(question, times)
    return Answer.of(
        found[:, :, 0], {"time": times, "state": question.posterior.model.states.all_names}
    )


def observed(question: Question, times: Durations) -> Float[np.ndarray, "time state"] | None:
    """The shares that the records alone give, or None if they give none."""
    posterior = question.posterior
    records = records_of(posterior.model, records_for(posterior, question.cohort))
    lengths = [as_duration("times", time, posterior.spec.unit) for time in listed(times)]
    if records is None:
        return None
    return observed_shares(posterior.model, records, np.array(lengths, float))


def prevalence_beside_records(
    question: Question, times: Durations, interval: float
) -> pd.DataFrame:
    """See `Fit.prevalence`."""
    if not is_whole_cohort(question.posterior, question.profile):
        raise InputError(
            "`observed=True` describes a whole cohort, so it takes no `profile=`. For a group, "
            "pass its records as `cohort=`, from cohort.select."
        )
    times = list(listed(times))  # type: ignore[arg-type]
    shares = observed(question, times)
    if shares is None:
        warn("These records show no exit, and too few states, so `observed` is missing.")
    table = prevalence(question, times).table(interval)
    return table.assign(observed=np.nan if shares is None else shares.ravel())


@usually("cohort")
def incidence(question: Question, times: Durations) -> Answer:
    """See `Fit.incidence`."""
    states = question.posterior.model.states
    if not states.absorbing:
        raise InputError("This model has no death or other exit, so it has no incidence.")
    times, found = over_time(question, times)
    return Answer.of(found[:, :, 0, len(states.names) :], {"time": times, "exit": states.absorbing})


@usually("cohort")
def survival(question: Question, times: Durations) -> Answer:
    """See `Fit.survival`."""
    states = question.posterior.model.states
    if not states.absorbing:
        raise InputError("This model has no death, so it has no survival curve.")
    times, found = over_time(question, times)
    alive = found[..., : len(states.names)].sum(axis=-1).clip(0, 1)
    return Answer.of(np.swapaxes(alive, 1, 2), {"from": starts(question.posterior), "time": times})


@usually("cohort")
def first_passage(question: Question, state: StateNames, times: Durations) -> Answer:
    """See `Fit.first_passage`. Whoever reaches one of the states is kept there."""
    names = question.posterior.model.states.all_names
    wanted = [str(name) for name in listed(state)]
    if not wanted:
        raise InputError("`state=` must name at least one state.")
    for name in wanted:
        choose("state", name, names)
    places = sorted({names.index(name) for name in wanted})
    times, found = over_time(question, times, absorbing=places)
    reached = found[..., places].sum(axis=-1).clip(0, 1)
    return Answer.of(
        np.swapaxes(reached, 1, 2), {"from": starts(question.posterior), "time": times}
    )


@usually("means")
def time_in_states(
    question: Question,
    horizon: Duration | None = None,
    discount: float = 0.0,
    weights: Mapping[str, float] | None = None,
) -> Answer:
    """See `Fit.time_in_states`."""
    model, discount = question.posterior.model, forecast_horizons.read_discount(discount)
    length = (
        np.inf if horizon is None else forecast_horizons.read(horizon, question.posterior.spec.unit)
    )
    length = min(length, forecast_horizons.FADED / discount) if discount else length
    names, worth = (
        list(model.states.names),
        None if weights is None else _weights(model.states.names, weights),
    )
    if length < np.inf:
        found = over_time(question, [length], True, discount)[1][:, 0]
    elif not model.move_chain.exits or "death" in model.frailty:
        raise InputError(
            "Give a `horizon=` or a `discount=`. With no death, or with a frailty on it, a whole "
            "life's expected length can be infinite."
        )
    else:
        compute = functools.partial(curves.over_a_life, model.move_chain)
        found = question.answer(compute, 1000, 30)
    if worth is not None:
        names += apart_from(names, ["weighted"], "{}_total")
        total = found[..., worth != 0] @ worth[worth != 0]
        found = np.concatenate([found, total[..., None]], axis=-1)
    return Answer.of(found, {"from": starts(question.posterior), "state": names})


def _weights(names: Sequence[str], given: Mapping[str, float]) -> Float[np.ndarray, " living"]:
    weights = {str(name): x for name, x in given.items()}
    if set(weights) != set(names) or not all(
        isinstance(x, numbers.Real) and np.isfinite(float(x)) for x in weights.values()
    ):
        raise InputError(
            f"`weights=` must give a number for each of the states {listing(names, 32)}, "
            f"not {dict(given)!r}."
        )
    return np.array([weights[name] for name in names], float)
