"""Geweke's test of each way of observing. A z-score passes at 4.5: under 1e-3 false alarms."""

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks.calibration import CASES, case_of
from jmmpp.priors import Beta, Dirichlet, Gamma, InverseGammaVariance, LogNormal, Normal

from . import geweke

pytestmark = pytest.mark.slow
LIMIT = 4.5
EXITS = {"graft": "recorded", "moved": "silent"}
COUNTS = {"y_mean": Gamma([4, 16], 4)}


@pytest.mark.parametrize("record_deaths", [False, True])
def test_exits_exposure_and_tied_rates_keep_the_joint_law(record_deaths):
    model, prior, *_ = case_of(
        jm.progressive(2, death=True, exits=EXITS),
        jm.outcomes.Poisson(),
        COUNTS | ({"death_frailty_shape": LogNormal(0.5, 0.5)} if record_deaths else {}),
        {},
        frailty=("death",) * record_deaths,
        tied={"transition_rate": [("1->moved", "2->moved"), ("1->death", "2->graft")]},
    )
    subjects = pd.DataFrame({"open": [0, 0.5, 1, 2, 1]})
    design = {"subjects": subjects, "end": 1.5, "max_visits": 64, "exposure": "open"}
    found = geweke.scores(model, prior, sweeps=40, record_deaths=record_deaths, **design)
    assert np.abs(found).max() < LIMIT


def test_tied_outcomes_keep_the_joint_law():
    both = [("1", "2")]
    outcomes = {
        "y": jm.outcomes.Normal(),
        "n": jm.outcomes.Poisson(),
        "b": jm.outcomes.Bernoulli(),
        "c": jm.outcomes.Categorical(),
        "r": jm.outcomes.Normal(sd=1.0, formula="x"),
    }
    priors = {"initial": Dirichlet(2), "transition_rate": Gamma(3, 4), "visit_rate": Gamma(6, 2)}
    priors |= {"y_mean": Normal(0, 1), "y_sd": InverseGammaVariance(4, 3), "n_mean": Gamma(2, 1)}
    priors |= {"b_prob": Beta(2, 3), "c_prob": Dirichlet([1, 2, 3]), "r_coef": Normal(0, 0.7)}
    tied = dict.fromkeys(["y_mean", "y_sd", "n_mean", "b_prob", "c_prob", "visit_rate"], both)
    model = jm.Model(jm.reversible(2), outcomes, priors=priors, tied=tied | {"r_coef": {"x": both}})

    def prior(random):
        one = {
            "visit_rate": random.gamma(6, 1 / 2),
            "y_mean": random.normal(),
            "y_sd": random.gamma(4, 1 / 3) ** -0.5,
            "n_mean": random.gamma(2),
            "b_prob": random.beta(2, 3),
            "c_prob": random.dirichlet([1, 2, 3]),
        }
        return {name: [x, x] for name, x in one.items()} | {
            "initial": random.dirichlet([2, 2]),
            "transition_rate": random.gamma(3, 1 / 4, 2),
            "r_coef": random.normal(0, 0.7, 3)[[[0, 2], [1, 2]]],
        }

    design = {"subjects": 3, "end": 1.0, "max_visits": 32, "covariates": {"x": [0.0, 1.0, 2.0]}}
    assert np.abs(geweke.scores(model, prior, sweeps=40, **design)).max() < LIMIT


def test_planned_visits_and_exact_moves_with_erlang_waits_keep_the_joint_law():
    model, prior, *_ = case_of(
        jm.reversible(2, death=True, phases=2), jm.outcomes.Poisson(), COUNTS, {}
    )
    design = {
        "subjects": 8,
        "end": 2.0,
        "scheduled": [0.5, 1.5],
        "exact": True,
        "record_deaths": True,
    }
    assert np.abs(geweke.scores_on_host(model, prior, design)).max() < LIMIT


@pytest.mark.parametrize("name", ["Exits, gaps, ageing", "Planned, exact, zeros"])
def test_moving_time_limits_and_zeros_keep_the_joint_law(name):
    model, prior, design, _ = CASES[name]
    few = 6 if isinstance(design["subjects"], int) else design["subjects"][::4]
    assert np.abs(geweke.scores_on_host(model, prior, design | {"subjects": few})).max() < LIMIT
