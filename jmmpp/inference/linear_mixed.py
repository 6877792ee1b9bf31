"""Given the states, a Normal outcome with a level for each subject is a linear mixed model.

Its levels integrate out in closed form, and have Normal conditionals (Laird and Ware 1982).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backend import logspace
from ..batch.batch import Batch
from ..core import random
from ..model.model import Model
from ..model.params import Params
from ..model.rates import frailty_parameter
from ..outcomes.normal import LogNormal, Normal
from .dynamics import outcome_values
from .levels import per_subject


def is_linear(model: Model, batch: Batch, column: str) -> bool:
    """Whether every value of an outcome is Normal on its link's scale."""
    family = model.outcomes[column]
    is_normal = type(family) in (Normal, LogNormal) and not family.zeros_allowed
    return is_normal and batch.outcomes[column].side is None


class LinearMixed:
    """One outcome, in the states that a sweep has drawn.

    With a mean and an sd for each state, its rows are summed once by state and subject.

    Parameters
    ----------
    params
        Those of the sweep. Residuals are taken from their means, since raw squares would cancel.
    state
        At each row.
    """

    def __init__(
        self, model: Model, params: Params, batch: Batch, state: Int[Array, " rows"], column: str
    ) -> None:
        self._model = model
        self._batch = batch
        self._state = state
        self._column = column
        self._origin = outcome_values(model, params, column).get("mean")
        data = batch.outcomes[column]
        self._sums = None
        if data.design is None and data.level is None and data.earlier is None:
            states = jnp.arange(len(model.states.names), dtype=state.dtype)
            is_own = (state[None] == states[:, None]) & data.observed[None]
            residual = jnp.where(is_own, self._rows(params)[0][None], 0)
            count, total = per_subject(batch, jnp.stack([is_own.astype(params.dtype), residual]))
            self._sums = (count, total, (residual**2).sum(axis=1))

    def _rows(self, params: Params) -> tuple[Float[Array, " rows"], Array, Array | int]:
        """Each row's residual at a level of 0, its sd, and how far the level moves its mean."""
        family = self._model.outcomes[self._column]
        data = self._batch.outcomes[self._column]
        own = family.per_row(outcome_values(self._model, params, self._column), data, self._state)
        loading = 1 if data.earlier is None else own.loading
        return family.transform(jnp.asarray(data.value)) - own.mean, own.sd, loading

    def _given(
        self, params: Params
    ) -> tuple[Float[Array, ""], Float[Array, " subjects"], Float[Array, " subjects"]]:
        """The log density at levels of 0, and its slope and its curvature in each level."""
        if self._sums is None:
            residual, sd, loading = self._rows(params)
            is_seen = self._batch.outcomes[self._column].observed
            weight = jnp.where(is_seen, sd**-2, 0)
            height = jnp.where(is_seen, logspace.log_positive(sd), 0) + weight * residual**2 / 2
            rows = jnp.stack([weight * loading * residual, weight * loading**2])
            slope, curvature = per_subject(self._batch, rows)
            return -height.sum(), slope, curvature

        count, total, squares = self._sums
        family = self._model.outcomes[self._column]
        values = family.constants | outcome_values(self._model, params, self._column)
        sd = jnp.broadcast_to(jnp.asarray(values["sd"], params.dtype), squares.shape)
        shift = self._origin - values["mean"]
        squares += shift * (2 * total.sum(axis=1) + shift * count.sum(axis=1))
        height = count.sum(axis=1) * jnp.log(sd) + squares / sd**2 / 2
        weight = sd[:, None] ** -2
        slope = logspace.total(weight * (total + shift[:, None] * count))
        return -height.sum(), slope, logspace.total(weight * count)

    def log_density(self, params: Params) -> Float[Array, ""]:
        """Of the outcome's values, with the levels integrated out."""
        height, slope, curvature = self._given(params)
        variance = params[frailty_parameter(self._column)] ** 2
        shrinkage = 1 + variance * curvature
        gain = variance * slope**2 / shrinkage - logspace.log_positive(shrinkage)
        return height + gain.sum() / 2

    def draw(self, source: random.Stream, params: Params) -> Float[Array, " subjects"]:
        """Each subject's level, from its conditional."""
        _, slope, curvature = self._given(params)
        variance = 1 / (curvature + params[frailty_parameter(self._column)] ** -2)
        noise = random.normal(source, len(slope), params.dtype)
        return variance * slope + jnp.sqrt(variance) * noise
