"""A parameter's prior, spelt out element by element as arrays."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import Leaf, module_of
from ..errors import InputError, suggest
from .distributions import Fixed, LogNormal, Numbers, Prior
from .heavy import HEAVY, Arguments, Heavy, light_kind
from .specs import Spec, parts

Labels = tuple[tuple[Hashable, ...], ...]


class PriorTable(eqx.Module):
    """One kind of distribution with arguments per element, and the elements that are fixed.

    The kind is a light-tailed one. Whether an element has its heavy-tailed form is
    data and not structure, so that changing one for the other compiles nothing.
    """

    kind: type[Prior] = eqx.field(static=True)
    arguments: tuple[Float[Leaf, "*shape"], ...]
    tail: Float[Leaf, "*shape"]
    """The heavy form's further argument; 0 where the prior is light."""
    value: Float[Leaf, "*shape"]
    """Of the fixed elements; 0 elsewhere."""
    fixed_flat: tuple[bool, ...] = eqx.field(static=True)
    at_means_flat: tuple[bool, ...] = eqx.field(static=True)

    @property
    def fixed(self) -> Bool[np.ndarray, "*shape"]:
        return np.array(self.fixed_flat, bool).reshape(self.value.shape)

    @property
    def at_means(self) -> Bool[np.ndarray, "*shape"]:
        return np.array(self.at_means_flat, bool).reshape(self.value.shape)

    def hold(self, drawn: Float[Leaf, "*shape"]) -> Float[Leaf, "*shape"]:
        """Put the fixed elements back. For a simplex, `drawn` may be unnormalised."""
        module = module_of(drawn, self.value)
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
        heavy = self.tail > 0
        return jnp.where(
            heavy,
            HEAVY[self.kind].log_density(jnp.where(heavy, x, 0), *self._heavy_arguments()),
            self.kind.log_density(jnp.where(heavy, 0, x), *self.arguments),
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


def resolve(
    name: str, specs: Sequence[Spec], labels: Labels, support: str, per_state: bool
) -> PriorTable:
    """Lay each of `specs` over the ones before it. The first covers every element."""
    shape = tuple(map(len, labels))
    priors = np.empty(shape, object)
    numbers: dict[tuple[int, ...], list[Leaf]] = {}

    def lay(spec: Spec, at: tuple[int, ...]) -> None:
        if isinstance(spec, Prior):
            rest, what = shape[len(at) :], f"The prior for {name}"
            short = per_state and not at
            arrays = [
                spread(x, rest, short and (support != "simplex" or module_of(x).ndim(x) > 1), what)
                for x in spec.arguments.values()
            ]
            light = spec.to_light(*arrays) if isinstance(spec, Heavy) else (*arrays, np.zeros(rest))
            priors[at] = spec
            for index in np.ndindex(rest):
                numbers[at + index] = [array[index] for array in light]
            return
        if isinstance(spec, Mapping) and not spec:
            return
        if len(at) == len(shape):
            raise InputError(
                f"The prior for {name} is nested deeper than the parameter's {len(shape)} axes."
            )
        texts = [str(label) for label in labels[len(at)]]
        if not isinstance(spec, Mapping) and len(spec) != len(texts):
            raise InputError(
                f"The prior for {name} lists {len(spec)} priors for {len(texts)} elements."
            )
        for label, part in (
            spec.items() if isinstance(spec, Mapping) else zip(texts, spec, strict=True)
        ):
            if label not in texts:
                raise InputError(f"{name} has no element {label!r}. {suggest(label, texts)}")
            lay(part, (*at, texts.index(label)))

    lay(specs[0], ())
    defaults = priors.copy()
    for spec in specs[1:]:
        lay(spec, ())
    if any(isinstance(prior, LogNormal) for prior in priors.flat):
        # It has no heavy form, so the elements left to a heavy default take a wide one.
        for index in np.ndindex(shape):
            if isinstance(prior := priors[index], Heavy) and prior is defaults[index]:
                centre = module_of(numbers[index][-1]).log(numbers[index][-1])
                lay(LogNormal(centre, 3, at_means=prior.at_means), index)
    fixed = np.array([isinstance(prior, Fixed) for prior in priors.flat], bool).reshape(shape)
    if len({light_kind(prior) for prior in priors[~fixed]}) > 1:
        names = " and ".join(sorted({type(prior).__name__ for prior in priors[~fixed]}))
        raise InputError(f"The elements of {name} must share one kind of prior, not {names}.")
    usual = [prior for prior in parts(specs[0]) if not isinstance(prior, Fixed)]
    kind = light_kind(next(iter(priors[~fixed]), usual[0] if usual else Fixed(0)))
    count = sum(not field.kw_only for field in dataclasses.fields(kind))

    def gather(position: int, where: np.ndarray, otherwise: float) -> Leaf:
        flat = [numbers[i][position] if where[i] else otherwise for i in np.ndindex(shape)]
        return module_of(*flat).asarray(flat, float).reshape(shape)

    value = gather(0, fixed, 0.0)
    check_support(
        f"The fixed value of {name}", value[fixed], "unit" if support == "simplex" else support
    )
    if support == "simplex":
        value, fixed = _complete_simplex(name, value, fixed)
    return PriorTable(
        kind,
        tuple(gather(position, ~fixed, 1.0) for position in range(count)),
        gather(-1, ~fixed, 0.0),
        value,
        tuple(fixed.ravel().tolist()),
        tuple(prior.at_means for prior in priors.flat),
    )


def fixed_elements(specs: Sequence[Spec], labels: Labels) -> Bool[np.ndarray, "*shape"]:
    """The elements that any of `specs` fixes. What does not fit is left for `resolve` to refuse."""
    fixed = np.zeros(tuple(map(len, labels)), bool)
    for spec in specs:
        if isinstance(spec, Prior) or not labels:
            fixed |= isinstance(spec, Fixed)
            continue
        texts = [str(label) for label in labels[0]]
        by_label = spec if isinstance(spec, Mapping) else dict(zip(texts, spec, strict=False))
        for place, text in enumerate(texts):
            fixed[place] |= fixed_elements([by_label.get(text, {})], labels[1:])
    return fixed


def _complete_simplex(
    name: str, value: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fix the elements that the others leave no freedom."""
    left = 1 - value.sum(axis=-1, keepdims=True)
    free = (~fixed).sum(axis=-1, keepdims=True)
    if (left < -1e-6).any() or (left[free == 0] > 1e-6).any():
        raise InputError(f"The fixed values of {name} must add up to 1, not {value.sum(axis=-1)}.")
    forced = ~fixed & ((free == 1) | (left < 1e-12))
    return np.where(forced, np.maximum(left, 0), value), fixed | forced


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
