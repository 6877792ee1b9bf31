"""From parameters to what the kernels take: generators, and each row's weights."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend import logspace
from .._backend.memory import store
from ..batch import tails
from ..batch.batch import Batch, Distinct, Rows
from ..batch.endings import unrecorded
from ..core import factored, sampling, transition
from ..core.generator import Generator, identity, uniformize
from ..core.lanes import Terms
from ..model.chain import Chain
from ..model.model import ATTENDANCE, Model
from ..model.params import Params
from ..model.rates import Rate, log_ratio, scaled

_HINT = 2.0
"""Log odds in favour of a hinted state."""

Frailty = Mapping[str, Float[Array, " subjects"]]


def outcome_values(model: Model, params: Any, column: str) -> dict[str, Any]:
    """An outcome's parameters, by the names that its family knows them by."""
    return {suffix: params[f"{column}_{suffix}"] for suffix in model.outcome_parameters(column)}


def log_initial(params: Params, batch: Batch) -> Float[Array, "state #subjects"]:
    """The law of each subject's first state."""
    logits = logspace.log(params["initial"])[:, None]
    if batch.subjects.design is None:
        return logits
    logits = logits + log_ratio(params, "initial", batch.subjects.design)
    return logits - logspace.log_total(logits)[None]


def log_multiplier(
    rate: Rate, params: Params, batch: Batch, frailty: Frailty | None
) -> Float[Array, "#element #groups"]:
    """What covariates, exposure and any given frailty add to a rate's logarithm."""
    found = log_ratio(params, rate.owner, batch.design_of(rate.owner))
    if rate.exposed and batch.groups.exposure is not None:
        found += logspace.log(batch.groups.exposure)[None]
    if rate.frailty is None or not frailty or rate.frailty not in frailty:
        return found
    own = logspace.log(frailty[rate.frailty])[batch.groups.subject][None]
    return found + (own if rate.frail.all() else jnp.where(rate.frail[:, None], own, 0))


def in_groups(
    rate: Rate, params: Params, batch: Batch, frailty: Frailty | None
) -> Float[Array, "element groups"]:
    """A rate's value in each group."""
    shape = (len(rate.state), batch.groups.size)
    if not rate.modelled:
        return jnp.zeros(shape, params.dtype)
    value = params[rate.baseline][:, None]
    if rate.formulas or rate.frailty or (rate.exposed and batch.groups.exposure is not None):
        value = scaled(params[rate.baseline], log_multiplier(rate, params, batch, frailty))
    return jnp.broadcast_to(value, shape)


def with_levels(model: Model, batch: Batch, frailty: Frailty | None) -> Batch:
    """The batch, with each subject's levels added to its outcomes' offsets."""
    if not frailty or not (columns := [column for column in model.levels if column in frailty]):
        return batch
    shifted = {
        column: batch.outcomes[column].shifted(
            store(jnp.take(frailty[column], batch.rows.subject, axis=-1, mode="clip"))
        )
        for column in columns
    }
    return dataclasses.replace(batch, outcomes=batch.outcomes | shifted)


def with_earlier_states(model: Model, batch: Batch, memory: Int[Array, " rows"]) -> Batch:
    """The batch, with the state at each earlier value as a path's `Recall` has it."""
    recall, outcomes = batch.recall(model), dict(batch.outcomes)
    for place, column in enumerate(model.autoregressive):
        state = recall.held(memory, place * (recall.slots > 1))
        earlier = dataclasses.replace(outcomes[column].earlier, state=state)  # type: ignore[type-var]
        outcomes[column] = dataclasses.replace(outcomes[column], earlier=earlier)
    return dataclasses.replace(batch, outcomes=outcomes)


def generator_of(
    chain: Chain,
    moves: Float[Array, "transition rows"],
    visits: Float[Array, "state rows"],
    held: Bool[Array, " rows"] | None,
) -> Generator:
    """Where the chain is `held`, a change of state ends a path as a visit does."""
    rates, killing = chain.off_diagonal(moves, visits), chain.visiting(visits)
    if held is not None:
        barred = jnp.where(chain.between[..., None] & held[None, None], rates, 0)
        rates, killing = rates - barred, killing + barred.sum(axis=1)
    return uniformize(rates, killing, chain.graph)


def log_jump(
    chain: Chain, moves: Float[Array, "transition rows"]
) -> Float[Array, "phase phase rows"]:
    """On the row of an exactly timed move, the chain stays as it is or moves at its rate."""
    rates = chain.off_diagonal(moves) * chain.between[..., None]
    return logspace.log(rates + identity(chain.size, moves.dtype))


class Dynamics:
    """The chain and the visit process, at given parameters and frailties.

    Where all intervals share a generator, their matrices come from one table.
    Otherwise each interval builds its own. Callers need not know which.
    """

    def __init__(
        self, model: Model, params: Params, batch: Batch, frailty: Frailty | None = None
    ) -> None:
        self.batch = batch = with_levels(model, batch, frailty)
        self.model, self.params, self.chain = model, params, model.chain
        self.frailty = frailty or {}
        self.recall = batch.recall(model)
        self.moves, self.visits = (in_groups(r, params, batch, frailty) for r in model.rates)
        self._shared = (
            transition.tabulated(generator_of(self.chain, self.moves, self.visits, None))
            if batch.groups.size == 1 and batch.groups.held is None
            else None
        )
        self._log_tails = {
            column: family.log_tails(outcome_values(model, params, column), batch.outcomes[column])
            for column, family in model.outcomes.items()
        }
        self._log_visits, self._log_initial = logspace.log(self.visits), log_initial(params, batch)
        self._of_distinct = None if batch.distinct is None else self._of_each(batch.distinct)

    def _of_each(self, intervals: Distinct) -> Float[Array, "distinct living living"]:
        """eta over the living phases, made in runs that are no longer than a block."""

        def of_run(own: Distinct) -> Array:
            generator = self.generator(own.group).alive()
            return jnp.moveaxis(
                self._log_matrix(generator, own.gap * generator.rate, own.group), -1, 0
            )

        size = min(self.batch.grid.block_size, len(intervals.gap))
        runs = jax.tree.map(lambda x: jnp.pad(x, (0, -len(x) % size)).reshape(-1, size), intervals)
        return lax.collapse(lax.map(jax.checkpoint(of_run, prevent_cse=False), runs), 0, 2)

    @property
    def silence_is_certain(self) -> bool:
        """Whether nothing could have been recorded after a subject's last row, as in a panel."""
        unseen = self.model.visits == "ignored" and not self.chain.exits
        return unseen and self.batch.groups.held is None and self.batch.rows.planned is None

    def generator(self, group: Int[Array, " rows"] | None) -> Generator:
        """Of each interval, over the living phases and the absorbing states."""
        held = self.batch.groups.held
        return self._shared or generator_of(
            self.chain,
            self.moves[:, group],
            self.visits[:, group],
            None if held is None else held[group],
        )

    def log_matrix(self, gap: Float[Array, " rows"], group: Int[Array, " rows"] | None) -> Array:
        """The paper's eta for each interval, absorbing states included."""
        generator = self.generator(group)
        return self._log_matrix(generator, gap * generator.rate, group)

    def _log_matrix(
        self, generator: Generator, load: Float[Array, " rows"], group: Int[Array, " rows"] | None
    ) -> Float[Array, "phase phase rows"]:
        """Where every move is exactly timed the matrices are diagonal, and need no series."""
        held, chain = self.batch.groups.held, self.chain
        if held is None or chain.living <= 2 or (chain.allowed & ~chain.between).any():
            return transition.log_matrix(generator, load)

        def staying() -> Array:
            eye = identity(len(generator.step), load.dtype) > 0
            log_stay = logspace.clamp(-generator.leaving * load[None])
            return jnp.where(eye, log_stay[:, None], logspace.floor(load.dtype))

        is_still = (held[group] | (load == 0)).all()
        return lax.cond(is_still, staying, lambda: transition.log_matrix(generator, load))

    def with_jumps(self, rows: Rows, log_matrix: Float[Array, "phase phase rows"]) -> Array:
        """The matrices, with `log_jump` on the rows of exactly timed moves."""
        if rows.jumps is None:
            return log_matrix
        size = len(log_matrix)
        jump = log_jump(self.chain, self.moves[:, rows.group])[:size, :size]
        return jnp.where(rows.jumps[None, None], jump, log_matrix)

    def block(self, index: Int[Array, ""]) -> Batch:
        """The batch with one block's rows."""
        size = self.batch.grid.block_size
        return self.batch.map_rows(
            lambda x: lax.dynamic_slice_in_dim(x, index * size, size, axis=-1)
        )

    def _log_density(self, block: Batch, column: str) -> Float[Array, "state rows"]:
        family, values = (
            self.model.outcomes[column],
            outcome_values(self.model, self.params, column),
        )
        data, log_tails = block.outcomes[column], self._log_tails[column]
        return logspace.clamp(family.row_log_density(values, data, tails=log_tails))

    def by_memory(self, column: str, x: Float[Array, "pair rows"]) -> Array:
        """(memory, state, rows), from what a family gives for an outcome's states or pairs."""
        recall, remembering = self.recall, self.model.autoregressive
        x = x.reshape(-1, recall.states, x.shape[-1])
        if recall.slots < 2 or column not in remembering:
            return x
        return x[recall.held(np.arange(recall.size), remembering.index(column))]

    def with_memory(self, block: Batch, weight: Float[Array, "phase rows"]) -> Array:
        """Some evidence over the `Recall`'s pairs, with that of the outcomes that have memory."""
        if not (columns := self.model.autoregressive):
            return weight
        own = logspace.total([self.by_memory(x, self._log_density(block, x)) for x in columns])
        own = jax.vmap(self.chain.per_phase)(own)
        own = weight[None] + jnp.pad(own, ((0, 0), (0, len(weight) - own.shape[1]), (0, 0)))
        # A subject begins with one memory, which nothing reads.
        is_spare = block.rows.first[None, None] & (np.arange(len(own)) > 0)[:, None, None]
        own = jnp.where(is_spare, logspace.floor(own.dtype), logspace.clamp(own))
        return own.reshape(-1, own.shape[-1])

    def over_pairs(self, block: Batch, terms: Terms) -> Terms:
        """A block's terms, from the phases to the `Recall`'s pairs."""
        recall = self.recall
        return terms._replace(
            log_matrix=recall.matrix(terms.log_matrix, block.rows.renewed),
            log_weight=self.with_memory(block, terms.log_weight),
            landing=jax.tree.map(recall.permutation, terms.landing),
            log_rest=jax.tree.map(recall.tiled, terms.log_rest),
        )

    def log_outcomes(self, block: Batch) -> Float[Array, "state rows"]:
        """The evidence of each row's known state, and of its outcomes that have no memory."""
        dtype = self.params.dtype
        weight = jnp.zeros((len(self.visits), len(block.rows.gap)), dtype)
        for column in self.model.outcomes:
            if column not in self.model.autoregressive:
                weight += self._log_density(block, column)
        if block.rows.hint is not None:
            hinted = block.rows.hint[None] == np.arange(len(weight), dtype=np.int8)[:, None]
            weight = jnp.where(hinted, weight + _HINT, weight)
        if block.rows.allowed is not None:
            weight = jnp.where(block.rows.allowed, weight, logspace.floor(dtype))
        return weight

    def log_visits(self, block: Batch) -> Float[Array, "state rows"]:
        """The evidence of each row's being a visit, or a planned one that was missed."""
        rate = self._log_visits if self._shared else self._log_visits[:, block.rows.group]
        found = jnp.where(block.rows.counted[None] & (self.model.visits != "ignored"), rate, 0)
        if (planned := block.rows.planned) is None:
            return found
        chance = self.params[ATTENDANCE][:, None]
        found += jnp.where(planned[None] > 0, logspace.log(chance), 0)
        return found + jnp.where(planned[None] < 0, logspace.log(1 - chance), 0)

    @property
    def log_absence(self) -> Float[Array, " phase"] | None:
        """The chance of missing a planned visit, if there are any. After an exit it is 1."""
        if self.batch.rows.planned is None:
            return None
        return self.chain.per_phase(logspace.log(1 - self.params[ATTENDANCE]), gone=0)

    def log_evidence(self, block: Batch, outcomes: bool = True) -> Float[Array, "living rows"]:
        """What a row says of its phase: `log_outcomes`, its being a visit, and the start."""
        chain, found = self.chain, self.log_visits(block)
        found = chain.per_phase(self.log_outcomes(block) + found if outcomes else found)
        if chain.staged:
            ready = logspace.log(chain.visiting(jnp.ones((len(chain.stages), 1), found.dtype)))
            found += jnp.where(block.rows.counted[None], ready[: chain.living], 0)
        return found + self.log_start(block)

    def landing(self, block: Batch, phases: int) -> Int[Array, "phase rows"] | None:
        """`Terms.landing` over so many phases: a visit puts its count of stages back to 0."""
        if not self.chain.staged:
            return None
        stays = np.arange(phases, dtype=np.int32)[:, None]
        return jnp.where(block.rows.counted[None], self.chain.swap[:phases, None], stays)

    def log_start(self, block: Batch) -> Float[Array, "phase rows"]:
        """The initial law on first rows, and 0 on others.

        A window opens with no stage completed towards a move.
        """
        law = self._log_initial
        law = law if law.shape[1] == 1 else jnp.take(law, block.rows.subject, axis=1, mode="clip")
        share = self.chain.opening_law(block.starts_at_visit)[:, None]
        law = self.chain.per_phase(law)
        if self.chain.staged:
            law += np.log(np.where(share > 0, share, 1)).astype(law.dtype)
        law = jnp.where(share > 0, law, logspace.floor(law.dtype))
        return jnp.where(block.rows.first[None], law, 0)

    def terms(self, index: Int[Array, ""]) -> Terms:
        """One block's part in the filter over the living phases."""
        block = self.block(index)
        generator = self.generator(block.rows.group).alive()
        load = block.rows.gap * generator.rate
        if self._of_distinct is None or block.rows.interval is None:
            log_matrix = self._log_matrix(generator, load, block.rows.group)
        else:
            log_matrix = jnp.moveaxis(
                logspace.lookup(self._of_distinct, block.rows.interval), 0, -1
            )
        log_matrix = self.with_jumps(block.rows, log_matrix)
        log_rest = None
        if self.chain.cyclic:
            log_rest = -generator.leaving * load[None] - sampling.diagonal(log_matrix)
        landing = self.landing(block, self.chain.living)
        made = Terms(
            block.rows.first, log_matrix, self.log_evidence(block), landing, log_rest, load
        )
        return self.over_pairs(block, made)

    def factors(self) -> factored.Factors | None:
        """What stands in for the matrices of `terms`, where the generator has a table."""
        if self._shared is None or self._shared.table is None:
            return None
        return factored.Factors(self._shared.alive(), self.batch.longest_gap * self._shared.rate[0])

    def tail_matrices(
        self, gap: Float[Array, "segment lanes"] | None = None
    ) -> Float[Array, "segment phase phase lanes"]:
        """eta over each segment of each subject's tail, or over this much of each.

        It includes the chance of missing any planned visit at the segment's end.
        """
        subjects = self.batch.subjects
        gap = subjects.tail_gap if gap is None else gap
        matrix = self.log_matrix(gap.ravel(), jax.tree.map(jnp.ravel, subjects.tail_group))
        matrix = jnp.moveaxis(matrix.reshape(*matrix.shape[:2], *subjects.tail_gap.shape), 2, 0)
        if (log_absence := self.log_absence) is None:
            return matrix
        is_missed = (subjects.tail_missed & (gap >= subjects.tail_gap))[:, None, None]
        return logspace.clamp(matrix + jnp.where(is_missed, log_absence[None, None, :, None], 0))

    def log_exiting(
        self, group: Int[Array, " rows"] | None, exit: Int[Array, " rows"]
    ) -> Float[Array, "living rows"]:
        """The log rate from each living phase to each row's `exit`, or 0 where that is -1."""
        living = self.chain.living
        rates = self.chain.off_diagonal(self.moves if group is None else self.moves[:, group])
        log_rates = logspace.log(jnp.swapaxes(rates[:living, living:], 0, 1))
        return jnp.where(exit[None] >= 0, logspace.select(log_rates, exit), 0)

    def log_fates(self, who: Int[Array, " who"] | None = None) -> Float[Array, "phase who"]:
        """The evidence of a recorded end, given the phase just before it, for some or for all."""
        chain, subjects, dtype = self.chain, self.batch.subjects, self.params.dtype
        ends = (subjects.fate, subjects.exit, tails.last_group(subjects))
        fate, exit, group = (
            ends if who is None else jax.tree.map(lambda x: logspace.lookup(x, who), ends)
        )
        if not chain.exits:
            return jnp.zeros((chain.size, len(fate)), dtype)
        possible = unrecorded(self.model, fate) & (exit < 0)[None]
        gone = jnp.where(possible, 0, jnp.asarray(logspace.floor(dtype), dtype))
        return jnp.concatenate([self.log_exiting(group, exit), gone])
