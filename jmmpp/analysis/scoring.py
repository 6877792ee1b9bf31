"""Put a question to each of some posterior draws, and average in constant memory."""

import dataclasses
from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import logspace
from ..arrays import Leaf
from ..batch.encoding import Encoding
from ..batch.grouping import SPARE
from ..batch.packing import pack_histories
from ..batch.reach import warn_of_strangers
from ..batch.records import fingerprint, reduced
from ..data.cohort import Cohort, histories_of
from ..data.histories import Fate, Histories
from ..errors import InputError, warn, whole_number
from ..formula import time_terms
from ..formula.predictor import scale_of
from ..inference.feasibility import impossible
from ..inference.specification import Specification
from ..inference.tables import flattened, require_some
from ..model.model import Model
from ..model.params import Params
from ..outcomes import edits
from .names import apart_from
from .posterior import Posterior


def records_for(posterior: Posterior, cohort: Cohort | None) -> Histories:
    """The cohort to score: the one given, or else the one that was fitted."""
    posterior.spec.require_current()
    histories = histories_of(posterior.cohort if cohort is None else cohort)
    unit, fitted = histories.clock.unit, posterior.spec.unit
    if unit is not None and fitted is not None and unit != fitted:
        raise InputError(
            f"The fit's rates are per {fitted[:-1]}, but this cohort is in {unit}. Read it with "
            f'`unit="{fitted}"`.'
        )
    spec = posterior.spec
    for name in edits.edited(spec.densities, edits.densities(spec.model.outcomes)):
        warn(
            f"The family of {name!r} has changed since this fit was made, so this answer mixes the "
            "old draws with the new densities. Undo the change, or fit again."
        )
    if cohort is None:
        return histories
    histories = _observed_alike(spec, histories)
    warn_of_strangers(spec.model, histories, spec.encoding)
    return histories


def _observed_alike(spec: Specification, histories: Histories) -> Histories:
    """Other records must mean by their columns what the fitted ones did."""
    for name in spec.model.covariates:
        if name not in time_terms.COLUMNS:
            _check_clock(spec.encoding, histories, name)
    if histories.missed is not None and not spec.model.attendance:
        raise InputError(
            "This cohort has planned visits that were missed, but the fit knows no chance of "
            "attending. Read it without `attended=` or `timetable=`, or fit records that have them."
        )
    if histories.missed is None and spec.model.attendance:
        warn(
            "The fit took missed visits as evidence, and this cohort tells of none. Read it with "
            "`attended=` or `timetable=`."
        )
    exposure = spec.arguments.get("exposure")
    if exposure and histories.exposure is None and spec.model.visits != "ignored":
        warn(f"The fit had the exposure {exposure!r}. This cohort has none, so it is taken as 1.")
    if spec.death_is_an_exit and histories.exit is not None and not histories.arguments.get("died"):
        # These records may name no death only because nobody in them has died.
        fate = np.where(histories.fate == Fate.UNKNOWN, Fate.ALIVE, histories.fate)
        return dataclasses.replace(histories, fate=fate.astype(np.int8))
    return histories


def _check_clock(encoding: Encoding, histories: Histories, name: str) -> None:
    """A column must follow the clock, and at the same pace, in both or in neither."""
    bands = encoding.bands.get(name)
    if bands is not None and histories.is_time(name):
        if bands.dated != (histories.clock.epoch is not None):
            kind = "dates" if bands.dated else "numbers"
            raise InputError(f"The fit read {name!r} as {kind}. Give this cohort's alike.")
    elif histories.ages(name) != (bands is not None):
        raise InputError(
            f"Column {name!r} must follow the clock, as the time column or in `ageing=`, for both "
            "the fit and this cohort, or for neither."
        )
    elif bands is not None and not np.isclose(bands.speed, histories.ageing_speed(name)):
        raise InputError(
            f"Column {name!r} gains {bands.speed:.4g} per unit of time in the fit, and "
            f"{histories.ageing_speed(name):.4g} in this cohort. Give its unit as the fit had it, "
            f'as in `ageing={{"{name}": "years"}}`.'
        )


def fitted_records(posterior: Posterior, cohort: Cohort | None) -> Histories:
    """The cohort that was fitted. One that is given must be the same."""
    histories, spec = records_for(posterior, cohort), posterior.spec
    if cohort is None and len(histories.ids) != spec.subjects:
        raise InputError("This needs all the subjects, and this fit holds only one process's.")
    if cohort is not None:
        pack_histories(
            posterior.model, histories, spec.encoding
        )  # For its messages on absent columns.
        if (
            fingerprint(posterior.model, reduced(posterior.model, histories, spec.encoding))
            != spec.fingerprint
        ):
            raise InputError("`cohort=` must be the records that this fit was made from.")
    return histories


def thinned(posterior: Posterior, draws: int | None, usual: int = 200) -> dict[str, np.ndarray]:
    """Draws spread evenly over all chains, `with_new_groups`."""
    require_some(posterior.draws.sizes["draw"])
    count = usual if draws is None else whole_number("draws", draws, 1)
    return with_new_groups(posterior.spec, flattened(posterior.draws, count))


def with_new_groups(spec: Specification, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws along one axis, with `SPARE` more scores for each grouping, from the population.

    Over the draws, each takes the Normal's quantiles in an order of its own, and so has no bias.
    """
    parameters = spec.model.parameters
    random = np.random.default_rng(0)
    for name in (name for name in values if parameters[name].dims[-1:] == ("group",)):
        from scipy.special import ndtri

        sd = values[scale_of(name)]
        ranks = random.random((*sd.shape, SPARE)).argsort(axis=0)
        if sd.ndim > 2:  # Effects that are tied stay so.
            first = np.unique(spec.encoding.block_of(parameters[name]), return_index=True)[1]
            leader = spec.prior_tables[name].leader[:, first]
            ranks = np.take_along_axis(ranks, leader[None, ..., None], axis=1)
        spare = ndtri((np.arange(len(sd)) + 0.5) / len(sd))[ranks].reshape(*sd.shape[:-1], -1)
        values = values | {name: np.concatenate([values[name], spare], axis=-1)}
    return values


def each_draw(values: dict[str, np.ndarray], seed: int) -> Iterator[tuple[Params, np.ndarray]]:
    """Each draw's parameters, and a stream of random numbers for it."""
    count = len(values["initial"])
    streams = (
        np.random.SeedSequence(whole_number("seed", seed, 0))
        .generate_state(2 * count)
        .reshape(count, 2)
    )
    for index in range(count):
        yield Params({name: x[index] for name, x in values.items()}), streams[index]


def refuse_impossible(histories: Histories, log_likelihood: Float[Leaf, " subjects"]) -> None:
    """New subjects can have records that the fitted model rules out."""
    log_likelihood = np.asarray(log_likelihood)
    ruled_out = ~(log_likelihood > logspace.floor(log_likelihood.dtype) / 2)
    if ruled_out.any():
        raise impossible(histories, ruled_out)


class Moments:
    """A running mean and sd of arrays by name, by Welford's method."""

    def __init__(self) -> None:
        self.mean: dict[str, np.ndarray] = {}
        self._squares: dict[str, np.ndarray] = {}
        self._count = 0

    def add(self, values: dict[str, Leaf]) -> None:
        self._count += 1
        for name, value in values.items():
            step = np.asarray(value) - self.mean.setdefault(name, np.zeros(np.shape(value)))
            self.mean[name] += step / self._count
            self._squares[name] = self._squares.get(name, 0) + step**2 * (1 - 1 / self._count)

    def sd(self, name: str) -> np.ndarray:
        return np.sqrt(self._squares[name] / self._count)


def state_labels(model: Model, taken: Iterable[str] = ()) -> list[str]:
    """What follows `p_` and `sd_` in the columns of each state."""
    return apart_from(["alive", *taken], model.states.all_names)


def state_columns(
    model: Model, moments: Moments, name: str = "states", taken: Iterable[str] = ()
) -> dict[str, np.ndarray]:
    """`p_alive`, each `p_<state>`, and their posterior sds, from the moments of `with_alive`."""
    labels = ("alive", *state_labels(model, taken))
    return dict(
        zip(
            (f"{kind}_{label}" for kind in ("p", "sd") for label in labels),
            (*moments.mean[name].clip(0, 1), *moments.sd(name)),
            strict=True,
        )
    )


def with_alive(
    model: Model, phases: Float[Array, "phase points"]
) -> Float[Array, "1+state points"]:
    """The chance of being alive, and then of each state."""
    states = model.chain.per_state(phases)
    count = len(model.states.names)
    alive = states[:count].sum(axis=0) if model.chain.exits else jnp.ones_like(states[0])
    return jnp.concatenate([alive[None], states])
