"""The posterior means of a path's sufficient statistics, which are the E step of EM."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend import logspace
from . import blocks
from .checks import checked
from .inputs import Events, Process, Record
from .terms import is_counted, terms_of


class Statistics(NamedTuple):
    """Those of paper §2.1. They are NaN for a record that cannot occur."""

    dwell: Float[Array, " S"]
    """R_l: the time in each state. They add up to the window's length."""
    jumps: Float[Array, "S S"]
    """N_lm: the moves from each state to each other, with any recorded exit."""
    visits: Float[Array, " K"]
    """N_i: the visits in each living state that count towards its visit rate."""


def expected_statistics(
    process: Process,
    events: Events,
    log_emission: Float[ArrayLike, "T *K"] | None = None,
    *,
    parallel: bool = False,
) -> Statistics:
    """The mean time in each state, moves of each kind and visits in each state, given the record.

    A path's log density is linear in them (paper eq. 1), so by Fisher's identity they are slopes of
    the log-likelihood::

        E[R_l] = d log L / d Q[l, l],    E[N_lm] = d log L / d log Q[l, m]

    Parameters
    ----------
    process, events, log_emission, parallel
        As for `log_likelihood`.
    """
    return _expected_statistics(checked(process, events, log_emission, parallel))


@jax.jit
def _expected_statistics(record: Record) -> Statistics:
    process, events = record.process, record.events
    living = len(process.initial)
    states = process.generator.shape[-1]
    dtype = process.initial.dtype
    lead = tuple(range(process.generator.ndim - 2))

    def log_likelihood(slopes: Statistics) -> Float[Array, ""]:
        """With each path's density multiplied by exp(its statistics times the `slopes`)."""
        factor = jnp.where(np.eye(states, dtype=bool), 1, jnp.exp(slopes.jumps))
        factor, added = (jnp.expand_dims(x, lead) for x in (factor, jnp.diag(slopes.dwell)))
        tilted = process._replace(generator=process.generator * factor + added)
        # The absorbing states take part in the recursion, so that their time is counted too.
        terms = terms_of(dataclasses.replace(record, process=tilted), width=states)
        at_visits = jnp.pad(slopes.visits, (0, states - living))[None]
        log_weight = terms.slots.log_weight + jnp.where(is_counted(events)[:, None], at_visits, 0)
        terms = terms._replace(slots=terms.slots._replace(log_weight=log_weight))
        return blocks.total(record, terms)

    zeros = Statistics(*(jnp.zeros(shape, dtype) for shape in (states, (states, states), living)))
    total, found = jax.value_and_grad(log_likelihood)(zeros)
    is_possible = logspace.exact_infinity(total) > -jnp.inf
    return jax.tree.map(lambda x: jnp.where(is_possible, x, jnp.nan), found)
