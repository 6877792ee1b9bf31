"""Covariates on the chain and the visits, known states, and the groups that share a generator."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data import cells, levels
from ..data.cohort import Histories
from ..errors import InputError, listing
from ..formula import columns_of
from ..model.model import Model
from ..outcomes.observations import Design
from . import columns
from .batch import Groups
from .encoding import Encoding
from .outcomes import learn
from .timeline import VISIT, Timeline


def _points(line: Timeline, rows: Int[np.ndarray, " points"]) -> columns.Points:
    latest = line.latest(line.kind == VISIT)[rows]
    return columns.Points(
        line.subject[rows], line.time[rows], np.where(latest < 0, -1, line.origin[latest])
    )


def _matrix(
    model: Model,
    histories: Histories,
    owner: str,
    formulas: list[str],
    points: columns.Points,
    encoding: Encoding,
) -> tuple[Float[np.ndarray, "term points"], Encoding]:
    """The terms of all the formulas, each once, without intercepts."""
    found: dict[str, np.ndarray] = {}
    for formula in dict.fromkeys(formulas):
        terms, matrix = columns.design(
            histories, formula, points, encoding.terms.get((owner, formula))
        )
        encoding = learn(encoding, "terms", (owner, formula), terms)
        found |= dict(zip(terms.names, matrix, strict=True))
    names = encoding.term_names(model, owner)
    if formulas and not names:
        raise InputError(
            f"The formula {formulas[0]!r} has no terms on these data: its factors have one level."
        )
    return np.array([found[name] for name in names]).reshape(
        len(names), len(points.subject)
    ), encoding


def read_groups(
    model: Model, histories: Histories, line: Timeline, encoding: Encoding
) -> tuple[Int[np.ndarray, " rows"] | None, Groups, Encoding]:
    """The group of the interval that ends at each row, and what each group is."""
    formulas = {rate.owner: list(rate.formulas) for rate in model.rates}
    if not any(formulas.values()):
        everyone = np.arange(len(histories.ids), dtype=np.int32) if model.frailty else None
        return line.subject if model.frailty else None, Groups(None, None, everyone), encoding

    # An interval takes the values at its start. Rows at one time are one point, and its last
    # decides.
    instant = np.cumsum(line.first | (line.gap > 0)) - 1
    closing = np.flatnonzero(np.diff(instant, append=instant[-1] + 1))
    opening = np.flatnonzero(np.diff(instant, prepend=-1))
    of_row = instant - ~line.first[opening][instant]
    needed, of_row = np.unique(of_row, return_inverse=True)
    points = _points(line, closing[needed])
    _check_ties(model, histories)
    matrices = {}
    for owner, texts in formulas.items():
        matrices[owner], encoding = _matrix(model, histories, owner, texts, points, encoding)
    keys = pd.DataFrame(
        np.concatenate([*matrices.values(), *([points.subject[None]] if model.frailty else [])]).T
    )
    group = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy(np.int32)
    example = np.unique(group, return_index=True)[1]
    weight = np.bincount(group[of_row], line.gap, len(example)) + 1e-300
    transition, visit = (
        Design.of(encoding.term_names(model, owner), matrix[:, example], weight, centred=True)
        if len(matrix)
        else None
        for owner, matrix in matrices.items()
    )
    return (
        group[of_row],
        Groups(transition, visit, points.subject[example] if model.frailty else None),
        encoding,
    )


def _check_ties(model: Model, histories: Histories) -> None:
    """Rows at one time have no order, so they must agree on what holds afterwards."""
    visits = histories.visits
    tied = (np.diff(visits.subject, prepend=-1) == 0) & (np.diff(visits.time, prepend=np.nan) == 0)
    for formula in model.formulas if tied.any() else ():
        for name in columns_of(formula):
            if visits.table.find(name) is not None:
                column = visits.table.column(name, "covariates")
                differs = tied & (np.diff(pd.factorize(column)[0], prepend=0) != 0)
                cells.refuse(
                    column,
                    differs,
                    "is a covariate of the rates, but differs between rows at one time",
                )


def read_initial(
    model: Model, histories: Histories, line: Timeline, encoding: Encoding
) -> tuple[Design | None, Encoding]:
    """The covariates at each subject's start."""
    if model.initial_covariates is None:
        return None, encoding
    at_start = np.zeros(len(histories.ids), np.int32)
    at_start[line.subject[line.time == 0]] = np.flatnonzero(line.time == 0)
    matrix, encoding = _matrix(
        model, histories, "initial", [model.initial_covariates], _points(line, at_start), encoding
    )
    return Design.of(
        encoding.term_names(model, "initial"), matrix, np.ones(len(at_start)), centred=True
    ), encoding


def state_text(model: Model, column: pd.Series, spelling: cells.Spelling) -> pd.Series:
    """A labelled code gives its label, unless only the code names a state."""
    text = cells.without_missing(cells.tidy(column), spelling, cells.MISSING_LABELS)
    if spelling.codes(column):
        text = text.where(levels.labels(column, spelling).codes >= 0)
    names = model.states.names
    for code, label in spelling.labels.get(column.name, {}).items():
        if label in names or cells.as_text(code) not in names:
            text = text.mask(cells.holds(column == code) & text.notna().to_numpy(), label)
    return text


def read_known_states(
    model: Model, histories: Histories
) -> Bool[np.ndarray, "state records"] | None:
    """Which states each visit row allows."""
    if histories.state_column is None:
        return None
    table, names = histories.visits.table, model.states.names
    column = table.frame[histories.state_column]
    codes, distinct = pd.factorize(state_text(model, column, table.spelling))
    allowed = np.ones((len(names), len(distinct) + 1), bool)
    for code, cell in enumerate(distinct):
        parts = (
            [cell]
            if cell in names
            else [part.strip(" '\"") for part in re.split(r"[|,;]", cell.strip("[]{}()"))]
        )
        parts = [part if part in names else part.removesuffix(".0") for part in parts]
        if not set(parts) <= set(names):
            advice = (
                f"The living states are {listing(names, 20)}; write a set as {'|'.join(names[:2])}."
            )
            cells.refuse(column, codes == code, "names no living state", advice)
        allowed[:, code] = [name in parts for name in names]
    return allowed[:, codes]
