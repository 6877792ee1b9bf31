"""A cohort as the padded arrays that `core` takes."""

import dataclasses
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int, Shaped

from .. import limits
from ..core.inputs import Events, with_remainder
from ..data import cells, levels
from ..data.histories import Fate, Histories
from ..errors import InputError, warn, whole_number
from .columns import source
from .covariates import deciding_rows, points_at
from .encoding import Encoding
from .moments import changes_between, distinct
from .same_day import before_events, learn_measured
from .sources import rows_between
from .timeline import END, HOLD, SAME_DAY, START, VISIT, Timeline, timeline

_ROUNDING = 1e-3
"""The share of a usual gap that float32 may lose without a `remainder`."""


def to_arrays(
    histories: Histories, columns: Sequence[Hashable], max_visits: int | None
) -> tuple[Events, *tuple[Shaped[Array, "subjects *slots"], ...]]:
    """See `Cohort.to_arrays`."""
    _warn_of_what_is_left(histories)
    histories = dataclasses.replace(histories, missed=None)
    changing = [str(name) for name in columns if _changes_between_visits(histories, name)]
    encoding = learn_measured(histories, changing, Encoding())
    line = _timeline(histories, changing, encoding)
    real = np.flatnonzero(~np.isin(line.kind, [HOLD, END] if changing else [START, HOLD, END]))
    subject = line.subject[real]
    count = len(histories.ids)
    rows = np.bincount(subject, minlength=count)
    width = max(rows.max(), 1) if max_visits is None else whole_number("max_visits", max_visits, 1)
    if rows.max() > width:
        raise InputError(
            f"`max_visits={width}` is too few for {histories.subjects_named(rows > width)}. "
            f"The most rows that any subject has is {rows.max():,}."
        )
    limits.require_memory(
        16.0 * count * width * (2 + len(columns)),
        f"Padding {count:,} subjects to {width:,} visits",
        "Take the busiest subjects apart, with cohort.select.",
    )
    slot = np.arange(len(subject)) - (np.cumsum(rows) - rows)[subject]

    def padded(values: np.ndarray) -> np.ndarray:
        found = np.zeros((count, width), values.dtype)
        found[subject, slot] = values
        return found

    # A row that only adds outcomes to a visit is no event of the visit process either.
    is_visit = line.kind[real] == VISIT
    record = points_at(line, real).record
    opens = (slot == 0) & histories.starts_at_visit
    scheduled = is_visit & ~np.append(histories.counts, False)[record] & ~opens
    events = Events(
        padded(line.time[real]),
        padded(np.ones(len(subject), bool)),
        histories.length,
        None if histories.starts_at_visit else np.zeros(count),
        padded(scheduled) if scheduled.any() or histories.scheduled is not None else None,
        *_exits(histories),
        unobserved=padded(~is_visit) if changing else None,
    )
    if (held := line.held_after(histories)) is not None:
        before = np.where(is_visit, line.kind[real - 1] == HOLD, held[real - 1] & (slot > 0))
        at_end = held[np.flatnonzero(line.kind == END) - 1]
        events = events._replace(exact=np.column_stack([padded(before), at_end]))
    precise = with_remainder(events)
    gaps = np.diff(line.time[real])[np.diff(subject) == 0]
    if precise.remainder is not None and (gaps > 0).any():
        is_felt = np.abs(precise.remainder).max() > _ROUNDING * np.median(gaps[gaps > 0])
        events = precise if is_felt else events
    arrays = []
    for name in columns:
        table, found = histories.home_of(str(name))
        if str(name) in changing:
            arrays.append(padded(_in_force(histories, str(name), line, real, encoding)))
        elif table is histories.baseline:
            arrays.append(_numbers(table.frame[found], table.spelling))
        else:
            values = _numbers(table.frame[found], table.spelling)
            arrays.append(padded(np.pad(values, (0, 1))[record]))
    return jax.tree.map(jnp.asarray, (events, *arrays))


def _changes_between_visits(histories: Histories, name: Hashable) -> bool:
    if not isinstance(name, str | int):
        raise InputError(f'Name each column apart, as in to_arrays("a", "b"), and not as {name!r}.')
    table = histories.home_of(str(name))[0]
    if table is histories.visits.table:
        return rows_between(histories, str(name)) is not None
    return table is not histories.baseline


def _timeline(histories: Histories, changing: list[str], encoding: Encoding) -> Timeline:
    """That of a fit, less the changes that a visit's own slot can make."""
    length = histories.length
    changes = changes_between(histories, changing, encoding, 0 * length, length, fitted=True)
    subject, time = distinct(*changes)
    apart = ~np.isin(subject + 1j * time, histories.visits.subject + 1j * histories.visits.time)
    return timeline(histories, (subject[apart], time[apart]), before_events(histories, changes))


def _in_force(
    histories: Histories,
    name: str,
    line: Timeline,
    rows: Int[np.ndarray, " slots"],
    encoding: Encoding,
) -> Shaped[np.ndarray, " slots"]:
    """A column's value in the interval after each of these rows, as a fit would read it."""
    deciding, place = deciding_rows(line)
    chosen = deciding[place[rows + 1]]
    points = points_at(line, chosen)._replace(early=line.kind[chosen] == SAME_DAY)
    column, spelling, places = source(histories, name, points, encoding)
    return _numbers(column, spelling)[places]


def _warn_of_what_is_left(histories: Histories) -> None:
    """The arrays must not pass for the whole of a record that says more."""
    if histories.exposure is not None:
        warn(
            f"The arrays leave out the exposure {histories.exposure!r}. Multiply the visit rates "
            "of your `core.Process` by it."
        )
    if histories.missed is not None:
        warn("The events leave out the planned visits that were missed. jm.pack keeps them.")
    if histories.state_column is not None:
        warn(
            f"The events leave out the known states in {histories.state_column!r}. Give the other "
            "states a `log_emission` of minus infinity."
        )


def _exits(
    histories: Histories,
) -> tuple[Int[np.ndarray, " subjects"] | None, Bool[np.ndarray, "subjects exits"] | None]:
    """`Events.exit` and `Events.recorded`. Death is first, if the records tell of it."""
    is_known = histories.fate != Fate.UNKNOWN
    recorded = [is_known] * bool(is_known.any() or histories.arguments.get("died"))
    exit = np.where(histories.fate == Fate.DIED, 0, -1).astype(np.int32)
    for code in range(len(histories.exit_names)):
        exit[histories.exit == code] = len(recorded)
        recorded.append(np.ones_like(is_known))
    return (exit, np.stack(recorded, axis=1)) if recorded else (None, None)


def _numbers(column: pd.Series, spelling: cells.Spelling) -> np.ndarray:
    """A column as numbers or codes."""
    cells.refuse_spreadsheet_errors(column, spelling)
    values = levels.covariate(column, spelling)
    if isinstance(values, pd.Categorical):
        return values.codes.astype(np.int32)
    return np.asarray(values, float)
