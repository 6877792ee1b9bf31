"""The search for modes, which is the same for every model.

No kernel can be trusted to leave a mode in which the states are mirrored, one is empty, or they
keep another pace. So the search goes uphill from several guesses, challenges the best with those
very changes, and follows up whatever still looks like a mode of its own.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..model.params import Values
from .modes import TIE, Candidate
from .modes_guesses import Guesses


class Explorer(Protocol):
    """A way uphill: `Climbs` on the density or, where subjects are few, `Trials` of sweeps."""

    @property
    def rounds(self) -> int:
        """Of `Guesses.other_paces`."""

    def set_out(self) -> list[Candidate]:
        """From its own first guesses."""

    def explore(self, starts: list[Values], are_relabelled: bool) -> list[Candidate]:
        """A short way from each start."""

    def follow_up(self, candidates: list[Candidate]) -> list[Candidate]:
        """The separate modes among them that may matter, highest first."""


def search(
    explorer: Explorer, guesses: Guesses, known: Sequence[Candidate] = ()
) -> list[Candidate]:
    """The modes that may matter, highest first. There is none if no guess was possible.

    The explorer may already have come to some that are `known`.
    """
    found = [
        candidate for candidate in (*known, *explorer.set_out()) if np.isfinite(candidate.height)
    ]
    if not found:
        return []
    height = -np.inf
    for number in range(guesses.states if guesses.states > 1 else 0):
        best = max(found, key=lambda candidate: candidate.height)
        if best.height < height + TIE:
            break
        height = best.height
        values = best.last
        paces = guesses.other_paces(values, explorer.rounds if number == 0 else 0)
        found += explorer.explore([*guesses.split(values), *paces], False)
        found += explorer.explore(guesses.swapped(values), True)
    return explorer.follow_up(found)
