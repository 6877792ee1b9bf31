"""What one posterior draw expects of the time after each window."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..arrays import Leaf
from ..batch.rounding import Rounded
from ..inference.dynamics import Dynamics, outcome_values
from ..inference.levels import per_subject
from ..inference.quadrature_readers import Reached, Reader, Values
from ..inference.quadrature_rules import FEWEST
from ..inference.quadrature_tables import at_nodes
from .forecast_covariates import FutureCovariates
from .propagation import Passage, capped_rates, passage, propagate
from .scoring import with_alive


class ForecastMeans(Reader):
    """Expectations, which cost the logarithm of the horizon, and starts for simulated futures.

    Its means are `states`, `visits` by state and segment, `moves`, and each outcome's
    `total <column>` at one value per visit and `level <column>` times the chance of being alive.
    """

    outlook: FutureCovariates
    discount: Float[Leaf, ""]
    observed: dict[str, Bool[Leaf, " rows"]]
    """For each outcome that is wanted: the rows whose covariates stand for future ones."""
    shared: bool = eqx.field(static=True)
    """Whether all subjects have the same rates ahead, apart from their frailties."""

    def for_rounded(self, rounded: Rounded) -> Self:
        return dataclasses.replace(self, outlook=self.outlook.for_rounded(rounded))

    def by_level(self, dynamics: Dynamics) -> dict[str, Float[Array, "state #segment+1 #subjects"]]:
        """Each outcome's mean per visit, over a subject's own past covariates or the cohort's."""
        model, batch, outlook, means = dynamics.model, dynamics.batch, self.outlook, {}
        shape = (len(outlook.gap) + 1, batch.n_subjects, -1)
        for column in self.observed:
            family = model.outcomes[column]
            data, level = outlook.outcomes.get(column), dynamics.frailty.get(column)
            if data is None:
                data = batch.outcomes[column]
                if not family.covariates:
                    rows = batch.subjects.first_row[: 1 if level is None else None]
                    data = data.map_rows(lambda x, rows=rows: x[..., rows])  # type: ignore[misc]
            elif level is not None:
                data = data.shifted((0 * data.value.reshape(shape) + level[None, :, None]).ravel())
            values = outcome_values(model, dynamics.params, column)
            if (expected := family.expected(family.per_row(values, data))) is None:
                continue
            expected = jnp.minimum(expected, 1e100)
            if column in outlook.outcomes:
                means[column] = expected.reshape(len(expected), *shape).mean(axis=-1)
            elif not family.covariates:
                means[column] = expected[:, None]
            else:
                both = jnp.concatenate([expected, jnp.ones_like(expected[:1])])
                sums = per_subject(batch, jnp.where(self.observed[column][None], both, 0))
                sums = jnp.where(sums[-1:] > 0, sums, sums.sum(axis=1, keepdims=True))
                means[column] = (sums[:-1] / sums[-1:])[:, None]
        return means

    def by_node(self, dynamics: Dynamics, visits: Array, death: Array) -> PyTree:
        """Without stages only the frailty on death changes the matrices, and it has few values."""
        place = None
        if "visits" in dynamics.model.frailty and not dynamics.chain.staged:
            death, place = jnp.unique(death, size=len(death) // FEWEST + 1, return_inverse=True)
        nodes = (visits, death, place)
        if not self.shared:
            return nodes, None
        segments = (self.outlook.gap[:, :1], self.outlook.group[:, :1])
        return nodes, lax.map(lambda own: self._across(dynamics, nodes, *own), segments)

    def _across(
        self,
        dynamics: Dynamics,
        nodes: PyTree,
        gap: Float[Array, " lane"],
        group: Int[Array, " lane"],
    ) -> Passage:
        """Its rows are (lane, node). It gains the visits in each state, and the moves."""
        chain, (visits, death, place) = dynamics.chain, nodes
        gap, group = jnp.broadcast_arrays(gap, group)
        own_moves, own_visits = (x[:, group] for x in self.outlook.rates(dynamics))
        staging = visits if chain.staged else 0 * death
        moves, stages = at_nodes(chain, (own_moves, own_visits), staging, death)
        moves = capped_rates(chain, moves, dynamics.batch.encoding.instant_rate)
        _, later, spent = passage(chain, moves, jnp.repeat(gap, len(death)), stages, self.discount)
        made = (spent[:, chain.source] * moves[None]).sum(axis=1)
        later, spent, made = (x.reshape(*x.shape[:-1], len(gap), -1) for x in (later, spent, made))
        if place is not None:
            later, spent, made = (x[..., place] for x in (later, spent, made))
        due = spent * (own_visits[..., None] * visits[None, None])[None]
        return Passage(gap[:, None], later, (due, made))

    def read(
        self, dynamics: Dynamics, by_level: Values, by_node: PyTree, reached: Reached
    ) -> tuple[Values, Values]:
        nodes, known = by_node

        def own(x: Array) -> Array:
            return x if x.shape[-1] == 1 else x[..., reached.subject]

        def across(segment: PyTree) -> Passage:
            return segment[0] or self._across(dynamics, nodes, *segment[1:])

        segments = (known, own(self.outlook.gap), own(self.outlook.group))
        later, _, (due, made) = propagate(reached.phases, across, segments, self.discount)
        due = jnp.swapaxes(due if self.outlook.outcomes else due.sum(axis=0)[None], 0, 1)
        states = with_alive(dynamics.model, later)
        means = {"states": states, "visits": due, "moves": made.sum(axis=0)}
        drawn = {"phases": reached.phases} | {f"{k}_frailty": z for k, z in reached.frailty.items()}
        for column, mean in by_level.items():
            mean = drawn[f"mean {column}"] = own(mean)[..., None]
            means[f"total {column}"] = (due * mean[:, : due.shape[1]]).sum(axis=(0, 1))
            means[f"level {column}"] = (states[1 : 1 + len(mean)] * mean[:, -1]).sum(axis=0)
        return means, drawn
