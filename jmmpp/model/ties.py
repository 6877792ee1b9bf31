"""Groups of a parameter's elements that are one parameter."""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from ..errors import InputError, listing, suggest
from ..frozen import Frozen
from ..priors.table import Labels
from .params import Parameter

Groups: TypeAlias = tuple[tuple[str, ...], ...]
Ties: TypeAlias = Groups | Frozen[str, Groups]
"""Of labels along the first axis: for all of the second axis, or by its labels."""

_BY_LABEL = (("term",), ("level",), ("grouping",), ("smooth",))


def _groups(name: str, given: object) -> Groups:
    def is_list(x: object) -> bool:
        return isinstance(x, Iterable) and not isinstance(x, str | Mapping)

    found = list(given) if is_list(given) else []  # type: ignore[call-overload]
    if found and not any(map(is_list, found)):
        found = [found]
    if not is_list(given) or not all(map(is_list, found)):
        raise InputError(
            f"`tied=` gives {name} a list of groups of labels, as in [('1->2', '2->3')], not "
            f"{given!r}."
        )
    return tuple(tuple(str(label) for label in group) for group in found)


def freeze(tied: object) -> Frozen[str, Ties]:
    """`Model(tied=...)` in a form that can be hashed."""
    if not isinstance(tied, Mapping):
        raise InputError(
            f"`tied=` maps a parameter's name to groups of its elements, not {tied!r}."
        )
    return Frozen(
        {
            name: Frozen({str(label): _groups(name, x) for label, x in given.items()})
            if isinstance(given, Mapping)
            else _groups(name, given)
            for name, given in tied.items()
        }
    )


def every_list(ties: Ties) -> list[Groups]:
    """The lists of groups, whatever they are listed by."""
    return list(ties.values()) if isinstance(ties, Mapping) else [ties]


def check(name: str, ties: Ties, parameter: Parameter, labels: tuple[str, ...] | None) -> None:
    """Refuse what can be refused before the data give terms and levels."""
    if labels is None or name == "initial" or parameter.shared:
        raise InputError(f"{name} cannot be tied: it has no separate value by state or by move.")
    if isinstance(ties, Mapping) and parameter.dims[1:2] not in _BY_LABEL:
        raise InputError(f"{name} has no terms or levels, so `tied=` gives it a list of groups.")
    for groups in every_list(ties):
        members = [label for group in groups for label in group]
        for label in members:
            if label not in labels:
                raise InputError(
                    f"`tied=` names {label!r}, which is no element of {name}. "
                    f"{suggest(label, labels)}"
                )
        if twice := sorted({label for label in members if members.count(label) > 1}):
            raise InputError(f"`tied=` names {listing(twice)} of {name} twice. Make one group.")
        if any(len(group) < 2 for group in groups):
            raise InputError(f"A tied group of {name} needs at least two elements.")


def of_terms(
    name: str, ties: Frozen[str, Groups], wanted: Collection[str], every: Collection[str]
) -> Frozen[str, Groups]:
    """The ties of some of a formula's terms. A group effect may be written with spaces."""
    by_term = {key if key in every else key.replace(" ", ""): x for key, x in ties.items()}
    for key in by_term:
        if key not in every:
            raise InputError(f"`tied=` names {key!r}, which {name} lacks. {suggest(key, every)}")
    return Frozen({key: groups for key, groups in by_term.items() if key in wanted})


def leaders(name: str, ties: Ties, labels: Labels, absent: np.ndarray) -> Int[np.ndarray, "*shape"]:
    """For each element, where along the first axis its group begins.

    `absent` marks the coefficients of terms that an element's formula does not have.
    """
    leader = np.indices(absent.shape)[0]
    inner = [str(label) for label in labels[1]] if len(labels) > 1 else []
    for key, groups in ties.items() if isinstance(ties, Mapping) else [(None, ties)]:
        if key is not None and key not in inner:
            raise InputError(f"`tied=` names {key!r}, which {name} lacks. {suggest(key, inner)}")
        for group in groups:
            member = np.zeros(absent.shape, bool)
            rows = [labels[0].index(label) for label in group]
            member[(rows,) if key is None else (rows, inner.index(key))] = True
            if key is not None and (member & absent).any():
                lacking = [labels[0][row] for row in np.argwhere(member & absent)[:, 0]]
                raise InputError(
                    f"`tied=` ties {key!r} in {name}, but {listing(lacking)} has no such effect."
                )
            member &= ~absent
            leader = np.where(member, member.argmax(axis=0)[None], leader)
    return leader
