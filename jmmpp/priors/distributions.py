"""The light-tailed distributions that a prior can be, and their base class."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import ClassVar, Self, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from ..arguments import check_construction
from ..arrays import module_of, special
from ..errors import InputError

Numbers: TypeAlias = float | Sequence["Numbers"] | np.ndarray | Array
"""One number, or one per element. They may be traced."""


def as_tuples(value: Numbers, what: str) -> Numbers:
    """Finite numbers as nested tuples, which can be hashed. A tracer stays as it is."""
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a number or an array of numbers, not {value!r}."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, not {value!r}.")
    return float(array) if array.ndim == 0 else tuple(as_tuples(row, what) for row in array)


@dataclasses.dataclass(frozen=True, repr=False)
class Prior:
    """Base class of the priors."""

    support: ClassVar[str]
    """What kind of parameter it suits: "real", "positive", "unit" or "simplex"."""
    _signed: ClassVar[tuple[str, ...]] = ()

    at_means: bool = dataclasses.field(default=False, kw_only=True)
    """For an intercept or a baseline rate: the prior is on its value at the covariates' means."""

    def __new__(cls, *arguments: object, **named: object) -> Self:
        check_construction(cls, arguments, named)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, given in self.arguments.items():
            what = f"The {name} of a {type(self).__name__} prior"
            value = as_tuples(given, what)
            traced = isinstance(value, jax.core.Tracer)
            if not traced and name not in self._signed and (np.asarray(value) <= 0).any():
                raise InputError(f"{what} must be positive, not {given!r}.")
            object.__setattr__(self, name, value)

    @property
    def arguments(self) -> dict[str, Numbers]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if not f.kw_only}

    def __repr__(self) -> str:
        shown = [f"{name}={_short(value)}" for name, value in self.arguments.items()]
        return f"{type(self).__name__}({', '.join(shown + ['at_means=True'] * self.at_means)})"

    @staticmethod
    def log_density(x: Float[Array, "*shape"], *arguments: Array) -> Float[Array, "*shape"]:
        """Density of the parameter's logarithm, or logit, or of itself if it is real."""
        raise NotImplementedError

    @staticmethod
    def slope(x: Float[np.ndarray, "*shape"], *arguments: np.ndarray) -> np.ndarray:
        """Of `log_density`, for a real or positive parameter. NumPy has nothing to compile."""
        raise NotImplementedError

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        """A central value."""
        raise NotImplementedError


def _short(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


@dataclasses.dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """Gamma with mean shape / rate. Conjugate for rates and Poisson means."""

    support = "positive"
    shape: Numbers
    rate: Numbers

    @staticmethod
    def log_density(x: Array, *arguments: Array) -> Array:
        shape, rate = arguments
        module = module_of(x, *arguments)
        return shape * (x + module.log(rate)) - rate * module.exp(x) - special(shape).gammaln(shape)

    @staticmethod
    def slope(x: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        return arguments[0] - arguments[1] * np.exp(x)

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return random.gamma(arguments[0], 1 / arguments[1])

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return arguments[0] / arguments[1]


@dataclasses.dataclass(frozen=True, repr=False)
class Normal(Prior):
    """Normal. Conjugate for Normal means and coefficients."""

    support = "real"
    _signed = ("mean",)
    mean: Numbers
    sd: Numbers

    @staticmethod
    def log_density(x: Array, *arguments: Array) -> Array:
        mean, sd = arguments
        return -0.5 * ((x - mean) / sd) ** 2 - module_of(sd).log(sd) - 0.5 * math.log(2 * math.pi)

    @staticmethod
    def slope(x: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        return (arguments[0] - x) / arguments[1] ** 2

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return random.normal(*arguments)

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return arguments[0]


@dataclasses.dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """The parameter's logarithm is Normal with this mean and sd."""

    support = "positive"
    _signed = ("mean",)
    mean: Numbers
    sd: Numbers

    log_density = staticmethod(Normal.log_density)
    slope = staticmethod(Normal.slope)

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return random.lognormal(*arguments)

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return np.exp(arguments[0])


@dataclasses.dataclass(frozen=True, repr=False)
class InverseGammaVariance(Prior):
    """For an sd: its square is inverse gamma, so the precision is Gamma(shape, rate=scale).

    Conjugate for a Normal outcome.
    """

    support = "positive"
    shape: Numbers
    scale: Numbers

    @staticmethod
    def log_density(x: Array, *arguments: Array) -> Array:
        return Gamma.log_density(-2 * x, *arguments) + math.log(2)

    @staticmethod
    def slope(x: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        return -2 * Gamma.slope(-2 * x, *arguments)

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return Gamma.sample(random, *arguments) ** -0.5

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return Gamma.typical(*arguments) ** -0.5


@dataclasses.dataclass(frozen=True, repr=False)
class Beta(Prior):
    """Beta with mean a / (a + b). Conjugate for Bernoulli and binomial probabilities."""

    support = "unit"
    a: Numbers
    b: Numbers

    @staticmethod
    def log_density(x: Array, *arguments: Array) -> Array:
        a, b = arguments
        softplus = functools.partial(module_of(x).logaddexp, 0)
        return -a * softplus(-x) - b * softplus(x) - special(a).betaln(a, b)

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return random.beta(*arguments)

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return arguments[0] / (arguments[0] + arguments[1])


@dataclasses.dataclass(frozen=True, repr=False)
class Dirichlet(Prior):
    """Dirichlet over the last axis. If some elements are fixed, the rest share what is left."""

    support = "simplex"
    concentration: Numbers

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        return random.gamma(*arguments)  # Normalised once the fixed elements are known.

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return arguments[0]


@dataclasses.dataclass(frozen=True, repr=False)
class Fixed(Prior):
    """The parameter is known, and is not sampled."""

    support = "any"
    _signed = ("value",)
    value: Numbers
