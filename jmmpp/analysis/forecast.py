"""What comes after each subject's window: for each, for all together, or for a new subject."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._backend.cache import cached_jit
from .._backend.target import require_memory_on_both
from ..aliases import Duration
from ..batch.batch import Batch
from ..batch.packing import pack_histories
from ..batch.records import reduced
from ..data.cohort import Cohort, histories_of
from ..data.histories import Histories
from ..errors import InputError, check_interval, choose
from ..inference.dynamics import in_groups
from ..inference.placement import scales_of
from ..inference.quadrature_readers import Integrals, merged
from ..model.model import Model
from ..model.params import Params
from ..outcomes.family import Family
from . import forecast_horizons, forecast_paths
from .extrapolation import warn_for_subjects
from .forecast_covariates import Sequences, outlook
from .forecast_means import ForecastMeans
from .forecast_memory import each_past
from .forecast_table import ForecastTable
from .forecast_totals import Sizes, Totals, values_per_visit
from .posterior import Posterior
from .profile import some_of
from .propagation import capped_rates
from .scorer import Scorer
from .scoring import each_draw, records_for, refuse_impossible
from .simulate_values import Ragged, Sampler

_FEW_MOVES, _MOST_WORK = 1000, 1e9
"""A subject's moves that are always simulated, and all futures' that take a few minutes."""
_FEW_SUBJECTS = 5
"""Fitted subjects, up to which the parameters are about as uncertain as the future. A forecast
then takes five times the draws and the futures."""
_PASTS = 200
"""Draws of the states at the last values, where there are too few of the parameters."""
_LIKE_NEW = 100
"""Subjects who lend their covariates to a new one."""
_SIDE_BY_SIDE = 2**16
"""Futures that are simulated together, over several draws if need be."""


class Request(NamedTuple):
    """`Fit.forecast`'s arguments, checked."""

    horizon: float
    discount: float
    of: str
    tail: float
    seed: int


def _sizes(posterior: Posterior, histories: Histories, new: bool) -> dict[str, Sizes]:
    """The fitted records speak for the cohort, so that who else is scored changes nothing."""
    fitted = histories if posterior.saved_cohort is None else histories_of(posterior.saved_cohort)
    own = reduced(posterior.model, histories, posterior.spec.encoding)
    pool = own if fitted is histories else reduced(posterior.model, fitted, posterior.spec.encoding)
    none = Ragged(np.zeros(0, int), np.zeros(len(histories.ids), int))
    return {
        column: Sizes(
            none if new else values_per_visit(own, column), values_per_visit(pool, column)
        )
        for column in posterior.model.outcomes
    }


def _without_records(batch: Batch) -> Batch:
    """The same subjects at their starts, before anything was seen of them."""
    rows, subjects = batch.rows, batch.subjects
    nothing = np.zeros_like(rows.counted)
    absent: dict[str, Any] = dict.fromkeys(("allowed", "jumps", "planned"))
    subjects = subjects._replace(tail_missed=None)
    return dataclasses.replace(
        batch,
        rows=rows._replace(gap=0 * rows.gap, counted=nothing, **absent),
        outcomes={k: dataclasses.replace(x, observed=nothing) for k, x in batch.outcomes.items()},
        subjects=subjects._replace(
            tail_gap=0 * subjects.tail_gap, fate=0 * subjects.fate, exit=0 * subjects.exit - 1
        ),
    )


def _refuse_endless(horizon: float, moves: float, draws: int, lanes: int) -> None:
    """Futures are simulated move by move, and a step costs as much as 200 of them side by side."""
    most = max(_FEW_MOVES, _MOST_WORK / (draws * (lanes + 200)))
    if not moves <= most:
        raise InputError(
            f"Over a `horizon=` of {horizon:g} a subject makes some {moves:.2g} moves, too many to "
            f"simulate for the predictive intervals. Ask for {horizon * most / moves / 2:.2g} or "
            "less. fit.time_in_states and fit.prevalence take any horizon."
        )


@cached_jit()
def _rates(model: Model, params: Params, batch: Batch) -> tuple[jax.Array, ...]:
    return tuple(in_groups(rate, params, batch, None) for rate in model.rates)


class Forecaster:
    """One request's parts that no draw changes. Use it with float64 switched on."""

    def __init__(
        self, posterior: Posterior, histories: Histories, request: Request, draws: int | None
    ) -> None:
        model, new, subjects = posterior.model, request.of == "new", len(histories.ids)
        self.model, self.histories, self.request = model, histories, request
        packed = pack_histories(model, histories, posterior.spec.encoding).batch
        pasts = each_past(model, histories, _without_records(packed) if new else packed)
        self._pasts = [(Scorer(model, batch), last) for batch, last in pasts]
        self.scorer = self._pasts[0][0]
        more = 5 if max(posterior.spec.subjects, subjects) <= _FEW_SUBJECTS else 1
        self.values = self.scorer.draws(posterior, draws, 200 * more, 30 if model.formulas else 3)
        count = len(self.values["initial"])
        if len(self._pasts) > 1 and count < _PASTS // 5:  # Each draw picks only one of them.
            self.values = {name: x.repeat(_PASTS // count, 0) for name, x in self.values.items()}
            count *= _PASTS // count
        simulations = 4000 * more if subjects <= 2500 else 1000
        repeats = max(1, min(-(-simulations // count), 2**21 // subjects))
        lanes, size = repeats * subjects, model.chain.size
        require_memory_on_both(
            lanes * (200.0 + 20 * size)
            + subjects
            * (40.0 * size**2 + 100 * request.tail * count * repeats * (1 + len(model.outcomes))),
            f"A forecast for {subjects:,} subjects",
            "Forecast them in parts, with cohort.select.",
        )
        self._packed, self._repeats, self.sizes = packed, repeats, _sizes(posterior, histories, new)

    def look_ahead(self, length: Float[np.ndarray, " #subjects"]) -> None:
        """Set how far each subject is followed."""
        self.length = float(length.max())
        model, histories, packed, subjects = (
            self.model,
            self.histories,
            self._packed,
            len(self.histories.ids),
        )
        start = 0 * histories.length if self.request.of == "new" else histories.length
        batch = dataclasses.replace(self.scorer.batch, outcomes=packed.outcomes)
        self.outlook = known = outlook(
            model,
            histories,
            batch,
            length[:1] if np.ptp(length) == 0 else length,
            model.outcomes,
            start,
        )
        observed = {column: data.observed for column, data in packed.outcomes.items()}
        shared = (known, np.float64(self.request.discount), observed, Sequences.of(known))
        self._readers = [
            scorer.for_reading(ForecastMeans(*shared, last)) for scorer, last in self._pasts
        ]
        self._later = dataclasses.replace(scales_of(packed), groups=self._readers[0].outlook.groups)
        self.repeats = max(1, min(self._repeats, 2**26 // (len(known.gap) * subjects)))
        # Totals cost a draw for each value, so a large cohort has fewer of them.
        few = -(-1000 // len(self.values["initial"]))
        self.summed = self.repeats if subjects <= 500 else min(self.repeats, few)
        self.totals = {
            column: Totals(
                Sampler(model, column, histories, packed),
                self.sizes[column],
                known.outcomes.get(column),
            )
            for column, family in model.outcomes.items()
            if type(family).sample is not Family.sample
        }

    def read(self, params: Params, source: np.ndarray) -> Integrals:
        reach = min(self.length, 3 / self.request.discount if self.request.discount else np.inf)
        pairs = zip(self._pasts, self._readers, strict=True)
        found, *others = (scorer.read(params, ahead, source, reach) for (scorer, _), ahead in pairs)
        random = np.random.default_rng([*source, 1])
        for other in others:
            found = merged(found, other, random.random(len(self.histories.ids)))
        refuse_impossible(self.histories, found.log_likelihood)
        return found

    def starts(self, params: Params, found: Integrals) -> forecast_paths.Starts:
        """At the frailties that were drawn."""
        model, known, count = self.model, self.outlook, len(self.histories.ids)
        group = np.broadcast_to(known.group, (len(known.gap), count))
        moves, visits = (np.asarray(x)[:, group] for x in _rates(model, params, self._later))
        on_visits, on_death = (
            found.drawn[f"{kind}_frailty"] if kind in model.multipliers else 1
            for kind in ("visits", "death")
        )
        moves = np.where(model.chain.fatal[:, None, None], moves * on_death, moves)
        moves = capped_rates(model.chain, moves, self.scorer.batch.encoding.instant_rate)
        gap = np.broadcast_to(known.gap, group.shape)
        return forecast_paths.Starts(
            found.drawn["phases"], gap, moves, np.minimum(visits, 1e100) * on_visits
        )

    def each(
        self,
    ) -> Iterator[tuple[Params, Integrals, forecast_paths.Futures | None, np.random.Generator]]:
        """Every draw, with its futures."""
        draws = each_draw(self.values, self.request.seed)
        size = max(
            1, _SIDE_BY_SIDE // (max(self.repeats, len(self.outlook.gap)) * len(self.histories.ids))
        )
        while group := list(itertools.islice(draws, size)):
            found, random = [self.read(*draw) for draw in group], np.random.default_rng(group[0][1])
            parts: list[forecast_paths.Futures | None] = [None] * len(group)
            if self.model.visits != "ignored":
                starts = (
                    self.starts(params, one) for (params, _), one in zip(group, found, strict=True)
                )
                together = forecast_paths.Starts(
                    *(np.concatenate(x, -1) for x in zip(*starts, strict=True))
                )
                listed = self.summed if self.model.autoregressive else 0
                made = forecast_paths.simulate(
                    random, self.model, together, self.repeats, self.request.discount, listed
                )
                parts = [*made.split(len(group))]
            for (params, _), one, part in zip(group, found, parts, strict=True):
                yield params, one, part, random

    def refuse_endless(self) -> None:
        if self.model.chain.cyclic and self.model.visits != "ignored":
            middle = next(each_draw({k: np.median(x, 0)[None] for k, x in self.values.items()}, 0))
            moves = self.read(*middle).means["moves"].max() * (9 if self.request.discount else 1)
            lanes = self.repeats * len(self.histories.ids)
            _refuse_endless(self.length, float(moves), len(self.values["initial"]), lanes)

    def _totals(
        self,
        params: Params,
        found: Integrals,
        made: forecast_paths.Futures,
        random: np.random.Generator,
    ) -> tuple[dict[str | None, np.ndarray], dict[str, np.ndarray]]:
        """Of the visits, under None, and of each outcome; and what memory adds to their means."""
        totals: dict[str | None, np.ndarray] = {None: made.worth.sum(axis=0)}
        pulls, due = {}, found.means["visits"]
        some = made._replace(
            worth=made.worth[:, : self.summed], squares=made.squares[:, : self.summed]
        )
        for column, own in self.totals.items():
            if (mean := found.drawn.get(f"mean {column}")) is None:
                continue
            level = found.drawn[f"{column}_frailty"] if column in self.model.levels else None
            if column not in self.model.autoregressive:
                totals[column] = own.draw(random, params, some, mean, due, level)
                continue
            last = (self._pasts[0][1][column].since, found.drawn[f"departure {column}"])
            totals[column], pulls[column] = own.draw_series(
                random, params, some, last, due.shape, self.request.discount, level
            )
        return totals, pulls

    def table(self) -> pd.DataFrame | None:
        """None if an endless horizon was cut too short."""
        request = self.request
        table = ForecastTable(
            self.model, request.of, self.sizes, request.tail, len(self.values["initial"])
        )
        for params, found, made, random in self.each():
            if forecast_horizons.cut_short(
                request.horizon, request.discount, found.means["states"][0]
            ):
                return None
            totals, pulls = ({}, {}) if made is None else self._totals(params, found, made, random)
            table.add_means(found.means, pulls)
            for column, drawn in totals.items():
                table.add_futures(column, drawn)
        return table.frame(self.histories.ids, at_horizon=request.horizon < np.inf)


def forecast(
    posterior: Posterior,
    horizon: Duration,
    cohort: Cohort | None,
    draws: int | None,
    interval: float,
    seed: int,
    discount: float = 0.0,
    of: str = "subjects",
) -> pd.DataFrame:
    """See `Fit.forecast`."""
    choose("of", of, ("subjects", "cohort", "new"))
    histories = records_for(posterior, cohort)
    if of == "new":
        histories = some_of(histories, _LIKE_NEW * (5 if posterior.model.covariates else 1))
    length = forecast_horizons.read(horizon, posterior.spec.unit)
    request = Request(
        length, forecast_horizons.read_discount(discount), of, check_interval(interval), seed
    )
    with jax.enable_x64(True):
        forecaster = Forecaster(posterior, histories, request, draws)
        length = forecast_horizons.finite(posterior, forecaster.values, length, request.discount)
        for power in range(forecast_horizons.TRIES):
            forecaster.look_ahead(np.array([length * 10**power]))
            forecaster.refuse_endless()
            if (table := forecaster.table()) is not None:
                start = 0 * histories.length if of == "new" else histories.length
                owners = ["transition", "visit", *posterior.model.outcomes]
                warn_for_subjects(posterior.spec.encoding, owners, histories, start, length)
                return table
    raise forecast_horizons.not_finite("Some subjects may never die or leave.")
