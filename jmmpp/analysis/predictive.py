"""Prior and posterior predictive checks: simulate the cohort again, and compare some statistics."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import limits
from ..arguments import checked
from ..batch.batch import Batch
from ..batch.encoding import Encoding
from ..batch.endings import unrecorded
from ..batch.moments import Moments, exposure_of
from ..batch.observation import with_attendance
from ..batch.packing import pack_histories
from ..batch.records import reduced
from ..core.random import key_of
from ..data.cohort import Cohort, histories_of
from ..data.histories import Events, Fate, Histories
from ..errors import InputError, whole_number
from ..inference.default_priors import PriorTables, centres_of, resolve_priors
from ..inference.tables import interval_columns
from ..model.model import Model, check_model
from ..model.params import Params
from .posterior import Posterior
from .predictive_prior import draw_prior
from .predictive_statistics import limits_of, of_outcome, of_records, of_visits
from .predictive_templates import Templates
from .scoring import each_draw, records_for, thinned
from .simulate_cohort import Recipe, SimulatedCohort
from .simulate_plan import Plan, plan_from, without_outcomes

_MOST_VISITS = 15_000
"""Subjects are drawn at random until they hold about this many."""
_FASTEST = 50


def _plan(
    model: Model, histories: Histories, encoding: Encoding, random: np.random.Generator
) -> Plan:
    """The cohort's own windows and covariates, for visits with no outcomes."""
    length = histories.planned.copy()
    # Where the window that an exit cut short is not known, it is that of someone followed for
    # longer.
    others = np.sort(np.append(histories.length[~histories.ended], histories.length.max()))
    unknown = np.isnan(length)
    length[unknown] = others[
        random.integers(np.searchsorted(others, histories.length[unknown]), len(others))
    ]
    windows = dataclasses.replace(
        histories,
        length=length,
        fate=np.full(len(length), Fate.UNKNOWN, np.int8),
        ends_at_visit=False,
        state_column=None,
        exact=None,
        exact_end=None,
        missed=None,
        attended=None,
    )
    if not model.formulas and exposure_of(model, histories) is None:
        windows = windows.with_rows(np.zeros(len(windows.new_visit), bool))
        windows = dataclasses.replace(windows, starts_at_visit=False)
    first, recorded = np.zeros(len(length), int), histories.fate != Fate.UNKNOWN
    rows = Events(histories.visits.table.take(first[:1]), first[:1], length[:1])
    pool = (np.ones(1), first, first)
    plan = plan_from(
        without_outcomes(model),
        windows,
        rows,
        pool,
        encoding,
        histories.starts_at_visit,
        recorded,
        [],
    )
    return dataclasses.replace(plan, scheduled=_schedule(model, histories, length))


def _schedule(
    model: Model, histories: Histories, length: Float[np.ndarray, " subjects"]
) -> Moments | None:
    """The real one. For whoever has or may have left, it goes on at its own pace."""
    if histories.scheduled is None:
        return None
    if (times := histories.arguments.get("timetable")) is not None:
        subject, place = np.nonzero(np.add(times, histories.grace or 0) <= length[:, None])
        return subject, np.array(times)[place]
    subject, time = (x[histories.scheduled & histories.new_visit] for x in histories.visits[1:])
    if histories.missed is not None:
        keys = np.union1d(subject + 1j * time, histories.missed[0] + 1j * histories.missed[1])
        subject, time = keys.real.astype(int), keys.imag
    own = (
        pd.Series(time).groupby(subject).diff().where(lambda gap: gap > 0).groupby(subject).median()
    )
    pace, last = np.full((2, len(length)), np.nan)
    pace[own.index], last[subject] = own.fillna(own.median()), time
    gone = histories.ended | (
        unrecorded(model, histories.fate).any(axis=0) & (not model.attendance)
    )
    more = np.nan_to_num(gone * (length - last) / pace).clip(0, 1000).astype(int)
    later = np.repeat(np.arange(len(more)), more)
    number = 1 + np.arange(len(later)) - (np.cumsum(more) - more)[later]
    return np.append(subject, later), np.append(time, last[later] + number * pace[later])


class Replicator:
    """Simulates the visits and states of a cohort's own subjects. No rate goes above `fastest`."""

    def __init__(
        self,
        model: Model,
        histories: Histories,
        encoding: Encoding,
        random: np.random.Generator,
        fastest: float | None,
    ) -> None:
        if not len(histories.visits.time):
            raise InputError("A predictive check needs at least one visit.")
        room = 32 * (2 + int(np.bincount(histories.visits.subject).max()) // 24)
        self._plan, self._fastest = _plan(model, histories, encoding, random), fastest
        self._slots = (room, room if model.chain.cyclic else model.chain.size)
        pace = histories.counts.sum() / (histories.last_visit.sum() or histories.length.sum() or 1)
        self._rate = np.full(len(model.states.names), pace) if model.visits == "ignored" else None

    def draw(self, params: Params, source: np.ndarray) -> Histories:
        recipe = Recipe(key_of(source), params, self._rate, self._fastest)  # type: ignore[arg-type]
        return histories_of(
            SimulatedCohort(self._plan, recipe, recipe.draw(self._plan, self._slots))
        )


def _count(replicates: int) -> int:
    count = whole_number("replicates", replicates, 1)
    limits.require_memory(4000.0 * count, f"Checking {count:,} replicates", "Ask for fewer.")
    return count


def _check(
    model: Model,
    histories: Histories,
    encoding: Encoding,
    values: dict[str, np.ndarray],
    interval: float,
    seed: int,
    fastest: float | None = None,
) -> pd.DataFrame:
    random = np.random.default_rng(whole_number("seed", seed, 0))
    visits = np.bincount(histories.visits.subject, minlength=len(histories.ids))
    chosen = np.sort(
        random.permutation(len(visits))[: int(np.ceil(_MOST_VISITS / (1 + visits.mean())))]
    )
    histories = reduced(model, histories.subset(chosen), encoding)
    replicator, replicates = Replicator(model, histories, encoding, random, fastest), []
    batch = pack_histories(model, histories, encoding).batch
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", RuntimeWarning
        )  # A replicate may have no gaps to take a mean of.
        templates = {name: Templates(model, name, histories, batch) for name in model.outcomes}
        for params, source in each_draw(values, seed):
            replicate = replicator.draw(params, source)
            found, (table, subject, time) = of_visits(model, replicate), replicate.visits
            state = pd.Index(model.states.names).get_indexer(table.frame["true_state"])
            for name, family in model.outcomes.items():
                drawn = templates[name].draw(random, params, subject, time, state)
                found |= of_outcome(
                    name, family, encoding, subject, *drawn, limits_of(family, batch.outcomes[name])
                )
            replicates.append(found)
        observed = of_records(model, histories, batch)
    simulated = pd.DataFrame(replicates).reindex(columns=observed.index)
    rows = []
    for name, value in observed.items():
        x = simulated[name].dropna().to_numpy()
        if len(x):
            smaller_tail = (1 + min((x <= value).sum(), (x >= value).sum())) / (1 + len(x))
            rows.append(
                {
                    "statistic": name,
                    "observed": value,
                    **interval_columns(x, interval),
                    "p_value": min(1, 2 * smaller_tail),
                }
            )
    return pd.DataFrame(
        rows, columns=["statistic", "observed", "median", "lower", "upper", "p_value"]
    ).set_index("statistic")


def posterior_predictive(
    posterior: Posterior, cohort: Cohort | None, replicates: int, interval: float, seed: int
) -> pd.DataFrame:
    """See `Fit.posterior_predictive`."""
    values = thinned(posterior, _count(replicates))
    values = {name: x[np.arange(replicates) % len(x)] for name, x in values.items()}
    return _check(
        posterior.model,
        records_for(posterior, cohort),
        posterior.spec.encoding,
        values,
        interval,
        seed,
    )


@checked
def prior_predictive(
    model: Model, cohort: Cohort, *, replicates: int = 200, interval: float = 0.95, seed: int = 0
) -> pd.DataFrame:
    """What the priors expect of this cohort's windows, before fitting.

    The table is that of `Fit.posterior_predictive`, with parameters drawn from the prior.
    Under heavy-tailed priors, as the defaults are, rates stop at 50 visits per mean gap.
    """
    check_model(model)
    histories = histories_of(cohort)
    model = with_attendance(model, histories)
    batch = pack_histories(model, histories).batch
    random = np.random.default_rng(whole_number("seed", seed, 0))
    prior_tables, count = resolve_priors(model, batch), _count(replicates)
    values = draw_prior(model, prior_tables, centres_of(model, batch), count, random)
    fastest = fastest_rate(model, batch, prior_tables, values)
    return _check(model, histories, batch.encoding, values, interval, seed, fastest)


def fastest_rate(
    model: Model, batch: Batch, prior_tables: PriorTables, values: dict[str, np.ndarray]
) -> float | None:
    """A cap for the rates, where a heavy tail could ask for millions of events."""
    owned = [name for name, p in model.parameters.items() if p.owner in ("transition", "visit")]
    if not any(prior_tables[name].tail.any() for name in owned):
        return None
    rates = [
        name for name in owned if name.endswith("_rate") and not prior_tables[name].at_means.any()
    ]
    light = [(values[name] * (prior_tables[name].tail == 0)).max() for name in rates]
    return max([_FASTEST / batch.time_scales.mean_gap, *light])
