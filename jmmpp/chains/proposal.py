"""Learn the marginal move's proposal at the end of warm-up, and decide whether it pays."""

import math

import numpy as np
from jaxtyping import Float

from ..sampler.marginal import DEGREES, TRIES, Proposal
from ..sampler.trace import Values
from .engine import Engine
from .settings import Settings

_INDEPENDENT = 550
"""The independent draws in the slowest direction at which a run usually meets its aim."""
_SWEEP, _ROW, _TAIL, _COMPILING = 5e4, 25.0, 200.0, 2e9
"""Nanoseconds: of any sweep, of a row, of bridging a subject's tail, and of compiling the move."""
_SLOW = 6.5
"""Sweeps per independent draw below which even a perfect proposal would hardly pay."""
_COST = 1 + 0.35 * (TRIES + 1)
"""Of a sweep with the move, in plain sweeps."""
_SLOW_WITH_FRAILTY = 40.0
"""The same for the random walk, which costs more."""
_MOST_COORDINATES = 60
_ROUNDS, _ENOUGH = 6, 0.6
"""Of refining the proposal, and the acceptance rate at which "auto" stops sooner."""


def can_move(engine: Engine) -> bool:
    """A float32 total over many rows is too coarse."""
    precise = engine.dtype == np.float64 or engine.placement.rows <= 2**17
    return precise and engine.size > 0


def autocorrelation_time(points: Float[np.ndarray, "chain draw size"]) -> float:
    """Of the slowest direction, from its lag-1 autocorrelation, which a short run
    estimates well.
    """
    centred = points - points.mean(axis=1, keepdims=True)
    centred = centred / (centred.std(axis=(0, 1)) + 1e-300)
    steps = np.diff(centred, axis=1).reshape(-1, points.shape[-1])
    flat, ridge = centred.reshape(-1, points.shape[-1]), 1e-9 * np.eye(points.shape[-1])
    # For an autoregression, 4 var / mean squared step = 2 / (1 - rho), which is the time plus 1.
    whitened = np.linalg.solve(np.linalg.cholesky(steps.T @ steps / len(steps) + ridge), flat.T)
    ratios = np.linalg.eigvalsh(whitened @ whitened.T / len(flat))
    return float(4 * ratios[-1] - 1)


def _slow_draws(
    engine: Engine, recent: Values, always: bool, slow: float
) -> tuple[np.ndarray, float] | None:
    """The coordinates of draws of shape (chain, draw, ...) and their autocorrelation time,
    if it calls for a move.
    """
    chains, sweeps = recent["initial"].shape[:2]
    if (
        not can_move(engine)
        or sweeps < 2
        or (not always and (engine.size > _MOST_COORDINATES or sweeps < 50))
    ):
        return None
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in recent.items()}
    points = engine.coordinates(flat)[0].reshape(chains, sweeps, engine.size)
    plain = autocorrelation_time(points)
    return (
        (points, plain)
        if always or engine.placement.peers.agree(np.asarray(plain > slow))
        else None
    )


def first_walk(
    engine: Engine, recent: Values, always: bool
) -> Float[np.ndarray, "chain size size"] | None:
    """For a frailty model: each chain's first guess at its random walk's proposal."""
    found = _slow_draws(engine, recent, always, _SLOW_WITH_FRAILTY)
    if found is None:
        return None
    covariances = (np.atleast_2d(np.cov(points.T)) for points in found[0])
    roots = [np.linalg.cholesky(c + np.diag(0.1 * np.diagonal(c) + 1e-300)) for c in covariances]
    return engine.placement.peers.agree(
        (np.array(roots) / np.sqrt(engine.size)).astype(engine.dtype)
    )


def _worth_compiling(engine: Engine, settings: Settings, draws: int, plain: float) -> bool:
    """Whether the plain sweeps that the move would save take longer than compiling it.

    Both are counts of work and not readings of a clock, so that a seed fixes the draws.
    A run whose length was set cannot make up for slow mixing with more sweeps.
    """
    planned, needed = settings.chains * draws, _INDEPENDENT * plain
    if needed > planned and (settings.draws is not None or needed > 8 * planned):
        return True
    placement, chain = engine.placement, engine.model.chain
    bridged = placement.peers.total(np.asarray(placement.local_subjects)) * bool(chain.exits)
    sweep = _SWEEP + (_ROW * placement.rows + _TAIL * bridged) * (chain.living / 2) ** 2
    return (needed - planned) * sweep > _COMPILING


def learn(engine: Engine, recent: Values, settings: Settings, draws: int) -> Proposal | None:
    """An independence proposal from warm-up's draws, refined by importance sampling.

    None if it would not pay, in a run of so many `draws` for each chain.
    """
    always = settings.sampler == "marginal"
    if (found := _slow_draws(engine, recent, always, _SLOW)) is None:
        return None
    worth = np.asarray(always or _worth_compiling(engine, settings, draws, found[1]))
    if not engine.placement.peers.agree(worth):
        return None
    size, random = engine.size, np.random.default_rng(settings.seed_for(2))
    points, plain = found[0].reshape(-1, size), found[1]
    fixed = {name: x[0, 0] for name, x in recent.items()}
    centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
    covariance += np.diag(0.01 * np.diagonal(covariance) + 1e-300)
    count, best, best_acceptance = max(500, 60 * size), None, -1.0
    for _ in range(_ROUNDS):
        proposal = engine.placement.peers.agree(
            Proposal(centre, np.linalg.cholesky(covariance * 0.85))
        )
        drawn = sample(proposal, count, random)
        log_weight = engine.log_posterior(drawn, fixed) - log_density(proposal, drawn)
        if not np.isfinite(log_weight).any():
            break
        acceptance = _acceptance(log_weight)
        if acceptance > best_acceptance:
            best, best_acceptance = proposal, acceptance
        if engine.placement.peers.agree(np.asarray(acceptance > _ENOUGH and not always)):
            break
        weight = _tempered(log_weight, 4 * size)
        centre = weight @ drawn
        trust = 1 / (1 + size * (weight**2).sum())
        covariance = (
            trust * np.atleast_2d(np.cov(drawn.T, aweights=weight)) + (1 - trust) * covariance
        )
    renewal = 1 - (1 - best_acceptance) ** TRIES
    # Rejections come in runs, so a renewal is worth about half an independent draw.
    pays = plain * renewal / 2 > 1.5 * _COST
    return best if always or engine.placement.peers.agree(np.asarray(pays)) else None


def sample(
    proposal: Proposal, count: int, random: np.random.Generator
) -> Float[np.ndarray, "count size"]:
    """Draws from the proposal."""
    whitened = random.normal(size=(count, len(proposal.centre))) / np.sqrt(
        random.chisquare(DEGREES, (count, 1)) / DEGREES
    )
    return np.asarray(proposal.centre) + whitened @ np.asarray(proposal.root).T


def log_density(
    proposal: Proposal, points: Float[np.ndarray, "count size"]
) -> Float[np.ndarray, " count"]:
    """The proposal's density, with its constant."""
    # SciPy's t distribution takes longer to import than a small cohort takes to fit.
    size, root = len(proposal.centre), np.asarray(proposal.root, float)
    whitened = np.linalg.solve(root, (points - proposal.centre).T)
    power = (DEGREES + size) / 2
    constant = math.lgamma(power) - math.lgamma(DEGREES / 2) - np.log(np.diagonal(root)).sum()
    constant -= size / 2 * math.log(DEGREES * math.pi)
    return constant - power * np.log1p((whitened**2).sum(axis=0) / DEGREES)


def _normalised(log_weight: np.ndarray) -> np.ndarray:
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def _tempered(log_weight: np.ndarray, least: float) -> np.ndarray:
    """Importance weights, flattened until they are worth `least` draws."""
    for power in 0.7 ** np.arange(40):
        weight = _normalised(power * log_weight)
        if 1 / (weight**2).sum() >= least:
            break
    return weight


def _acceptance(log_weight: np.ndarray) -> float:
    """The acceptance rate at equilibrium: the mean over pairs of the lesser weight."""
    weight = np.sort(_normalised(log_weight))
    return float(2 * (weight * np.arange(len(weight))[::-1]).sum() / (len(weight) - 1))
