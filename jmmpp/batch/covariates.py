"""Covariates on the chain and the visits, and the groups that share a generator."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data import cells, levels
from ..data.histories import Histories
from ..errors import InputError
from ..formula import columns_in_terms, learns
from ..model.model import Model
from ..outcomes.design import Design
from . import columns
from .batch import Groups
from .clocks import Reading, in_parts
from .designs import design_of
from .encoding import Encoding, learn
from .moments import exposure_of, rate_columns
from .sources import Points
from .timeline import SAME_DAY, VISIT, Timeline


def points_at(line: Timeline, rows: Int[np.ndarray, " points"]) -> Points:
    latest = line.latest(line.kind == VISIT)[rows]
    return Points(
        line.subject[rows], line.time[rows], np.where(latest < 0, -1, line.origin[latest])
    )


def _matrix(
    model: Model,
    histories: Histories,
    owner: str,
    formulas: list[str],
    points: Points,
    encoding: Encoding,
) -> tuple[Float[np.ndarray, "term points"], Encoding]:
    """The terms of all the formulas, each once and without intercepts, and their groups' codes."""
    found: dict[str, np.ndarray] = {}
    for formula in dict.fromkeys(formulas):
        known = encoding.terms.get((owner, formula))
        terms, matrix = columns.design(
            histories, formula, points, known, encoding, banded=owner != "initial"
        )
        encoding = learn(encoding, "terms", (owner, formula), terms)
        found |= dict(zip(terms.rows, matrix, strict=True))
    names = encoding.row_names(model, owner)
    if any(map(columns_in_terms, formulas)) and not encoding.term_names(model, owner):
        raise InputError(
            f"The formula {formulas[0]!r} has no terms on these data: its factors have one level."
        )
    return np.array([found[name] for name in names]).reshape(
        len(names), len(points.subject)
    ), encoding


def _kinds(
    model: Model,
    histories: Histories,
    points: Points,
    held: Bool[np.ndarray, " points"] | None,
    encoding: Encoding,
) -> Int[np.ndarray, " points"]:
    """A number, in order of appearance, that is the same for points that read the same cells.

    Ten years of weekdays then need seven rows of terms. A formula that has still to learn a centre
    or knots must see every point, though.
    """
    formulas = [(rate.owner, text) for rate in model.rates for text in rate.formulas]
    if any(key not in encoding.terms and learns(key[1]) for key in formulas):
        return np.arange(len(points.subject))

    def cells_of(name: str) -> np.ndarray:
        if name not in encoding.bands:
            return columns.source(histories, name, points, encoding).rows
        reading = Reading.of(histories, name, encoding)
        return in_parts(lambda *at: encoding.bands[name].middle(reading.at(*at)), *points[:2])

    kind = points.subject if model.multipliers else np.zeros(len(points.subject), np.int32)
    for name in rate_columns(model, histories):
        kind = _pairs(kind, cells_of(name))
    return _pairs(kind, np.zeros(len(kind), bool) if held is None else held)


def _pairs(kind: Int[np.ndarray, " points"], values: np.ndarray) -> Int[np.ndarray, " points"]:
    """A number for each pair of a kind and a value, in order of appearance."""
    codes = pd.factorize(values)[0]
    codes *= int(kind.max(initial=0)) + 1
    codes += kind
    return pd.factorize(codes)[0].astype(np.int32)


def groups_at(
    model: Model,
    histories: Histories,
    points: Points,
    lengths: Float[np.ndarray, " points"],
    held: Bool[np.ndarray, " points"] | None,
    encoding: Encoding,
) -> tuple[Int[np.ndarray, " points"], Groups, Encoding]:
    """The groups of the intervals that begin at these points, and have these `lengths`."""
    kind = _kinds(model, histories, points, held, encoding)
    first = np.flatnonzero(np.diff(np.maximum.accumulate(kind), prepend=-1))
    points, held = jax.tree.map(lambda x: x[first], (points, held))
    matrices = {}
    for rate in model.rates:
        matrices[rate.owner], encoding = _matrix(
            model, histories, rate.owner, list(rate.formulas), points, encoding
        )
    exposure = None
    if (name := exposure_of(model, histories)) is not None:
        found = columns.source(histories, name, points, encoding)
        exposure = found.read(levels.measured)
        found.refuse(exposure < 0, "is an exposure, but is negative")
    others = (points.subject if model.multipliers else None, exposure, held)
    keys = [*matrices.values(), *(x[None] for x in others if x is not None), 0 * first[None]]
    frame = pd.DataFrame(np.concatenate(keys).T)
    group = frame.groupby(list(frame.columns), sort=False).ngroup().to_numpy(np.int32)
    example = np.unique(group, return_index=True)[1]
    group = group[kind]
    weight = np.bincount(group, lengths, len(example)) + 1e-300
    transition, visit = (
        design_of(
            encoding, owner, encoding.term_names(model, owner), matrix[:, example], weight, True
        )
        if len(matrix)
        else None
        for owner, matrix in matrices.items()
    )
    subject, exposure, held = (None if x is None else x[example] for x in others)
    return group, Groups(transition, visit, subject, exposure, held), encoding


def deciding_rows(line: Timeline) -> tuple[Int[np.ndarray, " points"], Int[np.ndarray, " rows"]]:
    """The rows whose values some interval takes, and the place among them of each interval's.

    An interval takes the values at its start. Rows at one time are one point, and its last
    decides. After a change of the same day, the rows at that time take the values of that
    moment, with what the visit before had measured.
    """
    opens = line.first | (line.gap > 0)
    instant = np.cumsum(opens, dtype=np.int32) - 1
    opening = np.flatnonzero(opens).astype(np.int32)
    closing = np.append(opening[1:], np.int32(len(opens))) - 1
    source = closing[instant - ~line.first[opening][instant]]
    same_day = (line.kind[opening] == SAME_DAY)[instant] & (line.kind != SAME_DAY)
    source = np.where(same_day, opening[instant], source)
    is_new = np.append(True, source[1:] != source[:-1])
    return source[is_new], np.cumsum(is_new, dtype=np.int32) - 1


def read_groups(
    model: Model, histories: Histories, line: Timeline, encoding: Encoding
) -> tuple[Int[np.ndarray, " rows"] | None, Groups, Encoding]:
    """The group of the interval that ends at each row, and what each group is."""
    held = line.held_after(histories)
    if not rate_columns(model, histories) and held is None:
        everyone = np.arange(len(histories.ids), dtype=np.int32) if model.multipliers else None
        return line.subject if model.multipliers else None, Groups(None, None, everyone), encoding

    needed, of_row = deciding_rows(line)
    points = points_at(line, needed)._replace(early=line.kind[needed] == SAME_DAY)
    _check_ties(model, histories, encoding)
    group, groups, encoding = groups_at(
        model,
        histories,
        points,
        np.bincount(of_row, line.gap),
        None if held is None else held[needed],
        encoding,
    )
    if groups.exposure is not None:
        visits = of_row[line.kind == VISIT]
        _check_exposed(histories, groups.exposure[group[visits]] == 0, points, visits, encoding)
    return group[of_row], groups, encoding


def _check_exposed(
    histories: Histories,
    unexposed: Bool[np.ndarray, " records"],
    points: Points,
    point_of: Int[np.ndarray, " records"],
    encoding: Encoding,
) -> None:
    """`point_of` gives the one of the `points` whose values apply to each visit row."""
    if not (unseen := histories.counts & unexposed).any():
        return
    rows = cells.rows(pd.Series(unseen, histories.visits.table.frame.index), unseen)
    who = histories.subjects_named(histories.visits.subject[unseen])
    cause = columns.source(histories, str(histories.exposure), points, encoding)
    zeros = np.isin(np.arange(len(cause.column)), cause.rows[point_of[unseen]])
    rule = "A row's value holds from its own time on, so a visit has the exposure of the row before"
    if histories.clock.epoch is not None:
        rule += ", or that of a change with the same date and no time of day"
    raise InputError(
        f"The exposure {histories.exposure!r} is 0, so that no visit can be seen, at the "
        f"time of {rows} ({who}). The 0 is on {cells.rows(cause.column, zeros)} of its own table. "
        f"{rule}. Let the exposure cover such a visit, or remove it."
    )


def _check_ties(model: Model, histories: Histories, encoding: Encoding) -> None:
    """Rows at one time have no order, so they must agree on what holds afterwards."""
    visits = histories.visits
    tied = (np.diff(visits.subject, prepend=-1) == 0) & (np.diff(visits.time, prepend=np.nan) == 0)
    for name in rate_columns(model, histories) if tied.any() else ():
        if visits.table.find(name) is not None and name not in encoding.bands:
            column = visits.table.column(name, "covariates")
            differs = tied & (np.diff(pd.factorize(column)[0], prepend=0) != 0)
            problem = "is a covariate of the rates, but differs between rows at one time"
            cells.refuse(column, differs, problem)


def read_initial(
    model: Model, histories: Histories, line: Timeline, encoding: Encoding
) -> tuple[Design | None, Encoding]:
    """The covariates at each subject's start."""
    if model.initial_covariates is None:
        return None, encoding
    at_start = np.zeros(len(histories.ids), np.int32)
    at_start[line.subject[line.time == 0]] = np.flatnonzero(line.time == 0)
    matrix, encoding = _matrix(
        model, histories, "initial", [model.initial_covariates], points_at(line, at_start), encoding
    )
    names = encoding.term_names(model, "initial")
    return design_of(encoding, "initial", names, matrix, np.ones(len(at_start)), True), encoding
