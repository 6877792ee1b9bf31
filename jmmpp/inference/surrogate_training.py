"""Teach a `Surrogate` the likelihood around a mode.

A population of particles explores the last polynomial, which costs almost nothing. The mixture is
fitted to them, and the real likelihood at some of them corrects the polynomial. Their target is
flattened, so that they reach the tails in which a chain would otherwise stick.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from . import mixture_fitting, surrogate_fitting
from .evaluation import Density
from .mixture import DEGREES, Mixture, log_sum
from .modes_weighing import ModeEstimate, log_share
from .proposal import COMPONENTS, Permutations
from .surrogate import LINEAR, Surrogate

Points = Float[np.ndarray, "point size"]
Heights = Float[np.ndarray, " point"]

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 14
_MOST_PASSES = 4500
"""Past the fewest rounds."""
_PARTICLES, _MOVES = 1536, 5
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 12, 256
"""Of a step. They grow as the square of the draws that one from the guide costs."""


class Trained(NamedTuple):
    """What training found."""

    cover: ModeEstimate
    surrogate: Surrogate
    log_mass: float
    """Of the surrogate times the prior."""
    outermost: Float[np.ndarray, "point size"]
    """Points at the ends of the ranges of rates and shapes, and a few others."""
    candidates: int
    """See `Proposal`."""


def train(
    density: Density,
    cover: ModeEstimate,
    others: list[Mixture],
    permutations: Permutations,
    mean_window: float,
    random: np.random.Generator,
    tick: Callable[[], None],
) -> Trained | None:
    """None if the likelihood could be computed at too few points.

    Parameters
    ----------
    cover
        The mode, and a first guess at its law.
    others
        The mixtures of the other modes.
    mean_window
        The cohort's mean length of follow-up.
    """
    engine = density.engine
    size = engine.size
    count = max(120, 12 * size)
    rounds = int(np.clip(_MOST_PASSES // count, _FEWEST_ROUNDS, _MOST_ROUNDS))
    frame = surrogate_fitting.plain_frame(engine, mean_window)
    power = 1 / (1 + 2.5 / np.sqrt(size + 2))  # It lowers a typical point by about two sds.
    room = COMPONENTS - 1 - sum(1 + len(other.weight) for other in others)
    mixture = cover.mixture
    particles = mixture.sample(random, _PARTICLES * -(-size // 20))
    seen = density.at(particles[:count])
    if np.isfinite(seen.log_density).sum() < count / 2:
        return None
    noise = 1.0
    quiet = 0
    tried = []

    def log_guess(points: Points) -> Heights:
        found = surrogate.at(points) + engine.unpacked(points)[1]
        return np.where(np.isfinite(found), found, -np.inf)

    def flattened(points: Points) -> Heights:
        return power * (log_guess(points) + log_share(mixture, others, permutations, points))

    for number in range(rounds + 1):
        # 1. Fit the polynomial. Points far below the bulk count for little.
        height = power * (seen.log_density + log_share(mixture, others, permutations, seen.points))
        drop = np.maximum(height.max() - size / 2 - height, 0) / (np.sqrt(size) + 2)
        bulk = seen.points[drop <= max(1, np.sort(drop)[3 * size])][-4 * count :]
        floor = (height.max() - size / 2 - 2.5 * (np.sqrt(size) + 2)) / power
        floor = np.clip(floor - seen.log_prior, None, seen.log_likelihood.max() - size)
        surrogate = surrogate_fitting.fitted(frame, seen, 1 / (1 + drop**2), floor, bulk, noise)
        if noise > 1:  # The last one led the particles astray.
            particles = random.choice(bulk, len(particles))

        # 2. Move the particles on it, and fit the mixture to them.
        before = particles
        for _ in range(2):
            particles, log_weight = _moved(particles, flattened, mixture, random)
            # Each component needs several particles for each entry of its matrix.
            if number > 0 and len(mixture.weight) < min(room, 0.6 * len(particles) / size**2):
                mixture = mixture_fitting.grown(mixture, particles, log_weight)
            mixture = mixture_fitting.fitted_to_draws(mixture, particles)
        if number == rounds or (number >= _FEWEST_ROUNDS and quiet >= 2):
            break

        # 3. Try it at the outermost particles, and at others.
        ends = [*particles.argmin(axis=0), *particles.argmax(axis=0)]
        chosen = list(dict.fromkeys([*ends, *random.permutation(len(particles))[:count]]))
        new = density.at(particles[chosen[:count]])
        missed = (new.log_density - seen.log_likelihood.max() - log_guess(new.points)).clip(-50, 50)
        noise = float(np.clip(np.median(missed**2), 0.001, 10))
        # It is done when the polynomial serves, and the particles have stopped spreading.
        shift = np.abs(particles.mean(axis=0) - before.mean(axis=0)) / before.std(axis=0)
        growth = particles.std(axis=0) / before.std(axis=0)
        is_still = shift.max() < 0.2 and growth.max() < 1.15
        quiet = quiet + 1 if noise < 0.03 and missed.max() < 2.5 and is_still else 0
        tried.append((noise, surrogate, mixture, new, missed))
        seen = seen.followed_by(new)
        tick()

    # The last polynomial is untried, so after a bad round an earlier one is safer.
    best = min(tried[-4:], key=lambda round: round[0])
    if noise > 2 * best[0] + 0.1:
        _, surrogate, mixture, new, missed = best

    log_weight = flattened(drawn := mixture.sample(random, len(particles))) / power
    log_weight -= mixture.log_density(drawn)
    likely = mixture_fitting.normalised((1 - power) * new.log_density)
    followed = likely @ np.exp(-np.abs(missed - np.median(missed)))
    cost = len(drawn) / mixture_fitting.effective_size(log_weight)
    candidates = min(math.ceil(_FEWEST_CANDIDATES * cost**2), _MOST_CANDIDATES)
    renewed = 1 / (1 + cost / candidates)
    sample = new.points[random.choice(count, count, p=likely)]
    widest = np.argsort(frame.kind == LINEAR, kind="stable")[:15]
    ends = [*bulk.argmin(axis=0)[widest], *bulk.argmax(axis=0)[widest]]
    outermost = np.unique([*ends, *range(len(bulk))[-6:]])
    return Trained(
        cover._replace(mixture=mixture, acceptance=float(followed * renewed), sample=sample),
        surrogate,
        float(log_sum(log_weight) - np.log(len(drawn))),
        bulk[outermost],
        candidates,
    )


def _moved(
    points: Points,
    log_target: Callable[[Points], Heights],
    mixture: Mixture,
    random: np.random.Generator,
) -> tuple[Points, Heights]:
    """After some Metropolis steps, with the log of the target over the mixture.

    Each proposal keeps the mixture's law. A third are independent draws. The rest are
    Crank-Nicolson steps within a component (Cotter, Roberts, Stuart and White 2013).
    """
    count, size = points.shape
    log_weight = log_target(points) - mixture.log_density(points)
    for _ in range(_MOVES):
        parts = mixture.log_parts(points)
        component = (parts + random.gumbel(size=parts.shape)).argmax(axis=0)
        length = random.choice([0.3, 0.6], (count, 1))
        proposed = mixture.sample(random, count)
        for k in range(len(parts)):
            own = np.flatnonzero((component == k) & (random.random(count) < 2 / 3))
            here = (points[own] - mixture.centre[k]) @ mixture.whitening[k].T
            variance = (DEGREES + (here**2).sum(axis=1)) / random.chisquare(
                DEGREES + size, len(own)
            )
            fresh = np.sqrt(variance)[:, None] * random.normal(size=here.shape)
            there = np.sqrt(1 - length[own] ** 2) * here + length[own] * fresh
            proposed[own] = mixture.centre[k] + there @ mixture.root[k].T
        found = log_target(proposed) - mixture.log_density(proposed)
        accepted = found + random.exponential(size=count) > log_weight
        points = np.where(accepted[:, None], proposed, points)
        log_weight = np.where(accepted, found, log_weight)
    return points, log_weight
