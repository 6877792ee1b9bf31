"""Approximate draws with no chain: Laplace's method, corrected by importance resampling.

A t at each mode, with the curvature there, gives the first sample (Tierney and Kadane 1986). The
weights' Pareto k says whether the correction can be trusted (Vehtari et al. 2024).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from . import arviz_bridge, mixture_fitting
from .curvature import curvature_at
from .evaluation import Density, Evaluated
from .mixture import Mixture
from .modes import Candidate
from .modes_weighing import MOST_MODES, ModeEstimate, Rounds, heaviest, still_matter
from .proposal import Permutations
from .warmup_grid import FINE_ERROR, coarsest

_NEWTON_STEPS = 3
_FLATTEST = 0.1
"""The least curvature, as a share of the last step's."""
_PROBES = (-8, -6, -4, 4, 6, 8)
"""The sds from a mode at which each coordinate is tried."""
_DEEPEST, _UNREACHED = 10.0, 5.0
"""A bump lies less than so far under the mode, and over so far above the t, in log density."""
_POINTS = 5
"""The most that are weighed for each independent draw that is wanted."""


class Resample(NamedTuple):
    """Equally weighted draws. The copies of a point are neighbours, so the usual ESS holds."""

    drawn: Evaluated
    mode: Int[np.ndarray, " draw"]
    """The place of each one's mode in `covers`."""
    covers: list[ModeEstimate]
    density: Density
    """On the grid that was used."""
    points: int
    """How many were weighed."""
    pareto_k: float


def resample(
    density: Density,
    candidates: list[Candidate],
    known: Callable[[Candidate], Mixture | None],
    permutations: Permutations,
    count: int,
    ess: float,
    random: np.random.Generator,
    tick: Callable[[float], None],
) -> Resample:
    """Weigh points until they are worth `ess` independent draws, and resample them.

    Parameters
    ----------
    candidates
        What the search for modes found, highest first.
    known
        It gives a mode's first mixture, if it has a better one than a t.
    count
        How many draws to return.
    tick
        It is told the worth so far.
    """
    some = {name: x[-12:] for name, x in candidates[0].draws.items()}
    density = coarsest(density, some, FINE_ERROR, trimmed=False)
    samplers = [
        Rounds(x, known(x) or _with_bumps(density, _at_mode(density, x)))
        for x in candidates[:MOST_MODES]
    ]
    while True:
        samplers = still_matter(samplers, density, permutations, random, lambda: None)
        log_weight = np.concatenate([sampler.log_weight for sampler in samplers])
        worth = mixture_fitting.effective_size(log_weight)
        tick(worth)
        if worth >= ess or len(samplers[0].log_weight) >= _POINTS * ess:
            break

    covers = heaviest([sampler.cover for sampler in samplers])
    samplers = [next(x for x in samplers if x.cover is cover) for cover in covers]
    log_weight = np.concatenate([sampler.log_weight for sampler in samplers])
    seen = functools.reduce(Evaluated.followed_by, (x.seen for x in samplers))
    mode = np.repeat(np.arange(len(samplers)), [len(x.log_weight) for x in samplers])

    # Truncation bounds the noise that the largest weights add (Ionides 2008).
    order = random.permutation(len(log_weight))
    weight = np.minimum(mixture_fitting.normalised(log_weight), len(order) ** -0.5)[order]
    places = (np.arange(count) + random.random()) / count * weight.sum()
    chosen = order[np.searchsorted(np.cumsum(weight)[:-1], places, side="right")]
    pareto_k = arviz_bridge.pareto_k(log_weight)
    return Resample(seen.at(chosen), mode[chosen], covers, density, len(order), pareto_k)


def _at_mode(density: Density, candidate: Candidate) -> Mixture:
    """A t at the mode, by Newton's method.

    Its differences are a whole sd wide, so they give the curvature over the posterior's bulk.
    """
    centre = candidate.points.mean(axis=0)
    root = candidate.root
    for _ in range(_NEWTON_STEPS):
        if (measured := curvature_at(lambda x: density.at(x).log_density, centre, root)) is None:
            root = root / 2
            continue
        slope, curvature = measured
        values, vectors = np.linalg.eigh(curvature)
        change = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))
        step = change.T @ slope
        root = root @ change
        tried = density.at(centre + np.outer([0, 0.25, 0.5, 1], root @ step))
        centre = tried.points[tried.log_density.argmax()]
        if np.abs(step).max() < 1 and values.min() > 1 / 3 and values.max() < 3:
            break
    return Mixture.single(centre, root)


def _with_bumps(density: Density, mixture: Mixture) -> Mixture:
    """With a component wherever a far value of one coordinate proves much likelier than the t says.

    No weight would ever tell of such a place, since no point would be drawn there.
    """
    centre = mixture.centre[0]
    root = mixture.root[0]
    lines = root @ root.T / np.linalg.norm(root, axis=1)[:, None]
    seen = density.at(np.concatenate([centre[None], *(centre + sds * lines for sds in _PROBES)]))
    heights = seen.log_density - seen.log_density[0]
    for _ in range(2):
        guessed = mixture.log_density(seen.points)
        is_bump = (heights > -_DEEPEST) & (heights - guessed + guessed[0] > _UNREACHED)
        if is_bump.any():
            mixture = mixture_fitting.grown(
                mixture, seen.points, np.where(is_bump, heights, -np.inf)
            )
    return mixture
