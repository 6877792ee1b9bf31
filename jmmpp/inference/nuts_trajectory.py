"""How NUTS steps, and when it stops, in coordinates where its target is nearly standard Normal.

Among many effects the leapfrog's errors add up, and make its steps short. McLachlan's (1995)
integrator takes two gradients a step, and its steps can be four times as long.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .nuts_directions import Block

Density = Callable[[Float[Array, " size"]], Float[Array, ""]]

_LONGEST, _LONGEST_AMONG_MANY = 1.2, 0.85
"""Of a step. Among many effects, longer ones would mostly change signs and leave sizes alone."""
_MOST_DOUBLINGS = 6
_OUTER = 0.1931833275037836
"""The share of McLachlan's step in each of its first and last kicks."""
_TURNED = -0.25
"""The cosine between the momenta at the ends, just past a quarter of a turn."""


def longest_step(block: Block) -> float:
    """Past which warm-up does not take the step size."""
    return _LONGEST_AMONG_MANY if len(block.sparse) else _LONGEST


def nuts_for(block: Block, density: Density, step_size: Float[Array, ""]) -> Any:
    """BlackJAX's NUTS, with a unit mass matrix.

    Parameters
    ----------
    block
        The directions that it moves in.
    density
        The log density in whitened coordinates.
    step_size
        Of one step, which with sparse effects takes two gradients.
    """
    import blackjax
    from blackjax.mcmc import metrics

    metric = metrics.default_metric(jnp.ones(block.plain + block.scores + block.scales))
    if not len(block.sparse):
        return blackjax.nuts(density, step_size, metric, max_num_doublings=_MOST_DOUBLINGS)

    def has_turned(left: Array, right: Array, total: Array) -> Bool[Array, ""]:
        """All orbits have about one period, so a U-turn comes only as they are running back."""
        is_wide = left @ right < _TURNED * jnp.sqrt((left @ left) * (right @ right))
        return is_wide | metric.check_turning(left, right, total)

    # Groupings that can stand in for each other leave some orbits slower than the rest.
    stopping = metric if max(block.shares) > 1 else metric._replace(check_turning=has_turned)
    return blackjax.nuts(
        density, step_size, stopping, max_num_doublings=_MOST_DOUBLINGS, integrator=_two_stages
    )


def _two_stages(density: Density, kinetic_energy: object) -> Callable[[Any, Array], Any]:
    """BlackJAX's `mclachlan` for a unit mass, as a loop, so that one gradient is compiled."""

    def step(state: Any, step_size: Array) -> Any:
        def stage(state: Any, kicks: Float[Array, "2"]) -> tuple[Any, None]:
            momentum = state.momentum + kicks[0] * state.logdensity_grad
            position = state.position + length / 2 * momentum
            value, gradient = jax.value_and_grad(density)(position)
            return type(state)(position, momentum + kicks[1] * gradient, value, gradient), None

        length = jnp.asarray(step_size, state.position.dtype)
        shares = jnp.asarray([[_OUTER, 0.5 - _OUTER], [0.5 - _OUTER, _OUTER]], length.dtype)
        return lax.scan(stage, state, length * shares)[0]

    return step
