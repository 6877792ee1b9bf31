"""Where each subject's level can lie, and how fine a trapezoid rule it needs there.

Given the states, a level's posterior has one peak. Those of the paths that stay in one
state are the farthest apart, and the narrowest of them sets the rule's step.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend import manual
from ..arrays import Leaf
from ..batch.batch import Batch
from ..model.model import Model
from ..model.params import Params
from ..model.rates import frailty_parameter
from ..outcomes.normal import Normal
from .dynamics import outcome_values, with_levels
from .levels import on_link_scale, per_subject
from .linear_mixed import is_linear

_NEWTON_STEPS, _WIDENINGS = 8, 3


class Span(NamedTuple):
    """Of each subject's level."""

    low: Float[Leaf, " subjects"]
    high: Float[Leaf, " subjects"]
    precision: Float[Leaf, " subjects"]
    """Of the narrowest peak."""
    roughness: Float[Leaf, ""]
    """1 if the link is a logarithm or a logit, which limits the step however wide the peak."""

    def nodes_needed(self, digits: Leaf) -> Float[Leaf, " subjects"]:
        """For a relative error of about exp(-digits)."""
        squared = 2 * digits * self.precision + self.roughness * (2 * (digits + 1) / math.pi) ** 2
        return (self.high - self.low) * squared**0.5 / (2 * math.pi)

    def node(self, index: Leaf, count: Leaf) -> tuple[Leaf, Leaf]:
        """One of `count` levels, and the logarithm of the width that it stands for."""
        width = (self.high - self.low) / count
        return self.low + (index + 0.5) * width, jnp.log(width)


def span_of(
    model: Model, params: Params, batch: Batch, column: str, digits: Float[Array, ""]
) -> Span:
    """It ends where the log density is `digits` below its peak's, and has no gradient."""
    params, batch = lax.stop_gradient((params, batch))
    family, values = model.outcomes[column], outcome_values(model, params, column)
    data, sd = batch.outcomes[column], params[frailty_parameter(column)]

    def height(level: Float[Array, "state subjects"]) -> Array:
        shifted = with_levels(model, batch, {column: level}).outcomes[column]
        rows = family.row_log_density(values, shifted)
        if data.earlier is not None:  # The pairs in which the state stays as it was.
            rows = rows[:: len(level) + 1]
        return per_subject(batch, jnp.where(rows > -1e30, rows, 0)) - (level / sd) ** 2 / 2

    def slope(level: Array) -> tuple[Array, Array]:
        return jax.jvp(height, (level,), (jnp.ones_like(level),))

    def climb(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        """Try a step from the best level so far. Take it or, failing that, shorten it."""
        level, top, precision, step = carry
        (found, first), (_, second) = jax.jvp(slope, (level + step,), (jnp.ones_like(level),))
        bend = jnp.maximum(-second, sd**-2)
        better = (found >= top) & jnp.isfinite(first / bend)
        taken = (level + step, found, bend, first / bend)
        kept = (level, top, precision, step / 4)
        return tuple(jnp.where(better, a, b) for a, b in zip(taken, kept, strict=True)), None

    zeros = jnp.zeros((len(model.states.names), batch.n_subjects), sd.dtype)
    zeros = manual.like(zeros, (data.value, sd))
    start = climb((zeros, zeros - jnp.inf, zeros + sd**-2, zeros), None)[0]
    if is_linear(model, batch, column):  # Each peak is Normal, so Newton's first step lands on it.
        precision, level = start[2:]
        usual = jnp.sqrt(2 * digits / precision)
        low, high = level - usual, level + usual
    else:
        target, usable = on_link_scale(family, data)
        excess = target[None] - family.per_row(values, data.alone).linear
        excess = jnp.where(usable[None], excess, 0)
        count = per_subject(batch, usable.astype(sd.dtype))
        guess = per_subject(batch, excess) / (0.1 + count[None])
        start = (*start[:3], guess.clip(-8 * sd, 8 * sd))
        level, top, precision, _ = lax.scan(climb, start, length=_NEWTON_STEPS)[0]
        usual = jnp.sqrt(2 * digits / precision)

        def end(side: Array) -> Array:
            def widen(distance: Array, _: None) -> tuple[Array, None]:
                drop = jnp.nan_to_num(top - height(level + side * distance), nan=4 * digits)
                return distance * ((digits / drop.clip(1e-3)) ** 0.5).clip(0.6, 3), None

            return level + side * lax.scan(widen, usual, length=_WIDENINGS)[0]

        low, high = lax.map(end, jnp.asarray([-1, 1], sd.dtype))
    # A peak that is far out under the prior cannot compete with the nearest one.
    reach = (jnp.abs(level).min(axis=0) + 8 * sd)[None]
    linear = family.parameters[family.location] == "real"
    heavy = 2 if linear and not isinstance(family, Normal) else 1
    precision = precision.max(axis=0)
    if data.earlier is not None:  # A move between states of unlike sds can pin the level down.
        p = family.per_row(values, data)
        most = jnp.where(
            data.observed, ((p.loading / getattr(p, str(family.spread))) ** 2).max(0), 0
        )
        precision = jnp.maximum(precision, per_subject(batch, most) + sd**-2)
    return Span(
        low.clip(-reach, reach).min(axis=0),
        high.clip(-reach, reach).max(axis=0),
        heavy * precision,
        jnp.asarray(not linear, sd.dtype),
    )
