"""Score a fit on the records that came after those that it was given."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..aliases import Duration, Time
from ..batch.outcomes import read_outcome
from ..batch.packing import pack_histories
from ..data import cutting
from ..data.histories import Histories
from ..data.windows import tick_of
from ..errors import InputError, warn
from . import forecast_horizons
from .forecast import Forecaster, Request
from .forecast_table import outcome_labels
from .posterior import Posterior
from .scorer import Scorer
from .scoring import each_draw, thinned

_TIMES, _DRAWS_EACH = 9, 10
"""Of the curve of expected visits."""


class Backtest(pd.DataFrame):
    """A table of scores, which also holds the `fits`, and frames `by_subject` and `over_time`."""

    _metadata: ClassVar = ["fits", "by_subject", "over_time"]

    fits: dict[Hashable, Any]
    by_subject: pd.DataFrame
    over_time: pd.DataFrame


class Holdout(NamedTuple):
    """A cohort, cut in two."""

    past: Histories
    before: Histories
    """The past of those who were still followed at the cut."""
    after: Histories
    """Their records up to the horizon."""
    ahead: Float[np.ndarray, " subjects"]
    """How far each is forecast."""

    @classmethod
    def of(cls, histories: Histories, at: Time, horizon: Duration | None) -> "Holdout":
        tick, past = tick_of("at", at, histories.clock), cutting.until(histories, at)
        length = (
            np.inf if horizon is None else forecast_horizons.read(horizon, histories.clock.unit)
        )
        limit = histories.since_start(slice(None), tick)
        followed = np.flatnonzero((limit >= 0) & (limit < histories.length))
        if not len(followed) or not length:
            raise InputError(
                f"No subject is followed past `at={at!r}`, so there is nothing to score. Give an "
                "earlier time, records that run on past it, and a `horizon=` above 0."
            )
        own = histories.subset(followed)
        after = cutting.cut_at(own, tick + length * histories.clock.ticks_per_unit)
        return cls(past, cutting.cut_at(own, tick), after, _ahead(after, limit[followed]))

    @property
    def later_visits(self) -> tuple[np.ndarray, np.ndarray]:
        """Their subjects, and their times since the cut."""
        _, subject, time = self.after.visits
        time = time - self.before.length[subject]
        later = self.after.counts & (time > 0)
        return subject[later], time[later]

    @property
    def times(self) -> Float[np.ndarray, " time"]:
        return np.linspace(0, self.ahead.max(), _TIMES)


def _ahead(
    after: Histories, limit: Float[np.ndarray, " subjects"]
) -> Float[np.ndarray, " subjects"]:
    """A forecast must not know of a later death, so a window that one cut short is restored.

    Where its planned end is not known, it is that of the median subject who was followed as long.
    """
    seen, planned = after.length - limit, after.planned - limit
    others = np.sort(np.append(seen[~after.ended], seen.max()))
    like = others[(np.searchsorted(others, seen) + len(others) - 1) // 2]
    found = np.where(after.ended, np.where(np.isfinite(planned), planned, like), seen)
    return found * 0 + found.max() if np.ptp(found) < 1e-9 * found.max() else found


def _log_scores(posterior: Posterior, holdout: Holdout) -> Float[np.ndarray, " subjects"]:
    """Each subject's log predictive density for its later records, given its earlier ones."""
    model, encoding = posterior.model, posterior.spec.encoding
    before, after = (
        Scorer(model, pack_histories(model, histories, encoding).batch, merged=True)
        for histories in (holdout.before, holdout.after)
    )
    values, total = after.draws(posterior, None), np.array(-np.inf)
    for params, _ in each_draw(values, 0):
        total = np.logaddexp(total, after.log_likelihood(params) - before.log_likelihood(params))
    return total - np.log(len(values["initial"]))


def _visits(posterior: Posterior, holdout: Holdout, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Each subject's forecast, and the cohort's running total at `Holdout.times`."""
    request = Request(holdout.ahead.max(), 0.0, "subjects", 0.025, seed)
    forecaster = Forecaster(posterior, holdout.before, request, None)
    forecaster.look_ahead(holdout.ahead)
    forecaster.refuse_endless()
    table = forecaster.table()
    assert table is not None
    curve, few = [0.0], list(each_draw(thinned(posterior, _DRAWS_EACH), seed))
    for time in holdout.times[1:]:
        forecaster.look_ahead(np.minimum(holdout.ahead, time))
        curve.append(sum(forecaster.read(*draw).means["visits"].sum() for draw in few))
    # A few draws give the curve's shape, and all of them its height.
    return table, np.array(curve) * table["expected_visits"].sum() / (curve[-1] or 1)


@dataclasses.dataclass
class Scores:
    """One model's part of a `Backtest`."""

    row: dict[str, float]
    by_subject: pd.DataFrame
    over_time: pd.DataFrame


def scores(posterior: Posterior, holdout: Holdout, name: Hashable) -> Scores:
    """What cannot be scored is missing, with a warning, so that no fit is lost."""
    (subject, time), ids = holdout.later_visits, holdout.before.ids
    counts = {
        "past_visits": np.bincount(holdout.before.visits.subject, holdout.before.counts, len(ids)),
        "observed": np.bincount(subject, minlength=len(ids)),
    }
    each = pd.DataFrame(counts, index=ids).astype(int)
    each[["expected", "lower", "upper", "log_score"]] = np.nan
    observed = np.searchsorted(np.sort(time), holdout.times * (1 + 1e-9), side="right")
    curve = pd.DataFrame(
        {"observed": observed, "expected": np.nan}, pd.Index(holdout.times, name="time")
    )
    totals = {}
    with jax.enable_x64(True):
        try:
            if posterior.model.visits != "ignored":
                table, curve["expected"] = _visits(posterior, holdout, posterior.run.settings.seed)
                each[["expected", "lower", "upper"]] = table[
                    ["expected_visits", "visits_lower", "visits_upper"]
                ]
                totals = _totals(posterior, holdout, table)
            each["log_score"] = _log_scores(posterior, holdout)
        except InputError as error:
            warn(f"The later records cannot all be scored under {name!r}. {error}")
    if (ruled_out := np.isneginf(each["log_score"].to_numpy())).any():
        warn(
            f"The later records of {holdout.before.subjects_named(ruled_out)} are "
            f"impossible under {name!r}."
        )
    summary = posterior.summary
    row = {"log_score": each["log_score"].sum(skipna=False), **_errors(each)}
    row["r_hat"] = summary["r_hat"].max() if len(summary) else np.nan
    for column, own in totals.items():
        row |= {f"{column}_{kind}": x for kind, x in _errors(own).items()}
        each[[f"{column}_{kind}" for kind in own]] = own
    return Scores(row, each, curve)


def _errors(each: pd.DataFrame) -> dict[str, float]:
    """Of each subject's `expected` total, and its interval, against the `observed` one."""
    miss = each["expected"] - each["observed"]
    covered = each["observed"].between(each["lower"], each["upper"]).where(miss.notna())
    return {
        "rmse": np.sqrt((miss**2).mean()),
        "mae": miss.abs().mean(),
        "expected": each["expected"].sum(skipna=False),
        "observed": each["observed"].sum(),
        "coverage": covered.astype(float).where(each["lower"].notna()).mean(),
    }


def _totals(
    posterior: Posterior, holdout: Holdout, forecast: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """For each outcome that can be added up: each subject's later total, and its forecast.

    As there, scheduled visits are left out. A value past a limit counts at its limit.
    """
    after = holdout.after
    _, subject, time = after.visits
    visit = np.cumsum(after.new_visit) - 1
    is_later = after.counts[after.new_visit][visit] & (time > holdout.before.length[subject])
    found = {}
    for column, label in outcome_labels(posterior.model).items():
        if f"expected_{label}" in forecast:
            family = posterior.model.outcomes[column]
            data = read_outcome(after, column, family, posterior.spec.encoding)[0]
            values = (data.value * data.observed)[:-1] * is_later
            own = forecast.reindex(
                columns=[f"expected_{label}", f"{label}_lower", f"{label}_upper"]
            )
            found[column] = own.set_axis(["expected", "lower", "upper"], axis=1)
            found[column].insert(0, "observed", np.bincount(subject, values, len(after.ids)))
    return found


def gathered(
    found: dict[Hashable, Scores], fits: dict[Hashable, Any], unit: str | None
) -> Backtest:
    """In the order that the models were given."""
    names = pd.Index(list(found), name="model", tupleize_cols=False)
    result = Backtest([one.row for one in found.values()], index=names)
    result.fits = fits
    result.by_subject = pd.concat([one.by_subject for one in found.values()], keys=names)
    result.over_time = pd.concat([one.over_time for one in found.values()], keys=names)
    result.attrs["unit"] = unit
    return result
