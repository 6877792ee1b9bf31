"""Notice that subjects with no visit are missing from the records."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..batch.encoding import Encoding
from ..data.histories import Histories
from ..errors import Finding, InputError
from ..model.model import Model
from .advice_expected import exponential
from .advice_intervals import Intervals, Values, intervals_of, rows_of, some_subjects

_FRAILTIES = 24
"""Quantiles over which the chance of no visit is averaged."""
_MOST_ROWS, _MOST_ENTRIES = 50_000, 1e7
"""Of the subjects who stand for the cohort, and of their matrices."""


def _planned_intervals(
    model: Model, histories: Histories, encoding: Encoding, values: Values
) -> Intervals:
    """Those of some subjects, over the windows that they would have had with no exit."""
    windows = np.where(histories.ended, histories.planned, histories.length)
    if np.isfinite(windows).any():
        histories = histories.subset(np.flatnonzero(np.isfinite(windows)))
    entries = model.chain.size**2 * (_FRAILTIES if "visits" in model.frailty else 1)
    budget = min(_MOST_ROWS, _MOST_ENTRIES / entries)
    some = some_subjects(histories, rows_of(model, histories, encoding), budget)
    length = np.where(some.ended & np.isfinite(some.planned), some.planned, some.length)
    with contextlib.suppress(InputError):  # Covariates need not be known after an exit.
        return intervals_of(model, dataclasses.replace(some, length=length), encoding, values)
    return intervals_of(model, some, encoding, values)


def _chance_of_none(model: Model, found: Intervals, values: Values) -> float:
    """The mean over these subjects, each with its own covariates as they change."""
    from scipy.special import gammaincinv

    chain, line = model.chain, found.line
    frailty = np.ones(1)
    if (shape := values.get("visit_frailty_shape")) is not None:
        frailty = gammaincinv(shape, (np.arange(_FRAILTIES) + 0.5) / _FRAILTIES) / shape
    moves = np.pad(found.moves, ((0, 0), (0, 1)))[:, chain.move]
    moves -= moves.sum(axis=-1, keepdims=True) * np.eye(chain.size)
    per_stage = np.pad(found.visits * chain.stages, ((0, 0), (0, 1 + chain.exits)))[:, chain.state]
    visits = per_stage[..., None] * (np.eye(chain.size) - chain.advances)

    # A stretch with one set of rates is one interval, whatever visits it holds.
    rows = np.flatnonzero(
        line.first | np.roll(line.first, -1) | (found.group != np.roll(found.group, -1))
    )
    subject, first = line.subject[rows], line.first[rows]
    gap = np.where(first, 0, np.diff(line.time[rows], prepend=0))
    kinds, kind = np.unique(found.group[rows] + 1j * gap, return_inverse=True)
    group = kinds.real.astype(int)
    generators = moves[group, None] - frailty[:, None, None] * visits[group, None]
    silent = exponential(generators * kinds.imag[:, None, None, None])

    law: Float[np.ndarray, "subjects node phase"] = np.zeros(
        (first.sum(), len(frailty), chain.size)
    )
    opening = found.initial[:, chain.state[: chain.living]] * chain.opening_law(at_visit=False)
    law[..., : chain.living] = opening[:, None]
    place = np.arange(len(rows)) - np.flatnonzero(first)[subject]
    for row in np.split(np.argsort(place, kind="stable"), np.cumsum(np.bincount(place))[:-1]):
        law[subject[row]] = np.einsum("rni,rnij->rnj", law[subject[row]], silent[kind[row]])
    return float(law.sum(axis=-1).mean())


def unseen_subjects(
    model: Model,
    histories: Histories,
    encoding: Encoding,
    values: Values,
    pool: Callable[[np.ndarray], np.ndarray],
) -> Finding | None:
    """If windows open before the first visit, and yet every subject has one.

    `pool` adds arrays up over processes.
    """
    if model.visits == "ignored" or histories.starts_at_visit or histories.ends_at_visit:
        return None
    if histories.scheduled is not None:
        return None
    own = len(histories.ids)
    count, silent = pool(np.array([own, own - len(np.unique(histories.visits.subject))]))
    if silent or count < 2:
        return None
    chance = _chance_of_none(model, _planned_intervals(model, histories, encoding, values), values)
    expected = float(pool(np.array(own * chance)))
    share, listed = expected / count, histories.baseline is not None
    # A list of subjects may be complete, so there the absence must be unlikely: 1 in 400.
    many = expected >= 6 if listed else expected >= 3 or share >= 0.1
    if not many or share < 0.01:
        return None
    return Finding(
        "subjects left out",
        f"Every subject has a visit, but the fitted model expects {share:.0%} to have none. "
        "If such subjects were left out, the visit rates are too high. "
        f"{'Add them to' if listed else 'List all subjects in'} `subjects=`, or leave out "
        "`start=`, so that each window opens at its first visit.",
    )
