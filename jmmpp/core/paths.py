"""Whole paths of the hidden chain: given a record, and from the process alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._backend import logspace, manual
from ..arrays import is_traced
from ..errors import InputError, whole_number
from . import bridge, gillespie, random, transition
from .checks import checked
from .inference import sample_sequence
from .inputs import Events, Process, Record
from .terms import intervals_of, is_faulty, uniformized, width_of

_BUFFER, _PIECE = 8, 8
"""The intervals that are bridged at once, and the load of a piece of one."""


class Path(NamedTuple):
    """The sufficient statistics of a path (paper §2.1). They are NaN for an impossible record."""

    dwell: Float[Array, " S"]
    """R_l: the time in each state. They add up to the window's length."""
    jumps: Float[Array, "S S"]
    """N_lm: the moves from each state to each other, with any recorded exit."""
    states: Int[Array, " T"]
    """At the visits, as `sample_states` gives them."""


def sample_path(
    key: PRNGKeyArray,
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Path:
    """An exact draw of the whole hidden path, given the record (paper §4.2, steps 1 and 2).

    The states at the visits are drawn first. Each gap is then filled in by uniformization of
    Q - Lambda, given its two ends. However many moves there are, none is dropped.

    Parameters
    ----------
    key
        A JAX random key.
    process, events, log_emission, parallel
        As for `log_likelihood`.
    """
    inputs = (random.stream(key), checked(process, events, log_emission, parallel))
    return _sample_path(*manual.like(inputs, inputs))


@jax.jit
def _sample_path(source: random.Stream, record: Record) -> Path:
    process, events = record.process, record.events
    for_states, for_rests, for_bridges = random.split(source, 3)
    intervals = intervals_of(process, events, width_of(process, events))
    size, dtype = intervals.generator.shape[-1], intervals.gap.dtype
    drawn = sample_sequence(for_states, record)
    before, after = jnp.append(drawn.first, drawn.slots), jnp.append(drawn.slots, drawn.last)
    jumps = jnp.zeros((size, size), dtype)
    if intervals.jumps is not None:  # An exactly timed move comes after all of its interval.
        jumped = (intervals.jumps > 0) & (before != after)
        jumps = jumps.at[before, after].add(jumped.astype(dtype))
        after = jnp.where(jumped, before, after)

    # An interval with equal ends may still hold moves, with the chance that eta leaves for them.
    every = jnp.arange(len(before), dtype=jnp.int32)
    generator = uniformized(intervals.by_row())
    load = intervals.gap * generator.rate
    log_reach = logspace.select(
        logspace.select(transition.log_matrix(generator, load), before), after
    )
    log_stay = -logspace.select(generator.leaving, before) * load
    stays = random.uniform(for_rests, every, 0, dtype) < jnp.exp(log_stay - log_reach)
    has_move = ((before != after) | ~stays) & (intervals.gap > 0) & drawn.is_possible
    if intervals.held is not None:
        has_move &= intervals.held == 0

    def add(path: tuple[Array, Array], moves: bridge.Moves) -> tuple[Array, Array]:
        """An interval counts towards its last state, and each move hands earlier time back."""
        left, entered = (jax.nn.one_hot(x, size, dtype=dtype) for x in (moves.source, moves.target))
        handed = jnp.where(moves.real[:, None], (left - entered) * moves.elapsed[:, None], 0)
        made = jnp.where(moves.real[:, None, None], left[:, :, None] * entered[:, None], 0)
        return path[0] + handed.sum(axis=0), path[1] + made.sum(axis=0)

    dwell = (jax.nn.one_hot(after, size, dtype=dtype) * intervals.gap[:, None]).sum(axis=0)
    dwell, jumps = bridge.fold_moves(
        for_bridges,
        [has_move[None]],
        lambda which: bridge.Intervals(before[which], after[which], intervals.gap[which]),
        lambda which: uniformized(intervals.part(which).by_row()),
        add,
        (dwell, jumps),
        width=max(_BUFFER, len(before) // 8 * record.parallel),
        piece=_PIECE,
        longest=intervals.gap.max(),
    )
    if events.exit is not None:
        entered = len(process.initial) + jnp.maximum(events.exit, 0)
        jumps = jumps.at[drawn.last, entered].add((events.exit >= 0).astype(dtype), mode="drop")
    dwell, jumps = (jnp.where(drawn.is_possible, x, jnp.nan) for x in (dwell.clip(0), jumps))
    return Path(dwell, jumps, jnp.where(events.mask & drawn.is_possible, drawn.slots, -1))


def simulate(
    key: PRNGKeyArray,
    process: Process,
    end: Float[ArrayLike, ""],
    max_visits: int,
    *,
    start: Float[ArrayLike, ""] | None = None,
    recorded: ArrayLike | None = None,
) -> tuple[Events, Int[Array, " T"]]:
    """One subject's visits, and its states at them, drawn exactly and event by event (paper §2).

    In the state k the wait for the next event is exponential, at the rate lambda_k - Q[k, k].

    Parameters
    ----------
    key
        A JAX random key.
    process
        It needs a `visit_rate`. Rates that change do so at each visit, as `Process` says.
    end
        When the window closes.
    max_visits
        The slots, T. A subject with more visits is an error or, under a transformation, gets NaN
        as its `end` and so as its likelihood. It is never cut short in silence.
    start
        When the window opens. None opens it with a visit at time 0.
    recorded
        As in `Events`. An exit that is recorded closes the window.

    Returns
    -------
    The events, and the state at each visit, with -1 in masked slots.
    """
    slots = whole_number("max_visits", max_visits, 1)
    blank = Events(np.zeros(slots, np.float32), np.arange(slots) < (start is None), end, start)
    record = checked(process, blank._replace(recorded=recorded), None)
    process, blank = record.process, record.events
    if process.visit_rate is None:
        raise InputError("`process.visit_rate` is None, so there are no visits to simulate.")
    inputs = (random.stream(key), process, blank._replace(remainder=None))
    events, states, count = _simulate(*manual.like(inputs, inputs))
    if not is_traced(count) and count > slots:
        raise InputError(f"This subject has {count} visits, and `max_visits` is {slots}. Raise it.")
    if not is_traced(events) and np.isnan(events.end):
        raise InputError("float32 is too coarse for visits at such times. Give `start=0`.")
    return events, states


class _Seen(NamedTuple):
    time: Float[Array, " T"]
    state: Int[Array, " T"]
    count: Int[Array, ""]  # type: ignore[assignment]
    moved_at: Float[Array, ""]
    final: Int[Array, ""]


@jax.jit
def _simulate(
    source: random.Stream, process: Process, blank: Events
) -> tuple[Events, Array, Array]:
    for_first, for_events = random.split(source, 2)
    slots, dtype = len(blank.mask), process.initial.dtype
    living, size = len(process.initial), process.generator.shape[-1]
    start = jnp.zeros((), dtype) if blank.start is None else blank.start.astype(dtype)
    end = blank.end.astype(dtype)
    first = logspace.pick(process.initial, random.uniform(for_first, 0, 0, dtype))

    def in_force(seen: _Seen, x: Array, rank: int) -> Array:
        return x if x.ndim == rank else x[jnp.minimum(seen.count, slots) - int(len(x) == slots)]

    def rates(_: Array, seen: _Seen) -> tuple[Array, Array]:
        assert process.visit_rate is not None
        is_move = (np.arange(size) < living)[:, None] & ~np.eye(size, dtype=bool)
        moves = jnp.where(is_move, in_force(seen, process.generator, 2), 0)
        visits = jnp.pad(in_force(seen, process.visit_rate, 1), (0, size - living))
        return moves[..., None], visits[:, None]

    def see(seen: _Seen, event: gillespie.Event) -> _Seen:
        visit, move, time, state = (x[0] for x in (*event[:3], event.after))
        slot = jnp.where(visit, seen.count, slots)
        return _Seen(
            seen.time.at[slot].set(start + time, mode="drop"),
            seen.state.at[slot].set(state, mode="drop"),
            seen.count + visit.astype(jnp.int32),
            jnp.where(move, start + time, seen.moved_at),
            state,
        )

    opened = jnp.where(blank.mask, first, -1)
    seen = _Seen(jnp.zeros(slots, dtype), opened, blank.mask.sum(dtype=jnp.int32), start, first)
    length = jnp.where(is_faulty(process, blank), 0, end - start)
    seen = gillespie.fold_events(for_events, first[None], length[None, None], rates, see, seen)
    mask, exit = jnp.arange(slots, dtype=jnp.int32) < seen.count, None
    if blank.recorded is not None:
        recorded = (
            blank.recorded if blank.recorded.ndim else jnp.full(size - living, blank.recorded)
        )
        is_recorded = jnp.pad(recorded, (living, size - living - len(recorded)))[seen.final]
        exit = jnp.where(is_recorded, seen.final - living, -1)
        end = jnp.where(is_recorded, seen.moved_at, end)
    time = jnp.minimum(seen.time, end)
    is_whole = (seen.count <= slots) & ~is_faulty(process, blank._replace(mask=mask, time=time))
    events = blank._replace(
        time=time,
        mask=mask,
        end=jnp.where(is_whole, end, jnp.nan),
        start=None if blank.start is None else start,
        exit=exit,
    )
    return events, seen.state, seen.count
