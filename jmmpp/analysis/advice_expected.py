"""The changes of recorded state that a model expects, given each subject's states so far.

It filters on the known states and the recorded exits, and not on the outcomes, so that it speaks
of the model's own curves. It runs on the host: compiling it would take longer than a small fit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..batch.timeline import END, HOLD, QUERY, VISIT
from ..model.model import Model
from .advice_intervals import Intervals, Values
from .advice_observed import Records

NODES = 12
"""Equally likely values that stand for a frailty on death."""
_MOST_LOAD = 1e6
"""Events in one interval, past which a rate is as good as infinite."""


class Expected(NamedTuple):
    """For intervals that lie within one stay."""

    subject: Int[np.ndarray, " rows"]
    begin: Float[np.ndarray, " rows"]
    end: Float[np.ndarray, " rows"]
    state: Int[np.ndarray, " rows"]
    """The recorded state."""
    during: Float[np.ndarray, "rows state"]
    """The hazard of a recorded move to each state, integrated over the interval."""
    at_end: Float[np.ndarray, "rows state"]
    """The chance that the snapshot which ends it shows each state."""


def exponential(loads: Float[np.ndarray, "... size size"]) -> Float[np.ndarray, "... size size"]:
    """To about 1e-6, by a series and squaring. SciPy's takes the matrices one at a time."""
    eye, shape = np.eye(loads.shape[-1]), loads.shape
    fastest = np.abs(loads).max(axis=-1, keepdims=True)
    loads = (loads * (_MOST_LOAD / np.maximum(fastest, _MOST_LOAD))).reshape(-1, *eye.shape)
    largest = np.abs(np.einsum("nii->ni", loads)).max(axis=1)
    squarings = np.ceil(np.log2(np.maximum(4 * largest, 1))).astype(int)
    small = loads / 2.0 ** squarings[:, None, None]
    found = eye + small / 6
    for order in range(5, 0, -1):
        found = eye + small @ found / order
    for done in range(squarings.max(initial=0)):
        more = squarings > done
        found[more] = found[more] @ found[more]
    return np.maximum(found, 0).reshape(shape)


def death_frailties(values: Values) -> Float[np.ndarray, "*draw node"]:
    """The means of a Gamma's equally likely parts."""
    if (shape := values.get("death_frailty_shape")) is None:
        return np.ones(1)
    from scipy.special import gammainc, gammaincinv

    shape = np.asarray(shape)[..., None]
    return NODES * np.diff(gammainc(shape + 1, gammaincinv(shape, np.linspace(0, 1, NODES + 1))))


class _Generators(NamedTuple):
    """By group and node."""

    unseen: Float[np.ndarray, "groups node phase phase"]
    """With every event that would leave a record taken as a loss."""
    losses: Float[np.ndarray, "groups node phase state+1"]
    """The rates of those events: a move to each state, and then a visit."""
    exact: Float[np.ndarray, "groups node phase phase"]
    """What an exactly timed row does to the phases' weights."""


def _generators(model: Model, records: Records, found: Intervals, values: Values) -> _Generators:
    chain, known = model.move_chain, records.allowed is not None
    frailty = np.where(chain.fatal, death_frailties(values)[:, None], 1)
    rates = np.pad(found.moves[:, None] * frailty, ((0, 0), (0, 0), (0, 1)))[..., chain.move]
    seen = np.pad(records.recorded, (chain.living, 0))
    seen = seen | (chain.between & (found.held & known)[:, None, None, None])
    members = chain.state[:, None] == np.arange(len(model.states.all_names))
    visits = np.pad(found.visits * records.snapshots, ((0, 0), (0, chain.exits)))[:, chain.state]
    visits = np.broadcast_to(visits[:, None, :, None], (*rates.shape[:3], 1))
    leaving = rates.sum(axis=-1, keepdims=True) + visits
    return _Generators(
        np.where(seen, 0, rates) - leaving * np.eye(chain.size),
        np.concatenate([np.where(seen, rates, 0) @ members, visits], axis=-1),
        rates * chain.between + np.eye(chain.size),
    )


def _needed_rows(records: Records, found: Intervals) -> Bool[np.ndarray, " rows"]:
    """Hidden states are followed only to where the rates change or an answer is wanted."""
    line = found.line
    wanted = (line.kind == QUERY) | (line.kind == END) | line.first
    return wanted | (found.group != np.roll(found.group, -1)) | (records.allowed is not None)


def expected_moves(model: Model, records: Records, found: Intervals, values: Values) -> Expected:
    """Filter every subject's rows, a row of each at a time.

    Parameters
    ----------
    records, found
        The same subjects' records, and their intervals at the parameters `values`.
    """
    chain, line, rows = model.move_chain, found.line, np.flatnonzero(_needed_rows(records, found))
    subject, time, group, first = (x[rows] for x in (*line[:2], found.group, line.first))
    gap = np.where(first, 0, np.diff(time, prepend=0))
    record = np.where(line.kind[rows] == VISIT, line.origin[rows], -1)
    is_exact = np.roll(line.kind == HOLD, 1)[rows] & (records.allowed is not None)
    members = chain.state[:, None] == np.arange(len(model.states.all_names))

    generators = _generators(model, records, found, values)
    kinds, kind = np.unique(group + 1j * gap, return_inverse=True)
    loads = generators.unseen[kinds.real.astype(int)] * kinds.imag[:, None, None, None]
    matrices = exponential(loads)
    arrival, allowed = np.ones((2, len(rows), chain.size))
    if records.allowed is not None:
        by_state = np.pad(records.allowed, ((0, 0), (0, 1)), constant_values=True)
        by_state = np.pad(by_state, ((0, chain.exits), (0, 0)))
        allowed = by_state[chain.state].T[record]
        counted = np.append(records.histories.counts, False)[record]
        counted &= records.snapshots and model.visits != "ignored"
        arrival[counted] = generators.losses[group[counted], 0, :, -1]

    weights = np.zeros((len(records.histories.ids), generators.unseen.shape[1], chain.size))
    weights[..., chain.opening] = found.initial[:, None] / weights.shape[1]
    during, at_end = np.zeros((2, len(rows), members.shape[1]))
    place = np.arange(len(rows)) - np.flatnonzero(first)[subject]
    for row in np.split(np.argsort(place, kind="stable"), np.cumsum(np.bincount(place))[:-1]):
        before = weights[subject[row]]
        after = np.einsum("rni,rnij->rnj", before, matrices[kind[row]]) + 1e-300
        left = after.sum(axis=(1, 2))
        after /= left[:, None, None]
        losses = np.einsum("rni,rnis->rs", before + after, generators.losses[group[row]]) + 1e-300
        during[row] = -np.log(left)[:, None] * losses[:, :-1] / losses.sum(axis=1, keepdims=True)
        if (exact := is_exact[row]).any():
            after[exact] = np.einsum(
                "rni,rnij->rnj", after[exact], generators.exact[group[row][exact]]
            )
        after *= arrival[row, None] + 1e-300
        at_end[row] = after.sum(axis=1) @ members / (after.sum(axis=(1, 2))[:, None] + 1e-300)
        after = (after + 1e-300) * allowed[row, None]
        weights[subject[row]] = after / after.sum(axis=(1, 2), keepdims=True)

    shown = np.append(records.state_at_visits, -1)[record]
    latest = np.maximum.accumulate(np.where((shown >= 0) | first, np.arange(len(rows)), 0))
    state = np.roll(np.where(shown[latest] >= 0, shown[latest], records.first), 1)
    at_end *= ((shown >= 0) & ~is_exact)[:, None]
    # An exact row after an unknown state tells nothing that the model could have foretold.
    unforeseen = np.flatnonzero(is_exact & (shown >= 0) & (state == members.shape[1]))
    at_end[unforeseen, shown[unforeseen]] = 1
    during[state == members.shape[1], : len(chain.opening)] = 0
    every = Expected(subject, time - gap, time, state, np.maximum(during, 0), at_end)
    return Expected(*(x[time > 0] for x in every))
