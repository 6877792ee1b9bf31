"""Each subject at the end of its window: its state, and when it may have died or left."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from .._backend.cache import cached_jit
from ..batch import tails
from ..batch.batch import Batch
from ..batch.packing import pack_histories
from ..batch.rounding import Rounded
from ..data.cohort import Cohort
from ..errors import check_interval
from ..inference.dynamics import Dynamics, Frailty
from ..inference.filtering import Forward, by_subject, run_filter, through_tail
from ..inference.quadrature_readers import Integrals
from ..model.model import Model
from ..model.params import Params
from .posterior import Posterior
from .scorer import AtEnd, Scorer, at_end
from .scoring import Moments, each_draw, records_for, refuse_impossible, state_columns, with_alive

_POINTS = 20
"""At which the distribution of the time of death is worked out."""


def _gone_by(
    dynamics: Dynamics, forward: Forward, times: Float[Array, "point subjects"]
) -> Float[Array, "point exit subjects"]:
    """The probability of each silent exit within each of these times of the last visit."""
    subjects = dynamics.batch.subjects
    begins = tails.begins(subjects)

    def until(time: Array) -> Array:
        gaps = jnp.clip(time[tails.owners(subjects)] - begins, 0, subjects.tail_gap)
        reached = through_tail(dynamics.batch, forward, dynamics.tail_matrices(gaps))
        gone = (reached + dynamics.log_fates())[dynamics.chain.living :]
        return jnp.exp(gone - forward.log_closing[None])

    return lax.map(until, times)


@cached_jit()
def _given(model: Model, params: Params, batch: Batch, frailty: Frailty, times: Array) -> Integrals:
    dynamics = Dynamics(model, params, batch, frailty)
    forward = run_filter(dynamics)
    values = {"states": with_alive(model, at_end(dynamics, forward))}
    if model.chain.exits:
        values["gone_by"] = _gone_by(dynamics, forward, times)
    return Integrals(by_subject(batch, forward), values, {})


def subjects(
    posterior: Posterior, cohort: Cohort | None, draws: int | None, interval: float
) -> pd.DataFrame:
    """See `Fit.subjects`."""
    model, histories = posterior.model, records_for(posterior, cohort)
    batch = pack_histories(model, histories, posterior.spec.encoding).batch
    with jax.enable_x64(posterior.precision == np.float64):
        scorer = Scorer(model, batch)
        values = scorer.draws(posterior, draws)
    tail = check_interval(interval)
    last_visit, moments = histories.last_visit, Moments()
    silence = histories.length - last_visit
    # An unseen death comes soon after the last visit, on the scale of the gaps between visits.
    scale = np.maximum(silence, 1e-300)
    if "visit_rate" in values and not model.visit_covariates and histories.exposure is None:
        scale = np.minimum(scale, 0.5 / max(values["visit_rate"].max(axis=1).mean(), 1e-300))
    times = scale * np.expm1(np.linspace(0, 1, _POINTS + 1)[:, None] * np.log1p(silence / scale))
    with jax.enable_x64(posterior.precision == np.float64):
        rounded = Rounded(batch)
        later = jax.device_put(rounded.by_subject(times[1:]))

        def given(params: Params, frailty: Frailty) -> Integrals:
            wide = rounded.by_subject(frailty)
            return rounded.of_subjects(_given(model, params, rounded.batch, wide, later))

        for params, source in each_draw(values, 0):
            if not model.frailty:
                found = given(params, {})
            else:
                found = scorer.read(params, AtEnd(), source)
                if model.chain.exits:  # Too costly at every node, so at one drawn from them.
                    found.means["gone_by"] = given(params, found.drawn).means["gone_by"]
            refuse_impossible(histories, found.log_likelihood)
            moments.add(found.means)

    everyone = slice(None)
    visits = np.bincount(
        histories.visits.subject[histories.new_visit], minlength=len(histories.ids)
    )
    columns = {
        "visits": visits,
        "last_visit": histories.when(everyone, np.where(visits > 0, last_visit, np.nan)),
        "end": histories.when(everyone, histories.length),
    }
    columns |= state_columns(model, moments)
    for place, exit in enumerate(model.states.absorbing):
        for name, level in (("time", 0.5), ("lower", tail), ("upper", 1 - tail)):
            unseen = last_visit + _quantile(times, moments.mean["gone_by"][:, place], level)
            columns[f"{exit}_{name}"] = histories.when(
                everyone, np.where(batch.subjects.exit == place, histories.length, unseen)
            )
    columns |= {f"{kind}_frailty": moments.mean[f"{kind}_frailty"] for kind in model.frailty}
    return pd.DataFrame(columns, index=histories.ids)


def _quantile(times: np.ndarray, gone_by: np.ndarray, level: float) -> np.ndarray:
    """Of the time of an exit, given that exit, by monotone quadratic interpolation.

    NaN where the exit cannot be.
    """
    possible = gone_by[-1] > 1e-300
    share = np.vstack([0 * gone_by[0], gone_by / np.where(possible, gone_by[-1], 1)])
    cell = np.clip((share < level).sum(axis=0) - 1, 0, _POINTS - 1)
    subject = np.arange(times.shape[1])
    third = np.where(cell > 0, cell - 1, cell + 2)
    (t0, t1, t2), (s0, s1, s2) = (
        x[np.stack([cell, cell + 1, third]), subject] for x in (times, share)
    )
    with np.errstate(all="ignore"):
        # The curve through the cell's ends is s0 + (s1 - s0) (x + bend x (1 - x)), for x in (0, 1).
        wanted, far = (level - s0) / (s1 - s0), (t2 - t0) / (t1 - t0)
        bend = np.clip(((s2 - s0) / (s1 - s0) - far) / (far * (1 - far)), -1, 1)
        x = 2 * wanted / (1 + bend + np.sqrt((1 + bend) ** 2 - 4 * bend * wanted))
    return np.where(possible, t0 + x * (t1 - t0), np.nan)
