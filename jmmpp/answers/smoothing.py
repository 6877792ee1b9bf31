"""What one posterior draw says of the states at some points of the subjects' windows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import Leaf
from ..batch import padding
from ..batch.batch import Batch
from ..batch.lanes import rung
from ..batch.rounding import Rounded
from ..cache.programs import kept
from ..lanes import filter
from ..model.model import Model
from ..model.params import Params
from ..quadrature.nodes import Nodes
from ..quadrature.readers import Found, merged
from ..quadrature.rules import Rule
from ..quadrature.smoothing import Records, smoothed
from ..sampler.dynamics import Dynamics, Frailty
from ..xla import logspace
from ..xla.options import for_answers
from . import with_exits
from .future import passage, propagate, tamed
from .outlook import Outlook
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
    outlook: Outlook | None

    def for_rounded(self, rounded: Rounded) -> "Points":
        """The same for that form of the batch, with the last repeated up to one of a few sizes."""
        own, size = (rounded.row[self.row], *self[1:4]), rung(len(self.row))
        wide = jax.tree.map(lambda x: padding.widen(x, size), own)
        return Points._make([*wide, self.outlook and self.outlook.for_rounded(rounded)])


@kept(options=for_answers)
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
        moves = tamed(
            chain, moves * jnp.where(chain.fatal, death, 1)[:, None], batch.encoding.instant_rate
        )

        gap, group = (x if x.shape[1] == 1 else x[:, points.subject] for x in points.outlook[:2])
        begins = jnp.pad(jnp.cumsum(gap[:-1], axis=0), ((1, 0), (0, 0)))
        time = jnp.clip(points.beyond[None] - begins, 0, gap)
        phases = propagate(phases, lambda x: passage(chain, moves[:, x[0]], x[1]), (group, time))[0]
    taken = jnp.arange(len(phases))[:, None] == chain.living + points.exit[None]
    return with_alive(model, jnp.where(points.exit[None] >= 0, taken.astype(phases.dtype), phases))


@kept("past_only", options=for_answers)
def _without_frailty(
    model: Model,
    params: Params,
    batch: Batch,
    marked: with_exits.Marks,
    points: Points,
    past_only: bool,
) -> Found:
    terms, grid = (
        functools.partial(with_exits.terms, Dynamics(model, params, batch), marked),
        batch.grid,
    )
    filtered = filter.forward(terms, grid, with_back=not past_only)

    def add(sofar: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (total := jnp.where(row[0], 0, sofar) + row[1]), total

    rows = (batch.rows.first.reshape(-1, grid.lanes), filtered.log_scale)
    running = jax.lax.scan(add, jnp.zeros(grid.lanes, params.dtype), rows)[1].ravel()
    if past_only:
        phases = logspace.normalise(filtered.at(points.row))
    else:
        last_row = batch.subjects.last_row
        last = logspace.normalise(filtered.at(last_row)) * batch.subjects.present[None]
        phases = filter.at_rows(filter.smoothed(filtered, last_row, last), points.row)
    states = _states(model, params, batch, phases, points, 1.0)
    known = points.row if past_only else batch.subjects.last_row[points.subject]
    return Found(running[known] + logspace.log_total(filtered.at(known)), {"states": states}, {})


class _Records(Records):
    marked: with_exits.Marks

    def log_weight(self, dynamics: Dynamics, cells: Batch) -> Array:
        return with_exits.log_weight(dynamics, cells, self.marked)


class Smoother:
    """For a batch with every point in its lanes. Use it with float64 switched on."""

    def __init__(
        self,
        scorer: Scorer,
        rounded: Rounded,
        marked: with_exits.Marks,
        points: Points,
        past_only: bool,
    ) -> None:
        self._scorer, self._past_only, self._checked = scorer, past_only, False
        self._ahead = 0.0 if points.beyond is None else float(points.beyond.max())
        batch, self._count = scorer.batch, len(points.row)
        if scorer.integrator is None:
            batch, marked = rounded.batch, marked.for_rounded(rounded)
            points = points.for_rounded(rounded)
        else:
            row = scorer.integrator.tiers.row
            cell = np.zeros(scorer.batch.grid.size, int)
            cell[row[row >= 0]] = np.flatnonzero(row >= 0)
            taken = np.where(row >= 0, marked.taken[row], np.int8(-1))
            self._cell, marked = cell[points.row], with_exits.Marks(marked.barred[:, row], taken)
        self._batch, self._marked, self._points = jax.device_put((batch, marked, points))

    def at(self, params: Params) -> Found:
        """Its means are `states`, and each `<kind>_frailty`."""
        model, integrator = self._scorer.model, self._scorer.integrator
        if integrator is None:
            wide = _without_frailty(
                model, params, self._batch, self._marked, self._points, self._past_only
            )
            return jax.tree.map(lambda x: np.asarray(x)[..., : self._count], wide)
        nodes = self._scorer.nodes(params, self._ahead)
        records = _Records(self._marked.taken == 0, self._past_only, self._marked)

        def run(nodes: Nodes, slack: float = 0.0) -> Found:
            found = integrator.run(
                smoothed, dict(params.items()), nodes, records, np.float64(slack)
            )
            return jax.tree.map(lambda x: x[..., self._cell], found)

        def with_states(nodes: Nodes, death: float) -> Found:
            found = run(nodes)
            phases = found.means.pop("phases")
            states = _states(model, params, self._batch, phases, self._points, death)
            return found._replace(means=found.means | {"states": np.asarray(states)})

        if not self._checked:
            self._checked = True
            integrator.underflows(lambda slack: run(nodes, slack).log_likelihood)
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


@kept(options=for_answers)
def _most_probable(
    model: Model, params: Params, batch: Batch, marked: with_exits.Marks, frailty: Frailty
) -> Int[Array, " rows"]:
    terms = functools.partial(with_exits.terms, Dynamics(model, params, batch, frailty), marked)
    best, last = filter.forward(terms, batch.grid, best=True), batch.subjects.last_row
    final = (
        jnp.full(batch.grid.size, -1, jnp.int8)
        .at[last]
        .set(best.at(last).argmax(axis=0).astype(jnp.int8))
    )
    assert best.pointers is not None
    return model.chain.state_of(filter.backward(best.pointers, final, batch.grid)[0])


def most_probable(
    model: Model,
    params: Params,
    rounded: Rounded,
    marked: with_exits.Marks,
    frailty: dict[str, Float[np.ndarray, " subjects"]],
) -> Int[np.ndarray, " rows"]:
    """Viterbi's states."""
    given = (rounded.batch, marked.for_rounded(rounded), rounded.by_subject(frailty))
    return np.asarray(_most_probable(model, params, *given))[rounded.row]
