"""What comes after each subject's window."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from .. import limits
from ..aliases import Duration
from ..batch.packing import pack_histories
from ..batch.records import reduced
from ..data.cohort import Cohort, histories_of
from ..data.histories import Histories
from ..errors import InputError, check_interval
from ..model.model import Model
from ..outcomes.family import Family
from ..posterior.posterior import Posterior
from ..simulation.values import Sampler
from .ahead import Ahead, one_draw
from .durations import as_duration
from .names import apart_from
from .outlook import outlook
from .scoring import Moments, each_draw, records_for, refuse_impossible, state_columns, thinned
from .totals import Extremes, Sizes, Totals, values_per_visit

_FEW_MOVES, _MOST_WORK = 1000, 1e9
"""A subject's moves that are always simulated, and all futures' that take about a minute."""


def _sizes(posterior: Posterior, histories: Histories) -> dict[str, Sizes]:
    """The fitted records speak for the cohort, so that who else is scored changes nothing."""
    fitted = histories if posterior.saved_cohort is None else histories_of(posterior.saved_cohort)
    own = reduced(posterior.model, histories, posterior.spec.encoding)
    pool = own if fitted is histories else reduced(posterior.model, fitted, posterior.spec.encoding)
    return {
        column: Sizes(values_per_visit(own, column), values_per_visit(pool, column))
        for column in posterior.model.outcomes
    }


def _expectations(
    model: Model, ahead: Ahead, sizes: dict[str, Sizes], labels: dict[str, str]
) -> dict[str, np.ndarray]:
    """One draw's. A level is still to be divided by the chance of being alive."""
    states, visits = ahead.found.values["states"], ahead.found.values["visits"]
    found: dict[str, Any] = {"states": states}
    if model.visits != "ignored":
        found["expected_visits"] = visits.sum(axis=(0, 1))
    for column in (column for column in model.outcomes if column in ahead.means):
        mean = ahead.means[column]
        if model.visits != "ignored":
            total = (visits * mean[:, : visits.shape[1]]).sum(axis=(0, 1))
            found[f"expected_{labels[column]}"] = total * sizes[column].mean
        found[f"level_{labels[column]}"] = (states[1 : 1 + len(mean)] * mean[:, -1]).sum(axis=0)
    return found


def _table(model: Model, moments: Moments, intervals: dict[str, Extremes]) -> dict[str, np.ndarray]:
    columns, alive = {}, moments.mean["states"][0]
    for name, mean in moments.mean.items():
        kind, _, label = name.partition("_")
        if kind == "level":
            columns[name] = mean / np.where(alive > 1e-250, alive, np.nan)
        elif kind == "expected":
            columns[name] = mean
            if label in intervals:
                columns[f"{label}_lower"], columns[f"{label}_upper"] = intervals[label].interval()
    totals = [name for name in moments.mean if name.startswith("expected_")]
    columns |= state_columns(model, moments, taken=totals)
    return columns | {f"sd_{name}": moments.sd(name) for name in totals}


def _refuse_endless(horizon: float, moves: float, draws: int, lanes: int) -> None:
    """Futures are simulated move by move, and a step costs as much as 200 of them side by side."""
    most = max(_FEW_MOVES, _MOST_WORK / (draws * (lanes + 200)))
    if not moves <= most:
        raise InputError(
            f"Over a `horizon=` of {horizon:g} a subject makes some {moves:.2g} moves, too many to "
            f"simulate for the predictive intervals. Ask for {horizon * most / moves / 2:.2g} or "
            "less. fit.time_in_states and fit.prevalence take any horizon."
        )


def forecast(
    posterior: Posterior,
    horizon: Duration,
    cohort: Cohort | None,
    draws: int | None,
    interval: float,
    seed: int,
) -> pd.DataFrame:
    """See `Fit.forecast`."""
    model, histories, values = (
        posterior.model,
        records_for(posterior, cohort),
        thinned(posterior, draws),
    )
    horizon, tail = as_duration("horizon", horizon, posterior.spec.unit), check_interval(interval)
    count, simulations = len(values["initial"]), 4000 if len(histories.ids) <= 2500 else 1000
    repeats = max(1, min(-(-simulations // count), 2**21 // len(histories.ids)))
    # Totals cost a draw for each value, so a large cohort has fewer of them.
    summed = repeats if len(histories.ids) <= 500 else min(repeats, -(-1000 // count))
    lanes, size = repeats * len(histories.ids), model.chain.size
    limits.require_memory(
        lanes * (100.0 + 50 * size + 8 * size**2 * bool(model.formulas or model.frailty))
        + len(histories.ids)
        * (40.0 * size**2 + 100 * tail * count * repeats * (1 + len(model.outcomes))),
        f"A forecast for {len(histories.ids):,} subjects",
        "Forecast them in parts, with cohort.select.",
    )
    names = list(model.outcomes)
    labels = dict(zip(names, apart_from(["visits"], names, "{}_outcome"), strict=True))
    packed = pack_histories(model, histories, posterior.spec.encoding).batch
    known = outlook(model, histories, packed, np.array([horizon]), model.outcomes)
    repeats = max(1, min(repeats, 2**26 // (len(known.gap) * len(histories.ids))))
    summed = min(summed, repeats)
    moments, intervals = Moments(), {"visits": Extremes(count * repeats, tail)}
    with jax.enable_x64(True):
        (batch, future), sizes = jax.device_put((packed, known)), _sizes(posterior, histories)
        totals = {
            column: Totals(
                Sampler(model, column, histories, packed), sizes[column], known.outcomes.get(column)
            )
            for column, family in model.outcomes.items()
            if type(family).sample is not Family.sample
        }
        if model.chain.cyclic and model.visits != "ignored":
            middle, source = next(
                each_draw({k: np.median(x, 0)[None] for k, x in values.items()}, 0)
            )
            probe = one_draw(model, middle, batch, future, np.False_, source, repeats)
            _refuse_endless(horizon, float(probe.found.values["moves"].max()), count, lanes)
        for params, source in each_draw(values, seed):
            ahead = jax.device_get(
                one_draw(model, params, batch, future, np.True_, source, repeats)
            )
            refuse_impossible(histories, ahead.found.log_likelihood)
            moments.add(_expectations(model, ahead, sizes, labels))
            if ahead.futures is None:
                continue
            generator = np.random.default_rng(source)
            visits = generator.poisson(np.minimum(ahead.futures, 1e17))
            intervals["visits"].add(visits.sum(axis=0))
            for column in (column for column in totals if column in ahead.means):
                drawn = totals[column].draw(
                    generator,
                    params,
                    visits[:, :summed],
                    ahead.means[column],
                    ahead.found.values["visits"],
                )
                intervals.setdefault(labels[column], Extremes(count * summed, tail)).add(drawn)
    return pd.DataFrame(_table(model, moments, intervals), index=histories.ids)
