"""The log posterior at many points, for code on the host. The Metropolis kernel computes it."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..arrays import stack
from ..likelihood.marginal import Quadrature
from ..mcmc.cycle import METROPOLIS
from ..mcmc.gibbs import GibbsState
from ..mcmc.proposal import Proposal
from ..model.params import Params, Values
from ..quadrature.nodes import QuadratureGrid
from .engine import SWEEPS, Engine
from .programs import Route

FINEST = QuadratureGrid(19, 19, 19)


class Evaluated(NamedTuple):
    """Points, and what was found there."""

    points: Float[np.ndarray, "point size"]
    log_likelihood: Float[np.ndarray, " point"]
    log_prior: Float[np.ndarray, " point"]
    sketch: Float[np.ndarray, "point bucket"]
    """With frailties: sums of the subjects' log-likelihoods, with fixed, random signs."""

    @property
    def log_density(self) -> Float[np.ndarray, " point"]:
        """Minus infinity where it could not be computed."""
        with np.errstate(invalid="ignore"):
            found = self.log_likelihood + self.log_prior
        return np.where(np.isfinite(found), found, -np.inf)

    def at(self, chosen: Int[np.ndarray, " chosen"] | slice) -> "Evaluated":
        return Evaluated(*(x[chosen] for x in self))

    def followed_by(self, other: "Evaluated") -> "Evaluated":
        return Evaluated(*map(np.concatenate, zip(self, other, strict=True)))


def spread_of(found: Float[np.ndarray, " draw"], wanted: Float[np.ndarray, " draw"]) -> float:
    """The sd of a log-likelihood's error, over the draws that are possible."""
    errors = found[np.isfinite(wanted)] - wanted[np.isfinite(wanted)]
    return float(np.std(errors)) if len(errors) and np.isfinite(errors).all() else np.inf


@functools.lru_cache(maxsize=1)
def _buckets(terms: int, count: int) -> tuple[Int[np.ndarray, " term"], Float[np.ndarray, " term"]]:
    random = np.random.default_rng(0)
    return random.permutation(terms) % count, random.choice([-1.0, 1.0], terms)


@dataclasses.dataclass(frozen=True)
class Density:
    """An engine's posterior, with paths and frailties summed out."""

    engine: Engine
    route: Route
    chains: int

    @classmethod
    def of(cls, engine: Engine, route: Route = SWEEPS, chains: int = 1) -> Self:
        """It shares its compiled program with so many `chains` on this `route`, if it can."""
        _, proposal, quadrature = route
        quadrature = quadrature or (Quadrature() if engine.model.frailty else None)
        still = proposal and proposal._replace(steps=np.int32(0))
        return cls(engine, Route((METROPOLIS,), still, quadrature), chains)

    @property
    def proposal(self) -> Proposal:
        """The one that the program is compiled for."""
        assert self.route.proposal is not None
        return self.route.proposal

    def on(self, grid: QuadratureGrid) -> Self:
        """With another grid for the frailties."""
        return self._with(grid=QuadratureGrid(*map(float, grid)))

    def _with(self, **changes: object) -> Self:
        if self.route.quadrature is None:
            return self
        quadrature = dataclasses.replace(self.route.quadrature, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, route=self.route._replace(quadrature=quadrature))

    def safe_at(self, draws: Values) -> Self:
        """In logarithms, if the likelihood at these draws depends on numbers that underflow."""
        if self.route.quadrature is None or self.route.quadrature.in_logs:
            return self
        overstated = self._with(slack=500 * float(np.finfo(self.engine.dtype).tiny))
        is_safe = np.allclose(
            self.log_likelihood(draws), overstated.log_likelihood(draws), 1e-12, 1e-4
        )
        return self if is_safe else self._with(in_logs=True)

    def error(self, draws: Values) -> float:
        """The sd over these draws of the quadrature's error, underflow included.

        An error that is the same at all parameters leaves the posterior as it is. To first order,
        its sd over the posterior bounds the posterior sds by which any mean is moved.
        """
        finest = self.safe_at(draws).on(FINEST)
        return spread_of(self.log_likelihood(draws), finest.log_likelihood(draws))

    def log_likelihood(self, draws: Values) -> Float[np.ndarray, " draw"]:
        """At draws along a leading axis. Minus infinity where it cannot be computed."""
        return self._sums(draws, 0)[:, 0]

    def by_subject(self, values: Values) -> Float[np.ndarray, " subjects"]:
        """Each local subject's log-likelihood, for a model with frailties."""
        engine = self.engine
        return engine.read(self.route, self._like, stack([values]), engine.placement.own_subjects)[
            0
        ]

    @property
    def _like(self) -> list[GibbsState]:
        return [GibbsState(Params(self.engine.typical), {}, None)] * self.chains

    def at(self, points: Float[np.ndarray, "point size"]) -> Evaluated:
        """At coordinates of the engine's `Space`."""
        engine = self.engine
        points = engine.placement.peers.agree(points)
        draws, log_prior = engine.unpacked(points)
        sums = self._sums(draws, max(128, 8 * engine.size) if engine.model.frailty else 0)
        return Evaluated(points, sums[:, 0], log_prior, sums[:, 1:])

    def _sums(self, draws: Values, buckets: int) -> Float[np.ndarray, "draw 1+bucket"]:
        def summed(terms: Float[np.ndarray, " term"]) -> Float[np.ndarray, " 1+bucket"]:
            if not buckets:
                return terms.sum(keepdims=True)
            bucket, sign = _buckets(len(terms), buckets)
            return np.append(terms.sum(), np.bincount(bucket, sign * terms, buckets))

        engine = self.engine
        with np.errstate(all="ignore"):
            sums = np.array(engine.read(self.route, self._like, draws, summed))
            sums = engine.placement.peers.total(sums)
        sums[~np.isfinite(sums[:, 0]), 0] = -np.inf
        return sums
