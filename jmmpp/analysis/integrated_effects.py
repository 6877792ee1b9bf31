"""The likelihood with the standard scores of groups and splines integrated out."""

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import limits
from .._backend.cache import cached_jit
from ..batch.batch import Batch
from ..batch.packing import pack_histories
from ..batch.tiers import with_tiers
from ..data.histories import Histories
from ..errors import InputError
from ..inference.default_priors import PriorTables
from ..inference.inputs import prepare
from ..inference.likelihood import compiled_log_likelihood
from ..inference.space import Space
from ..model.model import Model
from ..model.params import Params
from .posterior import Posterior

_STEP = 1e-5
"""Of a score, over which the slope's change gives the curvature."""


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
        own = space.unpack(scores, params)
        return -compiled_log_likelihood(model, own, batch, None).sum() - space.log_prior(own)

    return jax.value_and_grad(loss)(scores)


def integrated(posterior: Posterior, histories: Histories) -> float:
    """The log-likelihood at the posterior mean of the other parameters.

    It is Laplace's approximation about the scores' peak, as in a mixed model (Breslow and Clayton
    1993), and is exact for a Normal outcome in one state.
    """
    from scipy.optimize import minimize

    model, prior_tables = posterior.model, posterior.spec.prior_tables
    packed = with_tiers(model, pack_histories(model, histories, posterior.spec.encoding).batch)
    with jax.enable_x64(True):
        params, batch = prepare(model, posterior.mean(), packed)
        start = np.asarray(_space(model, batch, prior_tables).pack(params))
        limits.require_memory(
            32.0 * len(start) ** 2, f"Integrating {len(start):,} effects out", "Use fit.loo()."
        )

        def loss(scores: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = _loss(model, batch, prior_tables, params, scores)
            return float(value), np.asarray(slope)

        peak = minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-13}).x
        value, slope = loss(peak)
        moved = (peak + _STEP * np.eye(1, len(peak), place)[0] for place in range(len(peak)))
        curvature = np.array([loss(point)[1] - slope for point in moved]) / _STEP
    try:
        root = np.linalg.cholesky((curvature + curvature.T) / 2)
    except np.linalg.LinAlgError:
        raise InputError(
            "The effects of the groups and splines have no single peak at the posterior mean, so "
            "there is no BIC. Use fit.loo()."
        ) from None
    return float(len(peak) / 2 * np.log(2 * np.pi) - np.log(np.diagonal(root)).sum() - value)
