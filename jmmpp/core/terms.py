"""The factors of one subject's likelihood, in logarithms (paper §3).

Between two visits, the chance of going from state i to state k with no visit on the way is

    eta[i, k] = exp((Q - Lambda) gap)[i, k],    where Lambda = diag(lambda).

A visit in state k then gives the factor lambda_k f(o | k), and the silence from the last slot to
the window's end gives one more eta, in which the absorbing states take part.

The recursion runs over W states. Those are the K living ones, unless some slots are unobserved:
a subject may be gone by then, so all S take part, and the absorbing ones have no visits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend import logspace
from . import transition
from .checks import event_faults, process_faults
from .generator import Generator, Graph, identity, uniformize
from .inputs import Events, Process, Record, times_of
from .series import Series


class Intervals(NamedTuple):
    """Some stretches of time. The rates' first axis has length 1 if they never change."""

    gap: Float[Array, " n"]
    generator: Float[Array, "#n S S"]
    visit_rate: Float[Array, "#n W"]
    held: Float[Array, " n"] | None = None
    """1 where the chain is known to make no move on the way."""
    jumps: Float[Array, " n"] | None = None
    """1 where it may then move exactly at the end."""

    def part(self, which: Int[Array, " chosen"] | slice) -> "Intervals":
        rates = (x if len(x) == 1 else x[which] for x in self[1:3])
        flags = jax.tree.map(lambda x: x[which], self[3:])
        return Intervals(self.gap[which], *rates, *flags)

    def by_row(self) -> "Intervals":
        """With the intervals last, as the kernels take them."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), self)


class Slots(NamedTuple):
    """A masked slot has a gap of no length, and no weight."""

    between: Intervals
    """The gaps that end at the slots."""
    log_weight: Float[Array, "T W"]
    """lambda_k f(o | k), without lambda for a visit that is not counted."""
    log_pair: Float[Array, "T W W"] | None
    """What an emission adds that depends on the state before too."""


class Terms(NamedTuple):
    """All the factors."""

    log_initial: Float[Array, " W"]
    slots: Slots
    log_tail: Float[Array, "W S"]
    """eta from the last slot, times what the window's end says of the state just before it."""
    log_between: Float[Array, "T W W"] | None = None
    """eta over each gap, where it was made together with the tail's."""

    def series(self, parallel: bool = False) -> Series:
        """With the matrices made."""
        found = self.log_between
        if found is None:
            found = jnp.moveaxis(log_matrix(self.slots.between.by_row(), tabulate=True), -1, 0)
        found = found if self.slots.log_pair is None else found + self.slots.log_pair
        return Series(self.log_initial, found, self.slots.log_weight, self.log_tail, parallel)


def _moves(rows: Intervals) -> Float[Array, "S S #rows"]:
    states = len(rows.generator)
    is_move = (np.arange(states) < len(rows.visit_rate))[:, None] & ~np.eye(states, dtype=bool)
    return jnp.where(is_move[..., None], rows.generator, 0)


def uniformized(rows: Intervals) -> Generator:
    """Q - Lambda as the kernels take it, for intervals `by_row`."""
    width = len(rows.visit_rate)
    states = len(rows.generator)
    moves = _moves(rows) if rows.held is None else _moves(rows) * (1 - rows.held)[None, None]
    # A row of Q adds up to 0. Reading its diagonal all the same gives that its gradient.
    diagonal = logspace.total(rows.generator * identity(states, moves.dtype))[:width]
    killing = rows.visit_rate - diagonal - logspace.total(jnp.swapaxes(moves[:width], 0, 1))
    killing = jnp.pad(killing, ((0, states - width), (0, 0)))
    moves = jnp.broadcast_to(moves, (states, *killing.shape))
    return uniformize(moves, killing, Graph(width, states - 1, width > 1))


def log_matrix(rows: Intervals, tabulate: bool = False) -> Float[Array, "W W rows"]:
    """eta for intervals `by_row`. It may `tabulate` a generator that all of them share."""
    alive = uniformized(rows).alive()
    alive = transition.tabulated(alive) if tabulate and len(alive.rate) == 1 else alive
    return _with_jumps(rows, transition.log_matrix(alive, rows.gap * alive.rate))


def _with_jumps(rows: Intervals, found: Float[Array, "W W rows"]) -> Float[Array, "W W rows"]:
    if rows.jumps is None:
        return found
    width = len(found)
    exact = identity(width, found.dtype) + _moves(rows)[:width, :width] * rows.jumps[None, None]
    return logspace.log_product(found, logspace.log(exact))


def intervals_of(process: Process, events: Events, width: int) -> Intervals:
    """The gaps that end at the slots, and then the tail. No masked value is read."""
    count = events.mask.sum(dtype=jnp.int32)
    dtype = process.initial.dtype

    def gaps(time: Array, end: Array, start: Array | None) -> Array:
        time = jnp.where(events.mask, time, end)
        before = jnp.append(jnp.append(time, end)[0] if start is None else start, time)
        return jnp.append(jnp.where(events.mask, time - before[:-1], 0), end - before[count])

    times = times_of(events)
    gap = gaps(*times).astype(dtype)
    if (lost := events.remainder) is not None:
        lost = lost.astype(dtype)
        gap = jnp.maximum(
            gap + gaps(lost[:-1], lost[-1], None if times[2] is None else 0 * lost[-1]), 0
        )

    def in_force(x: Array, rank: int) -> Array:
        if x.ndim == rank:
            return x[None]
        # Nothing happens before the first visit, which opens the window.
        if len(x) == len(events.time):
            x = jnp.concatenate([jnp.zeros((1, *x.shape[1:]), dtype), x])
        return x[jnp.minimum(jnp.arange(len(x), dtype=jnp.int32), count)]

    visit_rate = 0 * process.initial if process.visit_rate is None else process.visit_rate
    visit_rate = _widened(in_force(visit_rate, 1), width, 0)
    found = Intervals(gap, in_force(process.generator, 2), visit_rate)
    if events.exact is None:
        return found
    held = jnp.pad(events.exact, (0, len(gap) - len(events.exact)))
    jumps = held & jnp.append(is_visit(events) & ~_opens(events), False)
    return found._replace(held=held.astype(dtype), jumps=jumps.astype(dtype))


def width_of(process: Process, events: Events) -> int:
    """W."""
    return len(process.initial) if events.unobserved is None else process.generator.shape[-1]


def _all_at_once(record: Record, intervals: Intervals) -> tuple[Array, Float[Array, "W S"]]:
    """eta over each gap and over the tail. Many states' matrices share one set of powers."""
    chosen, place = record.distinct or (slice(None), slice(None))
    rows = intervals.part(chosen).by_row()
    generator = uniformized(rows)
    width = generator.graph.living
    found = transition.log_matrix(generator, rows.gap * generator.rate)[:width]
    log_between = jnp.moveaxis(_with_jumps(rows, found[:, :width]), -1, 0)[place][:-1]
    return log_between, found[..., -1 if record.distinct is None else record.distinct[1][-1]]


def terms_of(record: Record, width: int | None = None) -> Terms:
    """The `width` may be S where K would do."""
    process, events = record.process, record.events
    width = width or width_of(process, events)
    living = len(process.initial)
    floor = logspace.floor(process.initial.dtype)
    intervals = intervals_of(process, events, width)
    log_initial = jnp.where(is_faulty(process, events), jnp.nan, logspace.log(process.initial))

    between = intervals.part(slice(-1))
    log_weight, log_pair = _log_emissions(events, record.log_emission)
    if process.visit_rate is not None:
        log_rate = logspace.log(between.visit_rate[:, :living])
        log_weight += jnp.where(is_counted(events)[:, None], log_rate, 0)
    log_gone = _log_unrecorded(events, process)
    if width > living:
        log_gone_by = jnp.where(events.mask[:, None], log_gone[None], 0)
        log_gone_by = jnp.where(is_visit(events)[:, None], floor, log_gone_by)
        log_weight = jnp.concatenate([log_weight, log_gone_by], axis=1)
        log_pair = None if log_pair is None else _widened(log_pair, width, 0, axes=2)

    tail = intervals.part(slice(-1, None))
    log_between = None
    is_shared = len(intervals.generator) == len(intervals.visit_rate) == 1 and events.exact is None
    if transition.shares_powers(width) if is_shared else logspace.by_library(width):
        log_between, log_tail = _all_at_once(record, intervals)
    else:
        generator = uniformized(tail.by_row())
        log_tail = transition.log_matrix(generator, tail.gap * generator.rate)[:width, :, 0]
    log_tail += _log_ending(events, tail.generator[0], log_gone)[None]
    slots = Slots(between, log_weight, log_pair)
    return Terms(_widened(log_initial, width, floor), slots, logspace.clamp(log_tail), log_between)


def series_of(record: Record) -> Series:
    """`terms_of`, ready for the recursions."""
    return terms_of(record).series(record.parallel)


def is_faulty(process: Process, events: Events) -> Bool[Array, ""]:
    """Whether `checks` would have refused these values, had they been known."""
    process, events = lax.stop_gradient((process, events))
    faults = event_faults(process, events) | process_faults(process, events.mask)
    return jnp.stack(jax.tree.leaves(faults)).any()


def is_visit(events: Events) -> Bool[Array, " T"]:
    """The slots at which the subject was seen."""
    return events.mask if events.unobserved is None else events.mask & ~events.unobserved


def is_counted(events: Events) -> Bool[Array, " T"]:
    """The visits that are events of the Poisson process (paper §2.2)."""
    counted = is_visit(events) & ~_opens(events)
    return counted if events.scheduled is None else counted & ~events.scheduled


def _opens(events: Events) -> Bool[np.ndarray, " T"]:
    return np.arange(len(events.mask)) < (events.start is None)


def _widened(x: Array, width: int, fill: float, axes: int = 1) -> Array:
    """With `fill` for the absorbing states, along so many last axes."""
    pads = [(0, 0)] * (x.ndim - axes) + [(0, width - x.shape[-1])] * axes
    return jnp.pad(x, pads, constant_values=fill)


def _log_emissions(
    events: Events, log_emission: Float[Array, "T *K"]
) -> tuple[Float[Array, "T K"], Float[Array, "T K K"] | None]:
    """The part that depends on a slot's own state, and any that depends on the one before too."""
    is_read = jnp.expand_dims(is_visit(events), range(1, log_emission.ndim))
    log_emission = logspace.clamp(jnp.where(is_read, log_emission, 0))
    if log_emission.ndim == 2:
        return log_emission, None
    is_first = (np.arange(len(log_emission)) == 0)[:, None, None]
    log_pair = jnp.where(is_first, log_emission[:, :1], log_emission)
    log_own = logspace.largest(jnp.swapaxes(log_pair, 0, 1))
    return log_own, log_pair - log_own[:, None]


def _log_unrecorded(events: Events, process: Process) -> Float[Array, " exits"]:
    """0 for each absorbing state that could have been entered with no record, and else log 0."""
    exits = process.generator.shape[-1] - len(process.initial)
    dtype = process.initial.dtype
    recorded = jnp.asarray(events.exit is not None) if events.recorded is None else events.recorded
    recorded = jnp.pad(recorded, (0, exits - len(recorded))) if recorded.ndim else recorded
    return jnp.where(recorded, jnp.full(exits, logspace.floor(dtype), dtype), 0)


def _log_ending(
    events: Events, generator: Float[Array, "S S"], log_gone: Float[Array, " exits"]
) -> Float[Array, " S"]:
    """A recorded exit is taken at its rate. Without one, no exit that leaves a record was taken."""
    living = len(generator) - len(log_gone)
    if events.exit is None or not len(log_gone):
        return jnp.pad(log_gone, (living, 0))
    log_rate = logspace.log(generator[:living, living + jnp.maximum(events.exit, 0)])
    taken = jnp.pad(log_rate, (0, len(log_gone)), constant_values=logspace.floor(log_rate.dtype))
    return jnp.where(events.exit >= 0, taken, jnp.pad(log_gone, (living, 0)))
