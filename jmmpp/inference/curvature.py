"""The slope and the curvature of a function that is cheap to evaluate at many points at once.

Differences need no program but the likelihood's own. A gradient would take longer to compile than
they take to run.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Objective = Callable[[Float[np.ndarray, "point size"]], Float[np.ndarray, " point"]]
"""A height at each point, or minus infinity where it cannot be computed."""


def slope_at(
    objective: Objective, centre: Float[np.ndarray, " size"], steps: Float[np.ndarray, "size step"]
) -> tuple[float, Float[np.ndarray, " step"]]:
    """The height, and its rise for each step, by central differences."""
    heights = objective(centre + np.vstack([0 * centre, steps.T, -steps.T]))
    ahead, behind = np.split(heights[1:], 2)
    with np.errstate(invalid="ignore"):
        return float(heights[0]), (ahead - behind) / 2


def curvature_at(
    objective: Objective, centre: Float[np.ndarray, " size"], steps: Float[np.ndarray, "size step"]
) -> tuple[Float[np.ndarray, " step"], Float[np.ndarray, "step step"]] | None:
    """The slope and minus the Hessian, in units of the steps. None if a height is not finite."""
    eye = np.eye(steps.shape[1])
    pairs = np.array([*itertools.combinations(range(len(eye)), 2)], int).reshape(-1, 2).T
    diagonals = (eye[pairs[0]] + eye[pairs[1]]) / 2
    offsets = np.concatenate([0 * eye[:1], eye, -eye, diagonals, -diagonals])
    heights = objective(centre + offsets @ steps.T)
    if not np.isfinite(heights).all():
        return None
    falls = heights[0] - heights[1:]
    up, down, ahead, behind = np.split(falls, np.cumsum([len(eye), len(eye), len(diagonals)]))
    own = up + down
    curvature = np.diag(own)
    across = 2 * (ahead + behind) - own[pairs].sum(axis=0) / 2
    curvature[*pairs] = curvature[*pairs[::-1]] = across
    return (down - up) / 2, curvature
