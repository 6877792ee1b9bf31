"""Standard errors at a maximum, and which estimates have none (Wald 1943; White 1982)."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from ..model.model import Model
from ..model.params import Values
from .curvature import Objective
from .default_priors import PriorTables
from .estimates import FLAT, HIGHEST, LOWEST, REGULAR, RISING, WEAK
from .maximum_ascent import LEVEL, Curvature, Summit, approach

_WIDEST = 2.5
"""A standard error, in units, past which an interval would run from a 150th to 150 times."""
_LEAST_FALL = 0.5
"""Of the profile likelihood at either end of a 95% interval, where Wald's method expects 1.92."""
_NARROW, _PROFILE_STEPS = 0.6, 3
"""The standard error from which that is looked at, and the steps that it gets."""
_FLAT_SD = 30.0
"""What stands for a flat direction's sd, in telling whether an element lies along it."""


def estimated(model: Model, prior_tables: PriorTables) -> list[tuple[str, int]]:
    """Each element that has an estimate: its parameter, and its place among that one's."""
    names = (name for name, parameter in model.parameters.items() if not parameter.is_score)
    return [
        (name, int(place)) for name in names for place in np.flatnonzero(~prior_tables[name].fixed)
    ]


def linked(
    model: Model, prior_tables: PriorTables, draws: Values
) -> Float[np.ndarray, "draw element"]:
    """The `estimated` elements as logarithms, as log odds, or as they are."""
    found = {}
    for name, parameter in model.parameters.items():
        x = np.asarray(draws[name], float)
        if parameter.support != "real":
            rest = 1 - x if parameter.support == "unit" else 1
            rest = x @ (1 - np.eye(x.shape[-1])) if parameter.support == "simplex" else rest
            x = np.log(np.maximum(x, 1e-300)) - np.log(np.maximum(rest, 1e-300))
        found[name] = x.reshape(len(x), -1)
    columns = [found[name][:, place] for name, place in estimated(model, prior_tables)]
    return np.array(columns).reshape(len(columns), len(draws["initial"])).T


@dataclasses.dataclass(frozen=True)
class Errors:
    """The Normal law about a summit, as seen from the elements."""

    objective: Objective
    summit: Summit
    jacobian: Float[np.ndarray, "element size"]
    """Of the `linked` elements."""
    own: Float[np.ndarray, "element size"]
    """The same in the coordinates of each one's own parameter: a baseline at the means."""

    @functools.cached_property
    def loadings(self) -> Float[np.ndarray, "element curved"]:
        """How far each element moves for one sd along each direction that is not flat."""
        return self.jacobian @ self.summit.curvature.root

    @functools.cached_property
    def status(self) -> np.ndarray:
        """Each element's, as `estimates` names them."""
        status = np.full(len(self.jacobian), REGULAR, object)
        size = np.linalg.norm(self.jacobian, axis=1)
        if self.summit.unsettled is not None:
            moving = np.abs(self.own @ self.summit.unsettled) / np.maximum(size, 1e-300)
            status[moving >= moving.max() / 2] = RISING
            return status
        se = np.linalg.norm(self.loadings, axis=1)
        along_flats = np.linalg.norm(self.jacobian @ self.summit.curvature.flat_part, axis=1)
        is_open = _FLAT_SD * along_flats > se
        status[(se > _WIDEST * size) & ~is_open] = WEAK
        for element in np.flatnonzero(is_open).tolist():
            status[element] = self._end_reached(element)
        for element in np.flatnonzero((status == REGULAR) & (se > _NARROW * size)).tolist():
            if any(self._profile_falls(element, sds) < _LEAST_FALL for sds in (-1.96, 1.96)):
                status[element] = WEAK
        return status

    @property
    def is_a_point(self) -> bool:
        """Whether the maximum was reached, and no other point beside it is as high."""
        return not np.isin(self.status, (FLAT, RISING)).any()

    def _end_reached(self, element: int) -> str:
        """An end, if the way that it came along the flat directions rises and then stays level."""
        summit, own = self.summit, self.own[element]
        direction = summit.curvature.flat_part @ own
        gone = own @ (summit.point - summit.start)
        if direction @ own < 1e-3 * own @ own:
            return FLAT
        step = direction * gone / (direction @ own)
        onward, back = summit.height - self.objective(summit.point + np.outer([0.25, -1], step))
        return (HIGHEST if gone > 0 else LOWEST) if onward < 10 * LEVEL < back else FLAT

    def _profile_falls(self, element: int, sds: float) -> float:
        """At most so far, with the element this many sds away and the others near their best."""
        summit, root = self.summit, self.summit.curvature.root
        loading = self.loadings[element]
        along, *across = np.linalg.svd(loading[None])[2]
        there = summit.point + sds * root @ along * np.sign(along @ loading)
        if not across:
            return summit.height - float(self.objective(there[None])[0])
        axes = np.array(across) @ root.T
        # The others may do better to stay than to follow along a straight line.
        alone = self.own[element] * sds * np.linalg.norm(loading) / (self.own[element] ** 2).sum()
        staying = np.linalg.lstsq(axes.T, summit.point + alone - there)[0]
        starts = np.outer([0, 0.5, 1], staying)
        start = starts[self.objective(there + starts @ axes).argmax()]
        unit = Curvature(np.ones(len(axes)), np.eye(len(axes)))
        best = approach(lambda x: self.objective(there + x @ axes), start, unit, _PROFILE_STEPS)
        return summit.height - best.height

    def se(self, spread: Float[np.ndarray, "curved any"] | None = None) -> np.ndarray:
        """From the curvature or, given the subjects' scores per sd, from their sandwich."""
        found = np.linalg.norm(self.loadings if spread is None else self.loadings @ spread, axis=1)
        return np.where((self.status == REGULAR) & (self.summit.unsettled is None), found, np.nan)

    def draws(self, noise: Float[np.ndarray, "draw size"]) -> Float[np.ndarray, "draw size"]:
        """Departures from the summit, given that weak elements are at their estimates."""
        if not self.is_a_point:
            return 0 * noise
        root = self.summit.curvature.root
        weak = self.loadings[self.status == WEAK]
        free = np.eye(root.shape[1]) - np.linalg.pinv(weak, 1e-8) @ weak
        return noise[:, : root.shape[1]] @ free @ root.T
