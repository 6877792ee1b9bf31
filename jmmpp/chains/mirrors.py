"""Keep collapsed chains to the labels that their polynomial knows.

Where states are alike, the posterior has a mirror image for each relabelling. The polynomial
covers only one, and a chain that strayed into another would stick there. So the chains sample the
posterior times a *share*, which favours the labels nearest the polynomial's centre. The shares of
a point's images add up to 1, so whatever does not depend on labels keeps its exact posterior.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..arrays import stack
from ..sampler.surrogate import Frame
from ..sampler.trace import Values
from .engine import Engine
from .labels import Symmetry, permuted

_MOST_IMAGES = 24
_SHARPNESS = 0.25
"""Half a Normal law's, so that a chain can pass from one image into the next."""


class Images(NamedTuple):
    """Of some walkers, with the walkers themselves first. Values have axes (image, walker, ...)."""

    values: Values
    log_share: Float[np.ndarray, "image walker"]

    def drawn(self, uniforms: Float[np.ndarray, " walker"]) -> Values:
        """An image of each walker, with its share as its chance."""
        chosen = (np.cumsum(np.exp(self.log_share), axis=0)[:-1] <= uniforms).sum(axis=0)
        return {name: x[chosen, np.arange(len(chosen))] for name, x in self.values.items()}


def images(engine: Engine, symmetry: Symmetry, frame: Frame, values: Values) -> Images:
    """Of values along a leading axis. With too many relabellings, each has only itself."""
    orders, count = symmetry.orders, len(values["initial"])
    if orders is None or not 1 < len(orders) <= _MOST_IMAGES:
        return Images(stack([values]), np.zeros((1, count)))
    found = stack([permuted(engine.model, values, order) for order in orders])
    points = engine.coordinates({name: np.concatenate(x) for name, x in found.items()})[0]
    with np.errstate(all="ignore"):
        distance = np.nan_to_num((frame.features(points) ** 2).sum(axis=1), nan=np.inf)
    nearness = -_SHARPNESS * np.minimum(distance, 1e9).reshape(len(orders), count)
    return Images(found, nearness - np.logaddexp.reduce(nearness, axis=0))
