"""An outcome's rows, as arrays."""

import dataclasses
import types
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import Leaf
from .design import Design


class RowParameters(types.SimpleNamespace):
    """The `p` of a family's methods: each parameter by name, `linear`, and `trials` or None.

    With memory it also has `loading`: how far the mean moves when the subject's level rises by 1.
    """

    def __getattr__(self, name: str) -> Array:
        raise AttributeError(f"This family has no parameter {name!r}.")


class Summary(NamedTuple):
    """An outcome's centre and spread, ignoring the extreme 1% at each end.

    They scale default priors.
    """

    mean: Float[Leaf, ""]
    sd: Float[Leaf, ""]
    offset: Float[Leaf, ""]
    """The mean offset."""
    reach: Float[Leaf, ""]
    """The sd or, if more, a fifth of the way to the third farthest value: a rare state's."""
    floor: Float[Leaf, ""]
    """For an sd's prior. A state that holds only tied values then has the sd of their rounding."""


class Earlier(eqx.Module):
    """For each value of an autoregressive outcome, its subject's value before."""

    rows: "Observations"
    """One is `observed` where there is such a value."""
    gap: Float[Leaf, " rows"]
    state: Int[Leaf, " rows"] | None = None
    """The state then, once a path has been drawn."""


class Observations(eqx.Module):
    """Rows that are not `observed` repeat a real row, so that every density is finite."""

    value: Float[Leaf, " rows"]
    observed: Bool[Leaf, " rows"]
    level: Int[Leaf, " rows"] | None
    design: Design | None
    offset: Float[Leaf, " rows"] | None
    trials: Float[Leaf, " rows"] | None
    summary: Summary
    side: Int[Leaf, " rows"] | None = None
    """-1 where the outcome is only known to be at most `value`, and 1 where it is above it."""
    case: Int[Leaf, " rows"] | None = None
    """Such a row's place in `examples`, or any row's if they can be pooled."""
    examples: Int[Leaf, " case"] | None = None
    """One row for each distinct limit and set of covariates, or for each case that is pooled."""
    earlier: Earlier | None = None

    @property
    def alone(self) -> Self:
        """Without the `earlier` values, so that each row has its marginal law."""
        return dataclasses.replace(self, earlier=None)

    def with_earlier(self, change: Callable[["Observations"], "Observations"]) -> Self:
        """Apply `change` to any `earlier` values' rows."""
        if self.earlier is None:
            return self
        earlier = dataclasses.replace(self.earlier, rows=change(self.earlier.rows))
        return dataclasses.replace(self, earlier=earlier)

    def shifted(self, shift: Float[Leaf, "*state rows"]) -> Self:
        """With more on the link's scale."""
        offset = shift
        if self.offset is not None:
            offset = shift + self.offset.reshape(*[1] * (shift.ndim - 1), -1)
        return dataclasses.replace(self, offset=offset).with_earlier(lambda x: x.shifted(shift))

    def map_rows(self, change: Callable[[Leaf], Leaf]) -> Self:
        """Apply `change` to every array whose last axis is the rows."""
        names = ("value", "observed", "level", "offset", "trials", "side", "case")
        rows = jax.tree.map(change, {name: getattr(self, name) for name in names})
        design = self.design and self.design.map_rows(change)
        if (earlier := self.earlier) is not None:
            others = jax.tree.map(change, (earlier.gap, earlier.state))
            earlier = Earlier(earlier.rows.map_rows(change), *others)
        return dataclasses.replace(self, design=design, earlier=earlier, **rows)
