"""The hidden state at each visit or at any time, and draws of whole paths."""

from collections.abc import Iterable

import jax
import numpy as np
import pandas as pd

from .. import limits
from .._backend.target import require_memory_on_both
from ..aliases import Time, listed
from ..batch.packing import pack_histories
from ..batch.rounding import Rounded
from ..batch.timeline import QUERY, VISIT
from ..core.random import key_of
from ..data import cells
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..data.subjects import positions
from ..data.table import Table
from ..errors import InputError, choose, whole_number
from ..inference.paths import sample_paths
from ..model.model import Model
from ..model.rates import neutral_frailty
from . import with_exits
from .forecast_covariates import outlook
from .posterior import Posterior
from .scorer import Scorer
from .scoring import Moments, each_draw, records_for, refuse_impossible, state_columns, thinned
from .smoothing import Points, Smoother, most_probable


def _require_room(model: Model, points: int) -> None:
    require_memory_on_both(
        points * (250.0 + 60 * model.chain.size + 16 * model.chain.size**2),
        f"Finding the states at {points:,} points",
        "Ask for fewer `times=`, or for some subjects with cohort.select.",
    )


def _asked(
    model: Model, histories: Histories, times: Time | Iterable[Time] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The subject of each time asked for, and the time since its start."""
    given = listed(times)
    _require_room(
        model, len(given) * (1 if isinstance(times, pd.DataFrame) else len(histories.ids))
    )
    if isinstance(times, pd.DataFrame):
        table = Table.from_frame(times, "`times=`", {})
        keys = histories.arguments.get("subject")
        if isinstance(keys, list) and None not in map(table.find, keys):
            place = positions(table, keys, histories.ids, "The cohort has no window")
            table.frame[histories.ids.name] = histories.ids[place]
        names = [histories.ids.name, histories.arguments.get("time", "time")]
        subject_name, time_name = (
            name if table.find(name) is not None else plain
            for name, plain in zip(names, ("subject", "time"), strict=True)
        )
        subject = histories.positions(table.column(subject_name, "times"))
        column = table.column(time_name, "times")
        ticks = histories.clock.ticks(column, cells.Spelling())
    else:
        column = pd.Series(list(given), name="times")
        ticks = np.tile(histories.clock.ticks(column, cells.Spelling()), len(histories.ids))
        subject = np.repeat(np.arange(len(histories.ids)), len(column))
    if not len(ticks) or np.isnan(ticks).any():
        raise InputError("`times=` must hold at least one time, and no missing value.")
    return subject, (ticks - histories.origin[subject]) / histories.clock.ticks_per_unit


def time_index(histories: Histories, subject: np.ndarray, time: np.ndarray) -> pd.MultiIndex:
    """Subjects and times, under the user's own names and on the user's own clock."""
    return pd.MultiIndex.from_arrays(
        [histories.ids[subject], histories.when(subject, time)],
        names=[histories.ids.name, histories.arguments.get("time", "time")],
    )


def states(
    posterior: Posterior,
    times: Time | Iterable[Time] | None,
    given: str,
    cohort: Cohort | None,
    draws: int | None,
) -> pd.DataFrame:
    """See `Fit.states`."""
    choose("given", given, ("all", "past"))
    histories = records_for(posterior, cohort)
    if times is not None:
        return states_at(
            posterior, histories, *_asked(posterior.model, histories, times), given, draws
        )
    if not len(histories.new_visit):
        raise InputError("This cohort has no visits. Give `times=`.")
    records = np.flatnonzero(np.append(histories.new_visit[1:], True))
    return states_at(
        posterior,
        histories,
        histories.visits.subject[records],
        histories.visits.time[records],
        given,
        draws,
        records,
    )


def states_at(
    posterior: Posterior,
    histories: Histories,
    subject: np.ndarray,
    time: np.ndarray,
    given: str,
    draws: int | None,
    records: np.ndarray | None = None,
    likeliest: bool = True,
) -> pd.DataFrame:
    """At times since each subject's start.

    If they are those of some visit `records`, no rows need adding. The `likeliest` sequence of
    states takes a program of its own.
    """
    model = posterior.model
    queries = (subject, np.clip(time, 0, histories.length[subject])) if records is None else None
    packed = pack_histories(
        model, histories, posterior.spec.encoding, in_lanes="all", queries=queries
    )
    with jax.enable_x64(posterior.precision == np.float64):
        scorer = Scorer(model, packed.batch, any_past=given == "past")
        values = scorer.draws(posterior, draws, effort=10)
    chosen = packed.line.kind == (QUERY if records is None else VISIT)
    row = packed.row[chosen][np.argsort(packed.line.origin[chosen]) if records is None else records]
    beyond = np.maximum(time - histories.length[subject], 0)
    past_end = (time >= histories.length[subject]) & (records is None)
    exit, furthest = (
        np.where(past_end, packed.batch.subjects.exit[subject], -1),
        0 * histories.length,
    )
    np.maximum.at(furthest, subject, beyond)
    later = (
        (beyond, outlook(model, histories, scorer.batch, furthest))
        if beyond.any()
        else (None, None)
    )
    moments = Moments()
    with jax.enable_x64(posterior.precision == np.float64):
        points, marked = (
            Points(row, subject.astype(np.int32), exit, *later),
            with_exits.marks(model, packed),
        )
        smoother = Smoother(scorer, marked, points, given == "past")
        for params, _ in each_draw(values, 0):
            found = smoother.at(params)
            least = np.zeros(len(histories.ids), scorer.dtype)
            np.minimum.at(least, subject, np.asarray(found.log_likelihood))
            refuse_impossible(histories, least)
            moments.add(found.means)
        columns = {
            name: np.where(time < 0, np.nan, x) for name, x in state_columns(model, moments).items()
        }
        if given == "all" and likeliest:
            frailty = {
                kind: np.full(len(histories.ids), neutral_frailty(kind)) for kind in model.frailty
            }
            for kind, z in frailty.items():
                z[subject] = moments.mean[f"{kind}_frailty"]
            best = most_probable(model, posterior.mean(), Rounded(packed.batch), marked, frailty)[
                row
            ]
            best = np.where(
                exit >= 0,
                len(model.states.names) + exit,
                np.where((time < 0) | (beyond > 0), -1, best),
            )
            columns["most_probable"] = pd.Categorical.from_codes(best, list(model.states.all_names))
    return pd.DataFrame(columns, index=time_index(histories, subject, time))


def paths(posterior: Posterior, draws: int, cohort: Cohort | None, seed: int) -> pd.DataFrame:
    """See `Fit.paths`."""
    model, histories, frames = posterior.model, records_for(posterior, cohort), []
    values = thinned(posterior, draws := whole_number("draws", draws, 1))
    # A chain that can return moves at least at its slowest rate.
    slowest = 0 if model.formulas else np.median(values.get("transition_rate", [0]), axis=0).min()
    rows = len(histories.ids) + model.chain.cyclic * slowest * histories.last_visit.sum()
    limits.require_memory(
        draws * (10_000.0 + 100 * rows),
        f"Drawing {draws:,} paths for each subject",
        "Ask for fewer `draws=`, or for some subjects with cohort.select.",
    )
    values = {name: x[np.arange(draws) % len(x)] for name, x in values.items()}
    with jax.enable_x64(True):
        batch = pack_histories(model, histories, posterior.spec.encoding).batch
        scorer, batch = Scorer(model, batch), jax.device_put(batch)
        for number, (params, source) in enumerate(each_draw(values, seed)):
            if not number:
                refuse_impossible(histories, scorer.log_likelihood(params))
            for_frailty, for_paths = jax.random.split(key_of(source))
            frailty = scorer.frailties(params, np.asarray(jax.random.key_data(for_frailty)))
            drawn = jax.device_get(sample_paths(for_paths, model, params, batch, frailty=frailty))
            first = (np.arange(len(histories.ids)), np.zeros(len(histories.ids)), drawn.initial)
            subject, time, state = (
                np.append(a, b[: drawn.moves.count])
                for a, b in zip(first, drawn.moves, strict=False)
            )
            order = np.argsort(subject, kind="stable")
            columns = {
                "draw": number,
                "state": pd.Categorical.from_codes(state[order], list(model.states.all_names)),
            }
            columns |= {
                f"{kind}_frailty": np.asarray(z)[subject[order]] for kind, z in frailty.items()
            }
            frames.append(
                pd.DataFrame(columns, index=time_index(histories, subject[order], time[order]))
            )
    return pd.concat(frames)
