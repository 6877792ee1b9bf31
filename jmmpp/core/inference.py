"""The likelihood of one subject's record, and what it says of the hidden states (paper §3)."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._backend import logspace, manual
from . import blocks, random, recursion
from .checks import checked
from .inputs import Events, Process, Record
from .series import Forward
from .terms import series_of, terms_of


class Marginals(NamedTuple):
    """The chances are NaN for a record that cannot occur."""

    log_likelihood: Float[Array, ""]
    states: Float[Array, "T K"]
    """The chance of each living state at each slot. They are 0 in masked slots."""
    at_end: Float[Array, " S"]
    """The chance of each state when the window closes, given the whole record."""


class Sequence(NamedTuple):
    """The states at the ends of the intervals."""

    first: Int[Array, ""]
    slots: Int[Array, " T"]
    """A masked slot repeats the last visit's."""
    last: Int[Array, ""]
    """Just before the window closes."""
    is_possible: Bool[Array, ""]


def log_likelihood(
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Float[Array, ""]:
    """The log density of one subject's visits and outcomes, with the hidden path summed out.

    It is the logarithm of the sum over k of the paper's alpha[e, k] (§3)::

        nu * (product over t of eta[t] diag(lambda f(o[t] | .))) * eta[tail] * 1

    Its derivatives come from the smoother, by Fisher's identity.

    Parameters
    ----------
    process
        The initial law and the rates.
    events
        The visits' times and the window.
    log_emission
        The log density of each visit's outcomes in each living state, or None for no outcomes.
        With shape (T, K, K) it is given the state at the visit before, and then at this one. The
        first visit reads row 0.
    parallel
        Whether to take an associative scan, whose steps grow with the logarithm of T. It gives the
        same result for more work, and is meant for a long series on a GPU.

    Returns
    -------
    Minus infinity for a record that cannot occur.
    """
    return _log_likelihood(checked(process, events, log_emission, parallel))


def filter(
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Marginals:
    """The state at each visit, given the record up to and including that visit.

    This is the paper's forward variable alpha[t, k] (§3), divided by its sum over k.

    Parameters
    ----------
    process, events, log_emission, parallel
        As for `log_likelihood`.
    """
    return _marginals(checked(process, events, log_emission, parallel), smoothed=False)


def smooth(
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Marginals:
    """The state at each visit, given the whole record.

    Each visit's law is the next one's, carried back through the paper's p[t, j, k] (§3)::

        P(X[t] = j) = sum over k of p[t, j, k] P(X[t + 1] = k)

    Parameters
    ----------
    process, events, log_emission, parallel
        As for `log_likelihood`.
    """
    return _marginals(checked(process, events, log_emission, parallel), smoothed=True)


def one_step_ahead(
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Float[Array, "T K"]:
    """The state at each visit, given the earlier record and the visit's time, but not its outcomes.

    These weigh the states in a forecast of those outcomes, or in their residuals::

        P(X[t] = k) is proportional to lambda_k * sum over i of alpha[t - 1, i] * eta[t, i, k]

    Parameters
    ----------
    process, events, log_emission, parallel
        As for `log_likelihood`.

    Returns
    -------
    0 in masked slots, and NaN for a record that cannot occur.
    """
    return _one_step_ahead(checked(process, events, log_emission, parallel))


def pairwise(
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Float[Array, "T K K"]:
    """The chance of each living state at the slot before and at each slot, given the whole record.

    It is the paper's p[t, j, k] (§3) times the smoothed chance of k. Before the first slot comes
    the window's start.

    Parameters
    ----------
    process, events, log_emission, parallel
        As for `log_likelihood`.

    Returns
    -------
    0 in masked slots, and NaN for a record that cannot occur.
    """
    return _pairwise(checked(process, events, log_emission, parallel))


def most_likely_states(
    process: Process, events: Events, log_emission: Float[ArrayLike, "T *K"] | None = None
) -> Int[Array, " T"]:
    """The sequence of states at the visits that is most probable, given the whole record.

    It is the recursion of paper §3 with a maximum in place of the sum (Viterbi 1967). The states
    between the visits, and at the window's two ends, are summed out.

    Parameters
    ----------
    process, events, log_emission
        As for `log_likelihood`.

    Returns
    -------
    -1 in masked slots, and throughout a record that cannot occur.
    """
    return _most_likely(checked(process, events, log_emission))


def sample_states(
    key: PRNGKeyArray,
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Int[Array, " T"]:
    """An exact draw of the states at the visits, given the whole record.

    It is step 1 of paper §4.2: the state at the end is drawn from alpha[e], and each before it
    from p[t, j, k], which is proportional to alpha[t, j] eta[t + 1, j, k].

    Parameters
    ----------
    key
        A JAX random key.
    process, events, log_emission, parallel
        As for `log_likelihood`.

    Returns
    -------
    -1 in masked slots, and throughout a record that cannot occur.
    """
    return _sampled(random.stream(key), checked(process, events, log_emission, parallel))


@jax.jit
def _log_likelihood(record: Record) -> Array:
    return logspace.exact_infinity(blocks.total(record, terms_of(record)))


def _of_real_slots(
    record: Record, found: Forward, chances: Float[Array, "T *W"]
) -> Float[Array, "T *K"]:
    """For the living states, with 0 where masked and NaN for an impossible record."""
    chances = chances[:, *[slice(len(record.process.initial))] * (chances.ndim - 1)]
    chances = jnp.where(logspace.exact_infinity(found.log_likelihood) > -jnp.inf, chances, jnp.nan)
    return jnp.where(jnp.expand_dims(record.events.mask, range(1, chances.ndim)), chances, 0)


@jax.jit
def _one_step_ahead(record: Record) -> Array:
    found = series_of(record).forward()
    nothing = jnp.zeros(record.log_emission.shape[:2], record.log_emission.dtype)
    blind = series_of(dataclasses.replace(record, log_emission=nothing))
    ahead = jax.vmap(recursion.summing)(found.log_filter[:-1], blind.log_matrix)[0]
    states = logspace.normalise(logspace.clamp(ahead + blind.log_weight).T).T
    return _of_real_slots(record, found, states)


@jax.jit
def _pairwise(record: Record) -> Array:
    series = series_of(record)
    found = series.forward()
    return _of_real_slots(record, found, series.smoothed(found).pairs)


@functools.partial(jax.jit, static_argnames="smoothed")
def _marginals(record: Record, smoothed: bool) -> Marginals:
    process, events = record.process, record.events
    series = series_of(record)
    found = series.forward()
    total = logspace.exact_infinity(found.log_likelihood)
    at_end = found.tail.sum(axis=0)
    if smoothed:
        states = series.smoothed(found).states
    else:
        states = logspace.normalise(found.log_filter[1:].T).T
    if events.exit is not None:
        taken = jax.nn.one_hot(len(process.initial) + events.exit, len(at_end), dtype=at_end.dtype)
        at_end = jnp.where(events.exit >= 0, taken, at_end)
    at_end = jnp.where(total > -jnp.inf, at_end, jnp.nan)
    return Marginals(total, _of_real_slots(record, found, states), at_end)


@jax.jit
def _most_likely(record: Record) -> Array:
    terms = series_of(record)
    if not len(record.events.mask):
        return jnp.zeros(0, jnp.int32)
    log_matrix = terms.log_matrix
    log_weight = terms.log_weight
    log_first = logspace.clamp(log_weight[0] + recursion.predict(terms.log_initial, log_matrix[0]))
    best = recursion.forward(recursion.maximising, log_first, log_matrix[1:], log_weight[1:])
    log_last = logspace.scaled(jnp.concatenate([log_first[None], best.log_filter])[-1])
    log_last += logspace.log_total(terms.log_tail.T)
    assert best.pointers is not None
    pointers = best.pointers.astype(jnp.int32)
    first, later = recursion.follow(pointers, log_last.argmax().astype(jnp.int32))
    log_best = log_first.max() + best.log_scale.sum() + log_last.max()
    is_possible = logspace.exact_infinity(log_best) > -jnp.inf
    return jnp.where(record.events.mask & is_possible, jnp.append(first, later), -1)


def sample_sequence(source: random.Stream, record: Record) -> Sequence:
    """Forward filtering and backward sampling."""
    series = series_of(record)
    found = series.forward()
    back = series.looking_back(found)
    total = found.log_likelihood
    slots = jnp.arange(len(series.log_weight) + 2, dtype=jnp.int32)
    uniform = random.uniform(source, slots, 0, total.dtype)
    last = logspace.pick(found.tail.sum(axis=0), uniform[-1])
    at_last_visit = logspace.pick(found.tail[:, last], uniform[-2])
    pointers = logspace.pick(jnp.swapaxes(back, 0, 1), uniform[:-2, None])
    pointers, at_last_visit = manual.like((pointers, at_last_visit), (total, source))
    first, states = series.follow(pointers, at_last_visit)
    return Sequence(first, states, last, logspace.exact_infinity(total) > -jnp.inf)


@jax.jit
def _sampled(source: random.Stream, record: Record) -> Array:
    drawn = sample_sequence(source, record)
    return jnp.where(record.events.mask & drawn.is_possible, drawn.slots, -1)
