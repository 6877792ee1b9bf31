"""Read `ageing=`, and hold each column's pace to what its later rows say."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from .clock import SECONDS, unit_named
from .histories import Histories
from .table import column_key

Ageing = str | Iterable[str] | Mapping[str, str] | None

_OLDEST = 120
_CLOSE = 0.1
"""The share by which a pace may miss the one that it is taken for."""


def with_ageing(histories: Histories, given: Ageing) -> Histories:
    """The cohort with these columns ageing, each in the unit that was given or that fits."""
    names = (given,) if isinstance(given, str) else tuple(given or ())
    for name in names:
        histories.require_column("ageing", name)
    units = given if isinstance(given, Mapping) else {}
    units = {name: unit_named("ageing", unit) for name, unit in units.items() if unit is not None}
    if units and histories.clock.unit is None:
        raise InputError("`ageing=` names a unit, so the times need theirs too. Give `unit=`.")
    histories = dataclasses.replace(histories, ageing=names, ageing_units=tuple(units.items()))
    for name in names:
        if not histories.is_time(name):
            histories = _held_to_rows(histories, name, may_change_unit=name not in units)
            _warn_of_impossible_age(histories, name)
    return histories


def _warn_of_impossible_age(histories: Histories, name: str) -> None:
    """With no later rows to go by, a person's age must not gain a year a day."""
    unit = histories.clock.unit
    if histories.clock.epoch is not None or unit == "years" or name in dict(histories.ageing_units):
        return
    table, found = histories.home_of(name)
    oldest = pd.to_numeric(table.frame[found], errors="coerce").max()
    longest = histories.length.max()
    if "age" in column_key(name).split() and oldest < _OLDEST < oldest + longest / 2:
        warn(
            f"Column {name!r} ages in the unit of the times, and so gains up to {longest:,.0f} "
            f'within a window. If it is in years, give `ageing={{"{name}": "years"}}`'
            f"{'' if unit else ' and `unit=`'}."
        )


def _held_to_rows(histories: Histories, name: str, may_change_unit: bool) -> Histories:
    try:
        subject, time, value = histories.timed_values(name)
    except InputError:  # It matters only if a model reads the column, and is refused then.
        return histories
    rows = pd.DataFrame({"time": time, "value": value})
    first = rows.groupby(subject).transform("first")
    elapsed = (rows["time"] - first["time"]).to_numpy()
    gained = (rows["value"] - first["value"]).to_numpy()
    rounding = next((10.0**-k for k in (0, 1) if np.allclose(value, value.round(k))), 0.02)

    def contradicted(speed: float) -> np.ndarray:
        return np.abs(gained - speed * elapsed) > rounding * 1.01 + _CLOSE / 2 * speed * elapsed

    speed = histories.ageing_speed(name)
    if not (wrong := contradicted(speed)).any():
        return histories
    if not gained.any():
        if not histories.starts_at_visit:
            warn(
                f"Column {name!r} is ageing, but never changes within a subject, so it was taken "
                "for the value at the window's start. If it belongs to the time of a subject's "
                "first row, leave it blank on the others."
            )
        return dataclasses.replace(histories, repeated_ages=(*histories.repeated_ages, name))
    pace = gained.sum() / (elapsed.sum() or np.inf)
    found = f"Column {name!r} gains {pace:.3g} per unit of time on its rows, and not {speed:.3g}."
    fitting = [
        (of_time, of_column)
        for of_column in reversed(SECONDS)
        for of_time in ([histories.clock.unit] if histories.clock.unit else reversed(SECONDS))
        if contradicted(SECONDS[of_time] / SECONDS[of_column]).sum() < _CLOSE * wrong.sum()
    ]
    if not fitting:
        warn(
            f"Column {name!r} is taken to gain {speed:.3g} per unit of time, but the rows of "
            f"{histories.subjects_named(subject[wrong])} contradict that: over all rows it gains "
            f"{pace:.3g}. Only one value of each subject is read. Correct the rows or, if the "
            "column does not grow with the clock, leave it out of `ageing=`."
        )
        return histories
    of_time, unit = min(fitting, key=lambda pair: abs(SECONDS[pair[0]] / SECONDS[pair[1]] - pace))
    option = f'`ageing={{"{name}": "{unit}"}}`'
    if histories.clock.unit is None:
        warn(
            f"{found} That fits {unit}, with times in {of_time}: give "
            f'`unit="{of_time}"` and {option}.'
        )
    elif not may_change_unit:
        warn(f"{found} That fits {unit}: give {option}.")
    else:
        warn(f"{found} That fits {unit}, so it was read in {unit}. To say so, give {option}.")
        return dataclasses.replace(histories, ageing_units=(*histories.ageing_units, (name, unit)))
    return histories
