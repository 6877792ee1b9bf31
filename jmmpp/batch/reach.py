"""Where a model reads its formulas in a cohort, and what it finds there that a fit never saw."""

import contextlib
import functools
import warnings
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..data import levels
from ..data.histories import Histories
from ..data.table import Table
from ..errors import InputError, counted, listing, warn
from ..formula import Range, columns_of, spline_ranges
from ..formula.groupings import label_of, term_of
from ..model.model import Model
from . import columns
from .encoding import Encoding, offset_of
from .grouping import coded_groups
from .moments import changes_between, with_starts
from .sources import Points


def points_read(
    model: Model, histories: Histories, encoding: Encoding, owner: str, names: Collection[str]
) -> Points:
    """Points at which these columns of an owner take every value that the likelihood reads.

    A column that follows the clock takes its least and its greatest.
    """
    table, subject, time = histories.visits
    outcomes = {key: name for name in model.outcomes for key in (name, offset_of(name))}
    if owner in outcomes:
        rows = np.flatnonzero(table.column(outcomes[owner], "outcomes").notna())
        return Points(subject[rows], time[rows], rows)
    start, length = 0 * histories.length, histories.length
    moments = [(subject[:0], time[:0])]
    if owner != "initial":
        steps = [name for name in names if name not in encoding.bands]
        moments.append(changes_between(histories, steps, encoding, start, length))
        moments.append((subject[time < length[subject]], time[time < length[subject]]))
        moments.append((np.arange(len(length)), length * (1 - 1e-6)))
    subject, time = (np.concatenate(parts) for parts in zip(*moments, strict=True))
    return Points.at(histories, *with_starts((subject, time), start))


def labels_at(
    histories: Histories, encoding: Encoding, names: Collection[str], points: Points
) -> pd.DataFrame:
    """Some columns as labels, indexed by the points' subjects."""
    found = {x: columns.source(histories, x, points, encoding).read(levels.labels) for x in names}
    return pd.DataFrame(found, pd.Index(points.subject))


def ranges_of(encoding: Encoding, owners: Collection[str]) -> list[Range]:
    """Those of these owners' splines."""
    terms = encoding.terms_of(*owners)
    return list(dict.fromkeys(found for x in terms for found in spline_ranges(x)))


def is_past(
    fitted: Range,
    histories: Histories | None,
    points: Points,
    encoding: Encoding,
    instead: Table | None = None,
    banded: bool = False,
) -> Bool[np.ndarray, " points"]:
    """Where a spline is read outside its range. The options are those of `columns.frame_for`."""
    formula = fitted.argument.formula
    frame = columns.frame_for(
        histories, formula, points, fitted.argument, encoding, instead, banded
    )
    x = fitted.values(frame[0])
    slack = 1e-9 * (fitted.high - fitted.low)
    return np.isfinite(x) & ((x < fitted.low - slack) | (x > fitted.high + slack))


def lies_past(
    fitted: Range, histories: Histories, points: Points, encoding: Encoding
) -> Bool[np.ndarray, " points"]:
    """`is_past`, by more than the bands' width: a rate's spline is fitted only at their middles."""
    past = is_past(fitted, histories, points, encoding)
    return past & is_past(fitted, histories, points, encoding, banded=True) if past.any() else past


def warn_of_strangers(model: Model, histories: Histories, encoding: Encoding) -> None:
    """Say how many subjects of another cohort are in new groups, or past a spline's range."""
    messages: list[str] = []
    for owner in dict.fromkeys(owner for owner, _ in encoding.terms):
        # A column that cannot be read is refused by the answer itself, if that needs it.
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            messages += _new_groups(model, histories, encoding, owner)
            messages += _past_splines(model, histories, encoding, owner)
    for message in dict.fromkeys(messages):
        warn(message)


def share_of(histories: Histories, subject: np.ndarray) -> str:
    """For example "3 of 40 subjects"."""
    return f"{len(np.unique(subject)):,} of {counted(len(histories.ids), 'subject')}"


def _new_groups(
    model: Model, histories: Histories, encoding: Encoding, owner: str
) -> Iterator[str]:
    for grouping, known in encoding.groups_of(owner).items():
        points = points_read(model, histories, encoding, owner, grouping)
        if not len(points.subject):
            continue
        find = functools.partial(columns.source_or, None, histories, points, encoding)
        if (is_new := coded_groups(grouping, find, known)[1] < 0).any():
            new = labels_at(histories, encoding, grouping, points)[is_new].drop_duplicates()
            names = [":".join(map(str, group)) for group in new.itertuples(index=False)]
            yield (
                f"{term_of(label_of(grouping))} has {counted(len(names), 'group')} that the fit "
                f"never saw, with {share_of(histories, points.subject[is_new])}: "
                f"{listing(names, 10)}. A new group's effect is drawn from the population. If a "
                "label is a typing error, correct it."
            )


def _past_splines(
    model: Model, histories: Histories, encoding: Encoding, owner: str
) -> Iterator[str]:
    for fitted in ranges_of(encoding, [owner]):
        points = points_read(model, histories, encoding, owner, columns_of(fitted.argument.formula))
        if len(points.subject) and (past := lies_past(fitted, histories, points, encoding)).any():
            yield (
                f"The records of {share_of(histories, points.subject[past])} lie past the data "
                f"that were fitted: {fitted}. Their answers are extrapolated."
            )
