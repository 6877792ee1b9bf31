"""Priors with heavy tails, which give way to data that lie far from their scale.

Each is a scale mixture of one of the light-tailed kinds. Given the mixing variable
it *is* that kind, so conjugate updates serve. The variable is drawn afresh before
each update and then forgotten, and every other move uses the mixture's own density.
"""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Leaf, module_of, special
from .distributions import Gamma, InverseGammaVariance, Normal, Numbers, Prior, as_tuples

REACH = 1e7
"""The factor between a scale and its ceiling or floor, where none is given."""

Arguments = tuple[Float[Leaf, "*shape"], ...]


class Heavy(Prior):
    """A `light` kind with one more argument, the tail, which is positive."""

    light: ClassVar[type[Prior]]

    @staticmethod
    def to_light(*own: Leaf) -> Arguments:
        """The light kind's arguments, and then the tail."""
        raise NotImplementedError

    @staticmethod
    def from_light(*light_and_tail: Leaf) -> Arguments:
        """The inverse of `to_light`."""
        raise NotImplementedError

    @staticmethod
    def mixing_shapes(*own: Array) -> Float[Array, "variable *shape"]:
        """Of the standard gamma variables that `mixed` needs."""
        raise NotImplementedError

    @staticmethod
    def mixed(x: Array, log_gamma: Float[Array, "variable *shape"], *own: Array) -> Arguments:
        """The light kind's arguments at a draw of the mixing variable, given the parameter.

        `x` is on the scale of `log_density`.
        """
        raise NotImplementedError

    def _fill(self, name: str, factor: float) -> None:
        """An argument that was left out is a multiple of the scale."""
        if getattr(self, name) is None:
            scale = as_tuples(
                self.arguments["scale"], f"The scale of a {type(self).__name__} prior"
            )
            object.__setattr__(self, name, factor * module_of(scale).asarray(scale))


def _log_tempered(x: Array, power: float, scale: Array, decay: Array) -> Array:
    """The density of x = log r, where P(R > r) = exp(-decay r) / (1 + r / scale)^power."""
    module = module_of(x, scale)
    x = x - module.log(scale)
    decay = decay * scale
    r = module.exp(x)
    hazard = module.minimum(power + decay * (1 + r), np.finfo(r.dtype).max)  # Times 1 + r.
    return x - decay * r - (power + 1) * module.log1p(r) + module.log(hazard)


def _tempered_slope(
    r: np.ndarray, power: float, scale: np.ndarray | float, decay: np.ndarray
) -> np.ndarray:
    share = r / (scale + r)
    return 1 - decay * r - power * share * (1 + 1 / (power + decay * (scale + r)))


def _mixed_rate(x: Array, log_gamma: Array, power: float, scale: Array, decay: Array) -> Array:
    """In that law R is exponential with rate decay + U, for U ~ Gamma(power, scale).

    Given R, U is Gamma(power + B, scale + R), where B is 1 with probability
    1 / (1 + decay (scale + R) / power). One exponential both decides B and, having no
    memory, supplies the further unit of shape.
    """
    total, (gamma, exponential) = scale + jnp.exp(x), jnp.exp(log_gamma)
    return decay + (gamma + jnp.maximum(exponential - jnp.log1p(decay * total / power), 0)) / total


@dataclasses.dataclass(frozen=True, repr=False)
class Lomax(Heavy):
    """For a rate or any positive number: it exceeds k times `scale` with probability 1 / (1 + k).

    However far the truth is from `scale`, the prior weighs as much as one event. Near
    `ceiling`, by default 1e7 times `scale`, it dies away exponentially. Conjugate where
    `Gamma` is.
    """

    support = "positive"
    light = Gamma
    scale: Numbers
    ceiling: Numbers | None = None

    def __post_init__(self) -> None:
        self._fill("ceiling", REACH)
        super().__post_init__()

    @property
    def shape(self) -> float:
        """With `rate`, the `Gamma` prior that this one widens."""
        return 1.0

    @property
    def rate(self) -> Numbers:
        return as_tuples(1 / np.asarray(self.scale), "The rate")

    @staticmethod
    def to_light(*own: Leaf) -> Arguments:
        scale, ceiling = own
        return 0 * scale + 1, 1 / ceiling, scale

    @staticmethod
    def from_light(*light_and_tail: Leaf) -> Arguments:
        _, decay, scale = light_and_tail
        return scale, 1 / decay

    @staticmethod
    def log_density(x: Array, *arguments: Array) -> Array:
        return _log_tempered(x, 1.0, arguments[0], 1 / arguments[1])

    @staticmethod
    def slope(x: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        return _tempered_slope(np.exp(x), 1.0, arguments[0], 1 / arguments[1])

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        scale, ceiling = arguments
        return random.exponential(1 / (1 / ceiling + random.exponential(1 / scale)))

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return np.minimum(*arguments)

    @staticmethod
    def mixing_shapes(*own: Array) -> Array:
        return jnp.ones((2, *own[0].shape), own[0].dtype)

    @staticmethod
    def mixed(x: Array, log_gamma: Array, *own: Array) -> Arguments:
        return jnp.ones_like(x), _mixed_rate(x, log_gamma, 1.0, own[0], 1 / own[1])


@dataclasses.dataclass(frozen=True, repr=False)
class HalfT(Heavy):
    """For an sd: the size of a Student t with 2 degrees of freedom and this `scale`.

    It is flat near 0, down to `floor`, by default 1e-7 times `scale`. Below that it dies
    away, which keeps the posterior proper when values are tied. Conjugate for a Normal
    outcome (Huang and Wand 2013).
    """

    support = "positive"
    light = InverseGammaVariance
    scale: Numbers
    floor: Numbers | None = None

    def __post_init__(self) -> None:
        self._fill("floor", 1 / REACH)
        super().__post_init__()

    @property
    def shape(self) -> float:
        """Of the `InverseGammaVariance` prior that this one widens."""
        return 1.0

    @staticmethod
    def to_light(*own: Leaf) -> Arguments:
        scale, floor = own
        return 0 * scale + 1, floor**2, scale

    @staticmethod
    def from_light(*light_and_tail: Leaf) -> Arguments:
        _, decay, scale = light_and_tail
        return scale, decay**0.5

    @staticmethod
    def log_density(x: Array, *arguments: Array) -> Array:
        scale, floor = arguments
        half = 0 * scale + 0.5
        log_precision = 2 * (module_of(scale).log(scale) - x)
        return _log_tempered(log_precision, 0.5, half, (floor / scale) ** 2) + math.log(2)

    @staticmethod
    def slope(x: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        scale, floor = arguments
        return -2 * _tempered_slope(scale**2 * np.exp(-2 * x), 0.5, 0.5, (floor / scale) ** 2)

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        scale, floor = arguments
        return random.exponential(1 / (floor**2 + random.gamma(0.5, 2 * scale**2))) ** -0.5

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return np.maximum(*arguments)

    @staticmethod
    def mixing_shapes(*own: Array) -> Array:
        return jnp.stack([jnp.full_like(own[0], 0.5), jnp.ones_like(own[0])])

    @staticmethod
    def mixed(x: Array, log_gamma: Array, *own: Array) -> Arguments:
        scale, floor = own
        half, log_precision = jnp.full_like(scale, 0.5), 2 * (jnp.log(scale) - x)
        rate = _mixed_rate(log_precision, log_gamma, 0.5, half, (floor / scale) ** 2)
        return jnp.ones_like(x), rate * scale**2


@dataclasses.dataclass(frozen=True, repr=False)
class StudentT(Heavy):
    """Student's t about `mean`. Conjugate where `Normal` is."""

    support = "real"
    light = Normal
    _signed = ("mean",)
    mean: Numbers
    scale: Numbers
    df: Numbers = 3.0

    @property
    def sd(self) -> Numbers:
        """Of the `Normal` prior that this one widens."""
        return self.scale

    @staticmethod
    def to_light(*own: Leaf) -> Arguments:
        return own

    @staticmethod
    def from_light(*light_and_tail: Leaf) -> Arguments:
        return light_and_tail

    @staticmethod
    def log_density(x: Array, *arguments: Array) -> Array:
        mean, scale, df = arguments
        module = module_of(x, *arguments)
        gammaln = special(df).gammaln
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - module.log(math.pi * df) / 2
        fall = (df + 1) / 2 * module.log1p(((x - mean) / scale) ** 2 / df)
        return constant - module.log(scale) - fall

    @staticmethod
    def slope(x: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        mean, scale, df = arguments
        return (df + 1) * (mean - x) / (df * scale**2 + (x - mean) ** 2)

    @staticmethod
    def sample(random: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        mean, scale, df = arguments
        return mean + scale * random.standard_t(df)

    @classmethod
    def typical(cls, *arguments: np.ndarray) -> np.ndarray:
        return arguments[0]

    @staticmethod
    def mixing_shapes(*own: Array) -> Array:
        return (own[2][None] + 1) / 2

    @staticmethod
    def mixed(x: Array, log_gamma: Array, *own: Array) -> Arguments:
        mean, scale, df = own
        spread = jnp.sqrt((df + ((x - mean) / scale) ** 2) / 2)
        return mean, scale * spread * jnp.exp(-log_gamma[0] / 2)


HEAVY: dict[type[Prior], type[Heavy]] = {kind.light: kind for kind in (Lomax, HalfT, StudentT)}
"""By the light kind that each widens."""


def light_kind(prior: Prior) -> type[Prior]:
    """Priors with the same one can serve different elements of a parameter."""
    return prior.light if isinstance(prior, Heavy) else type(prior)
