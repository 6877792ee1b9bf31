"""Lay a user's priors over the defaults, element by element."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Int

from ..arrays import Leaf, module_of
from ..errors import InputError, listing, suggest
from .distributions import Fixed, LogNormal, Prior
from .heavy import Heavy, light_kind
from .specs import Spec, parts
from .table import Labels, PriorTable, check_support, spread


def resolve(
    name: str,
    specs: Sequence[Spec],
    labels: Labels,
    support: str,
    per_state: bool,
    leader: Int[np.ndarray, "*shape"] | None = None,
) -> PriorTable:
    """Lay each of `specs` over the ones before it. The first covers every element.

    A prior that is given to any element of a tied group is the group's.
    """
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
    for group in _tied_groups(leader):
        given = [index for index in group if priors[index] is not defaults[index]] or group[:1]
        if len(given) > 1 and len({(type(priors[i]), *map(float, numbers[i])) for i in given}) > 1:
            members = listing([labels[0][index[0]] for index in given])
            raise InputError(f"{name} is tied over {members}, so give them one prior.")
        for index in group:
            priors[index], defaults[index] = priors[given[0]], defaults[given[0]]
            numbers[index] = numbers[given[0]]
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
        None if leader is None else tuple(leader.ravel().tolist()),
    )


def _tied_groups(leader: Int[np.ndarray, "*shape"] | None) -> list[list[tuple[int, ...]]]:
    groups = collections.defaultdict(list)
    for index, first in () if leader is None else np.ndenumerate(leader):
        groups[first, *index[1:]].append(index)
    return [group for group in groups.values() if len(group) > 1]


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
