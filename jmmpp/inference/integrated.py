"""The likelihood with the standard scores of groups and splines integrated out.

It is Laplace's approximation about the scores' peak, as in a mixed model (Breslow and Clayton
1993), and is exact for a Normal outcome in one state.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import limits
from .._backend.cache import cached_jit
from ..arrays import cast, on_host
from ..batch.batch import Batch
from ..batch.tiers import with_tiers
from ..model.model import Model
from ..model.params import Params, Values
from .default_priors import PriorTables
from .likelihood import all_subjects
from .space import Space

Scores = Float[np.ndarray, " score"]

_STEP = 1e-6
"""Of a score, over which the slope's change gives the curvature."""
_ITERATIONS = 60
_SETTLED = 1e-19
"""Newton's decrement at the peak. Differences of the result need all of its digits."""


def _space(model: Model, batch: Batch, prior_tables: PriorTables) -> Space:
    scores = [name for name, parameter in model.parameters.items() if parameter.is_score]
    return Space(model, batch, prior_tables, scores)


@cached_jit()
def _loss(
    model: Model, batch: Batch, prior_tables: PriorTables, params: Params, scores: Array
) -> tuple[Float[Array, ""], Float[Array, " score"]]:
    """Minus the log of the likelihood times the scores' prior, and its gradient."""
    space = _space(model, batch, prior_tables)

    def loss(scores: Array) -> Array:
        own, log_prior = space.with_log_prior(scores, params)
        return -all_subjects(model, own, batch) - log_prior

    return jax.value_and_grad(loss)(scores)


class Integral(NamedTuple):
    """At one value of the other parameters."""

    log_likelihood: float
    """Minus infinity where the scores have no single peak."""
    scores: Scores
    """At their peak."""
    curvature: Float[np.ndarray, "score score"]


class Integrated:
    """Each search for the scores' peak sets out from the last one's."""

    def __init__(self, model: Model, batch: Batch, prior_tables: PriorTables, like: Values) -> None:
        """The first sets out from the scores of `like`."""
        self.space = _space(model, batch, prior_tables)
        size = self.space.size
        limits.require_memory(
            32.0 * size**2, f"Integrating {size:,} effects out", "Use jm.fit and fit.loo()."
        )
        params = Params(on_host(like, float))
        self._last = Integral(-np.inf, self.space.pack(params), np.eye(size))
        with jax.enable_x64(True):
            batch, prior_tables = cast((with_tiers(model, batch), prior_tables), float)
            fixed = {"model": model, "batch": batch, "prior_tables": prior_tables}
            self._call = _loss.prepared(fixed, params=params, scores=self._last.scores)

    def at(self, values: Values) -> Integral:
        """By Newton's method, with a curvature that is renewed only when it stops serving."""
        params = Params(on_host(values, float))

        def loss(scores: Scores) -> tuple[float, Scores]:
            value, slope = self._call(params=params, scores=scores)
            return float(value), np.asarray(slope)

        def curvature_at(scores: Scores, slope: Scores) -> Float[np.ndarray, "score score"]:
            rows = np.array([loss(x)[1] - slope for x in scores + _STEP * np.eye(len(scores))])
            return (rows + rows.T) / (2 * _STEP)

        _, scores, curvature = self._last
        before = np.inf
        with jax.enable_x64(True), np.errstate(all="ignore"):
            value, slope = loss(scores)
            for _ in range(_ITERATIONS):
                if not np.isfinite(value + slope.sum() + curvature.sum()):
                    return self._last._replace(log_likelihood=-np.inf)
                decrement = slope @ np.linalg.solve(curvature, slope)
                if decrement < _SETTLED or before <= decrement < 1e-12:
                    break
                if decrement > before / 30 and decrement > 1e-12:
                    curvature = _positive(curvature_at(scores, slope))
                step = np.linalg.solve(curvature, slope)
                before = slope @ step
                for length in 0.25 ** np.arange(12):
                    if (tried := loss(scores - length * step))[0] < value + 1e-8:
                        break
                scores = scores - length * step
                value, slope = tried
            curvature = curvature_at(scores, slope)
        if not (decrement < 1e-8 and np.isfinite(curvature).all()):
            return self._last._replace(log_likelihood=-np.inf)
        if (bends := np.linalg.eigvalsh(curvature)).min() <= 0:
            return self._last._replace(log_likelihood=-np.inf)
        log_volume = (len(scores) * np.log(2 * np.pi) - np.log(bends).sum()) / 2
        self._last = Integral(float(log_volume - value), scores, curvature)
        return self._last


def _positive(curvature: Float[np.ndarray, "score score"]) -> Float[np.ndarray, "score score"]:
    """So that Newton's step goes uphill. The scores' prior alone has a curvature of 1."""
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
    return vectors * np.maximum(np.abs(values), 0.1) @ vectors.T
