"""The filter at every node, summed over each subject's nodes."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._backend import logspace, loops, manual
from .._backend.fusing import fused, fusing
from .._backend.logspace import lookup
from .._backend.memory import store
from ..batch.tiers import Tiers
from ..core import random
from ..core.arithmetic import Arithmetic
from ..model.model import Model
from ..model.params import Params
from . import quadrature_filter
from .dynamics import Dynamics, with_levels
from .levels import per_subject
from .quadrature_filter import Evidence, Weights
from .quadrature_nodes import LEVELS, LevelNodes, Nodes, RateNodes, over_levels
from .quadrature_readers import Integrals, Reached, Reader, Values, merged, summed
from .quadrature_tables import Job, over_tables

T = TypeVar("T")

_ALL_LEVELS = 24
_FEW_CELLS = 2**16


def levels_at_once(tiers: Tiers, is_plain: bool) -> int:
    """Where there is room, all the nodes that a level usually needs share one table."""
    return _ALL_LEVELS if is_plain and tiers.row.shape[-1] < _FEW_CELLS else LEVELS


def log_evidence(
    model: Model, params: Params, tiers: Tiers, levels: Values
) -> Float[Array, "phase cells"]:
    """What each cell says of its phase or pair, at these levels and at frailties of 1."""
    dynamics = Dynamics(model, params, tiers.batch, levels)
    cells = with_levels(model, tiers.cells, levels)
    return dynamics.with_memory(cells, dynamics.log_evidence(cells))


def evidence_at(
    how: Arithmetic, model: Model, params: Params, tiers: Tiers, levels: LevelNodes
) -> tuple[Float[Array, "level step lane phase"], Float[Array, "level subjects"]]:
    """The scaled evidence at each node of the levels, and the log factor that goes with it."""

    def at_level(own: LevelNodes) -> tuple[Evidence, Array]:
        found = log_evidence(model, params, tiers, own.values)
        evidence, common = quadrature_filter.scaled_evidence(how, tiers, found)
        constant = per_subject(tiers.cells, common) + tiers.batch.subjects.log_constant
        return evidence, logspace.clamp(constant + own.log_weight(params))

    def if_needed(own: LevelNodes) -> tuple[Evidence, Array]:
        evidence, log_factor = jax.eval_shape(at_level, own)
        nothing = logspace.floor(params.dtype)
        blank = (jnp.zeros_like(evidence), jnp.full_like(log_factor, nothing))
        typed = functools.partial(manual.like, others=(own, params, tiers))
        is_needed = (own.log_width > nothing).any()
        return lax.cond(is_needed, lambda: typed(at_level(own)), lambda: typed(blank))

    return lax.map(if_needed, levels) if model.levels else jax.vmap(at_level)(levels)


def scaled_fates(
    how: Arithmetic, dynamics: Dynamics, tiers: Tiers
) -> tuple[Float[Array, "block lane phase 1"], Float[Array, "block lane"]]:
    """The evidence of each window's end with a largest entry of 1, and its log scale."""
    log_fates = dynamics.log_fates(tiers.subject.ravel()).reshape(-1, *tiers.subject.shape)
    common = logspace.largest(log_fates)
    return jnp.moveaxis(how.of_log(log_fates - common[None]), 0, -1)[..., None], common


def log_node_weight(
    model: Model, tiers: Tiers, subject: Int[Array, " lane"], at: RateNodes
) -> Float[Array, "lane node"]:
    """The nodes' weights, and the frailty that goes with each visit and each recorded death."""
    found = jnp.broadcast_to(at.log_weight, (len(subject), len(at.log_weight)))
    if "visits" in model.frailty:
        found += lookup(tiers.visits, subject)[:, None] * at.log_visits[None]
    if "death" in model.frailty:
        died = lookup(tiers.batch.subjects.exit, subject) == 0
        found += jnp.where(died[:, None], at.log_death[None], 0)
    return found


def over_blocks(tiers: Tiers, job: Job, step: Callable[[Array, T], T], start: T) -> T:
    """Fold ``step(block, carry)`` over the blocks of a job's tier."""
    return loops.between(*loops.bounds(tiers.blocks_from, job.tier), step, start)


def frailties_at(
    model: Model, at: RateNodes, levels: Values, subject: Int[Array, " lane"]
) -> dict[str, Float[Array, "#lane #node"]]:
    """Every frailty and level of a block's subjects, by kind."""
    found = {kind: getattr(at, kind)[None] for kind in model.multipliers}
    return found | {column: x[subject][:, None] for column, x in levels.items()}


def integrate(
    how: Arithmetic,
    model: Model,
    params: Params,
    tiers: Tiers,
    nodes: Nodes,
    reader: Reader,
    source: random.Stream,
    slack: Float[Array, ""] | float,
) -> Integrals:
    """Each subject's likelihood: the weighted sum over the nodes of that of paper §3.

    Parameters
    ----------
    how
        Whether to work in ordinary numbers or in logarithms.
    nodes
        As `quadrature_nodes.place` gave them for these `params` and `tiers`.
    reader
        What else to average over each subject's posterior on the nodes, or to draw from it.
    source
        Random numbers for what is drawn.
    slack
        See `quadrature_filter.forward`.
    """
    batch, chain, dtype = tiers.batch, model.chain, params.dtype
    dynamics = Dynamics(model, params, batch)
    fates, log_fate_scale = scaled_fates(how, dynamics, tiers)
    is_plain = type(reader) is Reader

    def filtered(job: Job, evidence: Array, level: Array, block: Array) -> tuple[Weights, Array]:
        """The weight of each phase when the window ends, and its log scale."""
        rows = quadrature_filter.row_steps(model, tiers, block, evidence, level)
        now = quadrature_filter.opening(how, job.table, rows, slack)
        now, log_scale, _ = quadrature_filter.forward(how, chain, job.table, rows, now, slack)
        now = dynamics.recall.forgotten(now, how.total, axis=1)
        now = quadrature_filter.with_exits(how, job.table, now)
        tail = quadrature_filter.tail_steps(how, dynamics, tiers, block)
        now = quadrature_filter.forward(how, chain, job.table, tail, now, slack)[0]
        return how.times(now, loops.at(fates, block)), log_scale

    def reached(now: Weights, at: RateNodes, levels: Values, subject: Array) -> Reached:
        phases = jnp.swapaxes(how.share(now, quadrature_filter.total(how, now)[:, None]), 0, 1)
        exit = batch.subjects.exit[subject]
        taken = jnp.arange(chain.size, dtype=exit.dtype)[:, None] == chain.living + exit[None]
        phases = jnp.where((exit >= 0)[None, :, None], taken[..., None].astype(dtype), phases)
        return Reached(subject, phases, frailties_at(model, at, levels, subject))

    def read_levels(levels: Values) -> PyTree:
        return reader.by_level(Dynamics(model, params, batch, levels))

    def of_levels(first: Array, levels: LevelNodes, count: Array, sofar: Integrals) -> Integrals:
        evidence, log_factor = evidence_at(how, model, params, tiers, levels)
        by_level = lax.map(lambda own: read_levels(own.values), levels)
        if is_plain and len(model.states.names) == 1:
            # Levels touch the rates only through the states. With one, their integral is a factor.
            log_factor = logspace.log_total(log_factor)[None]
            count = jnp.ones_like(count)

        def of_job(job: Job, sofar: Integrals) -> Integrals:
            with fusing(False):
                by_node = reader.by_node(dynamics, job.nodes.visits, job.nodes.death)
            draws = 2 * job.part + jnp.arange(2, dtype=jnp.int32)[:, None]

            def of_block(block: Array, sofar: Integrals) -> Integrals:
                subject = loops.at(tiers.subject, block)
                log_prior = store(log_node_weight(model, tiers, subject, job.nodes))

                def of_level(level: Array, sofar: Integrals) -> Integrals:
                    now, log_scale = filtered(job, evidence, level, block)
                    own = loops.at((levels.values, by_level), level)
                    ends = reached(now, job.nodes, own[0], subject)
                    values = reader.read(dynamics, own[1], by_node, ends)
                    stream = random.split(source, 1, first + level)[0]
                    uniform = random.uniform(stream, subject[None], draws, dtype)
                    size = store(quadrature_filter.total(how, now))
                    new = summed(log_scale + log_prior, *values, uniform[0], how, size)
                    rest = lookup(log_factor, (level, subject)) + loops.at(log_fate_scale, block)
                    new = new._replace(log_likelihood=logspace.clamp(new.log_likelihood + rest))
                    return merged_at(sofar, block, new, uniform[1])

                return loops.between(0, lookup(count, subject).max(), of_level, sofar)

            return over_blocks(tiers, job, of_block, sofar)

        loop = functools.partial(over_tables, how, dynamics, tiers, nodes, of_job, sofar)
        return fused(loop) if is_plain else loop()

    def example() -> tuple[Values, Values]:
        subject, ones = tiers.subject[0], jnp.ones(nodes.width, dtype)
        levels = dict.fromkeys(model.levels, jnp.zeros(batch.n_subjects, dtype))
        now = jnp.ones((len(subject), chain.size, nodes.width), dtype)
        ends = reached(now, RateNodes(ones, ones, ones), levels, subject)
        return reader.read(
            dynamics, read_levels(levels), reader.by_node(dynamics, ones, ones), ends
        )

    blocks, lanes = tiers.subject.shape
    means, drawn = jax.tree.map(
        lambda x: jnp.zeros((blocks, *x.shape[:-2], lanes), x.dtype), jax.eval_shape(example)
    )
    start = Integrals(jnp.full((blocks, lanes), 4 * logspace.floor(dtype), dtype), means, drawn)
    found = over_levels(nodes, of_levels, start, levels_at_once(tiers, is_plain))
    found = jax.tree.map(lambda x: lookup(in_lane_order(x), (..., tiers.place)), found)
    return found._replace(log_likelihood=found.log_likelihood + nodes.unserved)


def merged_at(sofar: Integrals, index: Int[Array, ""], new: Integrals, uniform: Array) -> Integrals:
    """`merged`, at one place along the leading axis of `sofar`."""
    return loops.put(sofar, index, merged(loops.at(sofar, index), new, uniform))


def in_lane_order(x: Float[Array, "step *rest lane"]) -> Float[Array, "*rest cells"]:
    """The leading axis and the lanes, as one last axis."""
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)
