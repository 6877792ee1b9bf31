"""`LogDensity`: a model's posterior as a function of one real vector."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..arrays import cast
from ..batch.batch import Batch
from ..errors import InputError
from ..model.model import Model
from ..model.params import Params
from ..sampler.default_priors import PriorTables
from ..sampler.inputs import conform
from ..sampler.space import Space
from .marginal import compiled_log_likelihood

AXIS = "subjects"
_JITTER = 0.1
"""Of a start, in sds of the starts."""
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogDensity:
    """The log posterior of a model on a cohort: a pytree, made by `log_density`.

    A *position* is a vector on the real line. Rates are logarithms there, probabilities log odds,
    and baselines are taken at the covariates' means. What is fixed or tied has no coordinate.
    """

    _batch: Batch
    """With a leading axis of devices, if there is a `_mesh`."""
    _scales: Batch
    _prior_tables: PriorTables
    _fixed: Params
    _model: Model = dataclasses.field(metadata=_STATIC)
    _mesh: Mesh | None = dataclasses.field(metadata=_STATIC)
    _starts: Callable[[], Float[np.ndarray, "start size"]] = dataclasses.field(metadata=_STATIC)

    @property
    def size(self) -> int:
        """The length of a position."""
        return Space(self._model, self._scales, self._prior_tables).size

    def __call__(self, position: Float[ArrayLike, " size"]) -> Float[Array, ""]:
        """The log of the likelihood times the prior's density of `position`, with every constant.

        It has the precision of `position`, and is minus infinity where the parameters overflow.
        """
        position = self._checked(position)
        if position.ndim > 1:
            raise InputError(
                f"`position` has shape {position.shape}, where ({self.size},) is needed. For "
                "several, use jax.vmap(density)."
            )
        return _log_posterior(cast(self, position.dtype), position)

    def params(self, position: Float[ArrayLike, "*draws size"]) -> Params:
        """The parameters at a position. Leading axes are kept."""
        position = self._checked(position)
        space, fixed = self._space(position.dtype), cast(self._fixed, position.dtype)

        def unpack(position: Array) -> Params:
            return space.unpack(position, fixed)

        for _ in range(position.ndim - 1):
            unpack = jax.vmap(unpack)
        return unpack(position)

    def position(self, params: Params) -> Float[Array, " size"]:
        """The inverse of `params`, for values from `model.params`."""
        params = conform(self._model, params, self._scales.encoding)
        return self._space(params.dtype).pack(params)

    def init(self, key: PRNGKeyArray) -> Float[Array, " size"]:
        """A position for a chain to start from, in the precision that JAX is set to.

        It lies near the highest mode that `fit`'s search finds. The first call makes that search,
        which takes some seconds.
        """
        starts = self._starts()
        spread = starts.std(axis=0)
        jitter = jnp.asarray(_JITTER * np.where(spread > 1e-9 * np.abs(starts[0]), spread, 1))
        for_start, for_noise = jax.random.split(key)
        noise = jax.random.normal(for_noise, jitter.shape, jitter.dtype)
        return jax.random.choice(for_start, jnp.asarray(starts)) + jitter * noise

    def __repr__(self) -> str:
        return f"LogDensity({self.size} coordinates, for {', '.join(self._model.parameters)})"

    def _space(self, dtype: np.dtype) -> Space:
        return Space(self._model, *cast((self._scales, self._prior_tables), dtype))

    def _checked(self, position: ArrayLike) -> Array:
        if isinstance(position, Params):
            raise InputError("`position` must be a vector. Use density.position(params).")
        position = jnp.asarray(position)
        if position.shape[-1:] != (self.size,):
            raise InputError(
                f"`position` has shape {position.shape}, but this density has {self.size} "
                "coordinates."
            )
        return position.astype(jnp.result_type(position, float))


@jax.jit
def _log_posterior(density: LogDensity, position: Float[Array, " size"]) -> Float[Array, ""]:
    # Under a caller's jit the records are constants, which XLA would spend minutes folding.
    model, batch = density._model, lax.optimization_barrier(density._batch)
    space = density._space(position.dtype)
    params = space.unpack(position, density._fixed)

    def total(params: Params, batch: Batch) -> Array:
        each = compiled_log_likelihood(model, params, batch, None)
        return jnp.where(batch.subjects.present, each, 0).sum()

    def on_device(params: Params, batch: Batch) -> Array:
        return lax.psum(total(params, jax.tree.map(lambda x: x[0], batch)), AXIS)

    if density._mesh is None:
        found = total(params, batch)
    else:
        specs = (PartitionSpec(), PartitionSpec(AXIS))
        spread = jax.shard_map(on_device, mesh=density._mesh, in_specs=specs, out_specs=specs[0])
        found = spread(params, batch)
    found += space.log_prior(params)
    return jnp.where(jnp.isfinite(found) | jnp.isnan(position).any(), found, -jnp.inf)
