"""The share of a cohort in each state, from the records alone (Aalen & Johansen 1978).

A subject's *recorded state* is the last one that the records gave it. Until they give one it is
`unknown`, which is numbered after the model's states. With one living state and one exit the
estimate is Kaplan and Meier's.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..batch.endings import exits_taken, unrecorded
from ..batch.known_states import read_known_states
from ..data.histories import Fate, Histories
from ..model.model import Model
from ..priors.resolving import fixed_elements

_MOSTLY = 0.8
"""The share of visits that must give one state, for the states to count as known."""
_BLOCK = 2**20
"""Entries of the matrices that are multiplied at once."""


class Records(NamedTuple):
    """The subjects whose exits would be recorded, and what is seen of them."""

    histories: Histories
    recorded: Bool[np.ndarray, " exit"]
    """For each absorbing state, whether entering it leaves a record."""
    allowed: Bool[np.ndarray, "state records"] | None
    """The states that each visit row allows. None unless they are mostly known."""
    first: int
    """The recorded state before any row."""

    @property
    def snapshots(self) -> bool:
        """Whether some moves between living states are seen only at the next visit."""
        exact = self.histories.exact
        return self.allowed is not None and (exact is None or not exact.all())

    @property
    def state_at_visits(self) -> Int[np.ndarray, " records"]:
        """The one state that each visit row gives, or -1."""
        if self.allowed is None:
            return np.full(len(self.histories.new_visit), -1)
        return np.where(self.allowed.sum(axis=0) == 1, self.allowed.argmax(axis=0), -1)


def records_of(model: Model, histories: Histories) -> Records | None:
    """None where the records show neither an exit nor the states."""
    names = model.states.names
    if model.states.death and (known := histories.fate != Fate.UNKNOWN).any():
        histories = histories.subset(np.flatnonzero(known))
    recorded = ~unrecorded(model, histories.fate).any(axis=1)
    allowed = read_known_states(model, histories) if recorded.all() and len(names) > 1 else None
    if allowed is not None:
        given = np.bincount(np.cumsum(histories.new_visit) - 1, allowed.sum(axis=0) == 1) > 0
        allowed = allowed if len(given) and given.mean() >= _MOSTLY else None
    if allowed is None and not recorded.any():
        return None
    first = 0 if len(names) == 1 and recorded.all() else len(model.states.all_names)
    initial = model.priors.get("initial", {})
    if allowed is not None and fixed_elements([initial], (names,)).all():
        value = np.ravel(getattr(initial, "value", [0]))
        first = int(value.argmax()) if len(value) == len(names) and value.max() == 1 else first
    return Records(histories, recorded, allowed, first)


class Stays(NamedTuple):
    """Stretches of time in one recorded state, each open at its beginning."""

    subject: Int[np.ndarray, " stays"]
    begin: Float[np.ndarray, " stays"]
    end: Float[np.ndarray, " stays"]
    state: Int[np.ndarray, " stays"]
    following: Int[np.ndarray, " stays"]
    """The state that ends it, or -1 if the window does."""

    def at_risk(self, state: int, times: Float[np.ndarray, " time"]) -> Int[np.ndarray, " time"]:
        """How many are in a state just before each time."""
        own = self.state == state
        begun = np.searchsorted(np.sort(self.begin[own]), times)
        return begun - np.searchsorted(np.sort(self.end[own]), times)


def stays_of(model: Model, records: Records) -> tuple[Stays, Int[np.ndarray, " subjects"]]:
    """The stays, and each subject's recorded state at its start."""
    histories, everyone = records.histories, np.arange(len(records.histories.ids))
    known, exits = records.state_at_visits, exits_taken(model, histories)
    left = np.flatnonzero(exits >= 0)
    seen = known >= 0
    subject = np.concatenate([everyone, histories.visits.subject[seen], left])
    time = np.concatenate([0.0 * everyone, histories.visits.time[seen], histories.length[left]])
    state = np.concatenate(
        [0 * everyone + records.first, known[seen], len(model.states.names) + exits[left]]
    )
    order = np.lexsort((time, subject))
    last_of_instant = (np.diff(subject[order], append=-1) != 0) | (
        np.diff(time[order], append=0) != 0
    )
    subject, time, state = (x[order][last_of_instant] for x in (subject, time, state))
    opens = np.diff(subject, prepend=-1) != 0
    start = state[opens]
    subject, time, state = (x[opens | (state != np.roll(state, 1))] for x in (subject, time, state))
    closes = np.diff(subject, append=-1) != 0
    end = np.where(closes, histories.length[subject], np.roll(time, -1))
    stays = Stays(subject, time, end, state, np.where(closes, -1, np.roll(state, -1)))
    return Stays(*(x[end > time] for x in stays)), start


def _product(matrices: Float[np.ndarray, "step state state"]) -> Float[np.ndarray, "state state"]:
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[:paired:2] @ matrices[1:paired:2], matrices[paired:]])
    return matrices[0]


def aalen_johansen(
    stays: Stays, start: Float[np.ndarray, " state"], times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time state"]:
    """The chance of each recorded state at these times, from the shares at the `start`."""
    size, moved = len(start), np.flatnonzero(stays.following >= 0)
    moved = moved[np.argsort(stays.end[moved])]
    source, target = stays.state[moved], stays.following[moved]
    instants, instant = np.unique(stays.end[moved], return_inverse=True)
    weight = np.zeros(len(moved))
    for state in np.unique(source).tolist():
        weight[source == state] = 1 / stays.at_risk(state, stays.end[moved][source == state])
    asked = np.searchsorted(instants, times, side="right")
    blocks = np.arange(0, len(instants) + 1, max(_BLOCK // size**2, 1))
    stops = np.union1d(asked, blocks)
    chances = [start]
    for low, high in itertools.pairwise(stops):
        own = slice(*np.searchsorted(instant, [low, high]))
        steps = np.tile(np.eye(size), (high - low, 1, 1))
        np.add.at(steps, (instant[own] - low, source[own], target[own]), weight[own])
        np.add.at(steps, (instant[own] - low, source[own], source[own]), -weight[own])
        chances.append(chances[-1] @ _product(steps))
    return np.array(chances)[np.searchsorted(stops, asked)]


def observed_shares(
    model: Model, records: Records, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time state"]:
    """The share in each of the model's states, or NaN where the records cannot tell it.

    Subjects count from the first row that gives their state. Between snapshots a subject stays
    as it was last seen, so there the exits are estimated apart from the states.
    """
    living, size = len(model.states.names), len(model.states.all_names)

    def estimate(records: Records) -> Float[np.ndarray, "time state+1"]:
        stays, start = stays_of(model, records)
        return aalen_johansen(stays, np.bincount(start, minlength=size + 1) / len(start), times)

    found = estimate(records)
    exits = found[:, living:size]
    if records.snapshots:
        exits = estimate(records._replace(allowed=None, first=size))[:, living:size]
    known = found[:, :living].sum(axis=1, keepdims=True)
    alive = 1 - exits.sum(axis=1, keepdims=True)
    states = found[:, :living] / np.where(known > 1e-12, known, np.nan) * alive
    states[(alive < 1e-12).ravel()] = 0
    shares = np.hstack([states, np.where(records.recorded, exits, np.nan)])
    followed = (times <= records.histories.length.max()) | (alive < 1e-12).ravel()
    return np.where(followed[:, None], shares.clip(0, 1), np.nan)
