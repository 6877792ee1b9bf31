"""The covariates of a linear predictor, as arrays."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import Leaf, module_of
from ..formula import INTERCEPT


class Effects(eqx.Module):
    """What the blocks with a learnt scale add to each row."""

    group: Int[Leaf, "grouping rows"] | None
    """Each row's place among the groups' scores. Past their end it has no effect."""
    basis: Float[Leaf, "basis rows"] | None
    groups: tuple[int, ...] = eqx.field(static=True)
    """How many each grouping has."""
    columns: tuple[int, ...] = eqx.field(static=True)
    """How many each spline has."""

    def block_of(self, dim: str) -> Int[np.ndarray, " score"]:
        """The place of each standard score's sd, for the scores along "group" or "basis"."""
        sizes = self.groups if dim == "group" else self.columns
        return np.repeat(np.arange(len(sizes)), sizes)

    def of_groups(self, values: Mapping[str, Leaf]) -> Float[Leaf, "*lead rows"]:
        """What the groupings add, from the parameters by suffix."""
        if self.group is None:
            return 0
        z = values["group_z"]
        module = module_of(self.group, *values.values())
        # In answers, each grouping has as many more scores for groups that were never seen.
        spare = (z.shape[-1] - sum(self.groups)) // len(self.groups)
        block = np.append(self.block_of("group"), np.arange(len(self.groups)).repeat(spare))
        effect = module.concatenate([z * values["group_sd"][..., block], 0 * z[..., :1]], axis=-1)
        return effect[..., module.minimum(self.group, z.shape[-1])].sum(axis=-2)

    def on_basis(self, values: Mapping[str, Leaf]) -> Float[Leaf, "*lead basis"]:
        """The splines' coefficients."""
        return values["smooth_sd"][..., self.block_of("basis")] * values["smooth_z"]

    def predict(self, values: Mapping[str, Leaf]) -> Float[Leaf, "*lead rows"]:
        """What the groupings and the splines add."""
        if self.basis is None:
            return self.of_groups(values)
        with jax.default_matmul_precision("highest"):
            return self.of_groups(values) + self.on_basis(values) @ self.basis


def _unit(
    raw: Float[Leaf, "term rows"], weight: Float[Leaf, " rows"], sd: Float[Leaf, " term"]
) -> Float[Leaf, " term"]:
    """A term's sd, but for an indicator its range.

    A rare level has a small sd, though its effect is no likelier to be large. From 5% of the
    rows to 10% the unit falls to half the range, which is the sd of an even split. Another term
    that is mostly 0, as a level's interactions are, goes by its size where it is not.
    """
    module = module_of(raw, weight)
    if not raw.shape[1]:
        return sd
    low, high = raw.min(axis=1), raw.max(axis=1)
    is_high = raw == high[:, None]
    is_indicator = (is_high | (raw == low[:, None])).all(axis=1)
    share = module.where(is_indicator[:, None], is_high, raw != 0).astype(raw.dtype) @ weight
    size = module.sqrt(raw**2 @ weight / module.maximum(share, 1e-30))
    size = module.where(is_indicator, high - low, module.where(share < 0.5, size, 0))
    return module.maximum(sd, size / module.clip(20 * share, 1, 2))


class Design(eqx.Module):
    """A design matrix, centred and scaled. Coefficients stay in the covariates' own units."""

    matrix: Float[Leaf, "term rows"]
    centre: Float[Leaf, " term"]
    scale: Float[Leaf, " term"]
    unit: Float[Leaf, " term"]
    """The change in a term that its default prior is scaled by. See `_unit`."""
    intercept: bool = eqx.field(static=True)
    """Whether the first term is the intercept."""
    effects: Effects | None = None

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        raw: Float[Leaf, "term rows"],
        weight: Float[Leaf, " rows"],
        centred: bool = False,
    ) -> Self:
        """Standardise by the rows' weights.

        Without an intercept, only `centred` moves the origin.
        """
        module = module_of(raw, weight)
        intercept = names[:1] == (INTERCEPT,)
        weight = weight / module.maximum(weight.sum(), 1e-30)
        movable = (np.arange(len(names)) >= intercept) & (intercept or centred)
        centre = module.where(movable, raw @ weight, 0)
        shifted = raw - centre[:, None]
        scale = module.sqrt(shifted**2 @ weight)
        scale = module.where(
            scale > 1e-9 * module.abs(centre), scale, module.maximum(module.abs(centre), 1)
        )
        return cls(shifted / scale[:, None], centre, scale, _unit(raw, weight, scale), intercept)

    @classmethod
    def plain(cls, terms: Float[np.ndarray, "term rows"], effects: Effects | None = None) -> Self:
        """In the covariates' own units, and with no intercept."""
        ones = np.ones(len(terms))
        return cls(terms, 0 * ones, ones, ones, False, effects)

    def at_means(self, coef: Float[Leaf, "*lead term"]) -> Float[Leaf, "*lead"]:
        """How far the covariates' means move the linear predictor from its value at 0."""
        return (coef * self.centre.reshape(*[1] * (coef.ndim - 1), -1)).sum(axis=-1)

    def predict(self, values: Mapping[str, Leaf]) -> Float[Leaf, "*lead rows"]:
        """The linear predictor, from its parameters by suffix."""
        if "coef" not in values:
            assert self.effects is not None
            return self.effects.predict(values)
        coef = values["coef"]
        scaled = coef * self.scale.reshape(*[1] * (coef.ndim - 1), -1)
        with jax.default_matmul_precision("highest"):
            found = scaled @ self.matrix
        found = self.at_means(coef)[..., None] + found
        return found if self.effects is None else found + self.effects.predict(values)

    @property
    def columns(self) -> Float[Array, "column rows"]:
        """Those of an outcome's terms, less its intercept, and then those of its splines."""
        terms = self.matrix[int(self.intercept) :]
        if self.effects is None or self.effects.basis is None:
            return terms
        return jnp.concatenate([terms, self.effects.basis])

    def apart(
        self, values: Mapping[str, Array]
    ) -> tuple[Float[Array, "state column"], Float[Array, "state rows"]]:
        """An outcome's predictor: the slopes on its `columns`, and the level that they add to."""
        assert self.effects is not None
        first = int(self.intercept)
        scaled = values["coef"] * self.scale[None]
        level = self.at_means(values["coef"]) + values["coef"][:, :first].sum(axis=1)
        slopes = scaled[:, first:]
        if self.effects.basis is not None:
            slopes = jnp.concatenate([slopes, self.effects.on_basis(values)], axis=1)
        return slopes, level[:, None] + self.effects.of_groups(values)

    def map_rows(self, change: Callable[[Leaf], Leaf]) -> Self:
        """Apply `change` to every array whose last axis is the rows."""
        matrix, effects = jax.tree.map(change, (self.matrix, self.effects))
        return dataclasses.replace(self, matrix=matrix, effects=effects)

    @property
    def traits(self) -> Float[np.ndarray, "trait rows"]:
        """Rows with the same ones have the same predictor. It needs arrays on the host."""
        if self.effects is None or self.effects.group is None:
            return self.matrix
        return np.vstack([self.matrix, self.effects.group])
