"""Prior distributions, for ``Model(priors={name: prior})``.

Each argument is a number or one number per element. To give elements priors of
their own, or to fix only some, use a mapping from their labels or a list.
"""

from .distributions import Beta, Dirichlet, Fixed, Gamma, InverseGammaVariance, LogNormal, Normal
from .heavy import HalfT, Lomax, StudentT

__all__ = [
    "Beta",
    "Dirichlet",
    "Fixed",
    "Gamma",
    "HalfT",
    "InverseGammaVariance",
    "LogNormal",
    "Lomax",
    "Normal",
    "StudentT",
]
