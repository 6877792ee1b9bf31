"""Simulate the visits after each window, stay by stay.

Within a stay the stages completed are Poisson, so visits are counted without being drawn one at
a time. A stay crosses any number of segments in one step, by the rates' running integrals.
It runs on the host, where the futures that have ended can be dropped.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import limits
from ..model.model import Model

Lanes = Float[np.ndarray, " lanes"]
Places = Int[np.ndarray, " lanes"]

_PIECE, _FADED = 0.25, 9.0
"""Discount, on a log scale, across one piece of a stay, and at which futures are ended."""


class Starts(NamedTuple):
    """Subjects at the ends of their windows, with the rates that lie ahead of them."""

    phases: Float[np.ndarray, "phase subjects"]
    gap: Float[np.ndarray, "segment subjects"]
    moves: Float[np.ndarray, "transition segment subjects"]
    visits: Float[np.ndarray, "state segment subjects"]


class Visits(NamedTuple):
    """Some futures' visits, one by one."""

    repeat: Places
    subject: Places
    state: Places
    segment: Places
    time: Lanes

    def take(self, kept: np.ndarray) -> "Visits":
        return Visits(*(x[kept] for x in self))


class Futures(NamedTuple):
    """Sums over each future's visits of their discount factors, and of those squared."""

    worth: Float[np.ndarray, "state repeat subjects"]
    squares: Float[np.ndarray, "state repeat subjects"]
    visits: Visits | None = None
    """In order of repeat, subject and time, where they were asked for."""

    def split(self, parts: int) -> Iterator["Futures"]:
        """Into equal parts of the subjects."""
        count, visits = self.worth.shape[-1] // parts, self.visits
        for part in range(parts):
            if self.visits is not None:
                visits = self.visits.take(self.visits.subject // count == part)
                visits = visits._replace(subject=visits.subject % count)
            own = slice(part * count, (part + 1) * count)
            yield Futures(self.worth[..., own], self.squares[..., own], visits)


def _picked(random: np.random.Generator, weights: Float[np.ndarray, "option lanes"]) -> np.ndarray:
    running = np.cumsum(weights, axis=0)
    return (running[:-1] < (1 - random.random(weights.shape[1])) * running[-1]).sum(axis=0)


def _ways_out(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """For each living phase, its moves' transitions and targets, padded with a move of no rate."""
    chain = model.move_chain
    allowed = chain.allowed[: chain.living]
    target = np.argsort(~allowed, axis=1, kind="stable")[:, : max(allowed.sum(axis=1).max(), 1)]
    return np.take_along_axis(chain.move[: chain.living], target, axis=1).T, target.T


class _Accrual(NamedTuple):
    """Rates that are constant in each segment, and their integrals over time."""

    rate: Float[np.ndarray, "row segment subjects"]
    before: Float[np.ndarray, "row segment subjects"]
    """The integral up to each segment's start."""
    begins: Float[np.ndarray, "segment subjects"]
    discount: float

    @classmethod
    def of(cls, rate: np.ndarray, gap: np.ndarray, discount: float = 0.0) -> "_Accrual":
        def before_each(x: np.ndarray) -> np.ndarray:
            return np.cumsum(np.insert(x[..., :-1, :], 0, 0, axis=-2), axis=-2)

        begins = before_each(gap)
        return cls(rate, before_each(rate * _worth(begins, gap, discount)), begins, discount)

    def by(self, row: Places, subject: Places, time: Lanes, segment: Places) -> Lanes:
        """The integral up to a time that lies in this segment."""
        begins = self.begins[segment, subject]
        within = self.rate[row, segment, subject] * _worth(begins, time - begins, self.discount)
        return self.before[row, segment, subject] + within

    def reaching(self, row: Places, subject: Places, amount: Lanes) -> tuple[Lanes, Places]:
        """The time at which an undiscounted integral comes to this, and its segment."""
        count = len(self.begins)
        segment = np.zeros(len(amount), int)
        for power in reversed(range((count - 1).bit_length())):
            tried = np.minimum(segment + 2**power, count - 1)
            segment = np.where(self.before[row, tried, subject] <= amount, tried, segment)
        with np.errstate(all="ignore"):
            wait = (amount - self.before[row, segment, subject]) / self.rate[row, segment, subject]
        return self.begins[segment, subject] + np.where(np.isnan(wait), np.inf, wait), segment


def _worth(begins: np.ndarray, length: np.ndarray, discount: float) -> np.ndarray:
    """The discounted length of a stretch of time."""
    if not discount:
        return length
    return -np.exp(-discount * begins) * np.expm1(-discount * length) / discount


def _placed(
    random: np.random.Generator, completed: Places, stage: Places, stages: Places
) -> tuple[Places, Lanes]:
    """For each visit, its stay and the share of that stay's stages that are due before it."""
    limits.require_memory(
        400.0 * completed.sum(dtype=float),
        "Following an autoregressive outcome over so many visits",
        "Ask for a shorter `horizon=`, or forecast fewer subjects at once.",
    )
    stay = np.repeat(np.arange(len(completed)), completed)
    share = np.sort(stay + random.random(len(stay))) - stay
    number = 1 + np.arange(len(stay)) - (np.cumsum(completed) - completed)[stay]
    is_visit = (stage[stay] + number) % stages[stay] == 0
    return stay[is_visit], share[is_visit]


def simulate(
    random: np.random.Generator,
    model: Model,
    starts: Starts,
    repeats: int,
    discount: float,
    listed: int = 0,
) -> Futures:
    """So many futures for each subject. The visits of the first few are also `listed`."""
    chain, moving, count = model.chain, model.move_chain, starts.gap.shape[1]
    running = np.cumsum(starts.phases, axis=0)
    uniform = (1 - random.random((repeats, count))) * running[-1]
    first = (running[: chain.living, None] < uniform).sum(axis=0, dtype=np.int8).ravel()
    lane: np.ndarray = np.flatnonzero(first < chain.living)
    phase, stage = (np.cumsum(chain.stage == 0) - 1)[first[lane]], chain.stage[first[lane]]
    time: np.ndarray = np.zeros(len(lane))
    segment: np.ndarray = np.zeros(len(lane), int)
    ends = starts.gap.sum(axis=0).clip(max=_FADED / discount if discount else np.inf)
    (via, target), moves = _ways_out(model), np.pad(starts.moves, ((0, 1), (0, 0), (0, 0)))
    clock = _Accrual.of(np.ones((1, *starts.gap.shape)), starts.gap)
    leaving = _Accrual.of(moves[via].sum(axis=0), starts.gap)
    visiting = _Accrual.of(starts.visits, starts.gap)
    discounted = _Accrual.of(starts.visits, starts.gap, discount) if discount else visiting
    worth = np.zeros((len(chain.stages), repeats * count))
    squares = np.zeros_like(worth) if discount else worth
    found = [Visits(*[lane[:0]] * 4, time[:0])]  # type: ignore[call-arg]
    while len(lane):
        subject = lane % count
        state = moving.state[phase]
        stages = chain.stages[state]
        stop = np.minimum(ends[subject], time + _PIECE / discount) if discount else ends[subject]
        hazard = leaving.by(phase, subject, time, segment) + random.standard_exponential(len(lane))
        later, reached = leaving.reaching(phase, subject, hazard)
        moved = np.flatnonzero(later < stop)
        stayed = np.flatnonzero(later >= stop)
        later = np.clip(later, time, stop)
        reached[stayed] = clock.reaching(0 * stayed, subject[stayed], stop[stayed])[1]

        stretch = ((state, subject, time, segment), (state, subject, later, reached))
        sofar = visiting.by(*stretch[0])
        due = np.maximum(visiting.by(*stretch[1]) - sofar, 0)
        visits = random.poisson(np.minimum(stages * due, 1e17))
        if listed:
            completed = visits * (lane < listed * count)
            stay, share = _placed(random, completed, np.resize(stage, len(lane)), stages)
            own = (state[stay], subject[stay])
            when, within = visiting.reaching(*own, sofar[stay] + share * due[stay])
            when = np.clip(when, time[stay], later[stay])
            found.append(Visits(lane[stay] // count, own[1], own[0], within, when))
        if chain.staged:
            visits, stage = np.divmod(stage + visits, stages)
        if discount:
            # The sums are exact for one visit, and otherwise in two moments.
            mean = (discounted.by(*stretch[1]) - discounted.by(*stretch[0])) / (due + 1e-300)
            mean = np.clip(mean, np.exp(-discount * later), np.exp(-discount * time))
            one = visiting.reaching(state, subject, sofar + due * random.random(len(lane)))[0]
            one = np.exp(-discount * np.clip(one, time, later))
            number = np.maximum(visits, 1)
            visits = visits * mean + np.sqrt(visits) * (one - mean)
            squares[state, lane] += visits**2 / number
        worth[state, lane] += visits

        rates = moves[via[:, phase[moved]], reached[moved], subject[moved]]
        phase[moved] = target[_picked(random, rates), phase[moved]]
        going = np.flatnonzero((phase < moving.living) & (later < ends[subject]))
        lane, phase, time, segment = (x[going] for x in (lane, phase, later, reached))
        if chain.staged:
            stage = stage[going] * chain.stages[moving.state[phase]] // stages[going]
    every = Visits(*map(np.concatenate, zip(*found, strict=True)))
    every = every.take(np.lexsort((every.time, every.subject, every.repeat)))
    worth, squares = (x.reshape(-1, repeats, count) for x in (worth, squares))
    return Futures(worth, squares, every if listed else None)
