"""`LogDensity`: a model's posterior as a function of one real vector."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._backend import logspace
from .._backend.derivatives import jit_with_gradient
from ..arrays import Leaf, cast
from ..batch.batch import Batch
from ..errors import InputError
from ..model.model import Model
from ..model.params import Params
from .default_priors import PriorTables
from .inputs import conform
from .likelihood import Quadrature, all_subjects, each_subject
from .space import Space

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
    _subjects: Int[Leaf, " subjects"]
    """The places of the real ones among all the devices' subjects."""
    _scales: Batch
    _prior_tables: PriorTables
    _fixed: Params
    _model: Model = dataclasses.field(metadata=_STATIC)
    _mesh: Mesh | None = dataclasses.field(metadata=_STATIC)
    _starts: Callable[[], Float[np.ndarray, "start size"]] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )

    @property
    def size(self) -> int:
        """The length of a position."""
        return Space(self._model, self._scales, self._prior_tables).size

    def __call__(self, position: Float[ArrayLike, " size"]) -> Float[Array, ""]:
        """The log of the likelihood times the prior's density of `position`, with every constant.

        It has the precision of `position`, and is minus infinity where the parameters overflow.
        """
        return _log_posterior(*self._at(position))

    def log_prior(self, position: Float[ArrayLike, " size"]) -> Float[Array, ""]:
        """The log of the prior's density of `position`, with its Jacobian and every constant."""
        return _log_prior(*self._at(position))

    def log_likelihood(self, position: Float[ArrayLike, " size"]) -> Float[Array, " subjects"]:
        """Each subject's, in the order of `cohort.ids`. With `log_prior` they add up to the whole.

        Paths, frailties and levels are summed out, as in `jmmpp.log_likelihood`.
        """
        return _log_likelihood(*self._at(position))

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
        assert self._starts is not None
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

    def _at(self, position: ArrayLike) -> tuple["LogDensity", Float[Array, " size"]]:
        """One position, and the density in its precision."""
        position = self._checked(position)
        if position.ndim > 1:
            raise InputError(
                f"`position` has shape {position.shape}, where ({self.size},) is needed. For "
                "several, use jax.vmap(density)."
            )
        return cast(self, position.dtype), position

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


def log_likelihoods(
    density: LogDensity, params: Params, quadrature: Quadrature | None = None
) -> Float[Array, " padded"]:
    """`each_subject` of every device in turn, with those that are padding."""

    def of_batch(batch: Batch, params: Params, quadrature: Quadrature | None) -> Array:
        return each_subject(density._model, params, batch, quadrature)

    return _on_devices(density, of_batch, params, quadrature)


def _on_devices(density: LogDensity, of_batch: Callable[..., Array], *shared: PyTree) -> Array:
    """``of_batch(batch, *shared)`` for each device's batch, end to end."""
    if density._mesh is None:
        return of_batch(density._batch, *shared)

    def on_device(batch: Batch, shared: PyTree) -> Array:
        return of_batch(jax.tree.map(lambda x: x[0], batch), *shared)

    specs = (PartitionSpec(AXIS), PartitionSpec())
    spread = jax.shard_map(on_device, mesh=density._mesh, in_specs=specs, out_specs=specs[0])
    return spread(density._batch, shared)


def _unpacked(
    density: LogDensity, position: Float[Array, " size"]
) -> tuple[LogDensity, Params, Array]:
    """With the parameters and the log prior."""
    # Under a caller's jit the records are constants, which XLA would spend minutes folding.
    density = dataclasses.replace(density, _batch=lax.optimization_barrier(density._batch))
    return density, *density._space(position.dtype).with_log_prior(position, density._fixed)


@jax.jit
def _log_prior(density: LogDensity, position: Float[Array, " size"]) -> Float[Array, ""]:
    return _unpacked(density, position)[2]


@jax.jit
def _log_likelihood(density: LogDensity, position: Array) -> Float[Array, " subjects"]:
    each = log_likelihoods(*_unpacked(density, position)[:2])
    return logspace.lookup(each, density._subjects).astype(position.dtype)


@jit_with_gradient
def _log_posterior(density: LogDensity, position: Float[Array, " size"]) -> Float[Array, ""]:
    def of_batch(batch: Batch, params: Params) -> Float[Array, " 1"]:
        return all_subjects(density._model, params, batch)[None]

    density, params, log_prior = _unpacked(density, position)
    found = log_prior + _on_devices(density, of_batch, params).sum().astype(position.dtype)
    return jnp.where(jnp.isfinite(found) | jnp.isnan(position).any(), found, -jnp.inf)
