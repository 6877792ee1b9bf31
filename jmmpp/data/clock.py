"""One scale for a cohort's times, be they numbers or dates."""

import contextlib
import dataclasses
import datetime
from typing import Self

import numpy as np
import pandas as pd
import pyarrow
from jaxtyping import Float

from ..aliases import Time
from ..errors import InputError, choose, warn
from . import cells, dates, numerals, serials
from .options import ReadOptions

_NUMBER = "[-+\u2212]?[0-9\uff0e-\uff19.,' \u00a0\u202f\u2019]+([eE][-+]?[0-9]+)?"
_DOTTED_DATE = r"\d{1,4}\. ?\d{1,2}\. ?\d{1,4}"
_DAY = 86_400.0
SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}


def unit_named(option: str, given: object) -> str:
    """A unit of time, in the singular or the plural, as `SECONDS` names it."""
    unit = str(given).strip().lower()
    unit = f"{unit}s" if f"{unit}s" in SECONDS else unit
    choose(option, unit, SECONDS)
    return unit


@dataclasses.dataclass(frozen=True)
class Clock:
    """Turns times into ticks: numbers as they are, and dates as seconds from `epoch`."""

    unit: str | None = None
    epoch: pd.Timestamp | None = None
    """None where times are numbers."""
    style: str | None = None
    """How the table writes dates; see `dates=`."""

    @property
    def ticks_per_unit(self) -> float:
        return 1.0 if self.epoch is None or self.unit is None else SECONDS[self.unit]

    @classmethod
    def of(
        cls,
        column: pd.Series,
        spelling: cells.Spelling,
        unit: str | None,
        end: Time | None,
        options: ReadOptions,
    ) -> tuple[Self, Float[np.ndarray, " rows"]]:
        """The clock that a column of times calls for, and its ticks.

        `end` is the window's end as given: a date there shows that numbers mean dates.
        """
        unit = None if unit is None else unit_named("unit", unit)
        style, column = options.get("dates"), _plain(column)
        if pd.api.types.is_timedelta64_dtype(column.dtype):
            _require_unit(column, unit, "durations")
            return cls(unit), cls(unit).ticks(column, spelling)
        numbers = _numbers(column, spelling, style)
        if numbers is not None and style != "number":
            style = style or _numbers_as_dates(column, numbers[~np.isnan(numbers)], unit, end)
        if numbers is not None and style in (None, "number"):
            return cls(unit), numbers
        _require_unit(column, unit, "dates")
        found = _dates(column, spelling, style, numbers)
        values, zone = found.values, options.get("timezone")
        if zone is not None:
            values = _in_zone(values, dates.time_zone(zone), column)
        epoch = values.min() if values.notna().any() else pd.Timestamp("2000-01-01", tz=values.tz)
        clock = cls(unit, epoch, style if style == "swapped" else found.order or style)
        return clock, clock._seconds(values)

    def ticks(self, column: pd.Series, spelling: cells.Spelling) -> Float[np.ndarray, " rows"]:
        """Other times of the same table, on this clock. Missing ones are NaN."""
        column = _plain(column)
        if self.epoch is None:
            if pd.api.types.is_timedelta64_dtype(column.dtype) and self.unit is not None:
                return (column.dt.total_seconds() / SECONDS[self.unit]).to_numpy(float)
            if _numbers(column, spelling, "number") is None:
                raise InputError(f"The times are numbers, so {column.name!r} must be numbers too.")
            return numerals.numbers(column, spelling)
        if "%" in (self.style or ""):
            with contextlib.suppress(InputError):
                return self._placed(_dates(column, spelling, self.style, None).values, column)
        style = None if "%" in (self.style or "") else self.style
        numbers = _numbers(column, spelling, None)
        given = np.zeros(0) if numbers is None else numbers[~np.isnan(numbers)]
        if len(given) and self.style not in serials.ORIGINS and not dates.looks_compact(given):
            raise InputError(f"The times are dates, so {column.name!r} must be dates too.")
        return self._placed(_dates(column, spelling, style, numbers).values, column)

    def _placed(self, values: pd.DatetimeIndex, column: pd.Series) -> Float[np.ndarray, " rows"]:
        assert self.epoch is not None
        if self.epoch.tz is None and values.tz is not None:
            raise InputError(
                f"{column.name!r} has a time zone and the visits' times have none. "
                'Name theirs, as in `timezone="UTC"`.'
            )
        return self._seconds(
            values if self.epoch.tz is None else _in_zone(values, self.epoch.tz, column)
        )

    def _seconds(self, values: pd.DatetimeIndex) -> Float[np.ndarray, " rows"]:
        return np.asarray((values - self.epoch) / pd.Timedelta(1, "s"), float)

    def show(self, ticks: Float[np.ndarray, " rows"]) -> np.ndarray | pd.DatetimeIndex:
        """Ticks as the user's own numbers or dates."""
        if self.epoch is None:
            return ticks
        return self.epoch + pd.to_timedelta(np.round(ticks * 1000), unit="ms")

    def text(self, tick: float) -> str:
        """One tick, for a message."""
        (time,) = self.show(np.array([tick]))
        return f"{time:.10g}" if self.epoch is None else str(time).removesuffix(" 00:00:00")

    def roughly(self, tick: float) -> str:
        """The month of one tick, or its first digits."""
        if self.epoch is not None:
            return self.text(tick)[:7]
        return f"{tick:.0f}" if 100 <= abs(tick) < 10_000 else f"{float(f'{tick:.2g}'):g}"


def _plain(column: pd.Series) -> pd.Series:
    """Arrow's times, periods and durations held as objects, in pandas's own types."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("timedelta", "period"):
        column = pd.Series(column.tolist(), column.index, name=column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        converted = pyarrow.array(column).to_pandas(date_as_object=False)
        return converted.set_axis(column.index).rename(column.name)
    return column


def _require_unit(column: pd.Series, unit: str | None, kind: str) -> None:
    if unit is None:
        raise InputError(
            f"Column {column.name!r} holds {kind}, so rates need a unit of time. "
            'Give one, from "seconds" to "years", as in `unit="years"`.'
        )


def _numbers(column: pd.Series, spelling: cells.Spelling, style: str | None) -> np.ndarray | None:
    """The column as numbers, or None if it is mostly something else."""
    if pd.api.types.is_datetime64_any_dtype(column.dtype) or "%" in (style or ""):
        return None
    if not pd.api.types.is_numeric_dtype(column.dtype):
        sample = cells.tidy(column.iloc[:: max(1, len(column) // 1000)])
        sample = cells.without_missing(sample, spelling, cells.MISSING_NUMBERS).dropna()
        numeric = cells.holds(sample.str.fullmatch(_NUMBER)) & ~cells.holds(
            sample.str.fullmatch(_DOTTED_DATE)
        )
        if numeric.sum() < len(sample) / 2:
            return None
    return numerals.numbers(column, spelling)


def _numbers_as_dates(
    column: pd.Series, numbers: np.ndarray, unit: str | None, end: Time | None
) -> str | None:
    """The style of dates that these numbers are, or None if they are plain numbers."""
    if dates.looks_compact(numbers):
        if unit is None:
            raise InputError(
                f"Column {column.name!r} looks like dates written as {numbers[0]:.0f}. If so "
                'give a unit, as in `unit="years"`. If they are plain numbers give '
                '`dates="number"`.'
            )
        return "compact"
    if form := dates.packed_format(numbers, unit):
        raise InputError(
            f"Column {column.name!r} looks like dates written as {numbers[0]:.0f}. If so give "
            f'`dates="{form}"` and a unit. If they are plain numbers give `dates="number"`.'
        )
    day = _as_date(end)
    if day is None or not len(numbers):
        serials.refuse_lookalikes(column.name, numbers, unit, dated_end=False)
        return None
    if 0 <= (day - pd.Timestamp(serials.ORIGINS["excel"])).days + 1 - numbers.max() < 3653:
        warn(
            f"Column {column.name!r} holds numbers and the end is a date, so they were read as "
            "Excel dates."
        )
        return "excel"
    serials.refuse_lookalikes(column.name, numbers, None, dated_end=True)
    raise InputError(
        f"Column {column.name!r} holds numbers, but the window ends on a date. Give a number for "
        '`end=`, or say whose day numbers they are: `dates="excel"`, `dates="sas"` for SAS '
        'and Stata, or `dates="unix"` for R.'
    )


def _as_date(value: Time | None) -> pd.Timestamp | None:
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).tz_localize(None)
    if (
        not isinstance(value, str)
        or _numbers(pd.Series([value]), cells.Spelling(), None) is not None
    ):
        return None
    try:
        return dates.parse_dates(pd.Series([value]), cells.Spelling(), None).values.tz_localize(
            None
        )[0]
    except InputError:
        return None


def _dates(
    column: pd.Series, spelling: cells.Spelling, style: str | None, numbers: np.ndarray | None
) -> dates.Dates:
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        return dates.Dates(pd.DatetimeIndex(column), None)
    if numbers is not None and style in serials.ORIGINS:
        return dates.Dates(serials.to_dates(numbers, style), None)
    if numbers is not None and not (numbers[~np.isnan(numbers)] % 1).any():
        column = pd.Series(numbers, column.index, name=column.name).astype("Int64")
    return dates.parse_dates(column, spelling, style)


def _in_zone(
    values: pd.DatetimeIndex, zone: datetime.tzinfo, column: pd.Series
) -> pd.DatetimeIndex:
    if values.tz is not None:
        return values.tz_convert(zone)
    placed = values.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    problem = f"has times that the clocks of {zone} skip or repeat"
    cells.refuse(column, placed.isna() & values.notna(), problem, "Write them with their offsets.")
    return placed
