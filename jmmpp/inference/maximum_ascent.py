"""From near a maximum to the maximum itself, which may lie on the boundary.

Coordinates are in `Guesses.units`, so that 1 is a large change in any of them. The boundary is at
infinity, and on the way there both the slope and the curvature vanish.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .curvature import Objective, curvature_at, slope_at

Point = Float[np.ndarray, " size"]

FLAT = 0.01
"""The curvature under which a direction has no maximum: a standard error of 10 units."""
LEVEL = 1e-4
"""Heights that differ by less are level."""
_STEP_IN_SDS, _STEP_IN_UNITS = 0.02, 0.002
"""The longest difference. The second keeps a bent ridge from looking like a peak."""
_ROUNDS = 6
_FARTHEST = 40.0
"""From the start. A rate that has moved so far is 0 or infinite to the last digit."""


class Curvature(NamedTuple):
    """Minus a Hessian, by its eigenvalues and eigenvectors."""

    values: Float[np.ndarray, " direction"]
    directions: Float[np.ndarray, "size direction"]

    @classmethod
    def of_covariance(cls, root: Float[np.ndarray, "size size"]) -> Self:
        directions, sds, _ = np.linalg.svd(root)
        return cls(sds**-2.0, directions)

    @property
    def is_flat(self) -> Bool[np.ndarray, " direction"]:
        return self.values < FLAT

    @property
    def root(self) -> Float[np.ndarray, "size curved"]:
        """Of the covariance, over the directions that are not flat."""
        return self.directions[:, ~self.is_flat] / np.sqrt(self.values[~self.is_flat])

    @property
    def flat_part(self) -> Float[np.ndarray, "size size"]:
        """The projection on the flat directions."""
        return self.directions[:, self.is_flat] @ self.directions[:, self.is_flat].T

    @property
    def sds(self) -> Float[np.ndarray, " direction"]:
        """Up to one unit."""
        return np.maximum(np.abs(self.values), 1) ** -0.5

    @property
    def lengths(self) -> Float[np.ndarray, " direction"]:
        """Of a difference along each direction."""
        return np.minimum(_STEP_IN_SDS * self.sds, _STEP_IN_UNITS)


class Summit(NamedTuple):
    """Where an ascent ended."""

    start: Point
    point: Point
    height: float
    curvature: Curvature
    unsettled: Point | None
    """The direction in which it was still rising, if it did not converge."""


def approach(objective: Objective, start: Point, guess: Curvature, iterations: int = 100) -> Summit:
    """By SciPy's BFGS, from a `guess` at the curvature, which the result keeps."""
    from scipy.optimize import minimize

    axes = guess.directions * guess.sds
    steps = guess.directions * guess.lengths
    best = (-np.inf, start)

    def loss(sds: Point) -> tuple[float, Point]:
        nonlocal best
        point = start + axes @ sds
        if np.abs(point - start).max() <= _FARTHEST:
            height, rise = slope_at(objective, point, steps)
            if np.isfinite(height) and np.isfinite(rise).all():
                best = max(best, (height, point), key=lambda pair: pair[0])
                return -height, -rise * guess.sds / guess.lengths
        return 1e3 - best[0], 0 * sds

    with warnings.catch_warnings(action="ignore"):  # `ascend` judges where a failed search ends.
        minimize(loss, 0 * start, jac=True, options={"gtol": LEVEL, "maxiter": iterations})
    return Summit(start, best[1], best[0], guess, best[1] - start)


def ascend(objective: Objective, near: Summit, tick: Callable[[], None]) -> Summit:
    """Measure the curvature where an `approach` ended, and go on until no step can gain."""
    summit = near
    for _ in range(_ROUNDS):
        tick()
        guess = summit.curvature
        measured = curvature_at(objective, summit.point, guess.directions * guess.lengths)
        if measured is None:
            break
        per_unit = guess.directions / guess.lengths
        curvature = Curvature(*np.linalg.eigh(per_unit @ measured[1] @ per_unit.T))
        newton = curvature.root.T @ per_unit @ measured[0]
        before = summit = summit._replace(curvature=curvature)
        summit = _best_of(objective, summit, np.outer([1, 0.3], curvature.root @ newton))
        summit = _along_flats(objective, summit)
        # Differences that were many sds long give a curvature that is only a better guess.
        was_fine = np.abs(np.diagonal(measured[1])).max() < 0.1
        is_peak = newton @ newton < LEVEL and curvature.values.min() > -FLAT
        if was_fine and is_peak and summit.height < before.height + 10 * LEVEL:
            return summit._replace(unsettled=None)
        summit = approach(objective, summit.point, curvature)._replace(start=near.start)
    return summit._replace(unsettled=summit.point - near.start)


def _best_of(objective: Objective, summit: Summit, steps: Float[np.ndarray, "step size"]) -> Summit:
    points = summit.point + steps
    heights = objective(points)
    if not heights.max() > summit.height:
        return summit
    return summit._replace(point=points[heights.argmax()], height=float(heights.max()))


def _along_flats(objective: Objective, summit: Summit) -> Summit:
    """No slope can tell whether to go on to the boundary, to come back, or to leave a saddle."""
    curvature = summit.curvature
    flat = curvature.flat_part
    for place in np.flatnonzero(np.diagonal(flat) > 0.05):
        gone = (summit.point - summit.start)[place]
        lengths = np.append(-gone * np.array([1, 0.8, 0.6, 0.4]), np.clip(gone, -10, 10))
        steps = np.outer(lengths, flat[place] / flat[place, place])
        moved = _best_of(objective, summit, steps)
        summit = moved if moved.height > summit.height + LEVEL**2 else summit
    for direction in curvature.directions.T[curvature.values < -FLAT]:
        summit = _best_of(objective, summit, np.outer([-1, -0.1, 0.1, 1], direction))
    return summit
