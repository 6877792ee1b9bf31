"""The groups that a profile names: that the fit knows them, and what follows from them."""

import contextlib
import functools
from collections.abc import Collection, Hashable, Mapping

import numpy as np

from ..batch import columns
from ..batch.encoding import Encoding
from ..batch.grouping import TYPICAL, Groups, coded_groups
from ..batch.reach import labels_at, points_read
from ..batch.sources import Points
from ..data.cohort import histories_of
from ..errors import InputError, suggest
from ..formula.groupings import Grouping, label_of
from .posterior import Posterior
from .profile_terms import as_table, columns_in


def _matching(
    encoding: Encoding, given: Mapping[str, object], grouping: Grouping, groups: Groups
) -> list[tuple[Hashable, ...]]:
    """The groups that agree with those of their columns that are given. There must be some."""
    named = tuple(name for name in grouping if name in given)
    shown = [tuple(group[grouping.index(name)] for name in named) for group in groups]
    known = tuple(dict.fromkeys(shown))
    table = as_table(encoding, given, np.zeros(1))
    find = functools.partial(columns.source_or, table, None, Points.first(), encoding)
    if (code := int(coded_groups(named, find, known, twins=False)[1][0])) < 0:
        asked = ":".join(str(given[name]) for name in named)
        raise InputError(
            f"`profile=` gives {label_of(named)!r} the group {asked!r}, which the fit never saw. "
            f"{suggest(asked, (':'.join(map(str, group)) for group in known))} For a group that "
            "is new, pass its subjects as `cohort=`."
        )
    return [group for group, own in zip(groups, shown, strict=True) if own == known[code]]


def _of_the_group(
    posterior: Posterior, owner: str, group: Mapping[str, Hashable], name: str
) -> dict[str, object]:
    """A column's value in one group, if the records show that every group has only one."""
    histories, encoding = histories_of(posterior.cohort), posterior.spec.encoding
    keys = list(group)
    points = points_read(posterior.model, histories, encoding, owner, [*keys, name])
    found = labels_at(histories, encoding, [*keys, name], points).drop_duplicates()
    is_own = (found[keys].astype(str) == [str(label) for label in group.values()]).all(axis=1)
    if found.duplicated(keys).any() or not is_own.any():
        return {}
    return {name: found[name][is_own].tolist()[0]}


def with_implied(
    posterior: Posterior, given: dict[str, object], owners: Collection[str]
) -> dict[str, object]:
    """A profile that names a centre also has that centre's region, and all else that is its own."""
    encoding, implied = posterior.spec.encoding, dict[str, object]()
    for owner in owners:
        for grouping, groups in encoding.groups_of(owner).items():
            if not set(grouping) & set(given):
                continue
            matching = _matching(encoding, given, grouping, groups)
            if len(matching) > 1 or grouping[-1] not in given:
                continue
            group = dict(zip(grouping, matching[0], strict=True))
            implied |= group
            others = columns_in(encoding, owners) - {*given, *implied, *encoding.bands}
            for name in sorted(others) if posterior.saved_cohort is not None else ():
                with contextlib.suppress(InputError):  # It is read at other times than the group.
                    implied |= _of_the_group(posterior, owner, group, name)
    return implied | given


def codes_of(encoding: Encoding, owner: str, given: Mapping[str, object]) -> list[float]:
    """Of the group that a profile names in each of an owner's groupings. Any other is typical."""
    codes: list[float] = []
    for grouping, groups in encoding.groups_of(owner).items():
        if grouping[-1] not in given:
            codes.append(TYPICAL)
        elif absent := [name for name in grouping if name not in given]:
            raise InputError(
                f"Several groups of {label_of(grouping)!r} have the {grouping[-1]} "
                f"{given[grouping[-1]]!r}. Give `profile=` a value for {absent[0]!r} too."
            )
        else:
            codes.append(groups.index(_matching(encoding, given, grouping, groups)[0]))
    return codes
