"""What one posterior draw expects of the time after each window."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend import logspace
from ..arrays import Leaf
from ..batch.padding import widen
from ..batch.rounding import Rounded
from ..inference.dynamics import Dynamics, outcome_values
from ..inference.levels import per_subject
from ..inference.quadrature_readers import Reached, Reader, Values
from ..inference.quadrature_rules import FEWEST
from ..inference.quadrature_tables import at_nodes
from ..outcomes import memory
from ..outcomes.observations import Earlier
from .forecast_covariates import FutureCovariates, Sequences
from .forecast_memory import LastValues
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
    patterns: Sequences | None
    """Of the `outlook`."""
    last: dict[str, LastValues] = eqx.field(default_factory=dict)
    """Of the outcomes that have memory. Their totals leave its pull out."""

    def for_rounded(self, rounded: Rounded) -> Self:
        patterns = self.patterns
        patterns = patterns and patterns._replace(pattern=rounded.by_subject(patterns.pattern))
        outlook = self.outlook.for_rounded(rounded)
        last = jax.tree.map(lambda x: widen(x, rounded.batch.n_subjects), self.last)
        return dataclasses.replace(self, outlook=outlook, patterns=patterns, last=last)

    def by_level(self, dynamics: Dynamics) -> dict[str, Values]:
        """Each outcome's `mean` per visit, and that at the `horizon` after its last `departure`."""
        found = {}
        for column in self.observed:
            if (mean := self._mean(dynamics, column)) is None:
                continue
            found[column] = {"mean": mean, "horizon": mean}
            if (last := self.last.get(column)) is not None:
                data = dynamics.batch.outcomes[column].alone
                rows = data.map_rows(operator.itemgetter((..., last.row)))
                rows = dataclasses.replace(rows, observed=jnp.isfinite(last.since))
                earlier = Earlier(rows, last.since + self.outlook.gap.sum(axis=0), last.state)
                values = outcome_values(dynamics.model, dynamics.params, column)
                rho, departure, _ = dynamics.model.outcomes[column].remembered(values, earlier)
                pulled = self._mean(dynamics, column, (rho, departure))
                horizon = jnp.where(rows.observed[None, None], pulled, mean)  # type: ignore[arg-type]
                found[column] = {"mean": mean, "horizon": horizon, "departure": departure}
        return found

    def _mean(
        self, dynamics: Dynamics, column: str, pull: tuple[Array, Array] | None = None
    ) -> Float[Array, "state #segment+1 #subjects"] | None:
        """Over a subject's own past covariates or the cohort's. A `pull` is rho and a departure."""
        model, batch, outlook = dynamics.model, dynamics.batch, self.outlook
        family, level = model.outcomes[column], dynamics.frailty.get(column)
        shape, everyone = (len(outlook.gap) + 1, batch.n_subjects, -1), jnp.arange(batch.n_subjects)
        if (data := outlook.outcomes.get(column)) is not None:
            subject = (0 * data.value.reshape(shape).astype(int) + everyone[None, :, None]).ravel()
            data = data if level is None else data.shifted(level[subject])
        elif family.covariates:
            data, subject = batch.outcomes[column].alone, batch.rows.subject
        else:
            subject = everyone[: 1 if level is None and pull is None else None]
            rows = operator.itemgetter((..., batch.subjects.first_row[subject]))
            data = batch.outcomes[column].alone.map_rows(rows)
        p = family.per_row(outcome_values(model, dynamics.params, column), data)
        if pull is not None:
            p = memory.given(p, str(family.spread), *(x[None, subject] for x in pull))
        if (expected := family.expected(p)) is None:
            return None
        expected = jnp.minimum(expected, 1e100)
        if column in outlook.outcomes:
            return expected.reshape(len(expected), *shape).mean(axis=-1)
        if not family.covariates:
            return expected[:, None]
        both = jnp.concatenate([expected, jnp.ones_like(expected[:1])])
        sums = per_subject(batch, jnp.where(self.observed[column][None], both, 0))
        sums = jnp.where(sums[-1:] > 0, sums, sums.sum(axis=1, keepdims=True))
        return (sums[:-1] / sums[-1:])[:, None]

    def by_node(self, dynamics: Dynamics, visits: Array, death: Array) -> PyTree:
        """Without stages only the frailty on death changes the matrices, and it has few values."""
        place = None
        if "visits" in dynamics.model.frailty and not dynamics.chain.staged:
            death, place = jnp.unique(death, size=len(death) // FEWEST + 1, return_inverse=True)
        nodes = (visits, death, place)
        if (patterns := self.patterns) is None:
            return nodes, None
        kinds = (patterns.gap[:, None], patterns.group[:, None])
        table = lax.map(lambda own: self._across(dynamics, nodes, *own), kinds)

        def across(kind: Int[Array, " pattern"]) -> Passage:
            return jax.tree.map(lambda x: jnp.moveaxis(x[kind], 0, -2), table)

        # Each pattern's whole horizon is crossed once, from every phase.
        eye = jnp.eye(dynamics.chain.size, dtype=visits.dtype)[..., None, None]
        starts = jnp.broadcast_to(eye, (*eye.shape[:2], patterns.kind.shape[1], len(visits)))
        later, (due, made) = self._carried(starts, across, patterns.kind)
        return nodes, tuple(jnp.moveaxis(x, -3, 0) for x in (later, due, made))

    def _carried(
        self, phases: Array, across: Callable[[PyTree], Passage], segments: PyTree
    ) -> tuple[Array, tuple[Float[Array, "state #segment *rows"], Float[Array, "*rows"]]]:
        """The phases at the horizon, with the visits that are due and the moves that are made."""
        later, _, (due, made) = propagate(phases, across, segments, self.discount)
        due = jnp.swapaxes(due if self.outlook.outcomes else due.sum(axis=0)[None], 0, 1)
        return later, (due, made.sum(axis=0))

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
        self, dynamics: Dynamics, by_level: dict[str, Values], by_node: PyTree, reached: Reached
    ) -> tuple[Values, Values]:
        nodes, known = by_node

        def own(x: Array) -> Array:
            return x if x.shape[-1] == 1 else x[..., reached.subject]

        def from_phases(x: Float[Array, "phase *rest pattern node"]) -> Array:
            assert self.patterns is not None
            weights = jnp.expand_dims(reached.phases, range(1, x.ndim - 2))
            return logspace.total(weights * x[..., own(self.patterns.pattern), :])

        if known is None:
            segments = (own(self.outlook.gap), own(self.outlook.group))
            later, (due, made) = self._carried(
                reached.phases, lambda segment: self._across(dynamics, nodes, *segment), segments
            )
        else:
            later, due, made = map(from_phases, known)
        states = with_alive(dynamics.model, later)
        means = {"states": states, "visits": due, "moves": made}
        drawn = {"phases": reached.phases} | {f"{k}_frailty": z for k, z in reached.frailty.items()}
        for column, found in by_level.items():
            found = {name: own(x)[..., None] for name, x in found.items()}
            mean, horizon = found["mean"], found.pop("horizon")
            drawn |= {f"{name} {column}": x for name, x in found.items()}
            means[f"total {column}"] = (due * mean[:, : due.shape[1]]).sum(axis=(0, 1))
            means[f"level {column}"] = (states[1 : 1 + len(mean)] * horizon[:, -1]).sum(axis=0)
        return means, drawn
