"""Departures from the state's mean that persist: Hamilton's (1989) switching autoregression.

A value's *departure* z is its distance from its own state's mean, in that state's sds. Given the
departure at the subject's last value, some gap before,

    z = rho z_before + sqrt(1 - rho^2) noise,    rho = correlation exp(-gap / correlation_time)

where the noise is the family's own, with a mean of 0 and an sd or a scale of 1. A value that is
seen alone therefore has the same mean and variance as it would have with no memory.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..arrays import Leaf, module_of
from .observations import RowParameters

PARAMETERS: dict[str, tuple[str, tuple[str, ...]]] = {
    "correlation": ("unit", ()),
    "correlation_time": ("positive", ()),
}
"""Support and dimensions, by suffix."""


def correlation(values: Mapping[str, Leaf], gap: Float[Leaf, "*rows"]) -> Float[Leaf, "*rows"]:
    """rho, from an outcome's parameters by suffix."""
    return values["correlation"] * module_of(gap).exp(-gap / values["correlation_time"])


def left_of(rho: Float[Leaf, "*rows"]) -> Float[Leaf, "*rows"]:
    """The share of its sd that a value keeps, once the one before is known."""
    module = module_of(rho)
    return module.sqrt(module.maximum((1 - rho) * (1 + rho), np.finfo(rho.dtype).eps))


def given(p: RowParameters, spread: str, rho: Leaf, departure: Leaf) -> RowParameters:
    """The parameters of some values, given an earlier departure. `spread` names the sd or scale."""
    size = getattr(p, spread)
    mean = p.mean + size * rho * departure
    return RowParameters(**vars(p) | {"mean": mean, "linear": mean, spread: size * left_of(rho)})


def running(
    rho: Float[Leaf, "step *rest"], added: Float[Leaf, "step *rest"]
) -> Float[Leaf, "step *rest"]:
    """Solve z[t] = rho[t] z[t - 1] + added[t] from z = 0, in hops that double."""
    module, hop = module_of(rho, added), 1
    while hop < len(rho) and (module is not np or rho.any()):
        shifted = (module.concatenate([0 * x[:hop], x[:-hop]]) for x in (added, rho))
        added = added + rho * next(shifted)
        rho = rho * next(shifted)
        hop *= 2
    return added
