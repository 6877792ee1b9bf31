"""What `Model(priors=...)` takes: a prior, or a mapping or list of them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ..errors import InputError
from ..frozen import Frozen
from .distributions import (
    Beta,
    Dirichlet,
    Fixed,
    Gamma,
    InverseGammaVariance,
    LogNormal,
    Normal,
    Prior,
)
from .heavy import HEAVY

Spec: TypeAlias = "Prior | Mapping[Any, Spec] | Sequence[Spec]"
"""One prior, or one for each element by its label or in order."""

_LIGHT = (Beta, Dirichlet, Fixed, Gamma, InverseGammaVariance, LogNormal, Normal)
KINDS: dict[str, type[Prior]] = {kind.__name__: kind for kind in (*_LIGHT, *HEAVY.values())}


def freeze(spec: Spec, name: str) -> Spec:
    """A prior, or a mapping or list of them, in a form that can be hashed."""
    if isinstance(spec, Prior):
        return spec
    if isinstance(spec, Mapping):
        return Frozen({str(label): freeze(part, name) for label, part in spec.items()})
    if isinstance(spec, Sequence) and not isinstance(spec, str):
        return tuple(freeze(part, name) for part in spec)
    raise InputError(
        f"The prior for {name} must be made of jm.priors, such as jm.priors.Gamma(1, 2) "
        f"or jm.priors.Fixed(0.5), but holds {spec!r}."
    )


def parts(spec: Spec) -> list[Prior]:
    """Every distribution in a prior, or in a mapping or list of them."""
    if isinstance(spec, Prior):
        return [spec]
    inner = spec.values() if isinstance(spec, Mapping) else spec
    return [prior for part in inner for prior in parts(part)]
