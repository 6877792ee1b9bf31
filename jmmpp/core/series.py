"""One subject's filter and smoother, over matrices that are all made (paper §3)."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backend import logspace
from .._backend.derivatives import dot
from . import parallel, recursion


class Forward(NamedTuple):
    """The paper's forward variables, each up to a constant."""

    log_filter: Float[Array, "T+1 W"]
    """When the window opens, and then at each slot."""
    tail: Float[Array, "W S"]
    """The chance of each state at the last slot and at the window's end, given the whole record."""
    log_likelihood: Float[Array, ""]


class Smoothed(NamedTuple):
    """Given the whole record, the chance that each term of a `Series` is in the path's density."""

    first: Float[Array, " W"]
    pairs: Float[Array, "T W W"]
    states: Float[Array, "T W"]
    tail: Float[Array, "W S"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """The factors of the likelihood, as `terms` describes them."""

    log_initial: Float[Array, " W"]
    log_matrix: Float[Array, "T W W"]
    log_weight: Float[Array, "T W"]
    log_tail: Float[Array, "W S"]
    parallel: bool = dataclasses.field(metadata={"static": True})

    def forward(self) -> Forward:
        """The recursion through the slots, and then through the tail."""
        in_turn = functools.partial(recursion.forward, recursion.summing)
        start = self.log_initial
        found = (parallel.forward if self.parallel else in_turn)(
            start, self.log_matrix, self.log_weight
        )
        log_filter = jnp.concatenate([start[None], found.log_filter])
        log_last = logspace.clamp(logspace.scaled(log_filter[-1])[:, None] + self.log_tail)
        tail, log_rest = logspace.shares(log_last.ravel())
        log_scale = logspace.clamp(logspace.largest(start) + found.log_scale.sum())
        total = logspace.clamp(log_scale + log_rest)
        return Forward(log_filter, tail.reshape(log_last.shape), total)

    def looking_back(self, found: Forward) -> Float[Array, "T W W"]:
        """The paper's p[t, j, k] for each slot."""
        return recursion.each_look_back(found.log_filter[:-1], self.log_matrix)

    def smoothed(self, found: Forward) -> Smoothed:
        """The recursion back from the window's end."""
        back = self.looking_back(found)
        last = found.tail.sum(axis=1)
        first, states = (parallel if self.parallel else recursion).backward(back, last)
        return Smoothed(first, back * states[:, None], states, found.tail)

    def follow(
        self, pointers: Int[Array, "T W"], last: Int[Array, ""]
    ) -> tuple[Int[Array, ""], Int[Array, " T"]]:
        """As `recursion.follow`."""
        return (parallel if self.parallel else recursion).follow(pointers, last)


@jax.custom_jvp
def total(series: Series) -> Float[Array, ""]:
    """The log-likelihood."""
    return series.forward().log_likelihood


@total.defjvp
def _by_fisher(primals: tuple[Series], tangents: tuple[Series]) -> tuple[Array, Array]:
    """A log term's slope is the chance that it is a factor of the path's density."""
    found = primals[0].forward()
    return found.log_likelihood, dot([*primals[0].smoothed(found)], jax.tree.leaves(tangents))
