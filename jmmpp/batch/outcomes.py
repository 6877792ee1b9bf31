"""Read and check an outcome's column and its covariates."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..arrays import Leaf, module_of
from ..data import cells, levels, numerals
from ..data.cohort import Histories
from ..errors import InputError, warn
from ..frozen import Frozen
from ..outcomes.family import Family
from ..outcomes.observations import Design, Observations, Summary
from ..priors.heavy import REACH
from . import columns
from .encoding import Encoding

_LARGEST = 1e150  # Its square is still finite.


def read_outcome(
    histories: Histories, name: str, family: Family, encoding: Encoding
) -> tuple[Observations, Encoding]:
    """One entry per visit row, and a last one for padding.

    Labels not yet in `encoding` are learnt.
    """
    table = histories.visits.table
    column = table.column(name, "outcomes")
    if family.values == "label":
        known = encoding.categories.get(name)
        labels = columns.coded(levels.labels(column, table.spelling, known, True), name, known)
        encoding = learn(encoding, "categories", name, tuple(labels.categories.tolist()))
        value = np.where(labels.codes < 0, np.nan, labels.codes).astype(float)
    else:
        value = (numerals.flags if family.values == "flag" else levels.measured)(
            column, table.spelling
        )
        _check_values(column, value, family)
    seen = np.flatnonzero(~np.isnan(value))
    points = columns.Points(histories.visits.subject[seen], histories.visits.time[seen], seen)
    data, encoding = with_covariates(histories, name, family, points, value[seen], encoding)
    if data.trials is not None:
        cells.refuse(column.iloc[seen], data.value > data.trials, "has more successes than trials")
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
    return Observations(
        spread.value,
        observed,
        spread.level,
        spread.design,
        spread.offset,
        spread.trials,
        data.summary,
    ), encoding


def with_covariates(
    histories: Histories,
    name: str,
    family: Family,
    points: columns.Points,
    value: Float[np.ndarray, " points"],
    encoding: Encoding,
) -> tuple[Observations, Encoding]:
    """Values that are all observed, with the covariates at their points."""
    level = design = offset = trials = None
    if family.by is not None:
        labels = columns.factor(histories, family.by, points, encoding.levels.get(family.by))
        encoding = learn(encoding, "levels", family.by, tuple(labels.categories.tolist()))
        level = labels.codes.astype(np.int32)
    if family.formula is not None:
        key = (name, family.formula)
        if key not in encoding.terms and not len(value):
            raise InputError(f"Column {name!r} has no values.")
        terms, matrix = columns.design(histories, family.formula, points, encoding.terms.get(key))
        encoding = learn(encoding, "terms", key, terms)
        design = Design.of(terms.names, matrix, np.ones(len(value)))
    if family.offset is not None:
        offset = _offset(histories, family, points)
    given = family.settings.get("trials")
    if isinstance(given, str):
        found = columns.source(histories, given, points)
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
    summary = summarise(family.transform(value), offset, observed)
    return Observations(value, observed, level, design, offset, trials, summary), encoding


def _offset(
    histories: Histories, family: Family, points: columns.Points
) -> Float[np.ndarray, " points"]:
    if family.offset_formula is None or not len(points.subject):
        return (
            columns.source(histories, str(family.offset), points).read(numerals.numbers)
            if len(points.subject)
            else np.zeros(0)
        )
    _, matrix = columns.design(histories, family.offset_formula, points, None)
    if len(matrix) != 1:
        raise InputError(f"The offset {family.offset!r} must be one number per row.")
    return matrix[0]


def learn(encoding: Encoding, field: str, key: Hashable, value: Hashable) -> Encoding:
    """The encoding with one more entry."""
    return dataclasses.replace(
        encoding, **{field: Frozen({**getattr(encoding, field), key: value})}
    )


def _check_values(column: pd.Series, value: Float[np.ndarray, " rows"], family: Family) -> None:
    kind = type(family).__name__
    cells.refuse(column, np.abs(value) > _LARGEST, "has values too large to compute with")
    if family.values == "count":
        cells.refuse(column, value < 0, f"is a {kind} count, but is negative")
        cells.refuse(column, value % 1 > 0, f"is a {kind} count, but is not a whole number")
    if family.values == "positive":
        advice = "Make them missing, or choose another family."
        cells.refuse(
            column,
            value <= 0,
            f"must be positive for a {kind} outcome, but is zero or negative",
            advice,
        )


def summarise(
    value: Float[Leaf, " rows"], offset: Float[Leaf, " rows"] | None, observed: Bool[Leaf, " rows"]
) -> Summary:
    """Mean and sd, with the extreme 1% at each end pulled in. The arrays may be traced."""
    module = module_of(value, observed)
    if not len(value):
        return Summary(*np.array([1, 1, 0, 1, 0.1]))
    count = module.maximum(observed.sum(), 1)

    def mean(x: Leaf) -> Leaf:
        return module.where(observed, x, 0).sum() / count

    ranked = module.sort(module.where(observed, value, np.inf))
    trim = module.minimum(-(-count // 100), count // 10)
    inner = module.clip(value, ranked[trim], ranked[count - 1 - trim])
    inner = module.where(ranked[trim] < ranked[count - 1 - trim], inner, value)
    sd = module.sqrt(mean((inner - mean(inner)) ** 2))
    size = module.abs(mean(inner))
    sd = module.where(sd > 1e-12 * size, sd, module.where(size > 0, size, 1))
    centre = module.where(observed.any(), mean(inner), 1)
    ranked = module.where(module.isfinite(ranked), ranked, centre)
    third = module.minimum(2, (count - 1) // 2)
    farthest = module.maximum(centre - ranked[third], ranked[count - 1 - third] - centre)
    return Summary(
        centre,
        sd,
        0 * sd if offset is None else mean(offset),
        module.maximum(sd, farthest / 5),
        module.clip(_rounding(ranked, count, sd), sd / REACH, sd / 10),
    )


def _rounding(ranked: Float[Leaf, " rows"], count: Leaf, sd: Float[Leaf, ""]) -> Float[Leaf, ""]:
    """The root of half the squared error that rounding hides in the longest run of ties.

    The first `count` values are real, and in order.
    """
    module = module_of(ranked)
    step = module.diff(ranked)
    rises = (step > 0) & (module.arange(1, len(ranked)) < count)
    if module is np:
        longest = np.diff(np.flatnonzero(rises), prepend=-1, append=count - 1).max()
    else:  # No shape may depend on the values.
        index = module.arange(len(ranked))
        run = index + 1 - module.maximum.accumulate(index * module.append(False, rises))
        longest = module.where(index < count, run, 1).max()
    return module.min(step, where=rises, initial=sd) * module.sqrt(longest / 24)
