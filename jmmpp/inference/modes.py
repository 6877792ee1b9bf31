"""Places where the posterior may have a mode, and whether two of them are the same."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.params import Values
from .engine import Engine
from .gibbs import GibbsState
from .labels import Symmetry
from .mixture import Mixture

APART = 3.0
"""Two laws are separate if some coordinate differs by so many sds of its difference."""
TIE = 3.0
"""Log density within which heights tie. Their own noise is about half this."""


class Candidate(NamedTuple):
    """Some draws from around a possible mode."""

    draws: Values
    points: Float[np.ndarray, "draw size"]
    """Their coordinates."""
    height: float
    """Their mean log posterior."""
    state: GibbsState | None
    """Where the sweeps that made them ended, if sweeps did."""

    @property
    def last(self) -> Values:
        """The last draw."""
        return {name: x[-1] for name, x in self.draws.items()}

    @property
    def root(self) -> Float[np.ndarray, "size size"]:
        """Of their covariance, whose correlations are shrunk if the draws are few."""
        count, size = self.points.shape
        covariance = np.atleast_2d(np.cov(self.points.T))
        least = (1e-6 * np.abs(self.points[0])) ** 2 + 1e-200
        variances = np.diag(np.diagonal(covariance) + least)
        shrinkage = size / (size + 4 * count)
        return np.linalg.cholesky((1 - shrinkage) * covariance + shrinkage * variances)

    @property
    def mixture(self) -> Mixture:
        """A first guess at the mode's law."""
        return Mixture.single(self.points.mean(axis=0), self.root)

    @property
    def log_mass(self) -> float:
        """As if the mode were Normal, and less a constant."""
        return self.height + float(np.log(np.diagonal(self.root)).sum())


def separation(
    ours: Float[np.ndarray, "_draw size"], theirs: Float[np.ndarray, "_other size"]
) -> Float[np.ndarray, " size"]:
    """The difference of two samples' means, in sds of the difference of one draw from each."""
    variance = ours.var(axis=0) + theirs.var(axis=0) + 1e-300
    return np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / np.sqrt(variance)


@dataclasses.dataclass(frozen=True)
class Modes:
    """Makes and compares candidates. Those that differ only in the `symmetry` are one."""

    engine: Engine
    symmetry: Symmetry

    def candidate(self, draws: Values, height: float, state: GibbsState | None) -> Candidate:
        """From draws along a leading axis, which take the last one's labels."""
        draws = self.symmetry.relabel(draws, as_last=True)
        return Candidate(draws, self._points(draws), float(height), state)

    def _points(self, draws: Values) -> Float[np.ndarray, "draw size"]:
        points = self.engine.placement.peers.agree(self.engine.coordinates(draws)[0])
        return np.nan_to_num(points, posinf=700, neginf=-700)

    def matched(self, candidate: Candidate, reference: Candidate) -> Candidate:
        """With the labels of the reference."""
        draws = self.symmetry.matched(candidate.draws, reference.draws)
        return candidate._replace(draws=draws, points=self._points(draws))

    def overlap(self, candidate: Candidate, reference: Candidate) -> bool:
        """Whether both are in one mode."""
        points = self.matched(candidate, reference).points
        return bool(separation(points, reference.points).max() < APART)

    def distinct(self, candidates: Iterable[Candidate], margin: float) -> list[Candidate]:
        """One for each mode, highest first, with the draws of all that tie there.

        Those whose log mass is `margin` below the highest one's are left out.
        """
        found: list[Candidate] = []
        for new in sorted(candidates, key=lambda candidate: -candidate.height):
            if not np.isfinite(new.height) or (found and new.log_mass < found[0].log_mass - margin):
                continue
            place = next((k for k, old in enumerate(found) if self.overlap(new, old)), None)
            if place is None:
                found.append(new)
            elif new.height > found[place].height - TIE:
                found[place] = _pooled(found[place], self.matched(new, found[place]))
        return found


def _pooled(old: Candidate, new: Candidate) -> Candidate:
    draws = {name: np.concatenate([new.draws[name], x]) for name, x in old.draws.items()}
    return old._replace(draws=draws, points=np.concatenate([new.points, old.points]))
