"""Take the terms such as ``(1|centre)`` out of a formula, since Formulaic has none."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import InputError
from .quoting import NAME, QUOTED, unquoted

Grouping = tuple[str, ...]
"""The columns whose combinations are its groups."""

_COLUMN = rf"(?:[^\W\d][\w.]*|{NAME})"


class Split(NamedTuple):
    """A formula's two parts."""

    rest: str
    groupings: tuple[Grouping, ...]


def label_of(grouping: Grouping) -> str:
    """As in ``region:centre``."""
    return ":".join(grouping)


def term_of(label: str) -> str:
    """As a formula has it."""
    return f"(1|{label})"


def _pieces(formula: str) -> Iterator[tuple[str, bool]]:
    """Each summand with its sign, and whether it has a bar outside any function's arguments."""
    opened: list[bool] = []
    first = 0
    has_bar = False
    for match in re.finditer(rf"{QUOTED}|\w\s*\(|[-+|(){{}}\[\]]", formula):
        token = match[0]
        if token[-1] in "({[":
            opened.append(token != "(")
        elif token in ")}]":
            opened = opened[:-1]
        elif token == "|":
            has_bar |= bool(opened) and not any(opened)
        elif token in "+-" and not opened:
            yield formula[first : match.start()], has_bar
            first = match.start()
            has_bar = False
    yield formula[first:], has_bar


def _read(piece: str, formula: str) -> list[Grouping]:
    """``a/b`` is short for ``a`` and ``a:b``."""
    found = re.fullmatch(
        rf"\+?\s*\(\s*1\s*\|\s*({_COLUMN}(?:\s*[:/]\s*{_COLUMN})*)\s*\)\s*", piece.strip()
    )
    if found is None:
        raise InputError(
            f"In the formula {formula!r}, {piece.strip(' +')!r} is not a group effect. Add one as "
            "(1|centre), as (1|region/centre) if groups are nested, or as (1|region:centre). "
            "Slopes cannot vary by group."
        )
    columns: Grouping = ()
    groupings = []
    for token in [*re.findall(f"{_COLUMN}|/", found[1]), "/"]:
        if token == "/":
            groupings.append(columns)
        else:
            columns += (unquoted(token),)
    return groupings


@functools.cache
def split(formula: str) -> Split:
    """The `rest` is the formula itself if it has no grouping."""
    pieces = list(_pieces(formula))
    groupings = [x for piece, has_bar in pieces if has_bar for x in _read(piece, formula)]
    if not groupings:
        return Split(formula, ())
    rest = "".join(piece for piece, has_bar in pieces if not has_bar).strip().removeprefix("+")
    return Split(rest.strip() or "1", tuple(dict.fromkeys(groupings)))


def columns_of(formula: str) -> list[str]:
    """Those that say which group a row is in."""
    return list(dict.fromkeys(name for own in split(formula).groupings for name in own))
