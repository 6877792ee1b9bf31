"""Covariates on the chain and the visits, and the groups that share a generator."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data import cells, levels
from ..data.histories import Histories
from ..errors import InputError
from ..model.model import Model
from ..outcomes.observations import Design
from . import columns
from .ageing import Bands
from .batch import Groups
from .encoding import Encoding
from .moments import exposure_of, rate_columns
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
        known, bands = encoding.terms.get((owner, formula)), encoding.ageing
        terms, matrix = columns.design(
            histories, formula, points, known, bands=None if owner == "initial" else bands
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


def learn_ageing(model: Model, histories: Histories, encoding: Encoding) -> Encoding:
    """The encoding, with bands for the model's columns that age."""
    for name in model.covariates:
        if histories.ages(name) and name not in encoding.ageing:
            start, speed = columns.at_start(histories, name), histories.ageing_speed
            most = float((start + speed * histories.length).max())
            bands = Bands.over(float(start.min()), most, speed, start.mean())
            encoding = learn(encoding, "ageing", name, bands)
    return encoding


def groups_at(
    model: Model,
    histories: Histories,
    points: columns.Points,
    lengths: Float[np.ndarray, " points"],
    held: Bool[np.ndarray, " points"] | None,
    encoding: Encoding,
) -> tuple[Int[np.ndarray, " points"], Groups, Encoding]:
    """The groups of the intervals that begin at these points, and have these `lengths`."""
    matrices = {}
    for rate in model.rates:
        matrices[rate.owner], encoding = _matrix(
            model, histories, rate.owner, list(rate.formulas), points, encoding
        )
    exposure = None
    if (name := exposure_of(model, histories)) is not None:
        found = columns.source(histories, name, points)
        exposure = found.read(levels.measured)
        found.refuse(exposure < 0, "is an exposure, but is negative")
    others = (points.subject if model.multipliers else None, exposure, held)
    keys = [*matrices.values(), *(x[None] for x in others if x is not None), 0 * lengths[None]]
    frame = pd.DataFrame(np.concatenate(keys).T)
    group = frame.groupby(list(frame.columns), sort=False).ngroup().to_numpy(np.int32)
    example = np.unique(group, return_index=True)[1]
    weight = np.bincount(group, lengths, len(example)) + 1e-300
    transition, visit = (
        Design.of(encoding.term_names(model, owner), matrix[:, example], weight, centred=True)
        if len(matrix)
        else None
        for owner, matrix in matrices.items()
    )
    subject, exposure, held = (None if x is None else x[example] for x in others)
    return group, Groups(transition, visit, subject, exposure, held), encoding


def read_groups(
    model: Model, histories: Histories, line: Timeline, encoding: Encoding
) -> tuple[Int[np.ndarray, " rows"] | None, Groups, Encoding]:
    """The group of the interval that ends at each row, and what each group is."""
    held = line.held_after(histories)
    if not rate_columns(model, histories) and held is None:
        everyone = np.arange(len(histories.ids), dtype=np.int32) if model.multipliers else None
        return line.subject if model.multipliers else None, Groups(None, None, everyone), encoding

    # An interval takes the values at its start. Rows at one time are one point, and its last
    # decides.
    instant = np.cumsum(line.first | (line.gap > 0)) - 1
    closing = np.flatnonzero(np.diff(instant, append=instant[-1] + 1))
    opening = np.flatnonzero(np.diff(instant, prepend=-1))
    of_row = instant - ~line.first[opening][instant]
    needed, of_row = np.unique(of_row, return_inverse=True)
    _check_ties(model, histories)
    group, groups, encoding = groups_at(
        model,
        histories,
        _points(line, closing[needed]),
        np.bincount(of_row, line.gap),
        None if held is None else held[closing[needed]],
        encoding,
    )
    if groups.exposure is not None:
        _check_exposed(histories, groups.exposure[group[of_row][line.kind == VISIT]])
    return group[of_row], groups, encoding


def _check_exposed(histories: Histories, exposure: Float[np.ndarray, " records"]) -> None:
    if (unseen := histories.counts & (exposure == 0)).any():
        rows = cells.rows(pd.Series(exposure, histories.visits.table.frame.index), unseen)
        who = histories.subjects_named(histories.visits.subject[unseen])
        subject, time = (x[unseen] for x in histories.visits[1:])
        before = columns.Points.at(histories, subject, np.nextafter(time, 0))
        cause = columns.source(histories, str(histories.exposure), before)
        setting = cells.rows(cause.column, np.isin(np.arange(len(cause.column)), cause.rows))
        raise InputError(
            f"The exposure {histories.exposure!r} is 0, so that no visit can be seen, at the "
            f"time of {rows} ({who}). The 0 is on {setting} of its own table. "
            "A row's value holds from its own time on, so a visit has the exposure of the row "
            "before. Let the exposure resume before such a visit, or remove it."
        )


def _check_ties(model: Model, histories: Histories) -> None:
    """Rows at one time have no order, so they must agree on what holds afterwards."""
    visits = histories.visits
    tied = (np.diff(visits.subject, prepend=-1) == 0) & (np.diff(visits.time, prepend=np.nan) == 0)
    for name in rate_columns(model, histories) if tied.any() else ():
        if visits.table.find(name) is not None and not histories.ages(name):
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
        model, histories, "initial", [model.initial_covariates], _points(line, at_start), encoding
    )
    return Design.of(
        encoding.term_names(model, "initial"), matrix, np.ones(len(at_start)), centred=True
    ), encoding
