"""The hidden state at each visit or at any time, and draws of whole paths."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .. import limits
from ..aliases import Time, listed
from ..batch.batch import Batch
from ..batch.packing import pack_histories
from ..batch.timeline import QUERY, VISIT
from ..data import cells
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..data.table import Table
from ..errors import InputError, choose, whole_number
from ..kernels import filter, smoother
from ..kernels.random import key_of
from ..model.model import Model
from ..model.params import Params
from ..posterior.posterior import Posterior
from ..sampler.dynamics import Dynamics, Frailty
from ..sampler.likelihood import log_likelihood
from ..sampler.paths import sample_paths
from ..xla import logspace
from . import with_exits
from .future import transition_matrix
from .outlook import Outlook, outlook
from .scoring import (
    Moments,
    Weighted,
    each_draw,
    over_frailty,
    pick_frailty,
    records_for,
    refuse_impossible,
    state_columns,
    thinned,
    with_alive,
)


class _Points(NamedTuple):
    row: Int[Array, " points"]
    subject: Int[Array, " points"]
    exit: Int[Array, " points"]
    """At or after a recorded death or exit, its place among the absorbing states; else -1."""
    beyond: Float[Array, " points"] | None
    """Time past the window's end, if any point has some."""
    outlook: Outlook | None


def _carried_on(dynamics: Dynamics, phases: Float[Array, "phase points"], points: _Points) -> Array:
    """From the window's end to the points past it."""
    if points.beyond is None or points.outlook is None:
        return phases
    moves = points.outlook.rates(dynamics)[0]

    def through(
        carry: tuple[Array, Array], segment: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (now, left), (gap, group) = (
            carry,
            (x if len(x) == 1 else x[points.subject] for x in segment),
        )
        time = jnp.minimum(left, gap)
        matrix = transition_matrix(dynamics.chain, moves[:, group], time)
        return (logspace.total(now[:, None] * matrix), left - time), None

    return jax.lax.scan(through, (phases, points.beyond), points.outlook[:2])[0][0]


@functools.partial(jax.jit, static_argnames="past_only")
def _one_draw(
    model: Model,
    params: Params,
    batch: Batch,
    marked: with_exits.Marks,
    points: _Points,
    past_only: bool,
) -> Weighted:
    grid = batch.grid

    def filtered_by(dynamics: Dynamics) -> tuple[filter.Filtered, Array]:
        """The filter, and the log-likelihood of each subject's rows up to any row."""
        filtered = filter.forward(functools.partial(with_exits.terms, dynamics, marked), grid)

        def add(sofar: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (total := jnp.where(row[0], 0, sofar) + row[1]), total

        first = batch.rows.first.reshape(-1, grid.lanes)
        return filtered, jax.lax.scan(
            add, jnp.zeros(grid.lanes, params.dtype), (first, filtered.log_scale)
        )[1].ravel()

    def evaluate(dynamics: Dynamics) -> Weighted:
        filtered, running = filtered_by(dynamics)
        logs = filtered.at(points.row)
        if not past_only:
            logs += filter.at_rows(
                smoother.log_onward(functools.partial(with_exits.terms, dynamics, marked), grid),
                points.row,
            )
        phases = _carried_on(dynamics, logspace.normalise(logs), points)
        taken = jnp.arange(len(phases))[:, None] == model.chain.living + points.exit[None]
        phases = jnp.where(points.exit[None] >= 0, taken.astype(phases.dtype), phases)
        known = points.row if past_only else batch.subjects.last_row[points.subject]
        values = {"states": with_alive(model, phases)} | {
            kind: z[points.subject] for kind, z in dynamics.frailty.items()
        }
        return Weighted(
            values, running[known] + logspace.log_total(filtered.at(known)), points.subject
        )

    return over_frailty(model, params, batch, evaluate, any_past=past_only)


@jax.jit
def _most_probable(
    model: Model, params: Params, batch: Batch, marked: with_exits.Marks, frailty: Frailty
) -> Int[Array, " rows"]:
    terms = functools.partial(with_exits.terms, Dynamics(model, params, batch, frailty), marked)
    best, last = smoother.best_pointers(terms, batch.grid), batch.subjects.last_row
    final = (
        jnp.full(batch.grid.size, -1, jnp.int8)
        .at[last]
        .set(best.at(last).argmax(axis=0).astype(jnp.int8))
    )
    assert best.pointers is not None
    return model.chain.state_of(filter.backward(best.pointers, final, batch.grid)[0])


def _require_room(model: Model, points: int) -> None:
    limits.require_memory(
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
) -> pd.DataFrame:
    """At times since each subject's start.

    If they are those of some visit `records`, no rows need adding.
    """
    model, values = posterior.model, thinned(posterior, draws)
    queries = (subject, np.clip(time, 0, histories.length[subject])) if records is None else None
    packed = pack_histories(
        model, histories, posterior.spec.encoding, in_lanes="all", queries=queries
    )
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
        (beyond, outlook(model, histories, packed.batch, furthest))
        if beyond.any()
        else (None, None)
    )
    moments = Moments()
    with jax.enable_x64(True):
        points: Any = (row, subject.astype(np.int32), exit, *later)
        batch, marked, points = jax.device_put(
            (packed.batch, with_exits.marks(model, packed), _Points(*points))
        )
        for params, _ in each_draw(values, 0):
            found = _one_draw(model, params, batch, marked, points, given == "past")
            least = np.zeros(len(histories.ids))
            np.minimum.at(least, subject, np.asarray(found.log_likelihood))
            refuse_impossible(histories, least)
            moments.add(found.values)
        columns = {
            name: np.where(time < 0, np.nan, x) for name, x in state_columns(model, moments).items()
        }
        if given == "all":
            frailty = {kind: np.ones(len(histories.ids)) for kind in model.frailty}
            for kind, z in frailty.items():
                z[subject] = moments.mean[kind]
            best = np.asarray(_most_probable(model, posterior.mean(), batch, marked, frailty))[row]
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
        batch = jax.device_put(pack_histories(model, histories, posterior.spec.encoding).batch)
        for number, (params, source) in enumerate(each_draw(values, seed)):
            if not number:
                refuse_impossible(histories, log_likelihood(model, params, batch))
            for_frailty, for_paths = jax.random.split(key_of(source))
            frailty = _pick_frailty(jax.random.key_data(for_frailty), model, params, batch)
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


_pick_frailty = jax.jit(pick_frailty)
