"""NUTS (Hoffman and Gelman 2014), given the paths, for everything with no conjugate update.

BlackJAX's adapters learn marginal variances, but a step inside a Gibbs sweep
needs conditional ones. So the mass matrix is the conditional density's curvature,
averaged over warm-up. After warm-up neither it nor the step size changes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..batch.batch import Batch
from ..kernels import random
from ..kernels.random import key_of
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES
from ..sampler.complete import Augmented, by_gibbs, log_density
from ..sampler.default_priors import PriorTables
from ..sampler.shards import Pool
from ..sampler.space import Space, free_elements

_ACCEPTANCE = 0.9
_MOST_DOUBLINGS = 6


class Tuning(NamedTuple):
    """What warm-up learns."""

    averaging: tuple[Array, ...]
    """BlackJAX's dual-averaging state for the step size."""
    precision: Float[Array, "size size"]
    sweeps: Int[Array, ""]
    warmup: Int[Array, ""]


class Report(NamedTuple):
    """How the transition went."""

    diverging: Bool[Array, ""]
    acceptance_rate: Float[Array, ""]
    step_size: Float[Array, ""]
    n_steps: Int[Array, ""]


class Block:
    """The directions in which NUTS moves.

    They are the coordinates of parameters with no conjugate update, and, for each
    frailty, a common factor on the rates that it multiplies. Frailties are
    integrated out of this step, so their spread and those rates move freely of them.

    A baseline moves with its coefficients. Events need not fall at the covariates' means, as
    those of one season or of a late state do not, and then the two are strongly correlated.
    Runs that began before format 5 kept them `apart`.
    """

    def __init__(
        self, model: Model, batch: Batch, prior_tables: PriorTables, apart: bool = False
    ) -> None:
        parameters = model.parameters
        columns = {
            column for column in model.outcomes if not by_gibbs(model, batch, prior_tables, column)
        }
        names = [name for name, p in parameters.items() if p.owner in columns]
        names += [
            name
            for name in (*(rate.coef for rate in model.rates), *FRAILTIES.values())
            if name in parameters
        ]
        names += ["initial", "initial_coef"] if model.initial_covariates else []
        self.owners = {parameters[name].owner for name in names}
        rates = [rate.baseline for rate in model.rates if rate.owner in self.owners]
        self.space = space = Space(model, batch, prior_tables, names + rates)
        eye = np.eye(space.size)
        names += [rate.baseline for rate in model.rates if rate.coef in space.slices and not apart]
        directions = [eye[:, where] for name, where in space.slices.items() if name in names]
        for kind in model.multipliers:
            rate = model.rate_with(kind)
            free = free_elements(prior_tables[rate.baseline])
            scaled = rate.frail[: len(free)][free]
            if scaled.any() and rate.baseline not in names:
                directions.append(eye[:, space.slices[rate.baseline]] @ scaled[:, None])
        self.directions = np.concatenate([eye[:, :0], *directions], axis=1)
        self.size = self.directions.shape[1]


def _adapter() -> tuple[Callable[..., Any], Any]:
    from blackjax.adaptation.step_size import (
        DualAveragingAdaptationState,
        dual_averaging_adaptation,
    )

    return dual_averaging_adaptation(_ACCEPTANCE)[1], DualAveragingAdaptationState


def start_tuning(size: int, warmup: int, dtype: np.dtype) -> Tuning | None:
    """Nothing learnt yet. None where there is nothing for NUTS to do."""
    if not size:
        return None
    # The curvature makes the target nearly standard normal, so good steps are near 1.
    averaging = _adapter()[1](
        log_step_size=np.log(0.5), log_step_size_avg=np.log(0.5), step=1, avg_error=0, mu=0
    )
    leaves: Any = (
        tuple(np.asarray(x, dtype) for x in averaging),
        np.eye(size, dtype=dtype),
        np.int32(0),
        np.int32(warmup),
    )
    return Tuning(*leaves)


def transition(
    source: random.Stream,
    model: Model,
    params: Params,
    batch: Batch,
    block: Block,
    paths: Augmented,
    tuning: Tuning,
    pool: Pool,
) -> tuple[Params, Tuning, Report]:
    """Move the block's parameters, and adapt if warm-up is not over.

    Parameters
    ----------
    source
        Random numbers, the same on every device.
    params, paths
        Where the chain is, and the paths that the sweep has just drawn.
    block
        The directions to move in.
    tuning
        The step size and the mass matrix so far.
    pool
        Adds up over the devices.
    """
    import blackjax

    space, dtype = block.space, params.dtype
    origin, directions = space.pack(params), jnp.asarray(block.directions, dtype)

    def moved(offset: Array) -> Params:
        return space.unpack(origin + directions @ offset, params)

    def value_and_gradient(offset: Array) -> tuple[Array, Array]:
        data = jax.value_and_grad(
            lambda x: log_density(model, moved(x), batch, paths, block.owners)
        )(offset)
        prior = jax.value_and_grad(lambda x: space.log_prior(moved(x)))(offset)
        return jax.tree.map(jnp.add, pool(data), prior)

    with jax.default_matmul_precision("highest"):
        here = jnp.zeros(block.size, dtype)
        precision = _learn_precision(tuning, lambda x: value_and_gradient(x)[1], here)
        root = solve_triangular(
            jnp.linalg.cholesky(precision).T, jnp.eye(block.size, dtype=dtype), lower=False
        )

        @jax.custom_jvp
        def target(whitened: Array) -> Array:
            return value_and_gradient(root @ whitened)[0]

        @target.defjvp
        def target_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = value_and_gradient(root @ primals[0])
            return value, (gradient @ root) @ tangents[0]

        update, averaging_state = _adapter()
        averaging, adapting = averaging_state(*tuning.averaging), tuning.sweeps < tuning.warmup
        step_size = jnp.minimum(
            jnp.exp(jnp.where(adapting, averaging.log_step_size, averaging.log_step_size_avg)), 1.2
        )
        usual = jnp.zeros(block.size)  # BlackJAX mixes JAX's default precision into its state.
        nuts = blackjax.nuts(
            lambda x: target(x.astype(dtype)).astype(usual.dtype),
            step_size,
            jnp.ones_like(usual),
            max_num_doublings=_MOST_DOUBLINGS,
        )
        state, info = nuts.step(key_of(source), nuts.init(usual))
        params = moved(root @ state.position.astype(dtype))

    acceptance = jnp.nan_to_num(info.acceptance_rate).astype(dtype)
    learnt = tuple(
        jnp.where(adapting, new, old).astype(dtype)
        for new, old in zip(update(averaging, acceptance), averaging, strict=True)
    )
    report = Report(
        info.is_divergent, acceptance, step_size, info.num_integration_steps.astype(jnp.int32)
    )
    return (
        params,
        tuning._replace(
            averaging=learnt, precision=precision, sweeps=tuning.sweeps + adapting.astype(jnp.int32)
        ),
        report,
    )


def _learn_precision(tuning: Tuning, gradient: Callable[[Array], Array], here: Array) -> Array:
    """Fold the curvature here into the running average: often at first, and then not at all."""
    sweeps = tuning.sweeps

    def learn() -> Array:
        rows = lax.map(
            lambda unit: jax.jvp(gradient, (here,), (unit,))[1],
            jnp.eye(len(here), dtype=here.dtype),
        )
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(rows)))
        scale = scale[:, None] * scale[None]
        # Away from the mode the curvature can have the wrong sign.
        values, vectors = jnp.linalg.eigh(-rows / scale)
        curvature = (vectors * jnp.maximum(jnp.abs(values), 1e-4)[None]) @ vectors.T * scale
        weight = jnp.where(sweeps == 0, 1, jnp.where(sweeps < 50, 0.5, 0.1)).astype(here.dtype)
        return jnp.where(
            jnp.isfinite(curvature).all(),
            weight * curvature + (1 - weight) * tuning.precision,
            tuning.precision,
        )

    due = (5 * sweeps < 4 * tuning.warmup) & ((sweeps < 10) | (sweeps % 5 == 0))
    return lax.cond(due, learn, lambda: tuning.precision)
