"""How long a stay in each state that begins at the start lasts, and where it leads."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.chain import Chain
from .rates import Rates

_NOBODY = 1e-14


class _Stay(NamedTuple):
    """One state, with a row for each draw and pattern."""

    begins: Float[np.ndarray, "segment rows"]
    staying: Float[np.ndarray, "segment rows phase"]
    """The chance of still being there when each segment begins."""
    inside: Float[np.ndarray, "segment rows phase phase"]
    """The generator within the state."""
    time: Float[np.ndarray, " rows"]
    """Expected, leaving out the stays that never end."""
    exits: Float[np.ndarray, "rows state"]
    endless: Float[np.ndarray, " rows"]


def generators(
    chain: Chain, moves: Float[np.ndarray, "draw pattern transition"]
) -> Float[np.ndarray, "rows phase phase"]:
    """Q, with a row for each draw and pattern."""
    off = np.pad(moves, ((0, 0), (0, 0), (0, 1)))[..., chain.move].reshape(-1, *chain.move.shape)
    return off - off.sum(axis=2)[:, :, None] * np.eye(chain.size)


def _entries(chain: Chain, rates: Rates, q: np.ndarray) -> list[Float[np.ndarray, "rows phase"]]:
    """For each state, the phase in which a stay begins, over all of a cohort's stays.

    It is not always the first: with Erlang waits, stages towards death carry over.
    """
    living, state = chain.living, chain.state[: chain.living]
    entries = np.zeros((len(q), living))
    entries[:, chain.opening] = rates.initial.reshape(len(q), -1) + 1e-200
    if living > len(chain.opening):
        inner = q[:, :living, :living]
        discount = (1e-12 * np.abs(inner).max(axis=(1, 2), keepdims=True) + 1e-200) * np.eye(living)
        time = np.linalg.solve(np.swapaxes(discount - inner, 1, 2), entries[..., None])
        entries += (time * inner * (state[:, None] != state[None])).sum(axis=1)
    return [
        entries[:, state == k] / entries[:, state == k].sum(axis=1, keepdims=True)
        for k in range(len(chain.opening))
    ]


def _through(
    staying: Float[np.ndarray, "rows phase"], inside: np.ndarray, gap: Float[np.ndarray, " rows"]
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each phase after the `gap`, and the time spent in it (Van Loan 1978)."""
    from scipy.linalg import expm
    from scipy.special import exprel

    load = inside * gap[:, None, None]
    if staying.shape[1] == 1:
        return staying * np.exp(load[:, 0]), staying * exprel(load[:, 0]) * gap[:, None]
    both = expm(np.pad(np.concatenate([staying[:, None], load], axis=1), ((0, 0), (0, 0), (1, 0))))
    return np.einsum("ri,rij->rj", staying, both[:, 1:, 1:]), both[:, 0, 1:] * gap[:, None]


def _within_states(chain: Chain, rates: Rates) -> Iterator[_Stay]:
    q = np.stack([generators(chain, moves) for moves in np.moveaxis(rates.moves, 2, 0)])
    begins = np.tile(rates.begins.T, (1, len(rates.initial)))
    for state, entry in enumerate(_entries(chain, rates, q[0])):
        own = chain.state == state
        inside = q[:, :, own][..., own]
        exits = (q[:, :, own] * ~own) @ (chain.state[:, None] == np.arange(chain.state.max() + 1))
        staying, time = np.zeros((2, len(q), *entry.shape))
        staying[0] = entry
        for k, gap in enumerate(np.diff(begins, axis=0)):
            if staying[k].max() < _NOBODY:
                break
            staying[k + 1], time[k] = _through(staying[k], inside[k], gap)
        left = np.where(staying[-1] < _NOBODY, 0, staying[-1])
        stuck = exits[-1].sum(axis=(1, 2)) < 1e-250
        solvable = np.where(stuck[:, None, None], np.eye(own.sum()), -inside[-1])
        time[-1] = np.linalg.solve(
            np.swapaxes(solvable, 1, 2), (left * ~stuck[:, None])[..., None]
        )[..., 0]
        taken = np.einsum("kri,krij->rj", time, exits)
        yield _Stay(begins, staying, inside, time.sum(axis=(0, 2)), taken, left.sum(axis=1) * stuck)


def _median(stay: _Stay, rates: Rates) -> Float[np.ndarray, " draw"]:
    """Of the mixture over patterns: Newton's method in log time, kept within a bracket."""
    shape, rows = rates.initial.shape[:2], np.arange(len(stay.time))
    endless = rates.average(stay.endless.reshape(shape)) >= 0.5
    log_mean = np.log(np.where(stay.time > 0, stay.time, 1)).reshape(shape)
    low = log_mean.min(axis=1) - (8 if len(stay.begins) == 1 else 600)
    high = np.maximum(log_mean.max(axis=1), np.log(stay.begins.max() + 1e-300)) + 1
    guess = rates.average(log_mean) + np.log(np.log(2))
    for _ in range(80):
        time = np.repeat(np.exp(guess), shape[1])
        at = ((stay.begins <= time).sum(axis=0) - 1, rows)
        staying = _through(stay.staying[at], stay.inside[at], time - stay.begins[at])[0]
        survival, slope = (
            rates.average(x.reshape(shape))
            for x in (staying.sum(axis=1), np.einsum("ri,rij->r", staying, stay.inside[at]) * time)
        )
        if (endless | (np.abs(survival - 0.5) < 1e-12)).all():
            break
        low, high = np.where(survival > 0.5, guess, low), np.where(survival > 0.5, high, guess)
        step = guess + (0.5 - survival) / np.minimum(slope, -1e-100)
        guess = np.where((low <= step) & (step <= high), step, (low + high) / 2)
    return np.where(endless, np.inf, np.exp(guess))


def mean_and_median(chain: Chain, rates: Rates) -> Float[np.ndarray, "draw state 2"]:
    """Of a stay in each state."""
    found = []
    for stay in _within_states(chain, rates):
        mean = np.where(stay.endless > 0, np.inf, stay.time).reshape(rates.initial.shape[:2])
        found.append([rates.average(mean), _median(stay, rates)])
    return np.moveaxis(np.array(found), -1, 0)


def exit_chances(chain: Chain, rates: Rates) -> Float[np.ndarray, "draw living state"]:
    """That a stay in each state ends in each other."""
    chances = np.stack([stay.exits for stay in _within_states(chain, rates)], axis=1)
    return rates.average(chances.reshape(*rates.initial.shape[:2], *chances.shape[1:]))
