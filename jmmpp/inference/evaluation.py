"""`LogDensity` at many points, for the code that runs on the host."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ..arrays import on_host, stack
from ..model.params import Values
from .engine import Engine
from .likelihood import Quadrature
from .quadrature_nodes import QuadratureGrid

FINEST = QuadratureGrid(19, 19, 19)


class Evaluated(NamedTuple):
    """Points, and what was found there."""

    points: Float[np.ndarray, "point size"]
    log_likelihood: Float[np.ndarray, " point"]
    log_prior: Float[np.ndarray, " point"]
    sketch: Float[np.ndarray, "point bucket"]
    """Sums of the subjects' log-likelihoods, with fixed, random signs."""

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
    """An engine's `LogDensity`, with any frailties integrated out by this `quadrature`."""

    engine: Engine
    quadrature: Quadrature | None

    @classmethod
    def of(cls, engine: Engine, quadrature: Quadrature | None = None) -> Self:
        """By default on a fine grid, in ordinary numbers."""
        return cls(engine, quadrature or (Quadrature() if engine.model.frailty else None))

    def on(self, grid: QuadratureGrid) -> Self:
        """With another grid for the frailties."""
        return self._with(grid=QuadratureGrid(*map(float, grid)))

    def _with(self, **changes: object) -> Self:
        if self.quadrature is None:
            return self
        return type(self)(self.engine, dataclasses.replace(self.quadrature, **changes))  # type: ignore[arg-type]

    def safe_at(self, draws: Values) -> Self:
        """In logarithms, if the likelihood at these draws depends on numbers that underflow."""
        if self.quadrature is None or self.quadrature.in_logs:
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

    def log_likelihood(self, draws: Values, unknown: float = -np.inf) -> Float[np.ndarray, " draw"]:
        """At draws along a leading axis. It is `unknown` where it cannot be computed."""
        return self._sums(draws, lambda each: each.sum(keepdims=True), unknown)[:, 0]

    def by_subject(self, values: Mapping[str, np.ndarray]) -> Float[np.ndarray, " subjects"]:
        """Each local subject's log-likelihood."""
        return next(self.each(stack([dict(values)])))

    def at(self, points: Float[np.ndarray, "point size"]) -> Evaluated:
        """At coordinates of the engine's `Space`."""
        engine = self.engine
        buckets = max(128, 8 * engine.size)

        def summed(each: Float[np.ndarray, " subjects"]) -> Float[np.ndarray, " 1+bucket"]:
            bucket, sign = _buckets(len(each), buckets)
            return np.append(each.sum(), np.bincount(bucket, sign * each, buckets))

        points = engine.placement.peers.agree(points)
        draws, log_prior = engine.unpacked(points)
        sums = self._sums(draws, summed, -np.inf)
        return Evaluated(points, sums[:, 0], log_prior, sums[:, 1:])

    def each(self, draws: Values) -> Iterator[Float[np.ndarray, " subjects"]]:
        """`by_subject`, at each of some draws along a leading axis."""
        quadrature, draws = on_host((self.quadrature, dict(draws)), self.engine.dtype)
        return self.engine.log_likelihoods(quadrature, draws)

    def _sums(
        self, draws: Values, summed: Callable[[np.ndarray], np.ndarray], unknown: float
    ) -> Float[np.ndarray, "draw sum"]:
        """Over the subjects of all processes. The first sum is the log-likelihood."""
        with np.errstate(all="ignore"):
            sums = self.engine.placement.peers.total(np.array([*map(summed, self.each(draws))]))
        sums[~(sums[:, 0] < np.inf), 0] = unknown
        return sums
