"""Read which group each point is in, as a code.

A known group's is its place among the grouping's. One that the fit never saw has a negative
code, which picks one of `SPARE` effects that answers draw from the population.
"""

import functools
import zlib
from collections.abc import Callable, Hashable

import numpy as np
from jaxtyping import Float

from ..data import levels
from ..errors import listing, warn
from ..formula.groupings import Grouping, label_of
from .sources import Source

Groups = tuple[tuple[Hashable, ...], ...]

TYPICAL = -1
"""The code of no group in particular, which has no effect."""
SPARE = 256


def _texts(groups: Groups) -> list[str]:
    return [":".join(map(str, group)) for group in groups]


def coded_groups(
    grouping: Grouping, source: Callable[[str], Source], known: Groups | None, twins: bool = True
) -> tuple[Groups, Float[np.ndarray, " points"]]:
    """The groups, which are those that occur unless they are `known`, and each point's code.

    With `twins`, it warns of labels that differ only in spelling.
    """
    columns = []
    for place, name in enumerate(grouping):
        own = None if known is None else tuple(dict.fromkeys(group[place] for group in known))
        columns.append(
            source(name).read(functools.partial(levels.labels, known=own, declared=True))
        )
    combined, code = np.unique([x.codes for x in columns], axis=1, return_inverse=True)
    labels = (x.categories[codes].tolist() for x, codes in zip(columns, combined, strict=True))
    found = tuple(zip(*labels, strict=True))
    if twins:
        _warn_of_twins(grouping, (known or ()) + found)
    if known is None:
        return found, code.ravel().astype(float)
    number_of = {tuple(map(str, group)): number for number, group in enumerate(known)}
    spare = [TYPICAL - 1 - zlib.crc32(text.encode()) % SPARE for text in _texts(found)]
    codes = [
        number_of.get(tuple(map(str, x)), other) for x, other in zip(found, spare, strict=True)
    ]
    return known, np.array(codes, float)[code.ravel()]


def _warn_of_twins(grouping: Grouping, groups: Groups) -> None:
    if twins := levels.twins(_texts(groups)):
        warn(
            f"{label_of(grouping)!r} has groups that differ only in spelling, and were kept apart: "
            f"{listing(twins)}. If they are one group, write them alike."
        )
