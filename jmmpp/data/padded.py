"""A cohort as the padded arrays that `core` takes."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int, Shaped

from .. import limits
from ..core.inputs import Events, with_remainder
from ..errors import InputError, warn, whole_number
from . import cells, levels
from .histories import Fate, Histories

_ROUNDING = 1e-3
"""The share of a usual gap that float32 may lose without a `remainder`."""


def to_arrays(
    histories: Histories, columns: Sequence[Hashable], max_visits: int | None
) -> tuple[Events, *tuple[Shaped[Array, "subjects *slots"], ...]]:
    """See `Cohort.to_arrays`."""
    _check_reading(histories)
    subject, count = histories.visits.subject, len(histories.ids)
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
    opens = (slot == 0) & histories.starts_at_visit
    scheduled = ~histories.counts & ~opens
    events = Events(
        padded(histories.visits.time),
        padded(np.ones(len(subject), bool)),
        histories.length,
        None if histories.starts_at_visit else np.zeros(count),
        padded(scheduled) if scheduled.any() or histories.scheduled is not None else None,
        *_exits(histories),
    )
    exact = with_remainder(events)
    gaps = np.diff(histories.visits.time)[np.diff(subject) == 0]
    if exact.remainder is not None and (gaps > 0).any():
        is_felt = np.abs(exact.remainder).max() > _ROUNDING * np.median(gaps[gaps > 0])
        events = exact if is_felt else events
    arrays = []
    for name in columns:
        values, is_per_visit = _values(histories, name)
        arrays.append(padded(values) if is_per_visit else values)
    return jax.tree.map(jnp.asarray, (events, *arrays))


def _check_reading(histories: Histories) -> None:
    """The arrays must not pass for the whole of a record that says more."""
    if histories.exact is not None:
        raise InputError(
            "This cohort has exactly timed moves (`exact=`), which `core` cannot describe. Use "
            "jm.log_likelihood or jm.log_density."
        )
    if histories.exposure is not None:
        warn(
            f"The arrays leave out the exposure {histories.exposure!r}. Multiply the visit rates "
            "of your `core.Process` by it."
        )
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


def _values(histories: Histories, name: Hashable) -> tuple[np.ndarray, bool]:
    """A column as numbers or codes, and whether it has one for each visit and not each subject."""
    if not isinstance(name, str | int):
        raise InputError(f'Name each column apart, as in to_arrays("a", "b"), and not as {name!r}.')
    table, found = histories.home_of(str(name))
    is_per_visit = table is histories.visits.table
    if not is_per_visit and table is not histories.baseline:
        raise InputError(
            f"Column {name!r} is in `changes=`, so it can change between visits, which `core` "
            "cannot follow. Put its value at each visit in the visits' table."
        )
    column = table.frame[found]
    cells.refuse_spreadsheet_errors(column, table.spelling)
    values = levels.covariate(column, table.spelling)
    if isinstance(values, pd.Categorical):
        return values.codes.astype(np.int32), is_per_visit
    return np.asarray(values, float), is_per_visit
