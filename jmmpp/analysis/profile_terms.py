"""The terms that a profile's values give, as those that follow the clock move on."""

import numbers
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..batch import columns
from ..batch.encoding import Encoding
from ..batch.reach import is_past, ranges_of
from ..batch.sources import Points, Source
from ..data import levels, wall_clock
from ..data.clock import Clock
from ..data.histories import Histories
from ..data.table import Table
from ..errors import InputError
from ..formula import columns_by_term, columns_in_terms, columns_of
from ..formula.time_terms import WEEKDAY
from .posterior import Posterior


def as_table(
    encoding: Encoding, given: Mapping[str, object], time: Float[np.ndarray, " points"]
) -> Table:
    """A profile's values at some times since its start."""
    values = pd.DataFrame([{**given, "(time)": 0}]).iloc[np.zeros(len(time), int)]
    table = Table.from_frame(values, "`profile=`", {})
    for name in (name for name in given if name in encoding.bands):
        start = Source(table.frame[name], table.spelling, np.arange(len(time)))
        table.frame[name] = start.read(levels.measured) + encoding.bands[name].speed * time
    return table


def with_dates(
    posterior: Posterior, given: dict[str, object], needed: Collection[str]
) -> dict[str, object]:
    """A date given for the time column sets each of the `needed` columns that a date tells."""
    time = posterior.spec.arguments.get("time")
    dated = [
        name for name, x in posterior.spec.encoding.bands.items() if x.dated and name in needed
    ]
    if time not in given or not dated or isinstance(given[time], numbers.Real):
        return given
    try:
        clock = Clock("days", pd.Timestamp(given[time]).tz_localize(None))
        year = wall_clock.decimal_year(clock, np.zeros(1)).item()
    except (ValueError, TypeError):
        raise InputError(f"`profile=` must give {time!r} a date, not {given[time]!r}.") from None
    day = wall_clock.day_number(clock, np.zeros(1)).item()
    others = {name: value for name, value in given.items() if name != time}
    return others | {name: day if name == WEEKDAY else year for name in dated}


def band_steps(encoding: Encoding, given: Mapping[str, object], until: float) -> np.ndarray:
    """0, and the times at which the given columns that follow the clock enter a new band."""
    frame = as_table(encoding, given, np.zeros(1)).frame
    times = [np.zeros(1)]
    for name in set(given) & set(encoding.bands) & columns_in(encoding, ["transition"]):
        bands, start = encoding.bands[name], frame[name].to_numpy()
        edges = bands.crossed(start, start + bands.speed * until, every=False)[1]
        times.append((edges - start) / bands.speed)
    found = np.unique(np.concatenate(times))
    return found[(found == 0) | (found < until)]


def columns_in(encoding: Encoding, owners: Collection[str]) -> set[str]:
    """The columns of these owners' formulas."""
    return {name for owner, text in encoding.terms if owner in owners for name in columns_of(text)}


def terms_at(
    posterior: Posterior,
    owner: str,
    histories: Histories,
    points: Points,
    given: Mapping[str, object],
    time: Float[np.ndarray, " points"],
) -> Float[np.ndarray, "points term"]:
    """With the `given` columns as they are at `time`."""
    encoding = posterior.spec.encoding
    found: dict[str, np.ndarray] = {}
    instead = as_table(encoding, given, time) if given else None
    banded = owner != "initial"
    for (own, formula), terms in encoding.terms.items():
        if own == owner:
            matrix = columns.design(histories, formula, points, terms, encoding, instead, banded)[1]
            found |= dict(zip(terms.rows, matrix, strict=True))
    names = encoding.row_names(posterior.model, owner)
    return np.array([found[name] for name in names]).reshape(len(names), len(points.subject)).T


def without_records(
    posterior: Posterior,
    given: Mapping[str, object],
    owner: str,
    time: Float[np.ndarray, " points"],
) -> Float[np.ndarray, "points term"] | None:
    """The terms, with the other covariates at their means. None if that needs the records.

    The groups' codes are left out.
    """
    encoding = posterior.spec.encoding
    names = encoding.term_names(posterior.model, owner)
    found = np.tile(np.array(posterior.spec.centres.get(owner, []), float), (len(time), 1))
    for (own, formula), terms in encoding.terms.items():
        if own != owner or not set(columns_in_terms(formula)) & set(given):
            continue
        stand_ins = dict.fromkeys(columns_in_terms(formula), 1.0) | {
            name: known[0] for name, known in terms.levels
        }
        table = as_table(encoding, stand_ins | dict(given), time)
        frame = columns.frame_for(
            None, formula, Points.first(len(time)), terms, encoding, table, owner != "initial"
        )[0]
        for name, (values, used) in columns_by_term(terms, frame).items():
            if used & set(given):
                if used - set(given):
                    return None
                if not np.isfinite(values).all():
                    raise InputError(f"`profile=` makes the term {name!r} infinite or undefined.")
                found[:, names.index(name)] = values
    return found


def past_at(
    encoding: Encoding,
    owners: Collection[str],
    histories: Histories | None,
    points: Points,
    given: Mapping[str, object],
) -> Float[np.ndarray, "points spline"]:
    """1 where each of the owners' splines is read past its range.

    Without `histories`, one that reads a column that is not `given` is taken to be within it.
    """
    instead = as_table(encoding, given, points.time) if given else None
    ranges, moving = ranges_of(encoding, owners), ranges_of(encoding, ["transition"])
    first = np.searchsorted(points.subject, points.subject)
    past = np.zeros((len(points.subject), len(ranges)))
    for place, fitted in enumerate(ranges):
        if histories is not None or set(columns_of(fitted.argument.formula)) <= set(given):
            found = is_past(fitted, histories, points, encoding, instead, banded=True)
            past[:, place] = found if fitted in moving else found[first]
    return past
