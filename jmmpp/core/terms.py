"""The factors of one subject's likelihood, in logarithms (paper §3).

Between two visits, the chance of going from state i to state k with no visit on the way is

    eta[i, k] = exp((Q - Lambda) gap)[i, k],    where Lambda = diag(lambda).

A visit in state k then gives the factor lambda_k f(o | k), and the silence from the last visit to
the window's end gives one more eta, in which the absorbing states take part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..kernels import transition
from ..kernels.generator import Generator, Graph, uniformize
from ..xla import logspace
from . import recursion
from .checks import event_faults, process_faults
from .inputs import Events, Process


class Intervals(NamedTuple):
    """Some stretches of time. The rates' first axis has length 1 if they never change."""

    gap: Float[Array, " n"]
    generator: Float[Array, "#n S S"]
    visit_rate: Float[Array, "#n K"]

    def part(self, which: Int[Array, " chosen"] | slice) -> "Intervals":
        rates = (x if len(x) == 1 else x[which] for x in self[1:])
        return Intervals(self.gap[which], *rates)

    def uniformized(self) -> Generator:
        return uniformized(*(jnp.moveaxis(x, 0, -1) for x in self[1:]))


class Terms(NamedTuple):
    """A masked slot has a gap of no length, and no weight."""

    log_initial: Float[Array, " K"]
    between: Intervals
    """The gaps that end at the slots."""
    log_weight: Float[Array, "T K"]
    """lambda_k f(o | k), without lambda for a visit that is not counted."""
    log_tail: Float[Array, "K S"]
    """eta from the last visit, times what the window's end says of the state just before it."""

    def log_matrix(self) -> Float[Array, "T K K"]:
        """eta over each gap."""
        alive = self.between.uniformized().alive()
        alive = transition.tabulated(alive) if len(alive.rate) == 1 else alive
        return jnp.moveaxis(transition.log_matrix(alive, self.between.gap * alive.rate), -1, 0)


class Filtered(NamedTuple):
    """The paper's forward variables, each up to a constant."""

    log_matrix: Float[Array, "T K K"]
    log_filter: Float[Array, "T+1 K"]
    """When the window opens, and then at each slot."""
    log_end: Float[Array, " S"]
    log_likelihood: Float[Array, ""]


def uniformized(
    generator: Float[Array, "S S #rows"], visit_rate: Float[Array, "K #rows"]
) -> Generator:
    """Q - Lambda, as the kernels take it."""
    living, states = len(visit_rate), len(generator)
    is_move = (np.arange(states) < living)[:, None] & ~np.eye(states, dtype=bool)
    # A row of Q adds up to 0. Reading that sum gives the diagonal its gradient.
    killing = visit_rate - logspace.total(jnp.swapaxes(generator[:living], 0, 1))
    killing = jnp.pad(killing, ((0, states - living), (0, 0)))
    moves = jnp.broadcast_to(jnp.where(is_move[..., None], generator, 0), (states, *killing.shape))
    return uniformize(moves, killing, Graph(living, states - 1, living > 1))


def intervals_of(process: Process, events: Events) -> Intervals:
    """The gaps that end at the slots, and then the tail. No masked value is read."""
    count, dtype = events.mask.sum(dtype=jnp.int32), process.initial.dtype
    precise = jnp.result_type(*jax.tree.leaves((events.time, events.end, events.start)))

    def gaps(time: Array, end: Array, start: Array | None) -> Array:
        time = jnp.where(events.mask, time, end)
        before = jnp.append(jnp.append(time, end)[0] if start is None else start, time)
        return jnp.append(jnp.where(events.mask, time - before[:-1], 0), end - before[count])

    times = jax.tree.map(lambda x: x.astype(precise), (events.time, events.end, events.start))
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
    return Intervals(gap, in_force(process.generator, 2), in_force(visit_rate, 1))


def terms_of(process: Process, events: Events, log_emission: Float[Array, "T K"]) -> Terms:
    """From checked inputs."""
    intervals, living = intervals_of(process, events), len(process.initial)
    between, tail = intervals.part(slice(-1)), intervals.part(slice(-1, None))
    log_initial = jnp.where(is_faulty(process, events), jnp.nan, logspace.log(process.initial))

    log_weight = jnp.where(events.mask[:, None], logspace.clamp(log_emission), 0)
    if process.visit_rate is not None:
        log_weight += jnp.where(_is_counted(events)[:, None], logspace.log(between.visit_rate), 0)

    generator = tail.uniformized()
    log_tail = transition.log_matrix(generator, tail.gap * generator.rate)[:living, :, 0]
    log_tail += _log_ending(events, tail.generator[0], living)[None]
    return Terms(log_initial, between, log_weight, logspace.clamp(log_tail))


def filtered(terms: Terms) -> Filtered:
    """The forward recursion through the visits, and then through the tail."""
    log_matrix = terms.log_matrix()
    log_filter, log_scale = recursion.forward(terms.log_initial, log_matrix, terms.log_weight)
    log_end = recursion.predict(log_filter[-1], terms.log_tail)
    total = logspace.clamp(log_scale + logspace.log_total(log_end))
    return Filtered(log_matrix, log_filter, log_end, total)


def is_faulty(process: Process, events: Events) -> Bool[Array, ""]:
    """Whether `checks` would have refused these values, had they been known."""
    process, events = lax.stop_gradient((process, events))
    faults = event_faults(process, events) | process_faults(process, events.mask)
    return jnp.stack(jax.tree.leaves(faults)).any()


def _is_counted(events: Events) -> Bool[Array, " T"]:
    """The visits that are events of the Poisson process (paper §2.2)."""
    counted = events.mask if events.scheduled is None else events.mask & ~events.scheduled
    return counted & (np.arange(len(counted)) >= (events.start is None))


def _log_ending(events: Events, generator: Float[Array, "S S"], living: int) -> Float[Array, " S"]:
    """A recorded exit is taken at its rate. Without one, no exit that leaves a record was taken."""
    exits, dtype = len(generator) - living, generator.dtype
    if not exits:
        return jnp.zeros(living, dtype)
    exit = jnp.int32(-1) if events.exit is None else events.exit
    recorded = jnp.asarray(events.exit is not None) if events.recorded is None else events.recorded
    recorded = jnp.pad(recorded, (0, exits - len(recorded))) if recorded.ndim else recorded
    never = jnp.full(exits, logspace.floor(dtype), dtype)
    log_rate = logspace.log(generator[:living, living + jnp.maximum(exit, 0)])
    alive = jnp.where(exit >= 0, log_rate, 0)
    return jnp.concatenate([alive, jnp.where(recorded | (exit >= 0), never, 0)])
