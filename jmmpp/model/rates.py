"""A kind of rate, described once, for the filter, the updates, the simulator and the answers."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from .params import Parameter

FRAILTIES = {"visits": "visit_frailty_shape", "death": "death_frailty_shape"}


@dataclasses.dataclass(frozen=True, eq=False)
class Rate:
    """Poisson events that run while the chain is in some state.

    An element's rate is its baseline, times exp(coefficients . covariates), times the
    subject's frailty where that applies.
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
    tied: bool
    """One baseline serves every element."""
    formulas: tuple[str, ...]
    own_effects: bool
    """Whether each element has coefficients of its own."""
    frailty: str | None
    """The kind of frailty that multiplies it, if the model has that."""
    frail: Bool[np.ndarray, " element"]
    """The elements that such a frailty multiplies."""
    most_events: int | None
    """Of those elements, for one subject. None if the model sets no bound."""

    @property
    def baseline(self) -> str:
        return f"{self.owner}_rate"

    @property
    def coef(self) -> str:
        return f"{self.owner}_coef"

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Its baseline and its coefficients, where it has them."""
        found = {}
        if self.modelled:
            found[self.baseline] = Parameter("positive", (self.dim,), self.owner, self.tied)
        if self.formulas:
            dims = (self.dim, "term") if self.own_effects else ("term",)
            found[self.coef] = Parameter("real", dims, self.owner)
        return found
