"""Fetch a model's columns from whichever of a cohort's tables holds them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import limits
from ..data import cells, levels
from ..data.histories import Histories
from ..data.table import Table
from ..errors import InputError, listing, warn
from ..formula import Terms, columns_in_terms, computed_with, evaluate, groupings
from . import clocks
from .encoding import Encoding
from .grouping import coded_groups
from .sources import Points, Source, carried


def source(histories: Histories, name: str, points: Points, encoding: Encoding) -> Source:
    """Find a column. A row's value holds until the subject's next row, unless the column follows
    the clock."""
    if name in encoding.bands:
        values = clocks.Reading.of(histories, name, encoding).at(points.subject, points.time)
        index = pd.Index(histories.ids[points.subject], name="subject")
        return Source(pd.Series(values, index, name=name), cells.PLAIN, np.arange(len(values)))
    if points.early is not None and name in (encoding.measured or ()):
        earlier = np.where(points.early, np.nextafter(points.time, 0), points.time)
        points = points._replace(time=earlier)
    return carried(histories, name, points)


def source_or(
    instead: Table | None,
    histories: Histories | None,
    points: Points,
    encoding: Encoding,
    name: str,
) -> Source:
    """`source`, unless the table `instead` has the column."""
    if instead is not None and name in instead.frame:
        return Source(instead.frame[name], instead.spelling, np.arange(len(points.subject)))
    assert histories is not None
    return source(histories, name, points, encoding)


def coded(
    labels: pd.Categorical, name: object, known: tuple[Hashable, ...] | None
) -> pd.Categorical:
    """A factor on its own levels, or on those that a fit knows."""
    if known is None:
        if len(labels.categories) > limits.LEVELS:
            raise InputError(
                f"Column {name!r} has {len(labels.categories):,} levels, and the limit is "
                f"{limits.LEVELS}. If it is an id or a measurement, it cannot be a factor; "
                f"otherwise group its rare levels, or give it a group effect, as (1|{name})."
            )
        if twins := levels.twins(labels.categories):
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


def factor(histories: Histories, name: str, points: Points, encoding: Encoding) -> pd.Categorical:
    """A column of labels at the points."""
    known = encoding.levels.get(name)
    read = functools.partial(levels.labels, known=known, declared=True)
    return coded(source(histories, name, points, encoding).read(read), name, known)


def _seen_first(found: pd.Categorical) -> pd.Categorical:
    """The first level is the reference, so it must be one that occurs."""
    skipped = int(found.codes.min()) if len(found) else 0
    return found.reorder_categories(np.roll(found.categories, -skipped)) if skipped else found


def frame_for(
    histories: Histories | None,
    formula: str,
    points: Points,
    known: Terms | None,
    encoding: Encoding,
    instead: Table | None = None,
    banded: bool = False,
) -> tuple[pd.DataFrame, list[Source]]:
    """A formula's columns at the points. `instead` overrides those that it has.

    A column that follows the clock takes its exact value or, if `banded`, its band's middle.
    """
    factors = dict(known.levels) if known else {}
    frame, sources = {}, []
    for name, declared in columns_in_terms(formula).items():
        found = source_or(instead, histories, points, encoding, name)
        if banded and name in encoding.bands:
            middle = encoding.bands[name].middle(found.column.to_numpy())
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
    encoding: Encoding,
    instead: Table | None = None,
    banded: bool = False,
) -> tuple[Terms, Float[np.ndarray, "term points"]]:
    """A formula's `Terms.rows` at the points. The options are those of `frame_for`."""
    frame, sources = frame_for(histories, formula, points, known, encoding, instead, banded)
    if known is not None and not len(points.subject):
        return known, np.zeros((len(known.rows), 0))
    terms, matrix = evaluate(formula, frame, known, encoding.splines, points.subject)
    broken = ~np.isfinite(matrix)
    if broken.any():
        term = terms.names[int(broken.any(axis=1).argmax())]
        culprit = next(
            (s for s, name in zip(sources, frame.columns, strict=True) if name in term), sources[0]
        )
        culprit.refuse(broken.any(axis=0), f"makes the term {term!r} infinite or undefined")
    find = functools.partial(source_or, instead, histories, points, encoding)
    groups = {
        grouping: coded_groups(grouping, find, dict(terms.groups).get(grouping))
        for grouping in groupings.split(formula).groupings
    }
    if not groups:
        return terms, matrix
    terms = dataclasses.replace(terms, groups=tuple((key, x[0]) for key, x in groups.items()))
    return terms, np.vstack([matrix, *(codes for _, codes in groups.values())])
