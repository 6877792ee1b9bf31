"""The forward pass over a batch: its rows, then each subject's tail (paper §3)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend import logspace
from .._backend.tally import tally
from ..batch import tails
from ..batch.batch import Batch
from ..core import lanes, random, sampling
from ..core.recursion import Filtered, predict
from .dynamics import Dynamics


class Tails(NamedTuple):
    """The silent rest of each window, after its last row."""

    log_matrix: Float[Array, "segment phase phase lanes"]
    whole: Float[Array, "phase subjects"]
    """Log-probability of that silence and of the window's end, from each phase at the last row."""
    onward: Float[Array, "segment phase lanes"]
    """The same from each segment's end."""


class Forward(NamedTuple):
    """What the filter leaves."""

    filtered: Filtered
    at_last: Float[Array, "phase subjects"]
    """The scaled log filter at each subject's last row. The exits have no weight."""
    tails: Tails

    @property
    def log_closing(self) -> Float[Array, " subjects"]:
        return logspace.log_total(self.at_last + self.tails.whole)


def run_filter(dynamics: Dynamics, source: random.Stream | None = None) -> Forward:
    """Filter every subject. With a `source` of randomness, prepare backward sampling too."""
    batch = dynamics.batch
    recursion_for = lanes.summing if source is None else _drawing(dynamics, source)
    filtered = lanes.forward(dynamics.terms, batch.grid, recursion_for)
    at_last = jnp.pad(
        dynamics.recall.forgotten(at_last_rows(batch, filtered), logspace.log_total),
        ((0, dynamics.chain.exits), (0, 0)),
        constant_values=logspace.floor(dynamics.params.dtype),
    )
    return Forward(filtered, at_last, tails_of(dynamics))


def _drawing(
    dynamics: Dynamics, source: random.Stream
) -> Callable[[lanes.Terms, Array], lanes.Recursion]:
    """The quickest step that draws pointers for this chain."""
    living = dynamics.chain.living
    size = dynamics.batch.grid.block_size
    drawing: sampling.Drawing = sampling.drawing
    if dynamics.recall.slots:
        drawing = functools.partial(sampling.drawing, phases=living)
    elif (factors := dynamics.factors()) is not None:
        drawing = factors.drawing
    elif living == 2 and not np.tril(dynamics.chain.allowed[:living, :living]).any():
        drawing = sampling.drawing_onward

    def recursion_for(terms: lanes.Terms, block: Array) -> lanes.Recursion:
        rows = block * size + jnp.arange(size, dtype=jnp.int32)
        return sampling.with_landing(drawing(terms, source, rows), terms.landing)

    return recursion_for


def at_last_rows(batch: Batch, filtered: Filtered) -> Float[Array, "state subjects"]:
    """The log filter at each subject's last row, with a largest entry of 0."""
    return logspace.scaled(lanes.at_rows(filtered.log_filter, batch.subjects.last_row))


def ends_of(batch: Batch, last: Float[Array, "state subjects"]) -> Float[Array, "state rows"]:
    """Each subject's values on its last row, and 0 on all other rows."""
    subject = batch.rows.subject
    last_row = jnp.take(batch.subjects.last_row, subject, mode="clip")
    is_last = last_row == jnp.arange(len(subject), dtype=last_row.dtype)
    is_last &= subject < batch.n_subjects
    return jnp.where(is_last[None], jnp.take(last, subject, axis=1, mode="clip"), 0)


def tails_of(dynamics: Dynamics) -> Tails:
    """Work back from each window's end."""

    def back(later: Array, matrix: Array) -> tuple[Array, Array]:
        return logspace.log_product(matrix, later), later

    subjects = dynamics.batch.subjects
    matrices, log_fates = dynamics.tail_matrices(), dynamics.log_fates()
    if dynamics.silence_is_certain:
        return Tails(matrices, log_fates, jnp.zeros_like(matrices[:, 0]))
    return Tails(matrices, *tails.scan(subjects, back, log_fates, matrices, reverse=True))


def log_onward(dynamics: Dynamics) -> Float[Array, "living #phase subjects"]:
    """`Tails.whole`, before the sum over the phase at the end of each tail's first segment."""
    found, living = tails_of(dynamics), dynamics.chain.living
    if dynamics.silence_is_certain:
        return found.whole[:, None]
    joint = found.log_matrix[:, :living] + found.onward[:, None]
    return tails.at_end(dynamics.batch.subjects, joint, first=True)


def through_tail(
    batch: Batch, forward: Forward, log_matrix: Float[Array, "segment phase phase lanes"]
) -> Float[Array, "phase subjects"]:
    """The log filter, carried on from each last row through the tail's segments."""

    def ahead(log_filter: Array, matrix: Array) -> tuple[Array, None]:
        return logspace.clamp(predict(log_filter, matrix)), None

    return tails.scan(batch.subjects, ahead, forward.at_last, log_matrix)[0]


def by_subject(batch: Batch, forward: Forward, whole: bool = False) -> Float[Array, "*subjects"]:
    """Each log-likelihood, or their `whole` sum. Data that cannot occur give `logspace.floor`."""
    log_rest = forward.log_closing + batch.subjects.log_constant
    return with_rows(batch, forward.filtered, log_rest, whole)


def with_rows(
    batch: Batch, filtered: Filtered, log_rest: Float[Array, " subjects"], whole: bool = False
) -> Float[Array, "*subjects"]:
    """Add the rows to the rest of the log-likelihood.

    The sum is in float64 wherever JAX allows it, since a series can have millions of rows.
    """
    total = added(batch, filtered.log_scale.ravel().astype(float), log_rest.astype(float), whole)
    return jnp.maximum(total, logspace.floor(log_rest.dtype))


def added(
    batch: Batch, rows: Float[Array, " rows"], rest: Float[Array, " subjects"], whole: bool
) -> Float[Array, "*subjects"]:
    """The sums for each subject, or for the `whole` batch less its padding."""
    if whole:
        rows = jnp.where(batch.rows.subject < batch.n_subjects, rows, 0)
        return rows.sum() + jnp.where(batch.subjects.present, rest, 0).sum()
    if rows.dtype == np.float64 and not batch.grid.hops:
        return logspace.add_at(rest, batch.rows.subject, rows)
    # One running sum over a long series would lose float32's digits, and make a GPU queue up.
    return rest + tally(batch.rows.subject, [rows], batch.n_subjects)[0]


def in_total(batch: Batch, forward: Forward) -> Float[Array, ""]:
    """The whole batch's log-likelihood, in the batch's own precision."""
    log_rest = forward.log_closing + batch.subjects.log_constant
    return added(batch, forward.filtered.log_scale.ravel(), log_rest, whole=True)
