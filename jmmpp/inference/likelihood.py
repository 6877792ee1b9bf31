"""`log_likelihood`: the marginal likelihood, with the hidden paths and any frailties summed out."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._backend import manual
from .._backend.cache import cached_jit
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
from .quadrature_gradient import gradient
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
    most_levels = _MOST_LEVELS if quadrature is None else MOST_LEVELS_IN_FITS
    quadrature = quadrature or Quadrature(in_logs=True)
    nodes = manual.like(place(model, params, batch.tiers, quadrature.grid, most_levels), params)
    slack = jnp.asarray(quadrature.slack, params.dtype)
    found = _integrated(quadrature.arithmetic, model, (params, nodes), batch.tiers, slack)
    return exact_infinity(found)


def _integral(
    how: Arithmetic, model: Model, point: tuple[Params, Nodes], tiers: Tiers, slack: Array
) -> Float[Array, " subjects"]:
    source = jnp.zeros(2, jnp.uint32)
    return integrate(how, model, point[0], tiers, point[1], Reader(), source, slack)[0]


_integrated = jax.custom_jvp(_integral, nondiff_argnums=(0, 1))


@_integrated.defjvp
def _derivative(
    how: Arithmetic, model: Model, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    """That of the likelihood over a constant, times the constant over the likelihood.

    The first is a plain sum over the nodes, which the smoother transposes. The second is 1, and
    matters to higher derivatives.
    """
    value = _integrated(how, model, *primals)
    log_scale = lax.stop_gradient(value)
    given = (primals[0], lax.stop_gradient(primals[1]), log_scale)
    along = functools.partial(_along, how, model)
    back = functools.partial(_back, how, model)
    return value, linear_map(along, back, given, tangents[0]) * jnp.exp(log_scale - value)


def _along(how: Arithmetic, model: Model, given: PyTree, change: tuple[Params, Nodes]) -> Array:
    point, tiers, log_scale = given
    slack = jnp.zeros((), log_scale.dtype)
    value, slope = jax.jvp(lambda x: _integral(how, model, x, tiers, slack), (point,), (change,))
    return slope * jnp.exp(value - log_scale)


def _back(how: Arithmetic, model: Model, given: PyTree, weight: Array) -> tuple[Params, Nodes]:
    (params, nodes), tiers, log_scale = given
    return gradient(how, model, params, tiers, nodes, log_scale, weight)
