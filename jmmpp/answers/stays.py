"""How long a stay in each state lasts, and where it leads, at the covariates of the start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.chain import Chain
from .rates import Rates


class _Stay(NamedTuple):
    """One state, with a row for each draw and pattern."""

    entry: Float[np.ndarray, "rows phase"]
    inside: Float[np.ndarray, "rows phase phase"]
    """The generator within the state."""
    exits: Float[np.ndarray, "rows phase state"]
    time: Float[np.ndarray, "rows phase"]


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


def _within_states(chain: Chain, rates: Rates) -> list[_Stay]:
    q, found = generators(chain, rates.moves[:, :, 0]), []
    for state, entry in enumerate(_entries(chain, rates, q)):
        own = chain.state == state
        inside = q[:, own][:, :, own]
        exits = (q[:, own] * ~own) @ (chain.state[:, None] == np.arange(chain.state.max() + 1))
        stuck = exits.sum(axis=(1, 2)) == 0
        time = np.linalg.solve(
            np.swapaxes(np.where(stuck[:, None, None], np.eye(own.sum()), -inside), 1, 2),
            entry[..., None],
        )[..., 0]
        found.append(_Stay(entry, inside, exits, np.where(stuck[:, None], np.inf, time)))
    return found


def _median(
    stay: _Stay, rates: Rates, mean: Float[np.ndarray, "draw pattern"]
) -> Float[np.ndarray, " draw"]:
    """Of the mixture over patterns: Newton's method in log time, kept within a bracket."""
    from scipy.linalg import expm

    endless = ~np.isfinite(mean).all(axis=1)
    log_mean = np.log(np.where(endless[:, None], 1, mean))
    low, high = log_mean.min(axis=1) - 8, log_mean.max(axis=1) + 1
    guess = rates.average(log_mean) + np.log(np.log(2))
    for _ in range(60):
        load = stay.inside * np.repeat(np.exp(guess), mean.shape[1])[:, None, None]
        staying = np.einsum("ri,rij->rj", stay.entry, (expm if load.shape[1] > 1 else np.exp)(load))
        survival, slope = (
            rates.average(x.reshape(mean.shape))
            for x in (staying.sum(axis=1), np.einsum("ri,rij->r", staying, load))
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
        mean = stay.time.sum(axis=1).reshape(rates.initial.shape[:2])
        found.append([rates.average(mean), _median(stay, rates, mean)])
    return np.moveaxis(np.array(found), -1, 0)


def exit_chances(chain: Chain, rates: Rates) -> Float[np.ndarray, "draw living state"]:
    """That a stay in each state ends in each other."""
    chances = np.stack(
        [
            np.einsum("ri,rij->rj", np.where(np.isfinite(stay.time), stay.time, 0), stay.exits)
            for stay in _within_states(chain, rates)
        ],
        axis=1,
    )
    return rates.average(chances.reshape(*rates.initial.shape[:2], *chances.shape[1:]))
