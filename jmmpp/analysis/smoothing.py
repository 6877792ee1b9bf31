"""What one posterior draw says of the states at some points of the subjects' windows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend import logspace
from .._backend.cache import cached_jit
from ..arrays import Leaf
from ..batch import padding
from ..batch.batch import Batch
from ..batch.lanes import rounded_size
from ..batch.rounding import Rounded
from ..core import lanes
from ..inference.dynamics import Dynamics, Frailty
from ..inference.filtering import at_last_rows, ends_of, with_rows
from ..inference.quadrature_nodes import Nodes
from ..inference.quadrature_readers import Integrals, merged
from ..inference.quadrature_rules import Rule
from ..inference.quadrature_smoothing import Records, smoothed_at_nodes
from ..model.model import Model
from ..model.params import Params
from . import with_exits
from .forecast_covariates import FutureCovariates
from .propagation import capped_rates, passage, propagate
from .scorer import Scorer
from .scoring import with_alive


class Points(NamedTuple):
    """Where states are asked for."""

    row: Int[Leaf, " points"]
    subject: Int[Leaf, " points"]
    exit: Int[Leaf, " points"]
    """At or after a recorded death or exit, its place among the absorbing states; else -1."""
    beyond: Float[Leaf, " points"] | None
    """Time past the window's end, if any point has some."""
    outlook: FutureCovariates | None

    def for_rounded(self, rounded: Rounded) -> "Points":
        """The same for that form of the batch, with the last repeated up to one of a few sizes."""
        wide = jax.tree.map(lambda x: padding.widen(x, rounded_size(len(self.row))), self[:4])
        return Points._make([*wide, self.outlook and self.outlook.for_rounded(rounded)])


@cached_jit()
def _states(
    model: Model,
    params: Params,
    batch: Batch,
    phases: Float[Array, "phase points"],
    points: Points,
    death: Array,
) -> Float[Array, "1+state points"]:
    """Carried on to the points past the window's end, at this frailty on `death`."""
    chain = model.chain
    if points.beyond is not None and points.outlook is not None:
        moves = points.outlook.rates(Dynamics(model, params, batch))[0]
        moves = capped_rates(
            chain, moves * jnp.where(chain.fatal, death, 1)[:, None], batch.encoding.instant_rate
        )

        gap, group = (x if x.shape[1] == 1 else x[:, points.subject] for x in points.outlook[:2])
        begins = jnp.pad(jnp.cumsum(gap[:-1], axis=0), ((1, 0), (0, 0)))
        time = jnp.clip(points.beyond[None] - begins, 0, gap)
        phases = propagate(phases, lambda x: passage(chain, moves[:, x[0]], x[1]), (group, time))[0]
    taken = jnp.arange(len(phases))[:, None] == chain.living + points.exit[None]
    return with_alive(model, jnp.where(points.exit[None] >= 0, taken.astype(phases.dtype), phases))


@cached_jit("past_only")
def _without_frailty(
    model: Model,
    params: Params,
    batch: Batch,
    marked: with_exits.Marks,
    points: Points,
    past_only: bool,
) -> Integrals:
    terms = functools.partial(with_exits.terms, Dynamics(model, params, batch), marked)
    filtered = lanes.forward(terms, batch.grid, lanes.summing if past_only else lanes.looking_back)
    log_last = at_last_rows(batch, filtered)
    if past_only:
        phases = logspace.normalise(lanes.at_rows(filtered.log_filter, points.row))
    else:
        ends = ends_of(batch, logspace.normalise(log_last))
        smoothed = lanes.smoothed(filtered, batch.grid, batch.rows.first, ends)
        phases = lanes.at_rows(smoothed.states, points.row)
    phases = batch.recall(model).forgotten(phases)
    log_likelihood = with_rows(batch, filtered, logspace.log_total(log_last))[points.subject]
    return Integrals(
        log_likelihood, {"states": _states(model, params, batch, phases, points, 1.0)}, {}
    )


class _Records(Records):
    marked: with_exits.Marks

    def log_weight(self, dynamics: Dynamics, cells: Batch) -> Array:
        return with_exits.log_weight(dynamics, cells, self.marked)


class Smoother:
    """For a batch with every point in its lanes, in the precision of its `Scorer`."""

    def __init__(
        self, scorer: Scorer, marked: with_exits.Marks, points: Points, past_only: bool
    ) -> None:
        self._scorer = scorer
        self._past_only = past_only
        self._ahead = 0.0 if points.beyond is None else float(points.beyond.max())
        self._count = len(points.row)
        batch = scorer.batch
        if scorer.tiers is None:
            batch = scorer.rounded.batch
            points = points.for_rounded(scorer.rounded)
        else:
            row = scorer.tiers.row
            cell = np.zeros(batch.grid.size, int)
            cell[row[row >= 0]] = np.flatnonzero(row >= 0)
            self._cell = cell[points.row]
            taken = np.where(row >= 0, marked.taken[row], np.int8(-1))
            marked = with_exits.Marks(marked.barred[:, row], taken)
        self._batch, self._marked, self._points = jax.device_put((batch, marked, points))

    def at(self, params: Params) -> Integrals:
        """Its means are `states`, and each `<kind>_frailty`."""
        scorer = self._scorer
        model = scorer.model
        if scorer.tiers is None:
            wide = _without_frailty(
                model, params, self._batch, self._marked, self._points, self._past_only
            )
            return jax.tree.map(lambda x: np.asarray(x)[..., : self._count], wide)
        nodes = scorer.nodes(params, self._ahead)
        records = _Records(self._marked.taken == 0, self._past_only, self._marked)

        def with_states(nodes: Nodes, death: float) -> Integrals:
            found = scorer.run(smoothed_at_nodes, params, nodes, records)
            found = jax.tree.map(lambda x: x[..., self._cell], found)
            phases = found.means.pop("phases")
            states = _states(model, params, self._batch, phases, self._points, death)
            return found._replace(means=found.means | {"states": np.asarray(states)})

        if nodes.death is None or not self._ahead:
            return with_states(nodes, 1.0)
        # Past a window's end the frailty on death still acts, so its nodes are then kept apart.
        rule = nodes.death
        alone = (rule._replace(size=np.float64(1), skipped=k) for k in np.arange(rule.size))
        parts = (with_states(nodes._replace(death=x), float(_only_node(x))) for x in alone)
        return functools.reduce(functools.partial(merged, uniform=0.5), parts)


@jax.jit
def _only_node(rule: Rule) -> Float[Array, ""]:
    return jnp.exp(rule.at(jnp.zeros(1, jnp.int32))[0][0])


@cached_jit()
def _most_probable(
    model: Model, params: Params, batch: Batch, marked: with_exits.Marks, frailty: Frailty
) -> Int[Array, " rows"]:
    terms = functools.partial(with_exits.terms, Dynamics(model, params, batch, frailty), marked)
    best = lanes.forward(terms, batch.grid, lanes.maximising)
    last = at_last_rows(batch, best).argmax(axis=0).astype(jnp.int8)
    final = jnp.full(batch.grid.size, -1, jnp.int8).at[batch.subjects.last_row].set(last)
    assert best.pointers is not None
    pair = lanes.backward(best.pointers, final, batch.grid)[0]
    return model.chain.state_of(pair % model.chain.size)


def most_probable(
    model: Model,
    params: Params,
    rounded: Rounded,
    marked: with_exits.Marks,
    frailty: dict[str, Float[np.ndarray, " subjects"]],
) -> Int[np.ndarray, " rows"]:
    """Viterbi's states."""
    given = (rounded.batch, marked, rounded.by_subject(frailty))
    return np.asarray(_most_probable(model, params, *given))
