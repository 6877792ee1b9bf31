"""`log_likelihood`: the marginal likelihood, with the hidden paths and any frailties summed out."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._backend import manual
from .._backend.cache import cached_jit
from .._backend.derivatives import dot
from .._backend.linear import linear_map
from .._backend.logspace import exact_infinity
from ..arguments import checked
from ..arrays import Leaf
from ..batch.batch import Batch
from ..batch.tiers import Tiers
from ..core.arithmetic import IN_LOGS, PLAIN, Arithmetic
from ..model.model import Model
from ..model.params import Params
from .dynamics import Frailty
from .filtering_gradient import conditional
from .frailty import given_frailty
from .inputs import prepare
from .quadrature import integrate
from .quadrature_gradient import with_gradient
from .quadrature_nodes import Nodes, QuadratureGrid, place
from .quadrature_readers import Reader

_MOST_LEVELS = 2048
"""Nodes of a level. Any more, and one wild proposal would stall a user's sampler."""
MOST_LEVELS_IN_FITS = 2**16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadrature:
    """How a fit integrates the frailties out. Unlike a user's sampler, it can check its choices."""

    grid: QuadratureGrid = dataclasses.field(default_factory=QuadratureGrid)
    in_logs: bool = dataclasses.field(default=False, metadata={"static": True})
    """Ordinary numbers are several times as quick, but can underflow."""
    slack: Float[Leaf, ""] | float = 0.0
    """See `quadrature_filter.forward`."""

    @property
    def arithmetic(self) -> Arithmetic:
        return IN_LOGS if self.in_logs else PLAIN


@checked
def log_likelihood(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None = None
) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood, in the order of `cohort.ids`, with every constant.

    It is the forward recursion of paper §3, and works under `jit`, `vmap`, `grad` and `jvp`.

    Parameters
    ----------
    params
        From `model.params`. Their precision is that of the result.
    batch
        From `pack`.
    frailty
        One number per subject for each of the model's frailties, as in
        ``{"visits": ..., "death": ..., "spend": ...}``. Without it they are integrated out.

    Returns
    -------
    Minus infinity for records that cannot occur.
    """
    params, batch = prepare(model, params, batch)
    given = None if frailty is None else given_frailty(model, frailty, params, batch)
    return compiled_log_likelihood(model, params, batch, given)


@cached_jit()
def compiled_log_likelihood(
    model: Model, params: Params, batch: Batch, frailty: Frailty | None
) -> Float[Array, " subjects"]:
    """`log_likelihood`, for inputs that are known to be in order."""
    return each_subject(model, params, batch, frailty=frailty).astype(params.dtype)


def each_subject(
    model: Model,
    params: Params,
    batch: Batch,
    quadrature: Quadrature | None = None,
    frailty: Frailty | None = None,
) -> Float[Array, " subjects"]:
    """The one likelihood, which the density, the fit and the answers all call.

    Parameters
    ----------
    model, params, batch, frailty
        As for `log_likelihood`, in one precision. The result may have a higher one.
    quadrature
        None is for a caller who has no chance to check for underflow, or to give up on a point.
    """
    inputs = (params, batch, frailty)
    params, batch, frailty = manual.like(inputs, inputs)
    if frailty is not None or not model.frailty:
        return exact_infinity(conditional(model, params, batch, frailty), params.dtype)
    if quadrature is None:
        return exact_infinity(_integrated(model, params, batch.tiers))
    return exact_infinity(_integral(model, params, batch.tiers, quadrature))


def all_subjects(model: Model, params: Params, batch: Batch) -> Float[Array, ""]:
    """The sum of `each_subject`. With frailties, its gradient then brings its value with it."""
    params, batch = manual.like((params, batch), (params, batch))
    if model.frailty:
        return exact_infinity(_summed(model, params, batch.tiers))
    return exact_infinity(conditional(model, params, batch, None, whole=True), params.dtype)


def _present(batch: Batch, each: Float[Array, " subjects"]) -> Float[Array, " subjects"]:
    return jnp.where(batch.subjects.present, each, 0)


def _nodes(
    model: Model, params: Params, tiers: Tiers, quadrature: Quadrature | None = None
) -> Nodes:
    if quadrature is None:
        return manual.like(place(model, params, tiers, QuadratureGrid(), _MOST_LEVELS), params)
    return manual.like(place(model, params, tiers, quadrature.grid, MOST_LEVELS_IN_FITS), params)


def _integral(
    model: Model, params: Params, tiers: Tiers, quadrature: Quadrature | None = None
) -> Float[Array, " subjects"]:
    nodes = _nodes(model, params, tiers, quadrature)
    quadrature = quadrature or Quadrature(in_logs=True)
    slack = jnp.asarray(quadrature.slack, params.dtype)
    source = jnp.zeros(2, jnp.uint32)
    return integrate(quadrature.arithmetic, model, params, tiers, nodes, Reader(), source, slack)[0]


def _forwards(model: Model, given: tuple[Params, Tiers], change: Params) -> tuple[Array, Array]:
    """Each subject's log-likelihood and its change, as JAX differentiates the filter."""
    return jax.jvp(lambda params: _integral(model, params, given[1]), given[:1], (change,))


def _backwards(model: Model, given: tuple[Params, Tiers], weight: Array) -> tuple[Array, Params]:
    """Each subject's log-likelihood, and the transpose of that change, by the smoother."""
    params, tiers = given
    return with_gradient(model, params, tiers, lambda x: _nodes(model, x, tiers), weight)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrated(model: Model, params: Params, tiers: Tiers) -> Float[Array, " subjects"]:
    return _integral(model, params, tiers)


@_integrated.defjvp
def _of_each(model: Model, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    def along(given: tuple[Params, Tiers], change: Params) -> Array:
        return _forwards(model, given, change)[1]

    def back(given: tuple[Params, Tiers], weight: Array) -> Params:
        return _backwards(model, given, weight)[1]

    value = _integrated(model, *primals)
    return value, linear_map(along, back, primals, tangents[0], value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _summed(model: Model, params: Params, tiers: Tiers) -> Float[Array, ""]:
    return _present(tiers.batch, _integral(model, params, tiers)).sum()


@_summed.defjvp
def _of_sum(model: Model, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The sum and its gradient are linear in the subjects' weights, and so have derivatives."""

    def weighted(given: tuple[Params, Tiers], weight: Array) -> tuple[Array, Params]:
        each, gradient = _backwards(model, given, _present(given[1].batch, weight))
        return _present(given[1].batch, weight * each).sum(), gradient

    def transposed(given: tuple[Params, Tiers], factors: tuple[Array, Params]) -> Array:
        each, change = _forwards(model, given, factors[1])
        return _present(given[1].batch, factors[0] * each + change)

    params, tiers = primals
    ones = jnp.ones_like(tiers.visits)
    value, gradient = linear_map(weighted, transposed, primals, ones, (ones.sum(), params))
    return value, dot(gradient, tangents[0])
