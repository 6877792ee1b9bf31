"""Outcomes that are one of several labels."""

from typing import ClassVar

import jax.numpy as jnp
import jax.random
from jaxtyping import Array, PRNGKeyArray

from .._backend import logspace
from .._backend.tally import tally
from ..errors import InputError
from ..priors import Dirichlet
from ..priors.conjugate import Conditional, dirichlet
from ..priors.specs import Spec
from .family import Family, PriorTables, Values
from .observations import Observations, RowParameters, Summary


class Categorical(Family):
    """Labels with probabilities ``<column>_prob``.

    Categories are sorted unless the column is ordered.
    """

    parameters: ClassVar = {"prob": "simplex"}
    values: ClassVar = "label"

    def __check_init__(self) -> None:
        if self.formula is not None or self.offset is not None:
            raise InputError("A Categorical outcome takes `by=`, but no formula or offset.")

    def per_row(
        self, values: Values, data: Observations, state: Array | None = None
    ) -> RowParameters:
        """`p.prob` has a row per state and level, and `p.linear` says which is each row's."""
        prob = values["prob"]
        if state is None:
            state = jnp.broadcast_to(
                jnp.arange(len(prob), dtype=jnp.int32)[:, None], (len(prob), len(data.value))
            )
        if data.level is not None:
            state = state * prob.shape[1] + jnp.broadcast_to(data.level, state.shape)
        return RowParameters(prob=prob.reshape(-1, prob.shape[-1]), linear=state)

    def log_density(self, y: Array, p: RowParameters) -> Array:
        cell = _cell(y, p)  # A choice among a few cells vectorises, where a lookup does not.
        return logspace.select(logspace.log(p.prob).reshape(-1, *[1] * cell.ndim), cell)

    def priors(self, data: Summary) -> dict[str, Spec]:
        return {"prob": Dirichlet(1)}

    def sample(self, key: PRNGKeyArray, p: RowParameters) -> Array:
        uniform = 1 - jax.random.uniform(key, p.linear.shape, p.prob.dtype)
        return logspace.pick(p.prob.T[:, p.linear], uniform).astype(p.prob.dtype)

    def cdf(self, y: Array, p: RowParameters) -> Array:
        return jnp.where(
            y < 0,
            0,
            logspace.lookup(jnp.cumsum(p.prob, axis=1).ravel(), _cell(jnp.maximum(y, 0), p)),
        )

    def conjugate(self, prior_tables: PriorTables) -> bool:
        return True

    def statistics(self, values: Values, data: Observations, state: Array) -> Array:
        cell = jnp.where(data.observed, _cell(data.value, self.per_row(values, data, state)), -1)
        return tally(cell, [jnp.ones_like(data.value)], values["prob"].size).reshape(
            values["prob"].shape
        )

    def conditional(
        self, values: Values, prior_tables: PriorTables, statistics: Array, data: Observations
    ) -> Conditional:
        prob = dirichlet(prior_tables["prob"], statistics)
        return prob._replace(finish=lambda gamma: {"prob": prob.finish(gamma)})


def _cell(y: Array, p: RowParameters) -> Array:
    return p.linear * p.prob.shape[1] + y.astype(jnp.int32)
