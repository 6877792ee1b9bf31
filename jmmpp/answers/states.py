"""The hidden state at each visit or at any time, and draws of whole paths."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from .. import limits
from ..batch.batch import Batch
from ..batch.packing import pack_contents
from ..batch.timeline import QUERY, VISIT
from ..data import cells
from ..data.cohort import Cohort, Contents, Fate
from ..data.table import Table
from ..errors import InputError, choose, whole
from ..kernels import filter, smoother
from ..kernels.random import key_of
from ..model.model import Model
from ..model.params import Params
from ..posterior.posterior import Posterior
from ..sampler.dynamics import Dynamics, Frailty
from ..sampler.likelihood import log_likelihood
from ..sampler.paths import sample_paths
from ..xla import logspace
from . import with_death
from .forecast import latest_rates, with_latest_covariates
from .future import transition_matrix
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
    dead: Bool[Array, " points"]
    """At or after a recorded death."""
    beyond: Float[Array, " points"] | None
    """Time past the window's end, if any point has some."""


@functools.partial(jax.jit, static_argnames="past_only")
def _one_draw(
    model: Model, params: Params, batch: Batch, marked: Array, points: _Points, past_only: bool
) -> Weighted:
    grid = batch.grid

    def filtered_by(dynamics: Dynamics) -> tuple[filter.Filtered, Array]:
        """The filter, and the log-likelihood of each subject's rows up to any row."""
        filtered = filter.forward(functools.partial(with_death.terms, dynamics, marked), grid)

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
                smoother.log_onward(functools.partial(with_death.terms, dynamics, marked), grid),
                points.row,
            )
        phases = logspace.normalise(logs)
        if points.beyond is not None:
            moves = latest_rates(dynamics)[0]
            matrix = transition_matrix(
                model.chain,
                moves if moves.shape[1] == 1 else moves[:, points.subject],
                points.beyond,
            )
            phases = logspace.total(phases[:, None] * matrix)
        phases = jnp.where(
            points.dead[None],
            (jnp.arange(len(phases))[:, None] == model.chain.living).astype(phases.dtype),
            phases,
        )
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
    model: Model, params: Params, batch: Batch, marked: Array, frailty: Frailty
) -> Int[Array, " rows"]:
    terms = functools.partial(with_death.terms, Dynamics(model, params, batch, frailty), marked)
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


def _asked(model: Model, held: Contents, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """The subject of each time asked for, and the time since its start."""
    many = (
        hasattr(times, "__len__")
        and not isinstance(times, str)
        and getattr(times, "shape", None) != ()
    )
    _require_room(
        model,
        (len(times) if many else 1) * (1 if isinstance(times, pd.DataFrame) else len(held.ids)),
    )
    if isinstance(times, pd.DataFrame):
        table = Table.from_frame(times, "`times=`", {})
        names = [held.ids.name, held.arguments.get("time", "time")]
        subject_name, time_name = (
            name if table.find(name) is not None else plain
            for name, plain in zip(names, ("subject", "time"), strict=True)
        )
        subject = held.positions(table.column(subject_name, "times"))
        column = table.column(time_name, "times")
        ticks = held.clock.ticks(column, cells.Spelling())
    else:
        column = pd.Series(list(times) if many else [times], name="times")
        ticks = np.tile(held.clock.ticks(column, cells.Spelling()), len(held.ids))
        subject = np.repeat(np.arange(len(held.ids)), len(column))
    if not len(ticks) or np.isnan(ticks).any():
        raise InputError("`times=` must hold at least one time, and no missing value.")
    return subject, (ticks - held.origin[subject]) / held.clock.ticks_per_unit


def time_index(held: Contents, subject: np.ndarray, time: np.ndarray) -> pd.MultiIndex:
    """Subjects and times, under the user's own names and on the user's own clock."""
    return pd.MultiIndex.from_arrays(
        [held.ids[subject], held.when(subject, time)],
        names=[held.ids.name, held.arguments.get("time", "time")],
    )


def states(
    posterior: Posterior, times: Any, given: str, cohort: Cohort | None, draws: int | None
) -> pd.DataFrame:
    """See `Fit.states`."""
    choose("given", given, ("all", "past"))
    held = records_for(posterior, cohort)
    if times is not None:
        return states_at(posterior, held, *_asked(posterior.model, held, times), given, draws)
    if not len(held.new_visit):
        raise InputError("This cohort has no visits. Give `times=`.")
    records = np.flatnonzero(np.append(held.new_visit[1:], True))
    return states_at(
        posterior,
        held,
        held.visits.subject[records],
        held.visits.time[records],
        given,
        draws,
        records,
    )


def states_at(
    posterior: Posterior,
    held: Contents,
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
    queries = (subject, np.clip(time, 0, held.length[subject])) if records is None else None
    packed = pack_contents(
        model,
        with_latest_covariates(model, held),
        posterior.spec.encoding,
        in_lanes="all",
        queries=queries,
    )
    chosen = packed.line.kind == (QUERY if records is None else VISIT)
    row = packed.row[chosen][np.argsort(packed.line.origin[chosen]) if records is None else records]
    beyond = np.maximum(time - held.length[subject], 0)
    dead = (held.fate[subject] == Fate.DIED) & (time >= held.length[subject]) & (records is None)
    moments = Moments()
    with jax.enable_x64(True):
        points: Any = (row, subject.astype(np.int32), dead, beyond if beyond.any() else None)
        batch, marked, points = jax.device_put(
            (packed.batch, with_death.marks(packed, held), _Points(*points))
        )
        for params, _ in each_draw(values, 0):
            found = _one_draw(model, params, batch, marked, points, given == "past")
            least = np.zeros(len(held.ids))
            np.minimum.at(least, subject, np.asarray(found.log_likelihood))
            refuse_impossible(held, least)
            moments.add(found.values)
        columns = {
            name: np.where(time < 0, np.nan, x) for name, x in state_columns(model, moments).items()
        }
        if given == "all":
            frailty = {kind: np.ones(len(held.ids)) for kind in model.frailty}
            for kind, z in frailty.items():
                z[subject] = moments.mean[kind]
            best = np.asarray(_most_probable(model, posterior.mean(), batch, marked, frailty))[row]
            best = np.where(
                dead, len(model.states.names), np.where((time < 0) | (beyond > 0), -1, best)
            )
            columns["most_probable"] = pd.Categorical.from_codes(best, list(model.states.all_names))
    return pd.DataFrame(columns, index=time_index(held, subject, time))


def paths(posterior: Posterior, draws: int, cohort: Cohort | None, seed: int) -> pd.DataFrame:
    """See `Fit.paths`."""
    model, held, frames = posterior.model, records_for(posterior, cohort), []
    values = thinned(posterior, draws := whole("draws", draws, 1))
    # A chain that can return moves at least at its slowest rate.
    slowest = 0 if model.formulas else np.median(values.get("transition_rate", [0]), axis=0).min()
    rows = len(held.ids) + model.chain.cyclic * slowest * held.last_visit.sum()
    limits.require_memory(
        draws * (10_000.0 + 100 * rows),
        f"Drawing {draws:,} paths for each subject",
        "Ask for fewer `draws=`, or for some subjects with cohort.select.",
    )
    values = {name: x[np.arange(draws) % len(x)] for name, x in values.items()}
    with jax.enable_x64(True):
        batch = jax.device_put(pack_contents(model, held, posterior.spec.encoding).batch)
        for number, (params, source) in enumerate(each_draw(values, seed)):
            if not number:
                refuse_impossible(held, log_likelihood(model, params, batch))
            for_frailty, for_paths = jax.random.split(key_of(source))
            frailty = _pick_frailty(jax.random.key_data(for_frailty), model, params, batch)
            drawn = jax.device_get(sample_paths(for_paths, model, params, batch, frailty=frailty))
            first = (np.arange(len(held.ids)), np.zeros(len(held.ids)), drawn.initial)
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
                pd.DataFrame(columns, index=time_index(held, subject[order], time[order]))
            )
    return pd.concat(frames)


_pick_frailty = jax.jit(pick_frailty)
