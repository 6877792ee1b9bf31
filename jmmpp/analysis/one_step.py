"""What the model expects of each row, given the rows before it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend import logspace
from .._backend.cache import cached_jit
from ..arrays import Leaf
from ..batch.batch import Batch
from ..batch.encoding import Encoding
from ..batch.endings import unrecorded
from ..batch.packing import pack_histories
from ..batch.rounding import Rounded
from ..core import lanes
from ..core.recursion import predict
from ..data.histories import Histories, Moments
from ..inference.dynamics import Dynamics, Frailty, outcome_values
from ..inference.filtering import at_last_rows, with_rows
from ..model.model import Model
from ..model.params import Params
from ..model.rates import FRAILTIES, frailty_parameter, neutral_frailty
from . import with_exits

_STEPS = {"visits": 20, "death": 6}
_LEVEL_STEPS = 40
"""Metropolis steps for each kind of frailty."""


class OneStep(NamedTuple):
    """By row, but for the first."""

    log_likelihood: Float[Leaf, " subjects"]
    log_silence: Float[Leaf, " rows"]
    """The chance of no visit and no recorded exit over the row's gap."""
    exit_share: Float[Leaf, " rows"]
    """The chance that an event in that gap would be such an exit."""
    bounds: dict[str, Float[Leaf, "2 rows"]]
    """Each outcome's CDF just below and at its value."""


def _log_ahead(
    dynamics: Dynamics, marked: with_exits.Marks
) -> tuple[Float[Array, "pair rows"], Float[Array, " subjects"]]:
    """Given the rows before: the log chance of each phase at a row, with no visit in its gap.

    With it comes the log-likelihood.
    """
    batch = dynamics.batch

    def step(previous: Array, log_matrix: Array) -> tuple[Array, Array]:
        previous = logspace.scaled(previous)
        predicted = predict(previous, log_matrix)
        return predicted, predicted - logspace.log_total(previous)[None]

    def recursion_for(terms: lanes.Terms, _: Array) -> lanes.Recursion:
        return lanes.Recursion(step, terms.landed().log_matrix)

    terms = functools.partial(with_exits.terms, dynamics, marked)
    filtered = lanes.forward(terms, batch.grid, recursion_for)
    landing = jax.tree.map(
        dynamics.recall.permutation, dynamics.landing(batch, dynamics.chain.size)
    )
    assert filtered.pointers is not None
    ahead = lanes.landed(logspace.clamp(lanes.by_row(filtered.pointers)), landing)
    return ahead, with_rows(batch, filtered, logspace.log_total(at_last_rows(batch, filtered)))


@cached_jit(optimised=False)
def _one_step(
    model: Model,
    params: Params,
    batch: Batch,
    marked: with_exits.Marks,
    frailty: Frailty,
    with_bounds: Bool[Array, ""],
) -> OneStep:
    dynamics, chain = Dynamics(model, params, batch, frailty), model.chain
    recall, (pairs, log_likelihood) = dynamics.recall, _log_ahead(dynamics, marked)
    pairs = jnp.where(batch.rows.first[None], -np.log(recall.size), pairs)
    ahead = recall.forgotten(pairs, logspace.log_total)
    # An exit that would be recorded is an event. Any other is one way to stay silent.
    fate = jnp.take(batch.subjects.fate, batch.rows.subject, mode="clip")
    silent = jnp.pad(unrecorded(model, fate), ((chain.living, 0), (0, 0)), constant_values=True)
    silence = logspace.log_total(jnp.where(silent, ahead, logspace.floor(params.dtype)))
    exit_share = jnp.where(silent, 0, jnp.exp(ahead)).sum(axis=0) / (1e-300 - jnp.expm1(silence))
    if batch.groups.held is not None:  # The path is known there, and its moves are no events.
        group = batch.rows.group
        exits = chain.off_diagonal(dynamics.moves[:, group])[: chain.living] * ~silent[None]
        rate = chain.per_phase(dynamics.visits[:, group]) + exits.sum(axis=1)
        if chain.staged:  # The visits' hazard changes over a gap, so the moves' is taken off.
            barred = chain.off_diagonal(dynamics.moves[:, group]) * chain.between[..., None]
            rate = exits.sum(axis=1) - barred[: chain.living].sum(axis=1)
        mean = logspace.total(logspace.normalise(ahead[: chain.living]) * rate)
        known = (silence if chain.staged else 0) - mean * batch.rows.gap
        silence = jnp.where(batch.groups.held[group], known, silence)
    bounds = functools.partial(_bounds, dynamics, pairs)
    if model.frailty:  # They can cost more than all the rest, and a Metropolis step needs none.
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(bounds))
        bounds = functools.partial(jax.lax.cond, with_bounds, bounds, lambda: zeros)
    silence = jnp.where(batch.rows.first, 0, silence)
    return OneStep(log_likelihood, silence, exit_share.clip(0, 1), bounds())


def _bounds(dynamics: Dynamics, pairs: Float[Array, "pair rows"]) -> dict[str, Array]:
    model, params, batch = dynamics.model, dynamics.params, dynamics.batch
    chain, recall = model.chain, dynamics.recall
    arrival = dynamics.log_evidence(batch, outcomes=False)
    if batch.rows.allowed is not None:
        arrival = jnp.where(
            chain.per_phase(batch.rows.allowed), arrival, logspace.floor(params.dtype)
        )
    pairs = pairs.reshape(recall.size, chain.size, -1)[:, : chain.living] + arrival[None]
    state = logspace.normalise(pairs.reshape(-1, pairs.shape[-1])).reshape(pairs.shape)
    state = jax.vmap(chain.per_state)(state)
    bounds = {}
    for column, family in model.outcomes.items():
        data = batch.outcomes[column]
        p = family.per_row(outcome_values(model, params, column), data)
        y = jnp.broadcast_to(data.value, p.linear.shape)
        if (upper := family.cdf(y, p)) is not None:
            lower: Any = upper if family.continuous else family.cdf(y - 1, p)
            if family.zeros_allowed:
                lower = jnp.where(y == 0, 0, lower)
            if data.side is not None:
                below, above = data.side[None] < 0, data.side[None] > 0
                lower = jnp.where(below, 0, jnp.where(above, upper, lower))
                upper = jnp.where(above, 1, upper)
            cdfs = (dynamics.by_memory(column, cdf) for cdf in (lower, upper))
            bounds[column] = jnp.stack([(state * cdf).sum(axis=(0, 1)) for cdf in cdfs])
    return bounds


class Pass:
    """Over some records, with a row at any `queries` too. Use it with float64 switched on."""

    def __init__(
        self, model: Model, histories: Histories, encoding: Encoding, queries: Moments | None = None
    ) -> None:
        self.packed = pack_histories(model, histories, encoding, in_lanes="all", queries=queries)
        self._model, self._rounded = model, Rounded(self.packed.batch)
        self._marked = jax.device_put(with_exits.marks(model, self.packed))
        self._rows = np.bincount(histories.visits.subject, minlength=len(histories.ids))

    def at(self, params: Params, frailty: dict[str, Leaf], with_bounds: bool = True) -> OneStep:
        given = (self._rounded.batch, self._marked, self._rounded.by_subject(frailty))
        found = jax.device_get(_one_step(self._model, params, *given, np.bool_(with_bounds)))
        return found._replace(log_likelihood=found.log_likelihood[: len(self._rows)])

    def frailties(self, params: Params, random: np.random.Generator) -> dict[str, Leaf]:
        """Nearly a draw from each subject's posterior, by Metropolis steps on this one program.

        `Scorer.frailties` is exact, but takes longer to compile than a check may.
        """
        count = len(self._rows)
        frailty = {
            kind: np.full(count, float(neutral_frailty(kind))) for kind in self._model.frailty
        }
        for _ in range(2 * ("visits" in frailty)):  # No short walk would reach the busiest.
            frailty["visits"] = self._as_if_conjugate(params, frailty, random)
        steps = {kind: _STEPS.get(kind, _LEVEL_STEPS) for kind in frailty}
        height = self.at(params, frailty, False).log_likelihood if frailty else 0
        for step in range(max(steps.values(), default=0)):
            for kind in (kind for kind in frailty if step < steps[kind]):
                moved, log_ratio = self._proposed(params, kind, frailty[kind], step < 4, random)
                reached = self.at(params, frailty | {kind: moved}, False).log_likelihood
                is_taken = -random.standard_exponential(count) < reached - height + log_ratio
                frailty[kind] = np.where(is_taken, moved, frailty[kind])
                height = np.where(is_taken, reached, height)
        return frailty

    def _as_if_conjugate(
        self, params: Params, frailty: dict[str, Leaf], random: np.random.Generator
    ) -> Float[np.ndarray, " subjects"]:
        """The frailty on visits, from each subject's count and its hazard at the present one."""
        line, batch, row = self.packed.line, self.packed.batch, self.packed.row
        hazard = -self.at(params, frailty, False).log_silence[row]
        due, count = (np.bincount(line.subject, x) for x in (hazard, batch.rows.counted[row]))
        shape = float(params[FRAILTIES["visits"]])
        return (random.gamma(shape + count) / (shape + due.clip(0) / frailty["visits"])).clip(1e-30)

    def _proposed(
        self, params: Params, kind: str, now: np.ndarray, anew: bool, random: np.random.Generator
    ) -> tuple[Float[np.ndarray, " subjects"], Float[np.ndarray, " subjects"]]:
        """From the prior, or by a step of random size; and the log ratio less the likelihoods'."""
        step = (
            2 * random.normal(size=len(now)) * (1 + self._rows) ** (-0.7 * random.random(len(now)))
        )
        if kind not in FRAILTIES:
            sd = float(params[frailty_parameter(kind)])
            moved = random.normal(0, sd, len(now)) if anew else now + sd * step
            return moved, (not anew) * (now**2 - moved**2) / (2 * sd**2 + 1e-300)
        shape = float(params[FRAILTIES[kind]])
        if anew or kind == "death":
            return random.gamma(shape, 1 / shape, len(now)).clip(1e-30), 0 * now
        step /= np.sqrt(max(shape, 0.25))
        return now * np.exp(step), shape * (step - now * np.expm1(step))
