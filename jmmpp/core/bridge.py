"""Paths conditioned on both ends and on no visit between, by uniformization (paper §3).

Only intervals known to hold a move come here. They pass through a buffer of
fixed width, which is refilled until the queue is empty, so nothing is truncated.

An interval of any length is cut, from its end, into pieces of load `piece`. In
each round a slot skips to the piece that holds its next move, uniformizes that
piece, and tosses for whether the rest holds another move. The work therefore
grows with the number of real moves and only with the logarithm of rate x gap.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend import logspace, loops, manual
from .._backend.fusing import fused
from .._backend.memory import stored
from .._backend.queue import enqueue
from . import random, transition
from .generator import Generator

T = TypeVar("T")


class Intervals(NamedTuple):
    """The intervals in the buffer."""

    source: Int[Array, " slots"]
    target: Int[Array, " slots"]
    gap: Float[Array, " slots"]


class Moves(NamedTuple):
    """At most one move per slot."""

    real: Bool[Array, " slots"]
    """False where the slot has no move to report; its other fields then mean nothing."""
    interval: Int[Array, " slots"]
    source: Int[Array, " slots"]
    target: Int[Array, " slots"]
    elapsed: Float[Array, " slots"]
    """Time since the interval began."""


class _Slots(NamedTuple):
    busy: Bool[Array, " slots"]
    interval: Int[Array, " slots"]
    state: Int[Array, " slots"]
    load: Float[Array, " slots"]
    """What remains of the interval."""
    draws: Int[Array, " slots"]
    """Uniforms that the interval has used."""


class _Piece(NamedTuple):
    load: Float[Array, " slots"]
    rest: Float[Array, " slots"]
    """The load after the piece."""
    log_onward: Float[Array, "state slots"]
    """Log-probability of reaching the target from each state at the piece's end."""
    log_level: Float[Array, " slots"]
    """The slot's uniform, on the scale of path probabilities from the piece's start."""


def fold_moves(
    source: random.Stream,
    moved: Sequence[Bool[Array, "_rows _columns"]],
    describe: Callable[[Array], Intervals],
    generator_of: Callable[[Array], Generator],
    fold: Callable[[T, Moves], T],
    start: T,
    *,
    width: int,
    piece: int,
    longest: Float[Array, ""],
    stride: int = 1,
) -> T:
    """Draw a path over each `moved` interval, and fold its moves into `start`.

    `describe` and `generator_of` take the indices of intervals, as `enqueue` numbers them.
    The paths depend neither on `width`, the size of the buffer, nor on the `stride` of the
    inner loops. No gap is over `longest`.
    """
    queue, length = enqueue(moved)
    example = jax.eval_shape(generator_of, jnp.zeros(2, jnp.int32))
    states, dtype = example.step.shape[0], example.step.dtype
    ladder, counting = None, stride**2  # Counting takes many more steps, and lighter ones.
    if len(example.rate) == 1:  # One generator, so one ladder, with a margin for rounding.
        shared = generator_of(queue[:1])
        digits = transition.digits(1.01 * longest * shared.rate[0] / piece)
        ladder = _ladder(shared, piece, digits, stride)

    def one_round(carry: tuple[_Slots, Array, Array, T]) -> tuple[_Slots, Array, Array, T]:
        slots, taken, onward, folded = carry
        place = taken + jnp.cumsum(~slots.busy, dtype=jnp.int32) - 1
        fresh = ~slots.busy & (place < length)
        interval = jnp.where(fresh, jnp.take(queue, place, mode="clip"), slots.interval)
        ends, generator = describe(interval), generator_of(interval)
        interval_load = jnp.minimum(
            ends.gap * generator.rate, piece * 2.0**transition.MOST_HALVINGS
        )
        busy = slots.busy | fresh
        slots = _Slots(
            busy,
            interval,
            jnp.where(fresh, ends.source, slots.state),
            _load_left(busy, fresh, interval_load, slots.load),
            jnp.where(fresh, 0, slots.draws),
        )
        offsets = jnp.arange(2, dtype=jnp.int32)[:, None]
        uniforms = random.uniform(source, interval[None], slots.draws[None] + offsets, dtype)
        found = _find_piece(slots, ends.target, generator, uniforms[0], piece, ladder, stride)
        events, onward = _count_events(slots, generator, found, onward, counting)

        def report(folded: T, real: Array, old: Array, new: Array, left: Array) -> T:
            elapsed = jnp.clip((interval_load - found.rest - left) / generator.rate, 0, ends.gap)
            return fold(folded, Moves(real, interval, old, new, elapsed))

        state, folded = _walk(
            source, slots, generator, found.load, events, onward, report, folded, stride
        )
        unmoved = -logspace.select(generator.leaving, state) * found.rest
        rests = uniforms[1] < jnp.exp(unmoved - logspace.select(found.log_onward, state))
        # A piece with no event arises only from rounding, and ends its interval.
        done = (found.rest == 0) | (events == 0) | ((state == ends.target) & rests)
        slots = _Slots(busy & ~done, interval, state, found.rest, slots.draws + 2 + events)
        return slots, jnp.minimum(place[-1] + 1, length), onward, folded

    def all_rounds() -> T:
        none = jnp.zeros(width, jnp.int32)
        slots = _Slots(none > 0, none, none, none.astype(dtype), none)
        most = _most_events(piece, dtype) + example.graph.diameter
        onward = jnp.zeros((most + -most % counting, states + 1, width), dtype)
        return lax.while_loop(
            lambda carry: carry[0].busy.any() | (carry[1] < length),
            one_round,
            manual.like((slots, jnp.int32(0), onward, start), length),
        )[3]

    return fused(all_rounds)


_log_matrix = stored(transition.log_matrix)


@stored
def _load_left(busy: Array, fresh: Array, of_interval: Array, before: Array) -> Array:
    return jnp.where(busy, jnp.where(fresh, of_interval, before), 0)


def _most_events(load: int, dtype: jnp.dtype) -> int:
    """A count that a Poisson(load) variable passes less often than a uniform can resolve."""
    count, limit = load, math.log(jnp.finfo(dtype).eps / 64)
    while count * math.log(load) - load - math.lgamma(count + 1) > limit:
        count += 1
    return count


def _ladder(generator: Generator, piece: int, count: Array, stride: int) -> Array:
    """Log interval matrices of 1, 2, 4, ... pieces."""
    rung = _log_matrix(generator, jnp.full_like(generator.rate, piece))
    return transition.ladder(rung, count, stride)


@stored
def _rung(ladder: Array, bit: Array) -> Float[Array, "state state #slots"]:
    return ladder[bit]


def _find_piece(
    slots: _Slots,
    target: Array,
    generator: Generator,
    uniform: Array,
    piece: int,
    ladder: Array | None,
    stride: int,
) -> _Piece:
    """Invert the law of the first move's piece, given that there is a move.

    The probability of staying put until a load r remains, and then reaching the
    target, grows with r. Binary search finds the last piece boundary at which it
    is still below the slot's uniform.
    """
    dtype = slots.load.dtype
    leaving = logspace.select(generator.leaving, slots.state)
    matrix = _log_matrix(generator, slots.load)
    log_all = logspace.select(logspace.select(matrix, slots.state), target)
    unmoved = jnp.where(slots.state == target, jnp.exp(-leaving * slots.load - log_all), 0)
    log_level = log_all + logspace.log(unmoved + uniform * (1 - unmoved))
    bits = transition.digits(slots.load.max() / piece)
    ladder = _ladder(generator, piece, bits, stride) if ladder is None else ladder

    def try_bit(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, log_onward = carry
        bit = bits - 1 - count
        longer = rest + piece * transition.power_of_two(bit, dtype)
        further = logspace.log_product(_rung(ladder, bit), log_onward)
        waited = logspace.select(further, slots.state) - leaving * (slots.load - longer)
        keep = (longer < slots.load) & (waited <= log_level)
        return jnp.where(keep, longer, rest), jnp.where(keep[None], further, log_onward)

    at_target = jnp.arange(len(matrix), dtype=jnp.int32)[:, None] == target[None]
    at_end = jnp.where(at_target, 0, jnp.asarray(logspace.floor(dtype), dtype))
    rest, log_onward = loops.times(bits, try_bit, (jnp.zeros_like(slots.load), at_end), stride)
    load = jnp.minimum(slots.load - rest, piece)
    return _Piece(load, rest, log_onward, log_level + leaving * (slots.load - rest - load))


@stored
def _moves_from(generator: Generator, state: Array) -> Float[Array, "state slots"]:
    """The chance that an event takes each slot's state to each other one."""
    own = jnp.arange(len(generator.step), dtype=jnp.int32)[:, None] == state[None]
    return jnp.where(own, 0, logspace.select(generator.step, state))


def _count_events(
    slots: _Slots, generator: Generator, found: _Piece, onward: Array, stride: int
) -> tuple[Int[Array, " slots"], Float[Array, "events state+1 slots"]]:
    """Draw the number of events in the piece, by the same uniform that found it.

    ``onward[n, k]`` becomes the weight of finishing from state k with n events
    left. Its extra last state is "still in the first state, and yet to move".
    """
    states, dtype = len(generator.step), found.load.dtype
    # States that the slot cannot reach may have weights that would overflow.
    cap = math.log(jnp.finfo(dtype).max) / 2
    weights = jnp.exp(jnp.minimum(found.log_onward - found.log_level[None], cap))
    leaving = logspace.select(generator.leaving, slots.state)
    wanted = 1 - jnp.exp(-leaving * found.load) * logspace.select(weights, slots.state)
    wanted = jnp.where(slots.busy, jnp.maximum(wanted, jnp.finfo(dtype).tiny), 0)

    first_moves = _moves_from(generator, slots.state)

    @stored
    def with_one_more(weights: Array) -> Array:
        moved = logspace.total(logspace.terms(jnp.multiply, generator.step, weights[:-1]))
        unmoved = logspace.total([first_moves[k] * weights[k] for k in range(states)])
        return jnp.concatenate([moved, (unmoved + (1 - leaving) * weights[-1])[None]])

    def add_events(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (first, onward, weights, poisson, wanted, events), passed = carry, []
        for count in (first + k for k in range(1, stride + 1)):
            passed.append(weights)
            weights = with_one_more(weights)
            poisson = poisson * found.load * (1 / count.astype(dtype))
            left = wanted - poisson * weights[-1]
            events, wanted = jnp.where((wanted > 0) & (left < wanted), count, events), left
        onward = lax.dynamic_update_slice_in_dim(onward, jnp.stack(passed), first, 0)
        return first + stride, onward, weights, poisson, wanted, events

    weights = jnp.pad(weights, ((0, 1), (0, 0)))
    start: tuple[Array, ...] = (
        jnp.int32(0),
        onward,
        weights,
        jnp.exp(-found.load),
        wanted,
        0 * slots.state,
    )
    start = manual.like(start, wanted)
    start = start if stride == 1 else add_events(start)
    end = lax.while_loop(lambda c: (c[4] > 0).any() & (c[0] < len(onward)), add_events, start)
    return end[5], end[1]


def _walk(
    source: random.Stream,
    slots: _Slots,
    generator: Generator,
    load: Array,
    events: Array,
    onward: Array,
    report: Callable[[T, Array, Array, Array, Array], T],
    folded: T,
    stride: int,
) -> tuple[Int[Array, " slots"], T]:
    """Draw each event's state, and its time as the least of the uniform times left.

    Where a path can be absorbed, each slot counts its own events down and stops
    there. Otherwise all count down together, which needs no gather, and a slot
    joins in when its turn comes.
    """
    states, width = len(generator.step), len(events)
    together = states == generator.graph.living
    lane = jnp.arange(width, dtype=jnp.int32)

    def event(carry: tuple[Array, Array, Array, T]) -> tuple[Array, Array, Array, T]:
        # The state is `states` until the slot's first move.
        left, marked, span, folded = carry
        state, later = jnp.where(marked == states, slots.state, marked), jnp.maximum(left - 1, 0)
        uniform = random.uniform(source, slots.interval, slots.draws + 1 + left, load.dtype)

        @stored
        def weight(option: Array | int, step: Array) -> Array:
            unmoved = (marked == states) & (option == state)
            if together:
                ahead = jnp.where(unmoved, onward[later, states], onward[later, option])
            else:
                index = (later * (states + 1) + jnp.where(unmoved, states, option)) * width + lane
                ahead = logspace.lookup(onward.ravel(), index)
            return logspace.select(step, state) * ahead

        weights = logspace.each(weight, jnp.swapaxes(generator.step, 0, 1))
        active = (left > 0) & (left <= events)
        new = _next_state(active, weights, uniform, state)
        shrink = jnp.exp(
            logspace.log_positive(_reused(uniform, weights, new))
            * (1 / (later + 1).astype(load.dtype))
        )
        span = jnp.where(active, span * shrink, span)
        folded = report(folded, new != state, state, new, span)
        left = later if together else jnp.where(new >= generator.graph.living, 0, later)
        return left, jnp.where(new == state, marked, new), span, folded

    start = (events.max() if together else events, jnp.full_like(events, states), load, folded)
    _, marked, _, folded = loops.until_done(lambda carry: carry[0].max() > 0, event, start, stride)
    return jnp.where(marked == states, slots.state, marked), folded


@stored
def _next_state(active: Array, weights: Array | list[Array], uniform: Array, state: Array) -> Array:
    return jnp.where(active, logspace.pick(weights, uniform), state)


def _reused(uniform: Array, weights: Array | list[Array], chosen: Array) -> Array:
    """Where a uniform fell within the share that it chose, which is a fresh uniform."""
    below = logspace.total([jnp.where(k < chosen, weight, 0) for k, weight in enumerate(weights)])
    share = logspace.total([jnp.where(k == chosen, weight, 0) for k, weight in enumerate(weights)])
    within = (uniform * logspace.total(weights) - below) / share
    return jnp.where(within > 0, jnp.minimum(within, 1), 1)
