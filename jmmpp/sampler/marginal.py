"""An independence Metropolis-Hastings move on the posterior with the paths summed out.

Where states overlap, paths and rates hold each other in place and Gibbs sweeps
crawl. This move ignores the paths, which the next sweep draws afresh, so the
chain's law is unchanged. Its proposal is fixed once warm-up is over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..arrays import Leaf
from ..batch.batch import Batch
from ..kernels import random
from ..model.model import Model
from ..model.params import Params
from .dynamics import Dynamics
from .filtering import in_total, run_filter
from .shards import Shards
from .space import Space

DEGREES = 6
"""Of the proposal's t distribution: its tails must outweigh the posterior's."""
TRIES = 2
"""Proposals per sweep."""


class Proposal(NamedTuple):
    """A multivariate t in the coordinates of a `Space`."""

    centre: Float[Leaf, " size"]
    root: Float[Leaf, "size size"]
    """Lower Cholesky factor of its scale matrix."""


def log_posterior(
    model: Model, params: Params, batch: Batch, space: Space, shards: Shards
) -> Float[Array, ""]:
    """Likelihood times prior, as a density of the coordinates. Minus infinity in place of NaN."""
    dynamics = Dynamics(model, params, batch)
    density = shards.pool(in_total(dynamics, run_filter(dynamics))) + space.log_prior(params)
    return jnp.where(jnp.isfinite(density), density, -jnp.inf)


def move(
    source: random.Stream,
    model: Model,
    params: Params,
    batch: Batch,
    space: Space,
    proposal: Proposal,
    shards: Shards,
) -> tuple[Params, Float[Array, ""]]:
    """Make `TRIES` attempts. Returns where they end, and the share accepted."""
    dtype, size = params.dtype, space.size
    for_normal, for_uniform = random.split(source, 2)
    normal = random.normal(for_normal, TRIES * (size + DEGREES), dtype).reshape(TRIES, -1)
    drawn = normal[:, :size] / jnp.sqrt((normal[:, size:] ** 2).mean(axis=1, keepdims=True))
    here = space.pack(params)
    whitened = jnp.concatenate(
        [solve_triangular(proposal.root, here - proposal.centre, lower=True)[None], drawn]
    )
    points = jnp.concatenate(
        [
            here[None],
            proposal.centre[None]
            + jnp.dot(drawn, proposal.root.T, precision=lax.Precision.HIGHEST),
        ]
    )
    log_proposal = -(DEGREES + size) / 2 * jnp.log1p((whitened**2).sum(axis=1) / DEGREES)
    log_weight = (
        lax.map(
            lambda point: log_posterior(model, space.unpack(point, params), batch, space, shards),
            points,
        )
        - log_proposal
    )
    log_uniform = jnp.log(random.uniform(for_uniform, jnp.arange(TRIES, dtype=jnp.int32), 0, dtype))

    current, accepted = jnp.int32(0), jnp.zeros((), dtype)
    for attempt in range(1, TRIES + 1):
        accept = log_uniform[attempt - 1] < log_weight[attempt] - log_weight[current]
        current, accepted = jnp.where(accept, attempt, current), accepted + accept.astype(dtype)
    return space.unpack(points[current], params), accepted / TRIES
