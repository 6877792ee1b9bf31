"""The arrays that kernels read.

A *row* is a point in a subject's window, together with the interval that ends at
it. It may be the window's start, a visit, a further outcome of the same visit,
a missed visit or a change of covariates. Up to the last visit the subject is alive, and
rows lie end to end in lanes. After it comes the *tail*, the only stretch in which an unobserved
exit can fall. It is cut into segments at each change of covariates and each missed visit.
An exactly timed move takes two rows: one that waits with no move, and one of no
length on which the move is made.

A *group* is a set of intervals that share a generator. A plain model has one.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..arrays import Leaf, module_of
from ..core.lanes import Grid
from ..core.recall import Recall
from ..model.model import Model
from ..outcomes.design import Design
from ..outcomes.observations import Observations
from ..priors.heavy import REACH
from .encoding import Encoding


class Rows(NamedTuple):
    """Padding has no gap and no evidence, so it passes the filter through unchanged."""

    gap: Float[Leaf, " rows"]
    time: Float[Leaf, " rows"]
    """Since the subject's start."""
    first: Bool[Leaf, " rows"]
    counted: Bool[Leaf, " rows"]
    """Whether the row is an event of the visit process."""
    subject: Int[Leaf, " rows"]
    """The number of subjects, on padding."""
    group: Int[Leaf, " rows"] | None
    allowed: Bool[Leaf, "state rows"] | None
    """False where a state is known not to hold."""
    hint: Int[Leaf, " rows"] | None = None
    """A state to lean towards, or -1. Only the search for starting values sets one."""
    jumps: Bool[Leaf, " rows"] | None = None
    """Whether an exactly timed move may be made on the row."""
    renewed: Bool[Leaf, "slot rows"] | None = None
    """For each slot of the `Recall`, whether the row before had a value to be remembered."""
    planned: Int[Leaf, " rows"] | None = None
    """1 for a planned visit that took place, -1 for one that was missed, and otherwise 0."""
    interval: Int[Leaf, " rows"] | None = None
    """The place of its gap and group among the `Distinct` ones."""


class Distinct(NamedTuple):
    """One of each of the rows' intervals, where many are equal."""

    gap: Float[Leaf, " distinct"]
    group: Int[Leaf, " distinct"] | None


class TailLanes(NamedTuple):
    """Where tails lie end to end, because a lane each would be mostly padding."""

    subject: Int[Leaf, "segment lanes"]
    first: Bool[Leaf, "segment lanes"]
    last: Bool[Leaf, "segment lanes"]
    first_at: Int[Leaf, " subjects"]
    last_at: Int[Leaf, " subjects"]


class Subjects(NamedTuple):
    """What there is one of per subject."""

    first_row: Int[Leaf, " subjects"]
    last_row: Int[Leaf, " subjects"]
    fate: Int[Leaf, " subjects"]
    exit: Int[Leaf, " subjects"]
    """The place among the absorbing states of the one that ends the window, or -1."""
    tail_gap: Float[Leaf, "segment lanes"]
    tail_group: Int[Leaf, "segment lanes"] | None
    """A short tail is padded with segments of no length, in the group of its last."""
    tail_lanes: TailLanes | None
    """None where each subject has a lane."""
    log_constant: Float[Leaf, " subjects"]
    """The part of the log-likelihood that no parameter touches."""
    design: Design | None
    """Covariates of the initial state."""
    present: Bool[Leaf, " subjects"]
    """False on padding, which lets batches of like size have the same shape."""
    tail_missed: Bool[Leaf, "segment lanes"] | None = None
    """Whether the segment ends at a planned visit that was missed."""


class Groups(NamedTuple):
    """What sets each group's generator apart."""

    transition: Design | None
    visit: Design | None
    subject: Int[Leaf, " groups"] | None
    """Whose frailty applies."""
    exposure: Float[Leaf, " groups"] | None = None
    held: Bool[Leaf, " groups"] | None = None
    """Whether the chain is known to make no move."""

    @property
    def size(self) -> int:
        sizes = [design.matrix.shape[1] for design in self[:2] if design is not None]
        return max([*sizes, *(len(x) for x in self[2:] if x is not None)], default=1)


class TimeScales(NamedTuple):
    """The times that scale the rates' default priors."""

    mean_gap: Float[Leaf, ""]
    least_time: Float[Leaf, ""]
    """One over their ceiling: a tenth of the shortest gap, and as much again for each tie.

    The records cannot show anything quicker. Without it, a state that lasts no time
    would explain visits at one time infinitely well.
    """
    exposure: Float[Leaf, " 2"] | None = None
    """Its mean over time, and its least value above 0."""

    def scale_and_ceiling(self, exposed: bool) -> tuple[Leaf, Leaf]:
        """Of a rate's default prior."""
        mean, least = self.exposure if exposed and self.exposure is not None else (1, 1)
        return 1 / (self.mean_gap * mean), 1 / (self.least_time * least)

    @classmethod
    def of(
        cls, mean_gap: Leaf, gap: Float[Leaf, " rows"], counted: Bool[Leaf, " rows"]
    ) -> "TimeScales":
        """From some gaps, and which of them end in a visit or a recorded death."""
        module = module_of(mean_gap, gap)
        shortest = module.where(counted & (gap > 0), gap, mean_gap).min(initial=np.inf)
        least = (1 + (counted & (gap == 0)).sum()) * module.minimum(shortest, mean_gap) / 10
        return cls(mean_gap, module.clip(least, mean_gap / REACH, mean_gap))


class Batch(eqx.Module):
    """A cohort as padded, masked arrays: a pytree. Made by `pack`; its fields are private."""

    rows: Rows
    outcomes: dict[str, Observations]
    subjects: Subjects
    groups: Groups
    record_row: Int[Leaf, " records"]
    """Where each of the cohort's visit rows lies."""
    time_scales: TimeScales
    grid: Grid = eqx.field(static=True)
    encoding: Encoding = eqx.field(static=True)
    signature: tuple[Hashable, ...] = eqx.field(static=True)
    """What the packing assumed of the model."""
    most_visits: int = eqx.field(static=True)
    """A bound on any subject's visits, for a frailty on them; otherwise 0."""
    starts_at_visit: bool = eqx.field(static=True)
    tiers: PyTree = None
    """For a model with frailties, `pack` adds the layout of their integral: see `tiers.Tiers`."""
    distinct: Distinct | None = None
    """See `sharing`."""

    @property
    def n_subjects(self) -> int:
        return self.subjects.fate.shape[-1]

    @property
    def longest_gap(self) -> Float[Array, ""]:
        return jnp.maximum(self.rows.gap.max(), self.subjects.tail_gap.max())

    def design_of(self, owner: str) -> Design | None:
        """The covariates that go with a parameter's owner."""
        if owner in self.outcomes:
            return self.outcomes[owner].design
        return {
            "initial": self.subjects.design,
            "transition": self.groups.transition,
            "visit": self.groups.visit,
        }.get(owner)

    def recall(self, model: Model) -> Recall:
        """What the filter must remember, for the model's autoregressive outcomes."""
        slots = 0 if self.rows.renewed is None else self.rows.renewed.shape[-2]
        return Recall(model.chain.state, len(model.states.names), slots)

    def map_rows(self, change: Callable[[Leaf], Leaf]) -> Self:
        """Apply `change` to every array whose last axis is the rows."""
        outcomes = {column: data.map_rows(change) for column, data in self.outcomes.items()}
        return dataclasses.replace(self, rows=jax.tree.map(change, self.rows), outcomes=outcomes)

    def __repr__(self) -> str:
        return (
            f"Batch({self.n_subjects:,} subjects in {self.grid.lanes} lanes of "
            f"{self.grid.size // self.grid.lanes:,} rows)"
        )


def signature(model: Model) -> tuple[Hashable, ...]:
    """All that packing reads of a model. Models that agree on it can share a batch."""
    outcomes = tuple(
        (column, type(f), f.by, f.formula, f.offset, f.settings.get("trials"), f.zeros_allowed)
        for column, f in model.outcomes.items()
    )
    covariates = (model.transition_covariates, model.visit_covariates, model.initial_covariates)
    states = (model.states.all_names, model.states.exits)
    return (*states, outcomes, covariates, model.frailty, model.autoregressive)
