"""A first proposal for a model with groups or splines.

Their standard scores spread and shift as their sd changes, so no one t fits the posterior. But the
likelihood is nearly quadratic in the effects themselves, whatever the sd (Rue, Martino and Chopin
2009). One curvature therefore gives the sds' marginal law and all else's Normal law given them, and
a t is fitted to each stretch of the sds.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..batch.encoding import Encoding
from ..formula.predictor import scale_of
from . import mixture_fitting
from .curvature import curvature_at
from .engine import Engine
from .evaluation import Density
from .mixture import Mixture
from .modes import Candidate
from .space import free_elements
from .surrogate import LINEAR
from .surrogate_fitting import kinds_of

Points = Float[np.ndarray, "point size"]

_EXPANSIONS = 4
_SDS, _SD_ROUNDS = 300, 4
"""Values of the sds in each round of importance sampling."""
_STRETCHES = 12
_LOOSEST = 0.5
"""The sd of any other logarithm or log odds: that of a rate with four events."""


class _Laws(NamedTuple):
    """The Normal law of all else, at each of some values of the sds."""

    centre: Points
    covariance: Float[np.ndarray, "point size size"]
    """0 for the sds."""
    log_mass: Float[np.ndarray, " point"]

    def moments(self, weight: Float[np.ndarray, " point"]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of their mixture."""
        weight = weight / weight.sum()
        apart = self.centre - weight @ self.centre
        covariance = np.tensordot(weight, self.covariance, 1) + apart.T * weight @ apart
        return weight @ self.centre, covariance


@dataclasses.dataclass(frozen=True)
class _Blocks:
    engine: Engine
    encoding: Encoding

    def multipliers(self, points: Points) -> Points:
        """Each score's sd, and 1 for the other coordinates."""
        engine = self.engine
        values = engine.unpacked(points)[0]
        found = np.ones(points.shape)
        for name, where in engine.space.slices.items():
            if (parameter := engine.model.parameters[name]).is_score:
                sds = values[scale_of(name)][..., self.encoding.block_of(parameter)]
                found[:, where] = sds[:, free_elements(engine.prior_tables[name])]
        return found

    def laws(
        self,
        about: Float[np.ndarray, " size"],
        slope: Float[np.ndarray, " rest"],
        curvature: Float[np.ndarray, "rest rest"],
        log_sds: Float[np.ndarray, "point sd"],
    ) -> _Laws:
        """From the log posterior's slope and curvature `about` a point, with its sds held."""
        is_sd = self.engine.marked("is_scale")
        rest = ~is_sd
        prior = np.diag(1.0 * self.engine.marked("is_score")[rest])
        values, vectors = np.linalg.eigh(curvature - prior)
        of_effects = vectors * np.maximum(values, 1e-3) @ vectors.T
        pull = slope + (of_effects + prior) @ about[rest]
        centre = np.tile(about, (len(log_sds), 1))
        centre[:, is_sd] = log_sds
        stretch = (self.multipliers(centre) / self.multipliers(about[None]))[:, rest]
        precision = stretch[:, :, None] * of_effects * stretch[:, None] + prior
        covariance = np.zeros((*centre.shape, len(about)))
        inverse = np.linalg.inv(precision)
        covariance[:, np.outer(rest, rest)] = inverse.reshape(len(centre), -1)
        log_mass = self.engine.unpacked(centre)[1] - np.linalg.slogdet(precision)[1] / 2
        centre[:, rest] = np.einsum("pij,pj->pi", inverse, stretch * pull)
        log_mass += (centre[:, rest] * stretch * pull).sum(axis=1) / 2
        return _Laws(centre, covariance, log_mass)


def following_the_sds(
    density: Density, encoding: Encoding, candidate: Candidate, random: np.random.Generator
) -> Mixture | None:
    """Around the candidate's mode. None where the likelihood is far from quadratic."""
    blocks = _Blocks(density.engine, encoding)
    is_sd = density.engine.marked("is_scale")
    about = candidate.points[-1]
    steps = np.diag(0.1 * candidate.points.std(axis=0))[:, ~is_sd]
    of_sds = Mixture.single(about[is_sd], np.eye(is_sd.sum()))
    for _ in range(_EXPANSIONS):
        if (measured := curvature_at(lambda x: density.at(x).log_density, about, steps)) is None:
            return None
        lengths = steps.sum(axis=0)
        quadratic = (about, measured[0] / lengths, measured[1] / np.outer(lengths, lengths))
        for _ in range(_SD_ROUNDS):
            log_sds = of_sds.sample(random, _SDS).clip(about[is_sd] - 12, about[is_sd] + 6)
            laws = blocks.laws(*quadratic, log_sds)
            weight = mixture_fitting.normalised(laws.log_mass - of_sds.log_density(log_sds))
            mean, covariance = laws.moments(weight)
            spread = 2 * covariance[np.ix_(is_sd, is_sd)] + 0.01 * np.eye(is_sd.sum())
            of_sds = Mixture.single(mean[is_sd], np.linalg.cholesky(spread))
        typical = blocks.laws(*quadratic, mean[None, is_sd])
        sds = np.sqrt(np.diagonal(typical.covariance[0]))
        before = about * (blocks.multipliers(about[None]) / blocks.multipliers(typical.centre))[0]
        about = typical.centre[0]
        steps = np.diag(0.1 * sds)[:, ~is_sd]
        if (np.abs(about - before) < sds / 2)[~is_sd].all():
            break
    is_plain_logarithm = (kinds_of(density.engine) != LINEAR) & ~is_sd
    if (sds[is_plain_logarithm] > _LOOSEST).any():
        return None
    return _by_stretches(laws, weight, log_sds, random)


def _by_stretches(
    laws: _Laws,
    weight: Float[np.ndarray, " point"],
    log_sds: Float[np.ndarray, "point sd"],
    random: np.random.Generator,
) -> Mixture:
    """A t for each of some overlapping regions of the sds, with more than their share in the tails.

    Far below its usual size an sd changes nothing else, so one region serves for all of that.
    """
    scaled = np.arcsinh(np.exp(log_sds - np.log(weight @ np.exp(log_sds))))
    scaled /= np.sqrt(weight @ (scaled - weight @ scaled) ** 2) + 1e-9
    distance = ((scaled[:, None] - scaled[None]) ** 2).sum(axis=-1)
    anchors = [random.choice(len(weight), p=weight)]
    for _ in range(_STRETCHES - 1):
        anchors.append((distance[anchors].min(axis=0) * weight**0.25).argmax())
    width = 2 * weight @ distance[anchors].min(axis=0) + 1e-9
    near = np.exp(-(distance[anchors] - distance[anchors].min(axis=0)) / (2 * width))
    shares = near / near.sum(axis=0) * weight + 1e-12
    centres, covariances = map(np.array, zip(*map(laws.moments, shares), strict=True))
    least = 1e-3 * np.diag(np.diagonal(laws.moments(weight)[1]) + 1e-9)
    return Mixture.of(shares.sum(axis=1) ** 0.7, centres, np.linalg.cholesky(covariances + least))
