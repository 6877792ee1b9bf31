"""Read and check an outcome's column and its covariates."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..data import cells, detection, levels, numerals
from ..data.histories import Histories
from ..errors import InputError, warn
from ..outcomes.family import Family
from ..outcomes.observations import Observations
from ..outcomes.pooled import can_pool, pooled_traits
from . import columns
from .designs import design_of
from .encoding import Encoding, learn, offset_of
from .sources import Points
from .summaries import summary_of

_LARGEST = 1e150  # Its square is still finite.


def read_outcome(
    histories: Histories, name: str, family: Family, encoding: Encoding
) -> tuple[Observations, Encoding]:
    """One entry per visit row, and a last one for padding.

    Labels not yet in `encoding` are learnt.
    """
    table = histories.visits.table
    column = table.column(name, "outcomes")
    side = None
    if family.values == "label":
        known = encoding.categories.get(name)
        labels = columns.coded(levels.labels(column, table.spelling, known, True), name, known)
        encoding = learn(encoding, "categories", name, tuple(labels.categories.tolist()))
        value = np.where(labels.codes < 0, np.nan, labels.codes).astype(float)
    elif family.values == "flag":
        value = numerals.flags(column, table.spelling)
    else:
        found = detection.measured(column, table.spelling)
        _check_values(column, found.value, family)
        value, side = _thresholds(column, found, family), found.side
    if side is not None or name in encoding.limited:
        side = np.zeros(len(value), np.int8) if side is None else side
        encoding = dataclasses.replace(encoding, limited=tuple(sorted({*encoding.limited, name})))
    seen = np.flatnonzero(~np.isnan(value))
    points = Points(histories.visits.subject[seen], histories.visits.time[seen], seen)
    data, encoding = with_covariates(histories, name, family, points, value[seen], encoding)
    if data.trials is not None:
        cells.refuse(column.iloc[seen], data.value > data.trials, "has more successes than trials")
        if side is not None:
            idle = (side[seen] != 0) & (data.value == data.trials)
            cells.refuse(column.iloc[seen], idle, "has a limit that all values or none are past")
    if len(seen) > 20 and family.values in ("real", "count"):
        far = np.abs(value - data.summary.mean) > 100 * data.summary.sd
        if far.any():
            warn(
                f"Column {name!r} has values over 100 sds from the rest on "
                f"{cells.rows(column, far)}. They may take a state to themselves: check them, or "
                "use a family with long tails (StudentT, NegativeBinomial)."
            )
    if not len(seen):
        data = data.map_rows(
            lambda x: (
                np.zeros((*x.shape[:-1], 1), x.dtype)
                + (x.dtype == float and family.values != "label")
            )
        )
    observed = np.append(~np.isnan(value), False)
    position = np.where(observed, np.cumsum(observed) - 1, 0)
    spread = data.map_rows(lambda x: x[..., position])
    side = None if side is None else np.append(side, np.int8(0))
    return dataclasses.replace(spread, observed=observed, side=side), encoding


def _thresholds(
    column: pd.Series, found: detection.Measured, family: Family
) -> Float[np.ndarray, " rows"]:
    """The values, with each limit as a y such that Y <= y or Y > y."""
    if found.side is None or found.or_equal is None:
        return found.value
    limited = found.side != 0
    if type(family).cdf is Family.cdf:
        advice = f"For those, the family {type(family).__name__} needs a method cdf(y, p)."
        cells.refuse(column, limited, "has values past a limit", advice)
    value = found.value
    if family.values == "count":
        value = value - np.where(found.side < 0, ~found.or_equal, found.or_equal)
    if family.values != "real":
        empty = value < 0 if family.values == "count" else value == 0
        cells.refuse(column, limited & empty, "has a limit at 0, which all values or none are past")
    return value


def with_cases(
    family: Family, data: Observations, owner: Int[np.ndarray, " rows"] | None
) -> Observations:
    """Rows in their final places, with the distinct cases among those past a limit.

    Where subjects have their own levels, each row's `owner` sets it apart too. If the rows can
    be pooled instead, the cases are their distinct `pooled_traits`.
    """
    if data.side is None and (owner is not None or not can_pool(family, data)):
        return data
    rows = np.flatnonzero(data.observed if data.side is None else data.side)
    case = np.zeros(len(data.value), np.int32)
    if data.side is None:
        traits = pooled_traits(family, data)
    else:
        design = None if data.design is None else data.design.traits
        given = (data.value, data.side, data.level, data.offset, data.trials, owner, design)
        traits = [x for x in given if x is not None]
    keys = np.vstack([x[..., rows] for x in traits])
    _, first, found = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    case[rows] = found.ravel()
    examples = rows[first] if len(rows) else np.zeros(1)
    return dataclasses.replace(data, case=case, examples=examples.astype(np.int32))


def with_covariates(
    histories: Histories,
    name: str,
    family: Family,
    points: Points,
    value: Float[np.ndarray, " points"],
    encoding: Encoding,
) -> tuple[Observations, Encoding]:
    """Values that are all observed, with the covariates at their points."""
    level = design = offset = trials = None
    if family.by is not None:
        labels = columns.factor(histories, family.by, points, encoding)
        encoding = learn(encoding, "levels", family.by, tuple(labels.categories.tolist()))
        level = labels.codes.astype(np.int32)
    if family.formula is not None:
        key = (name, family.formula)
        if key not in encoding.terms and not len(value):
            raise InputError(f"Column {name!r} has no values.")
        terms, matrix = columns.design(
            histories, family.formula, points, encoding.terms.get(key), encoding
        )
        encoding = learn(encoding, "terms", key, terms)
        design = design_of(encoding, name, terms.names, matrix, np.ones(len(value)))
    if family.offset is not None:
        offset, encoding = _offset(histories, name, family, points, encoding)
    given = family.settings.get("trials")
    if isinstance(given, str):
        found = columns.source(histories, given, points, encoding)
        trials = found.read(numerals.numbers)
        found.refuse(
            (trials < 0) | (trials % 1 != 0),
            "holds numbers of trials, but is negative or fractional",
        )
    elif given is not None:
        trials = np.full(len(value), float(given))
    if any(
        not found
        for found in (
            encoding.levels.get(str(family.by), True),
            encoding.categories.get(name, True),
        )
    ):
        raise InputError(f"Column {name!r} has no values.")
    observed = np.ones(len(value), bool)
    summary = summary_of(family, value, offset, observed)
    return Observations(value, observed, level, design, offset, trials, summary), encoding


def _offset(
    histories: Histories, name: str, family: Family, points: Points, encoding: Encoding
) -> tuple[Float[np.ndarray, " points"], Encoding]:
    if not len(points.subject):
        return np.zeros(0), encoding
    if family.offset_formula is None:
        found = columns.source(histories, str(family.offset), points, encoding)
        return found.read(numerals.numbers), encoding
    key = (offset_of(name), family.offset_formula)
    terms, matrix = columns.design(histories, key[1], points, encoding.terms.get(key), encoding)
    if len(matrix) != 1:
        raise InputError(f"The offset {family.offset!r} must be one number per row.")
    return matrix[0], learn(encoding, "terms", key, terms)


def _check_values(column: pd.Series, value: Float[np.ndarray, " rows"], family: Family) -> None:
    kind = type(family).__name__
    cells.refuse(column, np.abs(value) > _LARGEST, "has values too large to compute with")
    if family.values == "count":
        cells.refuse(column, value < 0, f"is a {kind} count, but is negative")
        cells.refuse(column, value % 1 > 0, f"is a {kind} count, but is not a whole number")
    if family.values == "positive":
        advice = "Make them missing, or choose another family."
        if "zeros" in family.settings and not (value < 0).any():
            advice = f"If the zeros are real, use {kind}(zeros=True). Otherwise make them missing."
        cells.refuse(
            column,
            value < 0 if family.zeros_allowed else value <= 0,
            f"must be positive for a {kind} outcome, but is "
            + ("negative" if family.zeros_allowed else "zero or negative"),
            advice,
        )
