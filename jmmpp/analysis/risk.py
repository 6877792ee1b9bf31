"""Dynamic predictions: the chance of an exit, given a subject's records up to a landmark."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..aliases import Duration, Durations, listed
from ..batch.packing import pack_histories
from ..data import cutting
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..errors import InputError, choose
from ..model.model import Model
from .durations import as_duration
from .extrapolation import warn_for_subjects
from .forecast_covariates import Sequences, outlook
from .forecast_means import ForecastMeans
from .population import StateNames
from .posterior import Posterior
from .scorer import Scorer
from .scoring import each_draw, records_for, refuse_impossible

ROUNDING = 1e-9
"""Times that differ by less than this share are one, as those made from dates may."""


def exits_of(model: Model, exit: StateNames | None) -> Int[np.ndarray, " chosen"]:
    """The places of some absorbing states, or of all."""
    names = model.states.absorbing
    if not names:
        raise InputError("This model has no death or other exit, so there is no risk to predict.")
    wanted = names if exit is None else [str(name) for name in listed(exit)]
    if not wanted:
        raise InputError("`exit=` must name at least one exit.")
    for name in wanted:
        choose("exit", name, names)
    return np.unique([names.index(name) for name in wanted])


def read_times(
    landmark: Durations, horizon: Duration, unit: str | None
) -> tuple[list[float], float]:
    """The distinct landmarks and the horizon, in the fit's unit."""
    landmarks = list(dict.fromkeys(as_duration("landmark", x, unit) for x in listed(landmark)))
    length = as_duration("horizon", horizon, unit)
    if not landmarks or not length:
        raise InputError("Give at least one `landmark=`, and a `horizon=` above 0.")
    return landmarks, length


def followed_to(histories: Histories, landmark: float, beyond: bool = False) -> Histories:
    """The subjects with no exit by a time since their windows opened, who are followed until then.

    With `beyond`, they must be followed for longer.
    """
    is_beyond = histories.length > landmark * (1 + ROUNDING)
    closes_then = (histories.length >= landmark * (1 - ROUNDING)) & ~histories.ended
    followed = np.flatnonzero(is_beyond if beyond else is_beyond | closes_then)
    if not len(followed):
        raise InputError(
            f"No subject is followed past `landmark={landmark:g}`, which counts from the start of "
            f"each window. The longest lasts {histories.length.max():g} "
            f"{histories.clock.unit or 'time units'}."
        )
    return histories.subset(followed)


class Predictor:
    """Some subjects' records as they stood at a landmark, for any fit with this one's encoding."""

    def __init__(
        self, posterior: Posterior, histories: Histories, landmark: float, horizons: Iterable[float]
    ) -> None:
        model = posterior.model
        limit = np.full(len(histories.ids), landmark * (1 + ROUNDING / 2))
        self.known = known = cutting.as_known(histories, limit)
        self._horizons = list(horizons)
        ahead = (known, known.length, max(self._horizons))
        warn_for_subjects(posterior.spec.encoding, ["transition"], *ahead)
        with jax.enable_x64(True):
            batch = pack_histories(model, known, posterior.spec.encoding).batch
            self._scorer = scorer = Scorer(model, batch)
            self._readers = []
            for horizon in self._horizons:
                later = outlook(model, known, scorer.batch, np.array([horizon]))
                self._readers.append(
                    scorer.for_reading(ForecastMeans(later, np.float64(0), {}, Sequences.of(later)))
                )

    def chances(
        self, posterior: Posterior, draws: int | None
    ) -> Iterator[Float[np.ndarray, "horizon exit subjects"]]:
        """Under each of some draws."""
        living = 1 + len(posterior.model.states.names)
        with jax.enable_x64(True):
            values = self._scorer.draws(posterior, draws, effort=3)
        for params, source in each_draw(values, 0):
            with jax.enable_x64(True):
                pairs = zip(self._readers, self._horizons, strict=True)
                found = [self._scorer.read(params, ahead, source, time) for ahead, time in pairs]
            refuse_impossible(self.known, found[0].log_likelihood)
            yield np.array([x.means["states"][living:] for x in found])

    def risk(
        self, posterior: Posterior, exits: Int[np.ndarray, " chosen"], draws: int | None
    ) -> Float[np.ndarray, " subjects"]:
        """The posterior mean chance of any of these exits by the last horizon."""
        each = [x[-1, exits].sum(axis=0) for x in self.chances(posterior, draws)]
        return np.mean(each, axis=0).clip(0, 1)


def risk(
    posterior: Posterior,
    landmark: Durations,
    horizon: Duration,
    cohort: Cohort | None,
    exit: StateNames | None,
    draws: int | None,
) -> pd.DataFrame:
    """See `Fit.risk`."""
    histories = records_for(posterior, cohort)
    exits = exits_of(posterior.model, exit)
    landmarks, length = read_times(landmark, horizon, posterior.spec.unit)
    tables = {}
    for time, own in {time: followed_to(histories, time) for time in landmarks}.items():
        found = Predictor(posterior, own, time, [length]).risk(posterior, exits, draws)
        tables[time] = pd.DataFrame({"risk": found}, own.ids)
    return pd.concat(tables, names=["landmark"])
