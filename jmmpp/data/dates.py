"""Dates in their many spellings. Each is rewritten as ISO 8601 for pandas to parse."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..errors import InputError, warn
from . import cells

_MONTHS = {
    name: f"{number:02}"
    for number, name in enumerate(
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"], 1
    )
}
_CLOCK = r"(?:(?:T|:|,? +)(?P<clock>\d{1,2}:\d\d.*))?"
_YEAR = r"(?P<year>\d{4}|\d{2})"
_WEEKDAY = r"(?:[A-Za-z]{3,9}\.?, +)?"
_NAME = r"(?P<month>[A-Za-z]{3})[A-Za-z]*\.?"
_NAMED_PATTERNS = (
    r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"{_WEEKDAY}(?P<day>\d{{1,2}})(?:st|nd|rd|th|\.)?[-/ ]*{_NAME}[-/, ]*{_YEAR}",
    rf"{_WEEKDAY}{_NAME}(?:[-/]| +)(?P<day>\d{{1,2}})(?:st|nd|rd|th)?[-/, ]+{_YEAR}",
)
_MONTH_PATTERNS = (r"(?P<year>\d{4})[-/Mm](?P<month>\d{1,2})", rf"{_NAME}[-/, ]*(?P<year>\d{{4}})")
_PACKED = {"%Y%m": 0.12, "%Y%j": 0.37, "%Y%m%d%H": 0.01, "%Y%m%d%H%M": 0.006, "%Y%m%d%H%M%S": 0.004}
"""Dates that are written as one number, and the chance that a plain number looks like one."""
_NUMERIC_PATTERN = rf"(?P<day>\d{{1,2}})[-/.] ?(?P<month>\d{{1,2}})[-/.] ?{_YEAR}"
_HAS_ZONE = r":\d\d(?:[.,]\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$"
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[-+]\d\d(:?\d\d)?)?)?"


class Dates(NamedTuple):
    """A column of dates, and what it showed about how the table writes them."""

    values: pd.DatetimeIndex
    order: str | None
    """"day-first" or "month-first", if the column needed one."""


def time_zone(name: str) -> datetime.tzinfo:
    """The zone of that name."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f'`timezone=` cannot be {name!r}. Use a name like "Europe/Paris".'
        ) from None


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """The inverse of `time_zone`, also for pytz's and dateutil's. A fixed offset has no name."""
    from_file = re.search(r"zoneinfo/(.+)", str(getattr(zone, "_filename", "")))
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or (from_file and from_file[1])


def parse_dates(column: pd.Series, spelling: cells.Spelling, style: str | None) -> Dates:
    """Parse text. Missing cells give NaT; anything else that is no date is an error."""
    codes, distinct = pd.factorize(
        cells.without_missing(cells.written(column), spelling, cells.MISSING_NUMBERS)
    )
    text = pd.Series(distinct)

    def refuse(where: Bool[np.ndarray, " distinct"], problem: str, advice: str) -> None:
        cells.refuse(column, np.append(where, False)[codes], problem, advice)

    order = None
    if style is not None and "%" in style:
        try:
            parsed = pd.to_datetime(text, format=style, errors="coerce", utc="%z" in style)
        except ValueError as error:
            raise InputError(f"`dates=` cannot be {style!r}: {error}") from None
        if column.dtype == object:  # Typed dates are in no format.
            dated = np.array([isinstance(cell, datetime.date) for cell in column]) & (codes >= 0)
            places = np.unique(codes[dated])
            if len(places):
                own = pd.to_datetime(text[places], format="ISO8601", utc="%z" in style)
                parsed = pd.concat([parsed.drop(places).dropna(), own]).reindex(text.index)
    else:
        iso = text.where(cells.holds(text.str.fullmatch(_ISO)))
        if iso.isna().any():
            rest = text[iso.isna()]
            order = _order(column, rest, None if style == "swapped" else style)
            iso = _unswapped(column, iso, rest, style).fillna(_as_iso(rest, order, column.name))
        zoned = cells.holds(iso.str.contains(_HAS_ZONE))
        if zoned.any():
            refuse(
                ~zoned & iso.notna().to_numpy(),
                "has times with a time zone, and times without one",
                "Give all of them a zone, or none.",
            )
        parsed = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=bool(zoned.any()))
        if zoned.any() and parsed.notna().any():
            # The latest record's zone is the one in which a plain `end` is read.
            parsed = parsed.dt.tz_convert(pd.Timestamp(iso[parsed.idxmax()]).tzinfo)
    refuse(
        parsed.isna().to_numpy(),
        "has values that are not dates",
        'Correct them, or give their format, as in `dates="%Y-%m-%d"`.',
    )
    return Dates(pd.DatetimeIndex(parsed).take(codes, allow_fill=True, fill_value=pd.NaT), order)


def _order(column: pd.Series, text: pd.Series, style: str | None) -> str | None:
    """Whether dates such as 01/02/2024 put the day or the month first."""
    parts = text.str.extract(f"^{_NUMERIC_PATTERN}{_CLOCK}$").dropna(subset="day")
    if style in ("day-first", "month-first") or parts.empty:
        return style
    first, second = (parts[name].astype(int) for name in ("day", "month"))
    day_first, month_first = text[parts.index[first > 12]], text[parts.index[second > 12]]
    if len(day_first) and len(month_first):
        raise InputError(
            f"Column {column.name!r} mixes day-first dates ({day_first.iloc[0]!r}) with "
            f"month-first dates ({month_first.iloc[0]!r}). Write them all one way."
        )
    if len(day_first) or len(month_first):
        return "day-first" if len(day_first) else "month-first"
    unclear = text[parts.index[first != second]]
    if len(unclear):
        raise InputError(
            f"The dates of {column.name!r}, such as {unclear.iloc[0]!r}, are ambiguous: they "
            'could put the day or the month first. Give `dates="day-first"` or '
            '`dates="month-first"`.'
        )
    return None


def _unswapped(column: pd.Series, iso: pd.Series, rest: pd.Series, style: str | None) -> pd.Series:
    """A sheet that expects the other order swaps what dates it can, and leaves the rest as text."""
    text = rest.str.extract(f"^{_NUMERIC_PATTERN}{_CLOCK}$").dropna(subset="day")
    month, day = (iso.dropna().str[start : start + 2].astype(int) for start in (5, 8))
    if text.empty or (day > 12).any() or not (affected := int((day != month).sum())):
        return iso
    if (text[["day", "month"]].astype(int).max(axis=1) <= 12).any():
        return iso
    if style == "swapped":
        return iso.str[:5] + iso.str[8:10] + "-" + iso.str[5:7] + iso.str[10:]
    message = (
        f"In column {column.name!r} every typed date has a day up to 12, and every date that is "
        f"text, such as {rest[text.index[0]]!r}, a day over 12. A spreadsheet has probably swapped "
        'the day and the month of the typed ones. Give `dates="swapped"` to swap them back'
    )
    if style is None and affected > 2:
        raise InputError(f'{message}, or `dates="{_order(column, rest, None)}"` to keep them.')
    warn(f"{message}.")
    return iso


def _as_iso(text: pd.Series, order: str | None, name: object) -> pd.Series:
    found = []
    for pattern in (*_NAMED_PATTERNS, _NUMERIC_PATTERN):
        parts = text.str.extract(f"^{pattern}{_CLOCK}$").dropna(subset="day")
        if pattern == _NUMERIC_PATTERN and order == "month-first":
            parts = parts.rename(columns={"day": "month", "month": "day"})
        found.append(parts)
        text = text.drop(parts.index)
    for pattern in _MONTH_PATTERNS:
        found.append(text.str.extract(f"^{pattern}(?P<clock>x)?$").dropna(subset="year"))
        found[-1]["day"] = pd.Series("1", found[-1].index, text.dtype)
    parts = pd.concat(found)
    if parts.empty:
        return pd.Series(dtype=text.dtype)
    year = parts["year"].astype(int)
    if (year < 100).any():
        warn(f"Column {name!r} has two-digit years, which were read as 1969 to 2068.")
        year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
    month = parts["month"].str.lower().replace(_MONTHS).str.zfill(2)
    date = year.astype(text.dtype) + "-" + month + "-" + parts["day"].str.zfill(2)
    return date + ("T" + _clock(parts["clock"])).fillna("")


def _clock(clock: pd.Series) -> pd.Series:
    """A time of day in 24 hours, with its zone as an offset. What is not one stays invalid."""
    if clock.isna().all():
        return clock
    parts = clock.str.upper().str.extract(r"^(\d+)(:[\d:.,]+) ?(?:([AP])\.?M\.?)? ?(.*)$")
    hour = parts[0].astype("Int64")
    hour = hour.where(
        parts[2].isna() | (parts[2] == ""), hour % 12 + 12 * cells.holds(parts[2] == "P")
    )
    zone = (
        parts[3]
        .str.replace(r"^(UTC|GMT)$", "Z", regex=True)
        .str.replace(r"^(UTC|GMT)", "", regex=True)
    )
    return hour.astype(clock.dtype).str.zfill(2) + parts[1].str.replace(",", ".") + zone


def looks_compact(values: np.ndarray) -> bool:
    """Whether most numbers could be dates written as 19970118."""
    near = values[(values > 1800_00_00) & (values < 2200_00_00)]
    month, day = near // 100 % 100, near % 100
    valid = (near % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(valid.sum() > len(values) / 2)


def packed_format(values: np.ndarray, unit: str | None) -> str | None:
    """The format of other dates written as numbers, such as 202011, if these must be such."""
    sample = np.unique(values[:: 1 + len(values) // 1000])
    if not len(sample) or np.median(sample) < 1800_00 or (sample % 1).any():
        return None
    text = pd.Series([f"{number:.0f}" for number in sample])
    for form, chance in _PACKED.items():
        dated = pd.to_datetime(text, format=form, errors="coerce")
        valid = (dated.dt.strftime(form) == text) & dated.dt.year.between(1800, 2199)
        telling = chance ** valid.sum() < 0.002 or (form, unit) == ("%Y%m", "months")
        if telling and valid.mean() >= 0.8:
            return form
    return None
