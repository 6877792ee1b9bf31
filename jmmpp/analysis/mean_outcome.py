"""An outcome's mean among the living, as if everyone had been measured.

At a time t it is  sum_i sum_k P_i(k, t) m_i(k, t) / sum_i sum_k P_i(k, t),  over subjects i and
living states k. P is the chance of the state, and m the outcome's mean in it. No visit enters.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._backend.cache import cached_jit
from ..aliases import Durations, listed
from ..batch.outcomes import read_outcome, with_covariates
from ..batch.records import reduced
from ..batch.sources import Points
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..data.table import Table
from ..errors import InputError, suggest
from ..formula import time_terms
from ..inference.dynamics import outcome_values
from ..model.model import Model
from ..model.rates import frailty_parameter
from ..outcomes.family import Family
from ..outcomes.observations import Observations
from . import curves
from .durations import as_duration
from .extrapolation import warn_for_subjects
from .population import Answer, Question, over_time, usually
from .profile import divided, patterns_for, some_of
from .rates import Values, at_mean, capped, rates_of
from .scoring import records_for

_DRAWS = 400
_FEW, _MANY = 200, 5000
"""The subjects to whom each draw is put, and those by whom that sample's error is corrected."""
_ENTRIES = 2**22
"""Of the arrays that are held at once."""
_LEVELS, _CHANCES = np.polynomial.hermite_e.hermegauss(24)


@cached_jit("column")
def _state_means(
    model: Model, column: str, draws: Values, data: Observations
) -> Float[Array, "draw state rows"]:
    """With any level of the subject's own integrated out."""
    family = model.outcomes[column]

    def at(values: Mapping[str, Array], data: Observations) -> Any:
        return family.expected(family.per_row(outcome_values(model, values, column), data))

    def of_draw(values: Mapping[str, Array]) -> Array:
        if column not in model.levels:
            return at(values, data)
        levels = values[frailty_parameter(column)] * _LEVELS[:, None] + 0 * data.value[None]
        each = jax.lax.map(lambda level: at(values, data.shifted(level)), levels)
        return jnp.tensordot(_CHANCES / _CHANCES.sum(), each, 1)

    return jax.lax.map(of_draw, dict(draws))


def _with_profile(histories: Histories, given: Mapping[str, object]) -> Histories:
    """Reduced records in which every subject has these covariates from its start."""
    for name in given:
        if name in time_terms.COLUMNS or histories.is_time(name):
            raise InputError(
                f"The outcome reads {name!r} off the clock, so `profile=` cannot set it."
            )

    def without(table: Table) -> Table:
        return dataclasses.replace(table, frame=table.frame.drop(columns=[*given], errors="ignore"))

    parts = {
        name: getattr(histories, name) for name in ("visits", "changes", "between", "calendar")
    }
    parts = {name: x and x._replace(table=without(x.table)) for name, x in parts.items()}
    frame = pd.DataFrame(index=range(len(histories.ids)))
    frame = frame if histories.baseline is None else histories.baseline.frame
    baseline = Table(frame.assign(**given), "`profile=`", histories.visits.table.spelling)
    ages = tuple(name for name in histories.repeated_ages if name not in given)
    return dataclasses.replace(histories, **parts, baseline=baseline, repeated_ages=ages)


def _rows_at(question: Question, column: str, own: Histories, times: list[float]) -> Observations:
    """(time, subject). A column of the visits is read at the last value by then, or the first."""
    family, encoding = question.posterior.model.outcomes[column], question.posterior.spec.encoding
    seen = np.flatnonzero(own.visits.table.frame[column].notna())
    if not len(seen):
        raise InputError(f"Column {column!r} has no values, whose covariates could be read.")
    time, subject = (x.ravel() for x in np.meshgrid(times, range(len(own.ids)), indexing="ij"))
    theirs = own.visits.subject[seen]
    latest = np.searchsorted(theirs + 1j * own.visits.time[seen], subject + 1j * time, "right") - 1
    record = seen[np.maximum(latest, np.searchsorted(theirs, subject)).clip(max=len(seen) - 1)]
    points = Points(subject, time, record)
    data = with_covariates(own, column, family, points, np.ones(len(time)), encoding)[0]
    if data.design is None or question.others != "means":
        return data

    def averaged(x: np.ndarray) -> np.ndarray:
        if x.dtype.kind == "i":  # The places of groups, of which one past the last is typical.
            return np.full_like(x, np.iinfo(x.dtype).max)
        return x.reshape(len(x), len(times), -1).mean(axis=-1).repeat(len(own.ids), axis=-1)

    return dataclasses.replace(data, design=data.design.map_rows(averaged))


def _among(
    question: Question,
    column: str,
    own: Histories,
    given: Mapping,
    times: list[float],
    draws: Values,
) -> Float[np.ndarray, "draw time"]:
    """Over these subjects, whose covariates may bear on both their states and the outcome."""
    posterior, model = question.posterior, question.posterior.model
    assert question.others is not None
    patterns = patterns_for(
        posterior, question.profile, Cohort(own), question.others, until=max(times)
    )
    member = np.resize(patterns.member, len(own.ids))  # type: ignore[arg-type]
    if len(patterns.weight) > 1:  # Of many with covariates that often change, only some are kept.
        member, own = patterns.member, some_of(own, np.size(patterns.member))  # type: ignore[assignment,arg-type]
    own = _with_profile(reduced(model, own, posterior.spec.encoding), given)
    data, found = _rows_at(question, column, own, times), []
    count, living = len(draws["initial"]), len(model.states.names)
    size = max(len(data.value) * living, patterns.begins.size * model.move_chain.size**2)
    size = int(np.clip(_ENTRIES // size, 1, count))
    for block in np.resize(np.arange(count), (-(-count // size), size)):
        values = {name: x[block] for name, x in draws.items()}
        rates = capped(posterior, rates_of(posterior.spec, values, patterns))
        chance = curves.over_time(model.move_chain, times, False, 0.0, rates, apart=True)
        chance = chance[:, :, :living, member]
        with jax.enable_x64(True):
            means = np.asarray(_state_means(model, column, values, data))
        means = means.reshape(size, living, len(times), -1).swapaxes(1, 2)
        found.append((chance * means).sum(axis=(2, 3)) / chance.sum(axis=(2, 3)))
    return np.concatenate(found)[:count]


def _check_outcome(model: Model, column: str) -> Family:
    if column not in model.outcomes:
        raise InputError(f"The model has no outcome {column!r}. {suggest(column, model.outcomes)}")
    family = model.outcomes[column]
    if type(family).expected is Family.expected and "mean" not in family.parameters:
        raise InputError(
            f"{column!r} has no mean: it holds labels, or its family lacks a method expected(p)."
        )
    return family


@usually("cohort")
@np.errstate(invalid="ignore")  # Where nobody is left there is no mean.
def mean_outcome(question: Question, column: str, times: Durations) -> Answer:
    """See `Fit.mean_outcome`."""
    posterior, model = question.posterior, question.posterior.model
    family, draws = _check_outcome(model, column), question.values(_DRAWS)
    if not family.covariates:
        lengths, chance = over_time(question, times, values=draws)
        chance, one = chance[:, :, 0, : len(model.states.names)], np.ones(1)
        trials = family.settings.get("trials")
        data = Observations(one, one > 0, None, None, None, trials and trials * one, None)  # type: ignore[arg-type]
        with jax.enable_x64(True):
            means = np.asarray(_state_means(model, column, draws, data))[:, None, :, 0]
        return Answer.of((chance * means).sum(axis=-1) / chance.sum(axis=-1), {"time": lengths})

    lengths = [as_duration("times", time, posterior.spec.unit) for time in listed(times)]
    if not lengths:
        return Answer.of(np.zeros((1, 0)), {"time": lengths})
    histories = records_for(posterior, question.cohort)
    warn_for_subjects(
        posterior.spec.encoding, [column], histories, 0 * histories.length, max(lengths)
    )
    profile, given, rest = divided(posterior, question.profile, str(question.others), column)
    question = question._replace(profile=profile, others=rest)

    def among(count: int, values: Values) -> np.ndarray:
        return _among(question, column, some_of(histories, count), given, lengths, values)

    found = among(_FEW, draws)
    if len(histories.ids) > _FEW:  # A sample's error is nearly the same under every draw.
        found += among(_MANY, at_mean(posterior)) - among(_FEW, at_mean(posterior))
    return Answer.of(found, {"time": lengths})


def own_means(question: Question, column: str, horizon: float, bins: int = 12) -> pd.Series:
    """The mean of the recorded values, by the mean time of each of some stretches."""
    posterior = question.posterior
    histories = records_for(posterior, question.cohort)
    family = posterior.model.outcomes[column]
    data = read_outcome(histories, column, family, posterior.spec.encoding)[0]
    rows = pd.DataFrame({"time": histories.visits.time, "value": data.value[:-1]})
    rows = rows[data.observed[:-1] & (rows["time"] <= horizon)]
    stretch = np.ceil(rows["time"] * bins / (horizon or 1))
    return rows.groupby(stretch).mean().set_index("time")["value"]
