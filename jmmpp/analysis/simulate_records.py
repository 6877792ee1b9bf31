"""Turn simulated arrays into records: recorded ends, planned visits, exact moves and limits."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..arrays import Leaf
from ..batch.outcomes import with_covariates
from ..batch.sources import Points
from ..data.detection import Measured
from ..data.histories import Events, Fate, Histories
from ..data.planned import with_missed
from ..data.table import Table
from ..model.model import ATTENDANCE
from ..model.params import Params
from .simulate_draw import Drawn, Log
from .simulate_plan import Plan
from .simulate_values import draw_alone, in_series


def filled(log: Log, *arrays: Leaf) -> tuple[np.ndarray, ...]:
    """The subject of each filled slot, and these arrays' values there, by subject and time."""
    subject, slot = np.nonzero(np.arange(len(log.time))[None] < np.asarray(log.count)[:, None])
    return (subject, *(array[slot, subject] for array in arrays))


class _Rows(NamedTuple):
    subject: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    state: Int[np.ndarray, " rows"]
    pool_row: Int[np.ndarray, " rows"]
    scheduled: Bool[np.ndarray, " rows"]
    measured: Bool[np.ndarray, " rows"]


def _with_ends(plan: Plan, drawn: Drawn) -> Histories:
    """The windows, cut short where a death or an exit is recorded."""
    states, windows = plan.model.states, plan.windows
    final = (drawn.path.count - 1, np.arange(len(windows.ids)))
    exit, recorded = plan.exit_recorded(drawn.path.state[final]), list(states.absorbing)
    fate = np.where(
        plan.recorded, np.where(states.death & (exit == 0), Fate.DIED, Fate.ALIVE), Fate.UNKNOWN
    )
    names = [name for name in recorded if states.exits.get(name) == "recorded"]
    return dataclasses.replace(
        windows,
        length=np.where(exit >= 0, drawn.path.time[final], windows.length),
        fate=fate.astype(np.int8),
        exit=np.append(
            pd.Index(names, dtype=object).get_indexer(pd.Index(recorded, dtype=object)), -1
        )[exit]
        if names
        else None,
        exit_names=tuple(names),
    )


def _with_planned(
    random: np.random.Generator,
    plan: Plan,
    drawn: Drawn,
    params: Params,
    ended: Histories,
    rows: _Rows,
) -> _Rows:
    """Add the scheduled visits, and a row for each exact move, of those who are there for them."""
    path = filled(drawn.path, drawn.path.time, drawn.path.state)
    subject, time = plan.scheduled or (rows.subject[:0], rows.time[:0])
    measured, everyone = np.ones(len(time), bool), np.arange(len(ended.ids))
    if plan.exact:
        subject = np.concatenate([subject, path[0], everyone])
        time = np.concatenate([time, path[1], ended.length])
        measured = np.pad(measured, (0, len(time) - len(measured)))
    keys = subject + 1j * time
    state = path[2][np.searchsorted(path[0] + 1j * path[1], keys, side="right") - 1]
    kept = (state < len(plan.model.states.names)) & (time <= ended.length[subject])
    if plan.model.attendance:
        chance = np.take(np.asarray(params[ATTENDANCE]), state, mode="clip")
        kept &= ~measured | (time == 0) | (random.random(len(time)) < chance)
    kept &= ~pd.Index(keys).duplicated() & ~np.isin(keys, rows.subject + 1j * rows.time)
    pool_row = plan.pool.pick(subject, random.random(len(time)))
    added = (subject, time, state, pool_row, np.ones(len(time), bool), measured)
    both = [np.append(old, new[kept]) for old, new in zip(rows, added, strict=True)]
    order = np.lexsort((both[1], both[0]))
    return _Rows(*(x[order] for x in both))


def _as_column(plan: Plan, column: str, values: Float[np.ndarray, " rows"]) -> object:
    kind, missing = plan.model.outcomes[column].values, np.isnan(values)
    if kind == "label":
        codes = np.where(missing, -1, values).astype(int)
        return pd.Categorical.from_codes(
            codes, list(plan.encoding.categories[column]), ordered=True
        )
    if column in plan.limits:
        low, high = plan.limits[column]
        side = (values > high).astype(np.int8) - (values < low)
        return Measured(values.clip(low, high), side, np.zeros(len(side), bool)).as_text()
    return values.astype(np.int64 if kind in ("count", "flag") and not missing.any() else float)


def records(plan: Plan, drawn: Drawn, params: Params, random: np.random.Generator) -> Histories:
    """From arrays in which no subject lacked slots."""
    ended, log = _with_ends(plan, drawn), drawn.visits
    subject, time, state, row, *values = filled(
        log, log.time, log.state, drawn.pool_row, *drawn.outcomes.values()
    )
    time, unplanned = (
        np.minimum(time.astype(float), ended.length[subject]),
        np.zeros(len(time), bool),
    )
    rows = _Rows(subject, time, state, row, unplanned, ~unplanned)
    planned = plan.scheduled is not None or plan.exact
    if planned:
        rows = _with_planned(random, plan, drawn, params, ended, rows)
    frame = pd.DataFrame(
        {
            "subject": ended.ids[rows.subject],
            "time": ended.when(rows.subject, rows.time),
            "end": ended.when(rows.subject, ended.length[rows.subject]),
        }
    )
    frame[list(plan.table.columns)] = plan.table.iloc[rows.pool_row].reset_index(drop=True)

    def visits() -> Events:
        return Events(Table.from_frame(frame, "the simulated cohort", {}), *rows[:2])

    for column, sampled in zip(drawn.outcomes, values, strict=True):
        if planned or column in plan.moving:  # Only now are the rows and their times known.
            every = np.arange(len(frame))
            data, _ = with_covariates(
                dataclasses.replace(ended, visits=visits()),
                column,
                plan.model.outcomes[column],
                Points(*rows[:2], every),
                np.ones(len(frame)),
                plan.encoding,
            )
            kept = np.flatnonzero(rows.measured)
            subject, state = rows.subject[kept], rows.state[kept]
            level = drawn.frailty[column][subject] if column in plan.model.levels else None
            alone = draw_alone(random, plan.model, column, params, data, kept, state, level)
            sampled = np.zeros(len(frame))
            sampled[kept] = in_series(plan.model, column, params, alone, (subject, rows.time[kept]))
        frame[column] = _as_column(
            plan, column, np.where(rows.measured, sampled, np.nan).astype(float)
        )
    frame["true_state"] = np.array(plan.model.states.names)[rows.state]
    arguments: dict[str, object] = {"subject": "subject", "time": "time", "end": "end"}
    arguments["start"] = None if plan.starts_at_visit else "start"
    if planned:
        frame["scheduled"], arguments["scheduled"] = rows.scheduled, "scheduled"
    arguments |= {k: x for k, x in ended.arguments.items() if k in ("exposure", "ageing")}
    histories = dataclasses.replace(
        ended,
        visits=visits(),
        new_visit=np.ones(len(frame), bool),
        starts_at_visit=plan.starts_at_visit,
        scheduled=rows.scheduled if planned else None,
        exact=np.ones(len(frame), bool) if plan.exact else None,
        exact_end=ended.ended if plan.exact else None,
        state_column="true_state" if plan.exact else None,
        arguments=arguments,
        encoding=plan.encoding,
    )
    if plan.scheduled is None or not plan.model.attendance:
        return histories
    return with_missed(histories, plan.scheduled, rows.scheduled & rows.measured)
