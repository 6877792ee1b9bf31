"""Random-walk Metropolis steps for frailty models, with the paths summed out.

With few visits per subject, the paths and the frailties between them pin the
parameters down. These steps ignore the paths, and carry the frailties along:
each keeps its standard score under the prior while the shape changes. Levels stay put. They are
the non-centred half of an interweaving (Yu and Meng 2011) whose centred half is
the sweep. The proposal adapts in warm-up only, by Vihola's (2012) rule.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma, polygamma
from jaxtyping import Array, Float

from ..batch.batch import Batch
from ..kernels import random
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES, frailty_parameter
from ..priors import Gamma
from ..priors.conjugate import positive
from ..xla import logspace
from .dynamics import Dynamics
from .filtering import in_total, run_filter
from .levels import log_level_prior
from .shards import Shards
from .space import Space
from .sweep import GibbsState

STEPS = 16
"""Per sweep."""
_ACCEPTANCE = 0.234


def _log_moments(shape: Float[Array, ""]) -> tuple[Array, Array]:
    """The mean and sd of a frailty's logarithm."""
    return digamma(shape) - jnp.log(shape), jnp.sqrt(polygamma(1, shape))


def walk(
    source: random.Stream,
    model: Model,
    state: GibbsState,
    batch: Batch,
    space: Space,
    shards: Shards,
) -> tuple[GibbsState, Float[Array, ""]]:
    """Take `STEPS` steps. Returns where they end, and the mean chance of acceptance."""
    params, tuning, dtype = state.position, state.tuning, state.position.dtype
    assert tuning is not None and tuning.walk is not None
    scores = {}
    for kind in sorted(model.multipliers):
        mean, sd = _log_moments(params[FRAILTIES[kind]])
        scores[kind] = (logspace.log(state.frailty[kind]) - mean) / sd

    def at(point: Array) -> tuple[Params, dict[str, Array], Array]:
        """The parameters, the frailties, and the log density of the frailties' scores."""
        moved, frailty, density = space.unpack(point, params), {}, jnp.zeros((), dtype)
        for kind, score in scores.items():
            shape = moved[FRAILTIES[kind]]
            mean, sd = _log_moments(shape)
            frailty[kind] = positive(mean + sd * score)
            each = Gamma.log_density(mean + sd * score, shape, shape) + jnp.log(sd)
            density += jnp.where(batch.subjects.present, each, 0).sum()
        for column in model.levels:
            frailty[column] = state.frailty[column]
            each = log_level_prior(frailty[column], moved[frailty_parameter(column)])
            density += jnp.where(batch.subjects.present, each, 0).sum()
        return moved, frailty, density

    def step(
        carry: tuple[Array, Array, Array], inputs: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array, Array], Array]:
        (point, density, root), (index, normal, uniform) = carry, inputs
        # Step 0 stays where it is, and finds the density there.
        direction = root @ normal
        proposed = jnp.where(index > 0, point + direction, point)
        moved, frailty, found = at(proposed)
        dynamics = Dynamics(model, moved, batch, frailty)
        found = shards.pool(found + in_total(dynamics, run_filter(dynamics))) + space.log_prior(
            moved
        )
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(found - density, 0)))
        steps = (STEPS * jnp.maximum(tuning.sweeps - tuning.warmup // 2, 0) + index + 1).astype(
            dtype
        )
        gain = jnp.where(
            (index > 0) & (tuning.sweeps < tuning.warmup),
            jnp.minimum(1, 2 * space.size * steps ** (-2 / 3)),
            0,
        )
        root += (
            (jnp.sqrt(1 + gain * (chance - _ACCEPTANCE)) - 1)
            * jnp.outer(direction, normal)
            / (normal @ normal)
        )
        accept = uniform < chance
        return (jnp.where(accept, proposed, point), jnp.where(accept, found, density), root), chance

    for_normal, for_uniform = random.split(source, 2)
    index = jnp.arange(STEPS + 1, dtype=jnp.int32)
    normals = random.normal(for_normal, (STEPS + 1) * space.size, dtype).reshape(STEPS + 1, -1)
    start = (space.pack(params), jnp.asarray(-jnp.inf, dtype), tuning.walk)
    with jax.default_matmul_precision("highest"):
        (point, _, root), chances = lax.scan(
            step, start, (index, normals, random.uniform(for_uniform, index, 0, dtype))
        )
    position, frailty, _ = at(point)
    return GibbsState(position, frailty, tuning._replace(walk=root)), chances[1:].mean()
