"""Place the nodes of every frailty and level for given parameters, and go through them."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._backend import logspace, loops, widths
from ..arrays import Leaf
from ..batch import tails
from ..batch.tiers import Tiers
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES, frailty_parameter
from .frailty import frail_rates, stage_bounds
from .levels import log_level_prior, per_subject
from .quadrature_levels import Span, span_of
from .quadrature_rules import Bounds, Rule, gamma_rule

T = TypeVar("T")

LEVELS = 8
"""Nodes of the levels that share a table of interval matrices."""


class QuadratureGrid(NamedTuple):
    """Each rule's relative error is about exp(-digits), on every path that the records allow."""

    visits: float = 14.0
    death: float = 14.0
    levels: float = 14.0
    """The digits of each kind of rule."""
    top: float = 0.0
    bottom: float = 0.0
    """The `trims` of `gamma_rule`, for the frailty on visits."""


class Nodes(NamedTuple):
    """All that are placed for one set of parameters."""

    visits: Rule | None
    """By tier."""
    death: Rule | None
    spans: dict[str, Span]
    level_counts: dict[str, Float[Leaf, " subjects"]]
    level_offset: Float[Leaf, ""]
    unserved: Float[Leaf, " subjects"]
    """NaN for a subject that would need too many nodes, and otherwise 0."""

    @property
    def width(self) -> int:
        """How many nodes of the frailties on rates run side by side."""
        return widths.nodes(self.visits is not None or self.death is not None)

    def per_tier(self) -> Float[Leaf, " #tier"]:
        """How many nodes the frailties on rates have together."""
        return math.prod(rule.size for rule in (self.visits, self.death) if rule is not None)

    def levels(self) -> Float[Leaf, " #subjects"]:
        """How many nodes a subject's levels have together."""
        return math.prod(self.level_counts.values())


class RateNodes(NamedTuple):
    """As many of a tier's nodes as run side by side. Those that are padding have no weight."""

    log_visits: Float[Array, " node"]
    log_death: Float[Array, " node"]
    """The frailties' logarithms, or 0."""
    log_weight: Float[Array, " node"]

    @property
    def visits(self) -> Float[Array, " node"]:
        return jnp.exp(self.log_visits)

    @property
    def death(self) -> Float[Array, " node"]:
        return jnp.exp(self.log_death)


class LevelNodes(NamedTuple):
    """Some nodes of the outcomes' levels. Those past a subject's own last have no width."""

    values: dict[str, Float[Array, "level subjects"]]
    log_width: Float[Array, "level subjects"]

    def log_weight(self, params: Params) -> Float[Array, "*level subjects"]:
        """Under the levels' prior."""
        sds = {column: params[frailty_parameter(column)] for column in self.values}
        return self.log_width + sum(log_level_prior(self.values[k], sd) for k, sd in sds.items())


def place(
    model: Model,
    params: Params,
    tiers: Tiers,
    grid: QuadratureGrid,
    most_levels: ArrayLike,
    any_past: ArrayLike = False,
    ahead: ArrayLike = 0.0,
    offset: ArrayLike = 0.0,
) -> Nodes:
    """Cover every frailty and level that any path of the records would make probable.

    Parameters
    ----------
    grid
        How fine the rules are.
    most_levels
        A subject whose level would need more nodes than this is `unserved`.
    any_past
        Whether the nodes must also serve any earlier part of the records.
    ahead
        The time after the windows that they must also serve.
    offset
        A number between 0 and 1 that shifts them. Its multiples give each rule a shift of its own.
    """
    batch, dtype = tiers.batch, params.dtype
    offset = jnp.asarray(offset, dtype)
    bounds = functools.partial(_bounds, model, params, tiers, jnp.asarray(any_past), ahead)
    served = jnp.ones(batch.n_subjects, bool)
    visits = death = None
    if "visits" in model.frailty:
        shape = params[FRAILTIES["visits"]]
        trims = (grid.top, grid.bottom)
        count = len(tiers.work)
        visits = gamma_rule(shape, bounds("visits"), tiers.tier, count, grid.visits, trims, offset)
        served &= jnp.take(visits.size, tiers.tier, mode="clip") > 0
    if "death" in model.frailty:
        shape = params[FRAILTIES["death"]]
        only = 0 * tiers.tier
        death = gamma_rule(shape, bounds("death"), only, 1, grid.death, offset=offset * 97 % 1)
        death = jax.tree.map(operator.itemgetter(0), death)
        served &= death.size > 0

    digits = jnp.asarray(grid.levels, dtype)
    spans = {column: span_of(model, params, batch, column, digits) for column in model.levels}
    counts = {}
    for column, span in spans.items():
        needed = jnp.ceil(span.nodes_needed(digits))
        is_few = needed <= jnp.asarray(most_levels, dtype)
        counts[column] = jnp.where(is_few, needed, 1).clip(1)
        served &= is_few
    unserved = jnp.where(served, jnp.zeros((), dtype), jnp.nan)
    return Nodes(visits, death, spans, counts, (offset * 89 + 0.5) % 1 - 0.5, unserved)


def _bounds(
    model: Model,
    params: Params,
    tiers: Tiers,
    any_past: Bool[Array, ""],
    ahead: ArrayLike,
    kind: str,
) -> Bounds:
    """The events and the exposure that each subject's records allow, over all its paths."""
    batch, rate = tiers.batch, model.rate_with(kind)
    rows, subjects = batch.rows, batch.subjects
    rates = frail_rates(model, rate, params, batch)
    slowest, fastest = rates.min(axis=0), rates.max(axis=0)

    def at(values: Array, group: Array | None) -> Array:
        return values[0] if group is None else values[group]

    # A subject is known to be alive up to its last visit, wherever its rows end.
    is_alive = rows.time <= jnp.take(tiers.last_visit, rows.subject, mode="clip")
    alive = jnp.where(is_alive, rows.gap * at(slowest, rows.group), 0)
    least_exposure, most_exposure = per_subject(
        batch, jnp.stack([alive, rows.gap * at(fastest, rows.group)])
    )
    tail = subjects.tail_gap * at(fastest, subjects.tail_group)
    most_exposure += tails.per_subject(subjects, tail)
    most_exposure += jnp.asarray(ahead, params.dtype) * fastest.max()
    if rate.most_events is None:
        fewest, most = stage_bounds(rate, tiers.visits)
    else:
        most = jnp.full_like(tiers.visits, rate.most_events)
        fewest = jnp.where(subjects.exit == 0, most, 0)
    fewest, least_exposure = (jnp.where(any_past, 0, x) for x in (fewest, least_exposure))
    return Bounds(fewest, most, least_exposure, most_exposure)


def rate_nodes(nodes: Nodes, tier: Int[Array, ""], part: Int[Array, ""]) -> RateNodes:
    """One `part` of a tier's nodes. Those with the same frailty on death are neighbours."""
    dtype = nodes.unserved.dtype
    rules = (loops.at(nodes.visits, tier), nodes.death)
    sizes = [1 if rule is None else rule.size.astype(jnp.int32) for rule in rules]
    flat = part * nodes.width + jnp.arange(nodes.width, dtype=jnp.int32)
    is_real = flat < sizes[0] * sizes[1]
    flat = jnp.minimum(flat, sizes[0] * sizes[1] - 1)
    is_pair = nodes.visits is not None and nodes.death is not None
    indices = jnp.divmod(flat, sizes[0])[::-1] if is_pair else (flat, flat)
    none = (jnp.zeros(nodes.width, dtype),) * 2
    (visits, of_visits), (death, of_death) = (
        none if rule is None else rule.at(index) for rule, index in zip(rules, indices, strict=True)
    )
    least = math.log(jnp.finfo(dtype).tiny) / 4
    log_weight = jnp.where(is_real, of_visits + of_death, logspace.floor(dtype))
    return RateNodes(jnp.maximum(visits, least), jnp.maximum(death, least), log_weight)


def parts_of(nodes: Nodes, tier: Int[Array, ""]) -> Int[Array, ""]:
    """How many times `rate_nodes` must be called for a tier."""
    sizes = jnp.ravel(nodes.per_tier() + 0 * nodes.level_offset)
    return (jnp.take(sizes, tier, mode="clip").astype(jnp.int32) + nodes.width - 1) // nodes.width


def over_levels(
    nodes: Nodes, step: Callable[[Array, LevelNodes, Array, T], T], start: T, width: int = LEVELS
) -> T:
    """Fold ``step(number of the first, some nodes, how many are real, carry)`` over the levels.

    They come `width` at a time, and each subject has its own number of real ones.
    """
    zeros = jnp.zeros_like(nodes.unserved)
    if not nodes.spans:
        return step(jnp.int32(0), LevelNodes({}, zeros[None]), 1 + zeros.astype(jnp.int32), start)
    total = nodes.levels().astype(jnp.int32)

    def some(part: Array, carry: T) -> T:
        first = part * width
        rest = first + jnp.arange(width, dtype=jnp.int32)[:, None]
        is_real = rest < total[None]
        values = {}
        log_width = zeros
        for column, span in nodes.spans.items():
            count = nodes.level_counts[column]
            rest, index = jnp.divmod(rest, count.astype(jnp.int32)[None])
            places = index.astype(count.dtype) + nodes.level_offset
            values[column], own = jax.vmap(span.node, (0, None), (0, None))(places, count)
            log_width += own
        levels = LevelNodes(
            values, jnp.where(is_real, log_width[None], logspace.floor(zeros.dtype))
        )
        return step(first, levels, jnp.minimum(total - first, width), carry)

    return loops.between(0, (total.max() + width - 1) // width, some, start)
