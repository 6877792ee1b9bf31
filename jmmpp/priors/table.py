"""A parameter's prior, spelt out element by element as arrays."""

import dataclasses
from collections.abc import Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..arrays import Leaf, module_of
from ..errors import InputError
from .distributions import Fixed, Numbers, Prior
from .heavy import HEAVY, Arguments
from .specs import Spec

Labels = tuple[tuple[Hashable, ...], ...]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PriorTable:
    """One kind of distribution with arguments per element, and the elements that are fixed.

    The kind is a light-tailed one. Whether an element has its heavy-tailed form is
    data and not structure, so that changing one for the other compiles nothing.
    """

    kind: type[Prior] = dataclasses.field(metadata=_STATIC)
    arguments: tuple[Float[Leaf, "*shape"], ...]
    tail: Float[Leaf, "*shape"]
    """The heavy form's further argument; 0 where the prior is light."""
    value: Float[Leaf, "*shape"]
    """Of the fixed elements; 0 elsewhere."""
    fixed_flat: tuple[bool, ...] = dataclasses.field(metadata=_STATIC)
    at_means_flat: tuple[bool, ...] = dataclasses.field(metadata=_STATIC)
    leader_flat: tuple[int, ...] | None = dataclasses.field(default=None, metadata=_STATIC)
    """Where along the first axis each element's tied group begins. All have its prior."""

    @property
    def leader(self) -> Int[np.ndarray, "*shape"]:
        if self.leader_flat is None:
            return self._own_places
        return np.array(self.leader_flat).reshape(self.value.shape)

    @property
    def follows(self) -> Bool[np.ndarray, "*shape"]:
        """The elements that only repeat the first of their group."""
        return self.leader != self._own_places

    @property
    def _own_places(self) -> Int[np.ndarray, "*shape"]:
        return np.indices(self.value.shape or (1,))[0].reshape(self.value.shape)

    def pooled(self, x: Float[Leaf, "*lead"]) -> Float[Leaf, "*lead"]:
        """Each element with the sum over its tied group."""
        if self.leader_flat is None:
            return x
        module, axis = module_of(x), -self.value.ndim
        together = self.leader[:, None] == self.leader[None]
        together = np.expand_dims(together, tuple(range(x.ndim + axis)))
        return module.where(together, module.expand_dims(x, axis - 1), 0).sum(axis=axis)

    def averaged(self, x: Float[Leaf, "*lead"]) -> Float[Leaf, "*lead"]:
        """Each element with the mean over its tied group."""
        if self.leader_flat is None:
            return x
        module = module_of(x)
        x = module.broadcast_to(x, np.broadcast_shapes(x.shape, self.value.shape))
        return self.pooled(x) / self.pooled(module.ones_like(x))

    @property
    def fixed(self) -> Bool[np.ndarray, "*shape"]:
        return np.array(self.fixed_flat, bool).reshape(self.value.shape)

    @property
    def at_means(self) -> Bool[np.ndarray, "*shape"]:
        return np.array(self.at_means_flat, bool).reshape(self.value.shape)

    def hold(self, drawn: Float[Leaf, "*shape"]) -> Float[Leaf, "*shape"]:
        """Put the fixed and the tied elements back. For a simplex, `drawn` may be unnormalised."""
        module = module_of(drawn, self.value)
        if self.leader_flat is not None:
            drawn = self.pooled(module.where(self.follows, 0, drawn))
        if self.kind.support == "simplex":
            drawn = module.where(self.fixed, 0, drawn)
            total = drawn.sum(axis=-1, keepdims=True)
            drawn = (
                drawn
                / module.where(total > 0, total, 1)
                * (1 - self.value.sum(axis=-1, keepdims=True))
            )
        return module.where(self.fixed, self.value, drawn)

    def _heavy_arguments(self) -> Arguments:
        """Where the prior is light they are harmless stand-ins."""
        module = module_of(self.tail, *self.arguments)
        return HEAVY[self.kind].from_light(
            *(module.where(self.tail > 0, x, 1) for x in (*self.arguments, self.tail))
        )

    def log_density(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Of each element's logarithm, or logit, or of itself if it is real."""
        if self.kind not in HEAVY:
            return self.kind.log_density(x, *self.arguments)
        where = module_of(x, self.tail).where
        heavy = self.tail > 0
        return where(
            heavy,
            HEAVY[self.kind].log_density(where(heavy, x, 0), *self._heavy_arguments()),
            self.kind.log_density(where(heavy, 0, x), *self.arguments),
        )

    def slope(self, x: Float[np.ndarray, "*lead"]) -> Float[np.ndarray, "*lead"]:
        """Of `log_density`."""
        light = self.kind.slope(x, *self.arguments)
        if not self.tail.any():
            return light
        return np.where(self.tail > 0, HEAVY[self.kind].slope(x, *self._heavy_arguments()), light)

    def sample(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count *shape"]:
        """Draws, before `hold`."""

        def draw(kind: type[Prior], arguments: Arguments) -> np.ndarray:
            shape = (count, *self.value.shape)
            return kind.sample(random, *(np.broadcast_to(x, shape) for x in arguments))

        light = draw(self.kind, self.arguments)
        if not self.tail.any():
            return light
        return np.where(self.tail > 0, draw(HEAVY[self.kind], self._heavy_arguments()), light)

    def typical(self) -> Float[np.ndarray, "*shape"]:
        """A central value, before `hold`."""
        if self.fixed.all():
            return np.asarray(self.value)
        light = np.asarray(self.kind.typical(*self.arguments))
        if not self.tail.any():
            return light
        return np.where(self.tail > 0, HEAVY[self.kind].typical(*self._heavy_arguments()), light)

    def mixing_shapes(self) -> Float[Array, "variable *shape"]:
        """Of the standard gamma variables that `lightened` needs."""
        return HEAVY[self.kind].mixing_shapes(*self._heavy_arguments())

    def lightened(self, x: Float[Array, "*shape"], log_gamma: Array) -> Self:
        """The light prior that holds at a draw of the mixing variables, given the parameter."""
        heavy = self.tail > 0
        mixed = HEAVY[self.kind].mixed(jnp.where(heavy, x, 0), log_gamma, *self._heavy_arguments())
        arguments = tuple(
            jnp.where(heavy, new, old) for new, old in zip(mixed, self.arguments, strict=True)
        )
        return dataclasses.replace(self, arguments=arguments, tail=jnp.zeros_like(self.tail))

    def as_prior(self) -> Spec:
        """The shortest description that `Model(priors=...)` would take."""
        arrays = (self.value, self.fixed, self.at_means, *self.arguments, self.tail)
        return self._describe(*map(np.asarray, arrays))

    def _describe(
        self, value: np.ndarray, fixed: np.ndarray, at_means: np.ndarray, *arguments: np.ndarray
    ) -> Spec:
        def brief(x: np.ndarray) -> Numbers:
            return x.flat[0] if x.size and (x == x.flat[0]).all() else x

        if fixed.all():
            return Fixed(brief(value))
        heavy = arguments[-1] > 0
        if not fixed.any() and at_means.all() == at_means.any() and heavy.all() == heavy.any():
            kind = HEAVY[self.kind] if heavy.any() else self.kind
            own = HEAVY[self.kind].from_light(*arguments) if heavy.any() else arguments[:-1]
            return kind(*(brief(np.asarray(x)) for x in own), at_means=bool(at_means.any()))
        rows = zip(value, fixed, at_means, *arguments, strict=True)
        return tuple(self._describe(*map(np.asarray, row)) for row in rows)


def spread(value: Numbers, shape: tuple[int, ...], per_state: bool, what: str) -> Leaf:
    """Broadcast to `shape`. With `per_state`, a short array spans the leading axis."""
    module = module_of(value)
    array = module.asarray(value)
    if per_state and 0 < array.ndim < len(shape) and array.shape[0] == shape[0]:
        array = array.reshape(shape[0], *[1] * (len(shape) - array.ndim), *array.shape[1:])
    try:
        return module.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{what} has shape {module.shape(value)}, where {shape} is needed."
        ) from None


def check_support(what: str, value: np.ndarray, support: str) -> None:
    """Refuse numbers that a parameter of this kind cannot take."""
    problem = None
    if not np.isfinite(value).all():
        problem = "be finite"
    elif support != "real" and (value < 0).any():
        problem = "not be negative"
    elif support == "unit" and (value > 1).any():
        problem = "lie between 0 and 1"
    elif support == "simplex" and (np.abs(value.sum(axis=-1) - 1) > 1e-4).any():
        problem = "add up to 1"
    if problem:
        raise InputError(f"{what} must {problem}, but is {value.tolist()}.")
