"""Simulate the visits after each window, stay by stay.

Within a stay the stages completed are Poisson, so visits are counted without being drawn one at
a time. It runs on the host, where the futures that have ended can be dropped.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.model import Model

_PIECE, _FADED = 0.25, 9.0
"""Discount, on a log scale, across one piece of a stay, and at which futures are ended."""


class Starts(NamedTuple):
    """Subjects at the ends of their windows, with the rates that lie ahead of them."""

    phases: Float[np.ndarray, "phase subjects"]
    gap: Float[np.ndarray, "segment subjects"]
    moves: Float[np.ndarray, "transition segment subjects"]
    visits: Float[np.ndarray, "state segment subjects"]


class Futures(NamedTuple):
    """Sums over each future's visits of their discount factors, and of those squared."""

    worth: Float[np.ndarray, "state repeat subjects"]
    squares: Float[np.ndarray, "state repeat subjects"]


def _picked(random: np.random.Generator, weights: Float[np.ndarray, "option lanes"]) -> np.ndarray:
    running = np.cumsum(weights, axis=0)
    return (running[:-1] < (1 - random.random(weights.shape[1])) * running[-1]).sum(axis=0)


def _ways_out(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """For each living phase, its moves' transitions and targets, padded with a move of no rate."""
    chain = model.move_chain
    allowed = chain.allowed[: chain.living]
    target = np.argsort(~allowed, axis=1, kind="stable")[:, : max(allowed.sum(axis=1).max(), 1)]
    return np.take_along_axis(chain.move[: chain.living], target, axis=1).T, target.T


def _factors(
    random: np.random.Generator, count: np.ndarray, begins: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Futures`' sums over a short piece: exact for one visit, and otherwise in two moments."""
    from scipy.special import exprel

    mean, one = exprel(-width), np.exp(-width * random.random(len(count)))
    worth = np.exp(-begins) * (count * mean + np.sqrt(count) * (one - mean))
    return worth, worth**2 / np.maximum(count, 1)


def simulate(
    random: np.random.Generator, model: Model, starts: Starts, repeats: int, discount: float
) -> Futures:
    """So many futures for each subject."""
    chain, moving, count = model.chain, model.move_chain, starts.gap.shape[1]
    running = np.cumsum(starts.phases, axis=0)
    uniform = (1 - random.random((repeats, count))) * running[-1]
    first = (running[: chain.living, None] < uniform).sum(axis=0, dtype=np.int8).ravel()
    lane: np.ndarray = np.flatnonzero(first < chain.living)
    phase, stage = (np.cumsum(chain.stage == 0) - 1)[first[lane]], chain.stage[first[lane]]
    time: np.ndarray = np.zeros(len(lane))
    segment: np.ndarray = np.zeros(len(lane), int)
    ends = np.cumsum(starts.gap, axis=0).clip(max=_FADED / discount if discount else np.inf)
    (via, target), moves = _ways_out(model), np.pad(starts.moves, ((0, 1), (0, 0), (0, 0)))
    worth = np.zeros((len(chain.stages), repeats * count))
    squares = np.zeros_like(worth) if discount else worth
    while len(lane):
        subject, state = lane % count, moving.state[phase]
        rates, end, stages = (
            moves[via[:, phase], segment, subject],
            ends[segment, subject],
            chain.stages[state],
        )
        stop = np.minimum(end, time + _PIECE / discount) if discount else end
        with np.errstate(divide="ignore", over="ignore"):
            arrival = time + random.standard_exponential(len(lane)) / rates.sum(axis=0)
        moved, later = np.flatnonzero(arrival < stop), np.fmin(arrival, stop)
        load = stages * starts.visits[state, segment, subject] * (later - time)
        visits = random.poisson(np.minimum(load, 1e17))
        if chain.staged:
            visits, stage = np.divmod(stage + visits, stages)
        if discount:
            visits, square = _factors(random, visits, discount * time, discount * (later - time))
            squares[state, lane] += square
        worth[state, lane] += visits
        phase[moved] = target[_picked(random, rates[:, moved]), phase[moved]]
        segment = segment + (later >= end)
        going = np.flatnonzero((phase < moving.living) & (segment < len(ends)))
        lane, phase, time, segment = (x[going] for x in (lane, phase, later, segment))
        if chain.staged:
            stage = stage[going] * chain.stages[moving.state[phase]] // stages[going]
    return Futures(*(x.reshape(-1, repeats, count) for x in (worth, squares)))
