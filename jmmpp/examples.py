"""Simulated cohorts: those of Luo & Sherlock (2025) with the paper's priors, and a clinic's."""

from typing import Any, NamedTuple

import jax
import numpy as np

from . import outcomes
from .analysis.simulate import simulate
from .analysis.simulate_cohort import SimulatedCohort
from .errors import choose, whole_number
from .model.model import Model
from .model.params import Params
from .model.states import progressive, reversible
from .priors import Dirichlet, Gamma, Normal

__all__ = ["Example", "clinic", "copd", "example1", "example2"]

_RATES = {
    "initial": Dirichlet(1),
    "transition_rate": Gamma(1, 1 / 8),
    "visit_rate": Gamma(1, 1 / 8),
}
_SCENARIOS = {
    "I": ((-1, 1), (4, 12)),
    "II": ((-1, 1), (8, 8)),
    "III": ((0.8, 1), (4, 12)),
    "IV": ((0.8, 1), (4, 12)),
}


class Example(NamedTuple):
    """A model to fit, the true parameters, and a cohort simulated from them."""

    model: Model
    params: Params
    cohort: SimulatedCohort


def _simulated(model: Model, values: dict[str, Any], seed: int, **design: Any) -> Example:
    with jax.enable_x64(True):
        params = model.params(**values)
        cohort = simulate(jax.random.key(whole_number("seed", seed, 0)), model, params, **design)
        return Example(model, *jax.device_get((params, cohort)))


def example1(scenario: str = "I", *, subjects: int = 50, seed: int = 0) -> Example:
    """Two states, a Normal outcome `y`, and no visit at time 0.

    Scenario IV is III's data with the times ignored.
    """
    choose("scenario", scenario, _SCENARIOS)
    means, rates = _SCENARIOS[scenario]
    model = Model(
        reversible(2), {"y": outcomes.Normal(sd=1.0)}, priors=_RATES | {"y_mean": Normal(0, 100)}
    )
    values = {
        "initial": [0.8, 0.2],
        "transition_rate": [1, 3],
        "visit_rate": rates,
        "y_mean": means,
    }
    example = _simulated(model, values, seed, subjects=subjects, start=0.0, end=5.0)
    if scenario != "IV":
        return example
    untimed = model.replace(
        visits="ignored",
        priors={name: p for name, p in model.priors.items() if name != "visit_rate"},
    )
    return Example(
        untimed, Params({name: example.params[name] for name in untimed.parameters}), example.cohort
    )


def example2(*, subjects: int = 500, seed: int = 0) -> Example:
    """Two progressive states, an unobserved death, and a count `y` by the factor `z`.

    The paper gives no initial distribution, so Example 1's is used.
    """
    model = Model(
        progressive(2, death=True),
        {"y": outcomes.Poisson(by="z")},
        priors=_RATES | {"y_mean": Gamma(0.1, 0.1)},
    )
    means = np.exp([[-0.69, -0.69 - 0.13], [0.77, 0.77 - 0.39]])
    values = {
        "initial": [0.8, 0.2],
        "transition_rate": [0.2, 0.01, 0.05],
        "visit_rate": [6, 10],
        "y_mean": means,
    }
    return _simulated(
        model, values, seed, subjects=subjects, end=10.0, covariates={"z": {0: 0.35, 1: 0.65}}
    )


def copd(*, subjects: int = 1000, seed: int = 0) -> Example:
    """The COPD cohort, simulated from the medians of Table 3: `drugs` by `setting`, over 17 years.

    The real records are private, and the paper does not give the settings' shares, which
    are assumed.
    """
    model = Model(
        progressive(2, death=True),
        {"drugs": outcomes.Poisson(by="setting")},
        priors=_RATES | {"drugs_mean": Gamma(0.1, 0.1)},
    )
    values = {
        "initial": [0.54, 0.46],
        "transition_rate": [0.23, 0.07, 0.16],
        "visit_rate": [5.07, 6.82],
        "drugs_mean": [[1.72, 2.12, 1.77, 1.79], [7.47, 7.28, 7.36, 7.16]],
    }
    shares = {"ED": 0.15, "GP": 0.5, "HOSP": 0.1, "SPEC": 0.25}
    return _simulated(
        model,
        values,
        seed,
        subjects=subjects,
        end=17.0,
        unit="years",
        covariates={"setting": shares},
    )


def clinic(*, subjects: int = 400, seed: int = 0) -> Example:
    """Patients who differ widely in how often they visit, over 6 years, with no death recorded.

    They pass from a mild state to a severe one, and each visit gives a symptom `score`.
    """
    model = Model(progressive(2, death=True), {"score": outcomes.Normal()}, frailty="visits")
    values = {
        "initial": [0.8, 0.2],
        "transition_rate": [0.15, 0.02, 0.2],
        "visit_rate": [2, 5],
        "visit_frailty_shape": 1,
        "score_mean": [20, 40],
        "score_sd": [6, 9],
    }
    return _simulated(model, values, seed, subjects=subjects, end=6.0, unit="years")
