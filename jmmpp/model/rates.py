"""A kind of rate, described once, for the filter, the updates, the simulator and the answers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._backend import logspace
from ..arrays import Leaf, module_of
from ..formula.predictor import parameters_of, predictor_values
from ..outcomes.design import Design
from .params import Parameter

_LARGEST = 600
"""Of a rate's logarithm on the host."""
FRAILTIES = {"visits": "visit_frailty_shape", "death": "death_frailty_shape"}
"""The frailties on rates, and their parameters."""


def frailty_parameter(kind: str) -> str:
    """The parameter that sets the spread of a frailty on a rate, or of an outcome's level."""
    return FRAILTIES.get(kind, f"{kind}_frailty_sd")


def neutral_frailty(kind: str) -> float:
    """The value that changes nothing: a rate's frailty multiplies, and a level adds."""
    return float(kind in FRAILTIES)


@dataclasses.dataclass(frozen=True, eq=False)
class Rate:
    """Poisson events that run while the chain is in some state.

    An element's rate is its baseline, times exp(coefficients . covariates), times the
    subject's frailty and exposure where those apply. `Model.tied` may join elements.
    """

    owner: str
    """"transition" or "visit": the prefix of its parameters, and the name of its design."""
    events: str
    """The path statistic that counts them."""
    dim: str
    """What its elements are."""
    state: Int[np.ndarray, " element"]
    """The state in which each element is at risk."""
    modelled: bool
    """False if it has no parameter, and so is 0."""
    shared: bool
    """One baseline serves every element."""
    covariates: str | Mapping[str, str] | None
    """One formula whose effects all elements share, or formulas by element."""
    exposed: bool
    """Whether the cohort's exposure multiplies it."""
    frailty: str | None
    """The kind of frailty that multiplies it, if the model has that."""
    frail: Bool[np.ndarray, " element"]
    """The elements that such a frailty multiplies."""
    most_events: int | None
    """Of those elements, for one subject. None if the model sets no bound."""
    stages: Int[np.ndarray, " element"]
    """An event waits for this many stages, each at this many times the rate."""

    @property
    def own_formulas(self) -> Mapping[str, str] | None:
        """By element, where each has coefficients of its own."""
        return self.covariates if isinstance(self.covariates, Mapping) else None

    @property
    def formulas(self) -> tuple[str, ...]:
        if isinstance(self.covariates, str):
            return (self.covariates,)
        return tuple((self.covariates or {}).values())

    @property
    def baseline(self) -> str:
        return f"{self.owner}_rate"

    @property
    def coef(self) -> str:
        return f"{self.owner}_coef"

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Its baseline and its effects, where it has them."""
        found = {}
        if self.modelled:
            found[self.baseline] = Parameter("positive", (self.dim,), self.owner, self.shared)
        lead = (self.dim,) if self.own_formulas else ()
        for suffix, (support, dims) in parameters_of(self.formulas, lead).items():
            found[f"{self.owner}_{suffix}"] = Parameter(support, dims, self.owner)
        return found


def log_ratio(
    values: Any, owner: str, design: Design | None
) -> Float[Leaf, "*#draw #element #rows"]:
    """What covariates, groups and splines add to the logarithms of an owner's baselines.

    Parameters
    ----------
    values
        The parameters by name: JAX's arrays, or NumPy's with any leading axes of draws.
    owner
        "transition", "visit" or "initial".
    design
        Its covariates on some rows, if it has any.
    """
    initial = values["initial"]
    if design is None:
        return module_of(initial).zeros((1, 1), initial.dtype)
    found = design.predict(predictor_values(values, owner))
    return found if found.ndim > initial.ndim else found[..., None, :]


def scaled(
    baseline: Float[Leaf, "*draw element"], log_factor: Float[Leaf, "*#draw #element #rows"]
) -> Float[Leaf, "*draw element #rows"]:
    """Rates, from their baselines and their `log_ratio` with any exposure or frailty added.

    It goes by logarithms, since a baseline far from the data can be tiny and its factor huge.
    """
    if module_of(baseline, log_factor) is not np:
        return jnp.exp(logspace.log(baseline)[..., None] + log_factor)
    with np.errstate(divide="ignore"):  # The answers need finite rates, however far a draw is.
        return np.exp(np.minimum(np.log(baseline)[..., None] + log_factor, _LARGEST))
