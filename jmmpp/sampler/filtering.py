"""The forward pass over a batch: its rows, then each subject's tail (paper §3)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..batch import tails
from ..core.recursion import predict
from ..kernels import random
from ..lanes import filter
from ..xla import logspace
from .dynamics import Dynamics


class Forward(NamedTuple):
    """What the filter leaves."""

    filtered: filter.Filtered
    at_last: Float[Array, "phase subjects"]
    """The scaled log filter at each subject's last row. The exits have no weight."""
    tail_matrix: Float[Array, "segment phase phase lanes"]
    whole_tail: Float[Array, "phase subjects"]
    """Log-probability of the silent rest of the window and of its end, from the last row."""
    onward: Float[Array, "segment phase lanes"]
    """The same from each segment's end."""

    @property
    def log_scale(self) -> Float[Array, " rows"]:
        return self.filtered.log_scale.ravel()

    @property
    def log_closing(self) -> Float[Array, " subjects"]:
        return logspace.log_total(self.at_last + self.whole_tail)


def run_filter(
    dynamics: Dynamics, source: random.Stream | None = None, with_back: bool = False
) -> Forward:
    """Filter every subject. With a `source` of randomness, prepare backward sampling too."""
    batch, chain = dynamics.batch, dynamics.chain
    factors = None if source is None else dynamics.factors()
    onward = not np.tril(chain.allowed[: chain.living, : chain.living]).any()
    filtered = filter.forward(dynamics.terms, batch.grid, source, factors, with_back, onward)
    at_last = filtered.at(batch.subjects.last_row)
    if chain.exits:
        at_last = jnp.pad(
            at_last, ((0, chain.exits), (0, 0)), constant_values=logspace.floor(at_last.dtype)
        )
    return Forward(filtered, at_last, *from_last_row(dynamics))


def from_last_row(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """`tail_matrix`, `whole_tail` and `onward`."""

    def back(later: Array, matrix: Array) -> tuple[Array, Array]:
        return logspace.log_apply(matrix, later), later

    matrices, subjects = dynamics.tail_matrices(), dynamics.batch.subjects
    return matrices, *tails.scan(subjects, back, dynamics.log_fates(), matrices, reverse=True)


def through_tail(
    dynamics: Dynamics, forward: Forward, log_matrix: Float[Array, "segment phase phase lanes"]
) -> Float[Array, "phase subjects"]:
    """The log filter, carried on from each last row through the tail's segments."""
    subjects = dynamics.batch.subjects
    return tails.scan(subjects, lambda *x: (predict(*x), None), forward.at_last, log_matrix)[0]


def by_subject(dynamics: Dynamics, forward: Forward) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood. Data that cannot occur give `logspace.floor` or less."""
    batch = dynamics.batch
    rows = (
        jnp.zeros_like(forward.log_closing)
        .at[batch.rows.subject]
        .add(forward.log_scale, mode="drop")
    )
    return logspace.clamp(rows + forward.log_closing + batch.subjects.log_constant)


def in_total(dynamics: Dynamics, forward: Forward) -> Float[Array, ""]:
    """The whole batch's log-likelihood."""
    subjects = dynamics.batch.subjects
    return (
        forward.log_scale.sum()
        + jnp.where(subjects.present, forward.log_closing + subjects.log_constant, 0).sum()
    )
