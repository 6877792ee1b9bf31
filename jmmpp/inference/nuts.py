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
from ..core import random
from ..core.random import key_of
from ..model.model import Model
from ..model.params import Params
from .conditionals import Augmented, log_density
from .nuts_directions import Block
from .nuts_trajectory import longest_step, nuts_for
from .nuts_whitening import Guess, NormalApproximation, positive_definite
from .shards import Pool

_ACCEPTANCE = 0.9
_LEAST = 1e-6
"""The curvature of an effect that no row tells of, beside its prior's."""


class Tuning(NamedTuple):
    """What warm-up learns."""

    averaging: tuple[Array, ...]
    """BlackJAX's dual-averaging state for the step size."""
    precision: Float[Array, "size size"]
    sweeps: Int[Array, ""]
    warmup: Int[Array, ""]
    guess: Guess | None = None
    """With groups or splines."""


class Report(NamedTuple):
    """How the transition went."""

    diverging: Bool[Array, ""]
    acceptance_rate: Float[Array, ""]
    step_size: Float[Array, ""]
    n_steps: Int[Array, ""]


def _adapter() -> tuple[Callable[..., Any], Any]:
    from blackjax.adaptation.step_size import (
        DualAveragingAdaptationState,
        dual_averaging_adaptation,
    )

    return dual_averaging_adaptation(_ACCEPTANCE)[1], DualAveragingAdaptationState


def start_tuning(block: Block, warmup: int, dtype: np.dtype) -> Tuning | None:
    """Nothing learnt yet. None where there is nothing for NUTS to do."""
    if not block.plain + block.scores + block.scales:
        return None
    # The curvature makes the target nearly standard normal, so good steps are near 1.
    averaging = _adapter()[1](
        log_step_size=np.log(0.5), log_step_size_avg=np.log(0.5), step=1, avg_error=0, mu=0
    )
    leaves: Any = (
        tuple(np.asarray(x, dtype) for x in averaging),
        np.eye(block.size, dtype=dtype),
        np.int32(0),
        np.int32(warmup),
    )
    if not block.scores + block.scales:
        return Tuning(*leaves)
    sparse = np.ones(len(block.sparse), dtype)
    zeros = np.zeros(block.plain + block.scores, dtype)
    cross = np.zeros((len(sparse), block.size), dtype)
    return Tuning(*leaves)._replace(
        guess=Guess(zeros, zeros, sparse, cross, np.ones(block.scales, dtype))
    )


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
    dtype = params.dtype
    origin = params
    here = jnp.zeros(block.plain + block.scores + block.scales, dtype)

    def share(offset: Array) -> Array:
        """This device's records, and its part of the prior."""
        moved = block.moved(origin, offset)
        log_prior = block.space.log_prior(moved) / pool(1.0)
        return log_density(model, moved, batch, paths, block.owners) + log_prior

    def value_and_gradient(offset: Array) -> tuple[Array, Array]:
        return pool(jax.value_and_grad(share)(offset))

    @jax.custom_jvp
    def density(offset: Array) -> Array:
        return value_and_gradient(offset)[0]

    @density.defjvp
    def density_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(primals[0])
        return value, gradient @ tangents[0]

    with jax.default_matmul_precision("highest"):
        tuning = _learnt(tuning, block, origin, lambda x: value_and_gradient(x)[1], here)
        start, offset_at = _whitened(tuning, block, origin, here)

        def target(whitened: Array) -> Array:
            offset, log_jacobian = offset_at(whitened)
            return density(offset) + log_jacobian

        update, averaging_state = _adapter()
        averaging, adapting = averaging_state(*tuning.averaging), tuning.sweeps < tuning.warmup
        log_step_size = jnp.where(adapting, averaging.log_step_size, averaging.log_step_size_avg)
        step_size = jnp.minimum(jnp.exp(log_step_size), longest_step(block))
        usual = jnp.zeros(())  # BlackJAX mixes JAX's default precision into its state.
        nuts = nuts_for(block, lambda x: target(x.astype(dtype)).astype(usual.dtype), step_size)
        state, info = nuts.step(key_of(source), nuts.init(start.astype(usual.dtype)))
        params = block.moved(origin, offset_at(state.position.astype(dtype))[0])

    acceptance = jnp.nan_to_num(info.acceptance_rate).astype(dtype)
    learnt = tuple(
        jnp.where(adapting, new, old).astype(dtype)
        for new, old in zip(update(averaging, acceptance), averaging, strict=True)
    )
    report = Report(
        info.is_divergent, acceptance, step_size, info.num_integration_steps.astype(jnp.int32)
    )
    sweeps = tuning.sweeps + adapting.astype(jnp.int32)
    return params, tuning._replace(averaging=learnt, sweeps=sweeps), report


def _prior_precision(block: Block, units: Float[Array, " size"]) -> Float[Array, " size"]:
    return jnp.where(np.arange(len(units)) < block.plain, 0, units**-2)


def _whitened(
    tuning: Tuning, block: Block, params: Params, here: Float[Array, " size"]
) -> tuple[Float[Array, " size"], Callable[[Array], tuple[Array, Array | float]]]:
    """Where the chain is in whitened coordinates, and the map to offsets with its log Jacobian."""
    guess = tuning.guess
    if guess is None:
        eye = jnp.eye(block.size, dtype=here.dtype)
        root = solve_triangular(jnp.linalg.cholesky(tuning.precision).T, eye, lower=False)
        return here, lambda whitened: (root @ whitened, 0.0)
    position = block.position(params)
    units = block.units(params)
    count = len(position)

    def law_at(units: Array) -> NormalApproximation:
        return NormalApproximation.of(guess, tuning.precision, _prior_precision(block, units))

    def offset_at(whitened: Array) -> tuple[Array, Array]:
        log_sds = whitened[count:] / jnp.sqrt(guess.scale_precision)
        log_ratio = jnp.pad(log_sds, (0, 1))[block.scale_of]
        moved = units * jnp.exp(log_ratio)
        law = law_at(moved)
        offset = jnp.append(law.at(whitened[:count]) / moved - position, log_sds)
        return offset, law.log_jacobian - log_ratio.sum()

    return jnp.append(law_at(units).scores(position * units), here[count:]), offset_at


def _learnt(
    tuning: Tuning, block: Block, params: Params, gradient: Callable[[Array], Array], here: Array
) -> Tuning:
    """Fold the curvature here into the running average: often at first, and then not at all."""
    sweeps = tuning.sweeps
    old = (tuning.precision, tuning.guess)

    def learn() -> tuple[Array, Guess | None]:
        new = _curvature(block, params, gradient, here)
        weight = jnp.where(sweeps == 0, 1, jnp.where(sweeps < 50, 0.5, 0.1)).astype(here.dtype)
        is_finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(new)]).all()
        return jax.tree.map(
            lambda x, y: jnp.where(is_finite, weight * x + (1 - weight) * y, y), new, old
        )

    due = (5 * sweeps < 4 * tuning.warmup) & ((sweeps < 10) | (sweeps % 5 == 0))
    precision, guess = lax.cond(due, learn, lambda: old)
    return tuning._replace(precision=precision, guess=guess)


def _curvature(
    block: Block, params: Params, gradient: Callable[[Array], Array], here: Array
) -> tuple[Float[Array, "dense dense"], Guess | None]:
    """From a derivative along each dense coordinate, and along all of each sparse block at once."""
    size = block.size
    count = block.plain + block.scores
    probe = np.concatenate([np.arange(size), size + block.sparse, np.full(block.scales, -1)])
    probes = jnp.arange(size + len(block.shares))
    gradients, rows = lax.map(
        lambda number: jax.jvp(gradient, (here,), ((probe == number).astype(here.dtype),)), probes
    )
    if not block.scores + block.scales:
        return positive_definite(-rows, jnp.diagonal(rows)), None

    # From scores to coefficients, and less the scores' own prior.
    position = block.position(params)
    units = block.units(params)
    is_score = np.arange(count) >= block.plain
    own = -rows[probe[:count], np.arange(count)]
    diagonal = jnp.maximum(jnp.abs(own - is_score), _LEAST * is_score) / units**2
    across = -rows[:size, :count] / (units[:size, None] * units[None])
    dense = jnp.where(np.eye(size, dtype=bool), diagonal[None, :size], across[:, :size])
    # Groupings that could each stand in for the baseline share it.
    shares = jnp.asarray(np.sqrt(block.shares)[block.sparse], here.dtype)
    cross = across[:, size:].T / (diagonal[size:] * shares)[:, None]
    dense = positive_definite(dense - (cross.T * diagonal[None, size:]) @ cross, diagonal[:size])
    slope = (gradients[0, :count] + is_score * position) / units
    guess = Guess(position * units, slope, diagonal[size:], cross, here[count:])

    # Each effect tells of its log sd by the square of the share of its precision that is data's.
    prior = _prior_precision(block, units)
    told = 1 - prior * NormalApproximation.of(guess, dense, prior).variances
    information = jnp.ones(block.scales + 1, here.dtype).at[block.scale_of].add(2 * told**2)
    # Added last, since it tells nothing of the sds.
    dense += np.diag(block.added_curvature).astype(here.dtype)
    return dense, guess._replace(scale_precision=information[:-1])
