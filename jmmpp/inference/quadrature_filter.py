"""`core`'s filter and smoother, for a block of subjects at many nodes side by side.

Each step is `core`'s own. What is here looks its matrices up in a table, and runs the loops, whose
lengths are data.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend import logspace, loops
from .._backend.memory import store, store_apart
from ..batch.tiers import Tiers
from ..core import recursion
from ..core.arithmetic import PLAIN, Arithmetic
from ..core.recall import Recall
from ..model.chain import Chain
from ..model.model import Model
from .dynamics import Dynamics
from .quadrature_tables import Table

T = TypeVar("T")

Weights = Float[Array, "lane phase node"]
Evidence = Float[Array, "step lane phase"]

_RESCALED = 12
"""Steps after which a filter is scaled back up."""


class Steps(NamedTuple):
    """Those from `first` up to `stop`, of a block's rows or of its tails."""

    first: Int[Array, ""]
    stop: Int[Array, ""]
    entry: Int[Array, "step lane"]
    evidence: Callable[[Array], Float[Array, "lane phase"]] | None = None
    """Of a step."""
    counted: Bool[Array, "step lane"] | None = None
    recall: Recall | None = None
    renewed: Bool[Array, "step slot lane"] | None = None
    """Those two are for a filter over pairs."""
    missed: Bool[Array, "step lane"] | None = None
    absence: Float[Array, " phase"] | None = None
    """The chance of missing a planned visit, which multiplies the steps that end at one."""

    @property
    def memories(self) -> int:
        return 1 if self.recall is None else self.recall.size


def row_steps(
    model: Model,
    tiers: Tiers,
    block: Int[Array, ""],
    evidence: Float[Array, "level step lane phase"],
    level: Int[Array, ""],
) -> Steps:
    """A block's rows after its first, whose evidence is where the filter starts."""
    counted = tiers.cells.rows.counted.reshape(tiers.entry.shape)
    first, stop = loops.bounds(tiers.steps_from, block)

    def at_step(step: Array) -> Array:
        return logspace.lookup(evidence, (level, step))

    steps = Steps(first + 1, stop, tiers.entry, at_step, counted)
    if (renewed := tiers.cells.rows.renewed) is None:
        return steps
    renewed = jnp.swapaxes(renewed.reshape(-1, *tiers.entry.shape), 0, 1)
    return steps._replace(recall=tiers.cells.recall(model), renewed=renewed)


def tail_steps(how: Arithmetic, dynamics: Dynamics, tiers: Tiers, block: Int[Array, ""]) -> Steps:
    """The segments of a block's tails."""
    steps = Steps(*loops.bounds(tiers.tail_steps_from, block), tiers.tail_entry)
    absence = jax.tree.map(how.of_log, dynamics.log_absence)
    return steps._replace(missed=tiers.tail_missed, absence=absence)


def scaled_evidence(
    how: Arithmetic, tiers: Tiers, log_weight: Float[Array, "phase cells"]
) -> tuple[Evidence, Float[Array, " cells"]]:
    """Each cell's evidence with a largest entry of 1, and the logarithm of its scale."""
    is_real = tiers.cells.rows.subject < tiers.batch.n_subjects
    log_weight = store(jnp.where(is_real[None], logspace.clamp(log_weight), 0))
    common = store(logspace.largest(log_weight))
    scaled = store_apart(how.of_log(log_weight - common[None]))
    return scaled.T.reshape(*tiers.entry.shape, -1), common


def opening(how: Arithmetic, table: Table, rows: Steps, slack: Array | float) -> Weights:
    """The filter at a block's first rows."""
    assert rows.evidence is not None
    now = _padded(how, rows.evidence(rows.first - 1)[..., None], slack)
    return jnp.broadcast_to(now, (*now.shape[:2], table.shape[-1]))


def with_exits(how: Arithmetic, table: Table, now: Weights) -> Weights:
    """A filter over the living phases, with no weight on the exits."""
    nothing = how.of_log(jnp.asarray(logspace.floor(now.dtype), now.dtype))
    return lax.pad(now, nothing, ((0, 0, 0), (0, table.shape[2] - now.shape[1], 0), (0, 0, 0)))


def total(how: Arithmetic, now: Weights) -> Float[Array, "lane node"]:
    """Over the phases."""
    return how.total([now[:, phase] for phase in range(now.shape[1])])


def _landing(
    chain: Chain, steps: Steps, step: Int[Array, ""], width: int
) -> Int[Array, "lane width"] | None:
    """A visit puts the count of stages back to 0. This gives the phase that each comes from."""
    if not chain.staged or steps.counted is None:
        return None
    stays = np.arange(width, dtype=np.int32)
    return store(
        jnp.where(loops.at(steps.counted, step)[:, None], chain.swap[None, stays], stays[None])
    )


def landed(chain: Chain, steps: Steps, step: Int[Array, ""], x: Weights) -> Weights:
    """After the step's `_landing`. This is its own inverse."""
    if (landing := _landing(chain, steps, step, x.shape[1] // steps.memories)) is None:
        return x
    landing = landing if steps.recall is None else steps.recall.permutation(landing.T).T
    return store(logspace.lookup(x, (jnp.arange(len(x), dtype=jnp.int32)[:, None], landing)))


def _padded(how: Arithmetic, x: Array, slack: Array | float) -> Array:
    return x + slack if how is PLAIN else logspace.clamp(x)


def matrix_rows(
    how: Arithmetic,
    table: Table,
    steps: Steps,
    step: Int[Array, ""],
    width: int,
    landing: Int[Array, "lane phase"] | None = None,
) -> list[Weights]:
    """The rows of each lane's matrix over so many phases or pairs. Whoever has left stays gone."""
    living, phases, entry = table.shape[1], width // steps.memories, loops.at(steps.entry, step)
    entry, columns = (entry, slice(phases)) if landing is None else (entry[:, None], landing)
    rows = [logspace.lookup(table, (entry, phase, columns)) for phase in range(living)]
    if steps.missed is not None and steps.absence is not None:
        is_missed = loops.at(steps.missed, step)[:, None, None]
        absence = steps.absence[None, :phases, None]
        rows = [jnp.where(is_missed, how.times(row, absence), row) for row in rows]
    stays = np.where(np.eye(phases)[living:], 0, logspace.floor(table.dtype)).astype(table.dtype)
    rows += [jnp.broadcast_to(how.of_log(x)[:, None], rows[0].shape) for x in stays]
    if steps.recall is None:
        return rows
    nothing = how.of_log(jnp.asarray(logspace.floor(table.dtype), table.dtype))
    leads = steps.recall.leads(loops.at(steps.renewed, step), phases)
    return [
        jnp.where(own.T[..., None, None], row[:, None], nothing).reshape(len(row), width, -1)
        for of_memory in leads
        for own, row in zip(of_memory, rows, strict=True)
    ]


def forward(
    how: Arithmetic,
    chain: Chain,
    table: Table,
    steps: Steps,
    start: Weights,
    slack: Array | float,
    watch: Callable[[Array, Weights, Array, PyTree], PyTree] | None = None,
    watched: PyTree = None,
) -> tuple[Weights, Float[Array, "lane node"], PyTree]:
    """Run the filter through some steps (paper §3).

    Parameters
    ----------
    start
        The filter before the first step, over the living phases or over all.
    slack
        It is added to every ordinary number. 0 loses what underflows, and one just above the
        least number overstates it.
    watch, watched
        ``watch(step, filter before it, log scale, watched)`` is folded over the steps.

    Returns
    -------
    The last filter, the logarithm of the scale that it has lost, and what was watched.
    """

    def advance(step: Array, now: Weights) -> Weights:
        landing = _landing(chain, steps, step, now.shape[1] // steps.memories)
        matrix = matrix_rows(how, table, steps, step, now.shape[1], landing)
        now = jax.vmap(functools.partial(recursion.predict, how=how))(now, matrix)
        if steps.evidence is not None:
            now = how.times(now, landed(chain, steps, step, steps.evidence(step)[..., None]))
        return _padded(how, now, slack)

    def rescaled(now: Weights, log_scale: Array) -> tuple[Weights, Array]:
        size = total(how, now) if how is PLAIN else logspace.largest(jnp.swapaxes(now, 0, 1))
        now = how.share(now, size[:, None]) if how is PLAIN else now - size[:, None]
        return now, logspace.clamp(log_scale + how.log(size))

    def watching(step: Array, carry: PyTree) -> PyTree:
        assert watch is not None
        now = advance(step, carry[0])
        if steps.evidence is None and how is not PLAIN:  # A tail has few steps.
            return now, carry[1], watch(step, *carry)
        return *rescaled(store(now), carry[1]), watch(step, *carry)

    def stretch(number: Array, carry: tuple[Weights, Array]) -> tuple[Weights, Array]:
        first = steps.first + number * _RESCALED
        return rescaled(loops.between(first, first + _RESCALED, advance, carry[0]), carry[1])

    now, log_scale, first = start, jnp.zeros_like(start[:, 0]), steps.first
    if watch is not None:
        return loops.between(first, steps.stop, watching, (now, log_scale, watched))
    if steps.evidence is not None:
        whole = (steps.stop - first) // _RESCALED
        now, log_scale = loops.between(0, whole, stretch, (now, log_scale))
        first += whole * _RESCALED
    return loops.between(first, steps.stop, advance, now), log_scale, None


def keeping(steps: Steps) -> Callable[[Array, Weights, Array, Array], Array]:
    """A `watch` that keeps the filter before each step, for `backward`."""
    return lambda step, now, _, kept: loops.put(kept, step - steps.first, now)


def backward(
    how: Arithmetic,
    chain: Chain,
    table: Table,
    steps: Steps,
    kept: Float[Array, "step lane phase node"],
    law: Weights,
    watch: Callable[[Array, Weights, Float[Array, "lane living phase node"], T], T],
    watched: T,
) -> tuple[Weights, T]:
    """Run the smoother back through the same steps.

    Parameters
    ----------
    kept
        The filters that `keeping` kept.
    law
        The chance of each phase after the last step given all records, times any factor.
    watch, watched
        ``watch(step, law after it, law of the phases at both its ends, watched)`` is folded over
        the steps.

    Returns
    -------
    The law before the first step, and what was watched.
    """
    living = table.shape[1]

    def one(step: Array, carry: tuple[Weights, T]) -> tuple[Weights, T]:
        before = loops.at(kept, step - steps.first)
        arrived = landed(chain, steps, step, carry[0])
        matrix = matrix_rows(how, table, steps, step, before.shape[1])
        back = jax.vmap(functools.partial(recursion.look_back, how=how))(before, matrix)
        pairs = back * arrived[:, None]
        if (recall := steps.recall) is not None:
            pairs = recall.forgotten(recall.forgotten(pairs, axis=1), axis=2)
        pairs = pairs[:, :living]
        return jax.vmap(recursion.retreat)(back, arrived), watch(step, carry[0], pairs, carry[1])

    return loops.backwards(steps.first, steps.stop, one, (law, watched))
