"""The likelihood of one subject's record, and what it says of the hidden states (paper §3)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..kernels import random
from ..xla import logspace, manual
from . import blocks, recursion
from .checks import checked
from .inputs import Events, Process
from .terms import Filtered, Terms, filtered, terms_of


class Marginals(NamedTuple):
    """The chances are NaN for a record that cannot occur."""

    log_likelihood: Float[Array, ""]
    states: Float[Array, "T K"]
    """The chance of each living state at each visit. They are 0 in masked slots."""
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
    process: Process, events: Events, log_emission: Float[ArrayLike, "T K"] | None = None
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

    Returns
    -------
    Minus infinity for a record that cannot occur.
    """
    return _log_likelihood(*checked(process, events, log_emission))


def filter(
    process: Process, events: Events, log_emission: Float[ArrayLike, "T K"] | None = None
) -> Marginals:
    """The state at each visit, given the record up to and including that visit.

    This is the paper's forward variable alpha[t, k] (§3), divided by its sum over k.

    Parameters
    ----------
    process, events, log_emission
        As for `log_likelihood`.
    """
    return _marginals(*checked(process, events, log_emission), smoothed=False)


def smooth(
    process: Process, events: Events, log_emission: Float[ArrayLike, "T K"] | None = None
) -> Marginals:
    """The state at each visit, given the whole record.

    Each visit's law is the next one's, carried back through the paper's p[t, j, k] (§3)::

        P(X[t] = j) = sum over k of p[t, j, k] P(X[t + 1] = k)

    Parameters
    ----------
    process, events, log_emission
        As for `log_likelihood`.
    """
    return _marginals(*checked(process, events, log_emission), smoothed=True)


def most_likely_states(
    process: Process, events: Events, log_emission: Float[ArrayLike, "T K"] | None = None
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
    return _most_likely(*checked(process, events, log_emission))


def sample_states(
    key: PRNGKeyArray,
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T K"] | None = None,
) -> Int[Array, " T"]:
    """An exact draw of the states at the visits, given the whole record.

    It is step 1 of paper §4.2: the state at the end is drawn from alpha[e], and each before it
    from p[t, j, k], which is proportional to alpha[t, j] eta[t + 1, j, k].

    Parameters
    ----------
    key
        A JAX random key.
    process, events, log_emission
        As for `log_likelihood`.

    Returns
    -------
    -1 in masked slots, and throughout a record that cannot occur.
    """
    return _sampled(random.stream(key), *checked(process, events, log_emission))


@jax.jit
def _log_likelihood(process: Process, events: Events, log_emission: Array) -> Array:
    terms = terms_of(process, events, log_emission)
    return logspace.exact_infinity(blocks.total(terms, events.mask.sum(dtype=jnp.int32)))


def _looking_back(terms: Terms, found: Filtered) -> tuple[Array, Float[Array, "K S"]]:
    """The paper's p[t, j, k] for each slot, and for the tail."""
    back = recursion.look_back(found.log_filter[:-1], found.log_matrix)
    return back, recursion.look_back(found.log_filter[-1:], terms.log_tail[None])[0]


@functools.partial(jax.jit, static_argnames="smoothed")
def _marginals(process: Process, events: Events, log_emission: Array, smoothed: bool) -> Marginals:
    terms = terms_of(process, events, log_emission)
    found = filtered(terms)
    total = logspace.exact_infinity(found.log_likelihood)
    at_end = logspace.normalise(found.log_end)
    if smoothed:
        back, from_end = _looking_back(terms, found)
        states = recursion.backward(back, (from_end * at_end[None]).sum(axis=1))[1]
    else:
        states = logspace.normalise(found.log_filter[1:].T).T
    if events.exit is not None:
        taken = jax.nn.one_hot(len(process.initial) + events.exit, len(at_end), dtype=at_end.dtype)
        at_end = jnp.where(events.exit >= 0, taken, at_end)
    states, at_end = (jnp.where(total > -jnp.inf, x, jnp.nan) for x in (states, at_end))
    return Marginals(total, jnp.where(events.mask[:, None], states, 0), at_end)


@jax.jit
def _most_likely(process: Process, events: Events, log_emission: Array) -> Array:
    terms = terms_of(process, events, log_emission)
    if not len(events.mask):
        return jnp.zeros(0, jnp.int32)
    log_matrix = terms.log_matrix()
    log_first = terms.log_weight[0] + recursion.predict(terms.log_initial, log_matrix[0])
    log_matrix, log_weight = log_matrix[1:], terms.log_weight[1:]
    best, log_scale = recursion.forward(log_first, log_matrix, log_weight, recursion.predict_best)
    log_last = best[-1] + logspace.log_total(terms.log_tail.T)
    pointers = recursion.look_back(best[:-1], log_matrix).argmax(axis=1).astype(jnp.int32)
    first, later = recursion.follow(pointers, log_last.argmax().astype(jnp.int32))
    is_possible = logspace.exact_infinity(log_scale + log_last.max()) > -jnp.inf
    return jnp.where(events.mask & is_possible, jnp.append(first, later), -1)


def sample_sequence(source: random.Stream, terms: Terms) -> Sequence:
    """Forward filtering and backward sampling."""
    found = filtered(terms)
    back, from_end = _looking_back(terms, found)
    total = found.log_likelihood
    slots = jnp.arange(len(terms.log_weight) + 2, dtype=jnp.int32)
    uniform = random.uniform(source, slots, 0, total.dtype)
    last = logspace.pick(logspace.normalise(found.log_end), uniform[-1])
    at_last_visit = logspace.pick(from_end[:, last], uniform[-2])
    pointers = logspace.pick(jnp.swapaxes(back, 0, 1), uniform[:-2, None])
    pointers, at_last_visit = manual.like((pointers, at_last_visit), (total, source))
    first, states = recursion.follow(pointers, at_last_visit)
    return Sequence(first, states, last, logspace.exact_infinity(total) > -jnp.inf)


@jax.jit
def _sampled(source: random.Stream, process: Process, events: Events, log_emission: Array) -> Array:
    drawn = sample_sequence(source, terms_of(process, events, log_emission))
    return jnp.where(events.mask & drawn.is_possible, drawn.slots, -1)
