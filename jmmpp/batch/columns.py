"""Fetch a model's columns from whichever of a cohort's tables holds them."""

import collections
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .. import limits
from ..data import cells, levels
from ..data.histories import Histories
from ..data.table import Table, column_key
from ..errors import InputError, listing, warn
from ..formula import Terms, columns_of, computed_with, evaluate
from .ageing import Bands


class Points(NamedTuple):
    """Times at which values are wanted."""

    subject: Int[np.ndarray, " points"]
    time: Float[np.ndarray, " points"]
    record: Int[np.ndarray, " points"]
    """The visit row whose values apply, or -1 before the subject's first."""

    @classmethod
    def first(cls, count: int = 1) -> "Points":
        """The first row of the first subject, `count` times."""
        return cls(np.zeros(count, int), np.zeros(count), np.zeros(count, int))

    @classmethod
    def at(cls, histories: Histories, subject: np.ndarray, time: np.ndarray) -> "Points":
        """With the latest visit row at or before each time."""
        points = cls(subject, time, subject)
        return cls(subject, time, _latest(histories.visits.subject, histories.visits.time, points))


class Source(NamedTuple):
    """A column, and which of its rows applies at each point."""

    column: pd.Series
    spelling: cells.Spelling
    rows: Int[np.ndarray, " points"]

    def read(self, parse: Callable[[pd.Series, cells.Spelling], Any]) -> Any:
        """The parsed values at the points. A missing one is an error."""
        used = np.zeros(len(self.column), bool)
        used[self.rows] = True
        column = self.column if used.all() else self.column[used]
        values = parse(column, self.spelling)
        cells.refuse(
            column,
            np.asarray(pd.isna(values)),
            "is a covariate, and is missing",
            "Fill it in, or remove those rows.",
        )
        return values[np.cumsum(used)[self.rows] - 1]

    def refuse(self, where: np.ndarray, problem: str, advice: str = "") -> None:
        """Name the rows behind the points at which `where` holds, if any."""
        cells.refuse(
            self.column, np.isin(np.arange(len(self.column)), self.rows[where]), problem, advice
        ) if where.any() else None


def source(histories: Histories, name: str, points: Points) -> Source:
    """Find a column. A row's value holds until the subject's next row, unless the column ages."""
    if not histories.ages(name):
        return _carried(histories, name, points)
    found = _carried(histories, name, Points.at(histories, points.subject, 0 * points.time))
    grown = found.read(levels.measured) + histories.ageing_speed * points.time
    column = pd.Series(grown, found.column.index[found.rows], name=found.column.name)
    return Source(column, cells.PLAIN, np.arange(len(grown)))


def at_start(histories: Histories, name: str) -> Float[np.ndarray, " subjects"]:
    """A column of numbers, at each window's start."""
    everyone = np.arange(len(histories.ids))
    return _carried(histories, name, Points.at(histories, everyone, 0.0 * everyone)).read(
        levels.measured
    )


def _carried(histories: Histories, name: str, points: Points) -> Source:
    table, found = histories.home_of(name)
    column, changes, calendar = table.frame[found], histories.changes, histories.calendar
    if table is histories.baseline:
        return Source(column, table.spelling, points.subject)
    if changes is not None and table is changes.table:
        rows = _latest(changes.subject, changes.time, points)
    elif calendar is not None and table is calendar.table:
        rows = _in_calendar(histories, calendar.ticks, points)
    else:
        rows = points.record
    own = Source(column, table.spelling, rows)
    if (rows >= 0).all():
        return own
    if histories.baseline is not None and histories.baseline.find(name) is not None:
        return _filled(own, histories.baseline.column(name, "subjects"), points.subject)
    if table is not histories.visits.table:
        who = histories.subjects_named(points.subject[rows < 0])
        raise InputError(
            f"`changes=` gives no {name!r} at the start of {who}. Add a row at or before it."
        )
    if (earlier := histories.earlier) is not None and earlier.table.find(name) is not None:
        before, place = earlier.table.column(name, "covariates"), np.full(len(histories.ids), -1)
        place[earlier.subject] = np.where(before.notna(), np.arange(len(before)), -1)
        own = _filled(own, before, place[points.subject])
    owner, codes = histories.visits.subject, pd.factorize(column)[0]
    first = np.searchsorted(owner, np.arange(len(histories.ids)))
    unknown = np.bincount(owner, codes != codes[first[owner]], len(first)) + (
        np.bincount(owner, minlength=len(first)) == 0
    )
    if (unknown := (own.rows < 0) & (unknown[points.subject] > 0)).any():
        raise InputError(
            f"Column {name!r} has no value before the first visit of "
            f"{histories.subjects_named(points.subject[unknown])}. Give its value at the start in "
            "`subjects=`."
        )
    return own._replace(rows=np.where(own.rows < 0, first[points.subject], own.rows))


def _filled(found: Source, other: pd.Series, rows: Int[np.ndarray, " points"]) -> Source:
    """With these rows of another column, at the points that have none yet."""
    parts = [part.set_axis(cells.places(part.index)) for part in (found.column, other)]
    both = pd.concat(parts).rename_axis(parts[0].index.name).rename(found.column.name)
    wanted = (found.rows < 0) & (rows >= 0)
    return Source(both, found.spelling, np.where(wanted, len(found.column) + rows, found.rows))


def _in_calendar(
    histories: Histories, ticks: Float[np.ndarray, " rows"], points: Points
) -> Int[np.ndarray, " points"]:
    """Ticks are rounded on the way, so the subject's own times have the last word."""
    nearly = histories.origin[points.subject] + points.time * histories.clock.ticks_per_unit
    after = np.searchsorted(ticks, nearly, side="right")
    padded = np.concatenate([[-np.inf], ticks, [np.inf]])
    early, late = (histories.since_start(points.subject, padded[after + k]) for k in (0, 1))
    return after - 1 + (late <= points.time) - (early > points.time)


def _latest(subject: np.ndarray, time: np.ndarray, points: Points) -> Int[np.ndarray, " points"]:
    # Complex numbers sort by their real part, and then by their imaginary part.
    rows = np.searchsorted(subject + 1j * time, points.subject + 1j * points.time, side="right") - 1
    return np.where((rows >= 0) & (np.append(subject, -1)[rows] == points.subject), rows, -1)


def coded(
    labels: pd.Categorical, name: object, known: tuple[Hashable, ...] | None
) -> pd.Categorical:
    """A factor on its own levels, or on those that a fit knows."""
    if known is None:
        if len(labels.categories) > limits.LEVELS:
            raise InputError(
                f"Column {name!r} has {len(labels.categories):,} levels, and the limit is "
                f"{limits.LEVELS}. If it is an id or a measurement, it cannot be a factor; "
                "otherwise group its rare levels."
            )
        alike = collections.defaultdict(list)
        for level in labels.categories:
            alike[column_key(level).rstrip(".")].append(level)
        if twins := next((levels for levels in alike.values() if len(levels) > 1), None):
            warn(
                f"Column {name!r} has levels that differ only in spelling, and were kept apart: "
                f"{listing(twins)}. If they are one level, write them alike."
            )
        return labels
    labels = labels.remove_unused_categories()
    position = pd.Index([str(level) for level in known]).get_indexer(
        [str(level) for level in labels.categories]
    )
    if (position < 0).any():
        unseen = labels.categories[position < 0]
        raise InputError(
            f"Column {name!r} has the level {listing(unseen)}, which the fit never saw. It knows "
            f"{listing(known, 20)}."
        )
    return pd.Categorical.from_codes(np.append(position, -1)[labels.codes], list(known))


def factor(
    histories: Histories, name: str, points: Points, known: tuple[Hashable, ...] | None
) -> pd.Categorical:
    """A column of labels at the points."""
    read = functools.partial(levels.labels, known=known, declared=True)
    return coded(source(histories, name, points).read(read), name, known)


def _seen_first(found: pd.Categorical) -> pd.Categorical:
    """The first level is the reference, so it must be one that occurs."""
    skipped = int(found.codes.min()) if len(found) else 0
    return found.reorder_categories(np.roll(found.categories, -skipped)) if skipped else found


def frame_for(
    histories: Histories | None,
    formula: str,
    points: Points,
    known: Terms | None,
    instead: Table | None = None,
    bands: Mapping[str, Bands] | None = None,
) -> tuple[pd.DataFrame, list[Source]]:
    """A formula's columns at the points. `instead` overrides those that it has.

    An ageing column takes its exact value, or else that of the middle of its `bands`.
    """
    factors = dict(known.levels) if known else {}
    frame, sources = {}, []
    for name, declared in columns_of(formula).items():
        if instead is not None and name in instead.frame:
            found = Source(instead.frame[name], instead.spelling, np.arange(len(points.subject)))
        else:
            assert histories is not None
            found = source(histories, name, points)
        if bands and name in bands:
            middle = bands[name].middle(found.column.to_numpy())
            found = found._replace(column=pd.Series(middle, found.column.index, name=name))
        sources.append(found)
        parse: Callable[..., Any] = levels.measured
        if declared or name in factors:
            parse = functools.partial(levels.labels, known=factors.get(name), declared=True)
        elif not known:
            parse = functools.partial(levels.covariate, computed=name in computed_with(formula))
        values = sources[-1].read(parse)
        if isinstance(values, pd.Categorical):
            values = coded(values if known else _seen_first(values), name, factors.get(name))
        frame[name] = values
    return pd.DataFrame(frame, index=range(len(points.subject))), sources


def design(
    histories: Histories,
    formula: str,
    points: Points,
    known: Terms | None,
    instead: Table | None = None,
    bands: Mapping[str, Bands] | None = None,
) -> tuple[Terms, Float[np.ndarray, "term points"]]:
    """A formula's design matrix at the points. The options are those of `frame_for`."""
    frame, sources = frame_for(histories, formula, points, known, instead, bands)
    if known is not None and not len(points.subject):
        return known, np.zeros((len(known.names), 0))
    terms, matrix = evaluate(formula, frame, known)
    broken = ~np.isfinite(matrix)
    if broken.any():
        term = terms.names[int(broken.any(axis=1).argmax())]
        culprit = next(
            (s for s, name in zip(sources, frame.columns, strict=True) if name in term), sources[0]
        )
        culprit.refuse(broken.any(axis=0), f"makes the term {term!r} infinite or undefined")
    return terms, matrix
