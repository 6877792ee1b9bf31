"""Discounts, and horizons that may be endless."""

import numbers

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from .durations import as_duration
from .posterior import Posterior

FADED = 37.0
"""A discount, on a log scale, past which float64 has nothing left to add."""
TRIES = 6
"""At a horizon that outlasts every subject, each ten times the last."""
_NOBODY = 1e-10


def read(horizon: object, unit: str | None) -> float:
    """In the fit's unit."""
    endless = isinstance(horizon, float | np.floating) and horizon == np.inf
    return np.inf if endless else as_duration("horizon", horizon, unit)


def read_discount(discount: object) -> float:
    """A continuous rate."""
    if (
        isinstance(discount, bool)
        or not isinstance(discount, numbers.Real)
        or not 0 <= float(discount) < np.inf
    ):
        raise InputError(
            f"`discount=` must be a rate per unit of time, 0 or more, not {discount!r}. For 10% a "
            "year with times in weeks, it is math.log(1.1) / 52.18."
        )
    return float(discount)


def not_finite(reason: str) -> InputError:
    """For an endless horizon with no discount."""
    return InputError(
        f"Over an endless `horizon=` the expected total is not finite. {reason} Give a "
        "`discount=`, or a finite horizon."
    )


def finite(
    posterior: Posterior, values: dict[str, np.ndarray], horizon: float, discount: float
) -> float:
    """The horizon or, for an endless one, a time after which nothing should count."""
    model = posterior.model
    if horizon < np.inf or discount:
        return horizon if horizon < np.inf else FADED / discount
    if not model.chain.exits:
        raise not_finite("This model has no death or other exit.")
    if "death" in model.frailty:
        raise not_finite("With a frailty on death, some subjects all but never die.")
    if model.transition_covariates:
        return FADED * (posterior.spec.longest_window or 1.0)
    leaving = values["transition_rate"][:, model.chain.target >= len(model.states.names)]
    return FADED * model.states.phases / max(leaving.max(axis=1).min(), 1e-100)


def cut_short(horizon: float, discount: float, alive: Float[np.ndarray, " subjects"]) -> bool:
    """Whether anyone is left at the time that stands for an endless horizon."""
    return horizon == np.inf and not discount and not alive.max() < _NOBODY
