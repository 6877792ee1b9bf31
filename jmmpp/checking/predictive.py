"""Prior and posterior predictive checks: simulate the cohort again, and compare some statistics."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .. import limits
from ..answers.scoring import each_draw, records_for, thinned
from ..arguments import checked
from ..batch.batch import Batch
from ..batch.encoding import Encoding
from ..batch.packing import pack_histories
from ..batch.records import reduced
from ..data.cohort import Cohort, Events, Fate, Histories, histories_of
from ..errors import InputError, whole_number
from ..kernels.random import key_of
from ..model.model import Model, check_model
from ..model.params import Params
from ..outcomes.family import Family
from ..posterior.posterior import Posterior
from ..posterior.tables import interval_columns
from ..sampler.default_priors import PriorTables, centres_of, resolve_priors
from ..simulation.cohort import Recipe, SimulatedCohort
from ..simulation.plan import Plan, plan_from, without_outcomes
from .prior import draw_prior
from .templates import Templates

_MOST_VISITS = 15_000
"""Subjects are drawn at random until they hold about this many."""
_FASTEST = 50


def _correlation(x: np.ndarray, subject: np.ndarray) -> float:
    """Between neighbours within a subject, on ranks."""
    same, ranks = np.diff(subject) == 0, pd.Series(x).rank().to_numpy()
    return np.corrcoef(ranks[:-1][same], ranks[1:][same])[0, 1] if same.sum() > 2 else np.nan


def _of_visits(model: Model, histories: Histories) -> dict[str, float]:
    found, visits = {}, histories.visits
    if model.visits != "ignored":
        subject, time = visits.subject[histories.new_visit], visits.time[histories.new_visit]
        counts, same = np.bincount(subject, minlength=len(histories.ids)), np.diff(subject) == 0
        gaps = np.diff(time)[same]
        found = {
            "visits per subject: mean": counts.mean(),
            "gap: median": np.median(gaps),
            "gap: sd / mean": gaps.std() / gaps.mean(),
        }
        found["gap: correlation with the next"] = _correlation(gaps, subject[1:][same])
        if len(counts) > 1:
            found |= {
                "visits per subject: sd": counts.std(),
                "share with at most one visit": (counts <= 1).mean(),
            }
        if not histories.ends_at_visit:
            found["silence after the last visit: mean"] = (
                histories.length - histories.last_visit
            ).mean()
    if model.states.death and (histories.fate != Fate.UNKNOWN).any():
        found["share recorded as dead"] = (histories.fate == Fate.DIED).mean()
    return found


def _of_outcome(
    name: str,
    family: Family,
    encoding: Encoding,
    subject: Int[np.ndarray, " visits"],
    visit: Int[np.ndarray, " values"],
    y: Float[np.ndarray, " values"],
) -> dict[str, float]:
    if not len(y):
        return {}
    if family.values == "label":
        labels = enumerate(encoding.categories[name])
        return {f"{name}: share {label}": (y == code).mean() for code, label in labels}
    # By visit, since the values of one visit have no order.
    having, which, count = np.unique(visit, return_inverse=True, return_counts=True)
    found = {
        f"{name}: mean": y.mean(),
        f"{name}: correlation with the next": _correlation(
            np.bincount(which, y) / count, subject[having]
        ),
    }
    if family.values != "flag":
        found[f"{name}: sd"] = y.std()
    if family.values in ("count", "real"):
        found[f"{name}: share of zeros"] = (y == 0).mean()
    return found


def _observed(model: Model, histories: Histories, batch: Batch) -> pd.Series:
    found, visit = _of_visits(model, histories), np.cumsum(histories.new_visit) - 1
    subject = histories.visits.subject[histories.new_visit]
    for name, family in model.outcomes.items():
        data = batch.outcomes[name]
        seen, y = data.observed[batch.record_row], data.value[batch.record_row]
        found |= _of_outcome(name, family, batch.encoding, subject, visit[seen], y[seen])
        # A measurement that was rounded to 0 now and then is no sign of a mass there.
        zeros, others = (y[seen] == 0).sum(), np.unique(y[seen & (y != 0)], return_counts=True)[1]
        if family.values == "real" and zeros < 5 + 2 * others.max(initial=0):
            found.pop(f"{name}: share of zeros", None)
    return pd.Series(found, dtype=float).dropna()


def _plan(
    model: Model, histories: Histories, encoding: Encoding, random: np.random.Generator
) -> Plan:
    """The cohort's own windows and covariates, for visits with no outcomes."""
    length = histories.planned.copy()
    # Where the window that a death cut short is not known, it is that of someone followed for
    # longer.
    others = np.sort(
        np.append(histories.length[histories.fate != Fate.DIED], histories.length.max())
    )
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
    )
    if not model.formulas:
        nothing = np.zeros(0, int)
        windows = dataclasses.replace(
            windows,
            visits=Events(histories.visits.table.take(nothing), nothing, length[:0]),
            new_visit=nothing > 0,
            starts_at_visit=False,
        )
    first, recorded = np.zeros(len(length), int), histories.fate != Fate.UNKNOWN
    rows = Events(histories.visits.table.take(first[:1]), first[:1], length[:1])
    pool = (np.ones(1), first, first)
    return plan_from(
        without_outcomes(model),
        windows,
        rows,
        pool,
        encoding,
        histories.starts_at_visit,
        recorded,
        [],
    )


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
            found, (table, subject, time) = _of_visits(model, replicate), replicate.visits
            state = pd.Index(model.states.names).get_indexer(table.frame["true_state"])
            for name, family in model.outcomes.items():
                drawn = templates[name].draw(random, params, subject, time, state)
                found |= _of_outcome(name, family, encoding, subject, *drawn)
            replicates.append(found)
        observed = _observed(model, histories, batch)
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
    return max([_FASTEST / batch.pace.mean_gap, *light])
