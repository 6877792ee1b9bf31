"""The whole sweep. Each z-score passes at 4.5: about 1e-5 false alarms each, under 1e-3 a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.inference import augmentation
from jmmpp.priors import (
    Beta,
    Dirichlet,
    Fixed,
    Gamma,
    HalfT,
    InverseGammaVariance,
    LogNormal,
    Lomax,
    Normal,
    StudentT,
)

from ..oracles import half_t, lomax
from . import geweke

LIMIT = 4.5
RATES = {"initial": Dirichlet(2), "transition_rate": Gamma(3, 4), "visit_rate": Gamma(6, 2)}
SMALL = {"subjects": 4, "end": 2.0, "max_visits": 48}


def rates(random, states, transitions):
    return {
        "initial": random.dirichlet([2] * states),
        "transition_rate": random.gamma(3, 1 / 4, transitions),
        "visit_rate": random.gamma(6, 1 / 2, states),
    }


def papers_model():
    model = jm.Model(
        jm.progressive(2, death=True),
        {"y": jm.outcomes.Poisson(by="g")},
        priors=RATES | {"y_mean": Gamma(2, 1)},
    )
    return model, lambda random: rates(random, 2, 3) | {"y_mean": random.gamma(2, 1, (2, 2))}


def test_the_papers_model_keeps_the_joint_law():
    assert np.abs(geweke.scores(*papers_model(), **SMALL)).max() < LIMIT


@pytest.mark.heavy
def test_geweke_catches_moves_counted_in_unused_slots(monkeypatch):
    """The planted bug: one slot of the buffer reports a move whether or not it has one."""
    add = augmentation.Tallies.add

    def careless(self, sums, moves):
        first = jnp.arange(len(moves.real)) == 0
        return add(self, sums, moves._replace(real=moves.real | first))

    monkeypatch.setattr(augmentation.Tallies, "add", careless)
    jax.clear_caches()
    try:
        assert np.abs(geweke.scores(*papers_model(), **SMALL)).max() > 2 * LIMIT
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_three_reversible_states_and_every_conjugate_family_keep_the_joint_law():
    outcomes = {
        "y": jm.outcomes.Normal(),
        "b": jm.outcomes.Bernoulli(),
        "c": jm.outcomes.Categorical(by="g"),
        "r": jm.outcomes.Normal(formula="x"),
    }
    priors = RATES | {
        "transition_rate": [Gamma(3, 4)] * 8 + [Fixed(0.3)],
        "y_mean": Normal([-1, 0, 1], 1),
        "y_sd": InverseGammaVariance(4, 3),
        "b_prob": Beta(2, 3),
        "c_prob": Dirichlet([1, 2, 3]),
        "r_coef": [
            Normal([1, 0], [2, 0.5]),
            [Fixed(1), Normal(0, 0.5)],
            [Normal(1, 2), Fixed(0.2)],
        ],
        "r_sd": InverseGammaVariance(4, 3),
    }

    def draw(random):
        values = rates(random, 3, 9)
        values["transition_rate"][8] = 0.3
        coef = random.normal([1, 0], [2, 0.5], (3, 2))
        coef[1, 0], coef[2, 1] = 1, 0.2
        return values | {
            "y_mean": random.normal([-1, 0, 1], 1),
            "y_sd": random.gamma(4, 1 / 3, 3) ** -0.5,
            "b_prob": random.beta(2, 3, 3),
            "c_prob": random.dirichlet([1, 2, 3], (3, 2)),
            "r_coef": coef,
            "r_sd": random.gamma(4, 1 / 3, 3) ** -0.5,
        }

    model = jm.Model(jm.reversible(3, death=True), outcomes, priors=priors)
    scores = geweke.scores(
        model, draw, chains=300, start=0.0, covariates={"x": [2.0, 3.0, 5.0]}, **SMALL
    )
    assert np.abs(scores).max() < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("covariates", [False, True])
def test_heavy_tailed_priors_keep_the_joint_law(covariates):
    """With covariates, the mixture's own density serves NUTS, and rates are at their means."""
    x = np.array([0.0, 1.0, 1.0, 2.0])
    priors = {
        "initial": Dirichlet(2),
        "transition_rate": [Lomax(0.5, 3), Gamma(3, 4), Fixed(0.2)],
        "visit_rate": Lomax(3, 4, at_means=covariates),
        "y_mean": StudentT([-1, 1], 0.7),
        "y_sd": HalfT(1, 0.3),
        "n_mean": Lomax(2, 30),
        "r_coef": StudentT([1, 0], [1, 0.5], [4, 2]),
        "r_sd": [HalfT(1, 0.1), InverseGammaVariance(4, 3)],
    }
    outcomes = {
        "y": jm.outcomes.Normal(),
        "n": jm.outcomes.Poisson(),
        "r": jm.outcomes.Normal(formula="x"),
    }
    options = {}
    if covariates:
        priors |= {"visit_coef": StudentT(0, 0.1, 7), "visit_frailty_shape": Lomax(20, 100)}
        priors["transition_rate"] = Lomax(0.5, 3)
        outcomes["n"] = jm.outcomes.NegativeBinomial()
        priors["n_shape"] = Lomax(3)
        options = {"visit_covariates": "x", "frailty": "visits"}

    def draw(random):
        values = {
            "initial": random.dirichlet([2, 2]),
            "transition_rate": [lomax(random, 0.5, 3), random.gamma(3, 1 / 4), 0.2],
            "visit_rate": lomax(random, 3, 4, 2),
            "y_mean": [-1, 1] + 0.7 * random.standard_t(3, 2),
            "y_sd": half_t(random, 1, 0.3, 2),
            "n_mean": lomax(random, 2, 30, 2),
            "r_coef": [1, 0] + [1, 0.5] * random.standard_t([4, 2], (2, 2)),
            "r_sd": [half_t(random, 1, 0.1), random.gamma(4, 1 / 3) ** -0.5],
        }
        if covariates:
            coef = 0.1 * random.standard_t(7, 1)
            values |= {
                "transition_rate": lomax(random, 0.5, 3, 3),
                "visit_rate": values["visit_rate"] * np.exp(-coef * x.mean()),
                "visit_coef": coef,
                "visit_frailty_shape": lomax(random, 20, 100),
                "n_shape": lomax(random, 3, 3e7, 2),
            }
        return values

    model = jm.Model(jm.progressive(2, death=True), outcomes, priors=priors, **options)
    scores = geweke.scores(model, draw, subjects=pd.DataFrame({"x": x}), end=1.0, max_visits=256)
    assert np.abs(scores).max() < LIMIT


@pytest.mark.slow
def test_a_shared_rate_erlang_waits_and_recorded_deaths_keep_the_joint_law():
    model = jm.Model(
        jm.progressive(2, death=True, phases=2),
        {"y": jm.outcomes.Normal(sd=1.0)},
        visits="shared",
        priors=RATES | {"y_mean": Normal([-1, 1], 1)},
    )

    def draw(random):
        return rates(random, 2, 3) | {
            "visit_rate": np.repeat(random.gamma(6, 1 / 2), 2),
            "y_mean": random.normal([-1, 1], 1),
        }

    for record_deaths in (False, True):
        assert (
            np.abs(geweke.scores(model, draw, record_deaths=record_deaths, **SMALL)).max() < LIMIT
        )


@pytest.mark.slow
@pytest.mark.parametrize("states", [2, 3])
def test_covariates_frailties_and_nuts_keep_the_joint_law(states):
    chain = jm.reversible(states, death=True)
    moves, x = len(chain.transitions), np.array([0.0, 1.0, 1.0, 2.0])
    priors = RATES | {
        "transition_rate": Gamma(3, 4, at_means=True),
        "transition_coef": Normal(0, 0.4),
        "visit_coef": Normal(0, 0.2),
        "initial_coef": Normal(0, 0.7),
        "visit_frailty_shape": Gamma(10, 2),
        "death_frailty_shape": LogNormal(0.5, 0.5),
        "y_coef": Normal([0.5, 0], 0.4),
        "y_shape": LogNormal(1, 0.5),
    }
    model = jm.Model(
        chain,
        {"y": jm.outcomes.NegativeBinomial(formula="x")},
        priors=priors,
        transition_covariates="x",
        visit_covariates="x",
        initial_covariates="x",
        frailty=("visits", "death"),
    )

    def draw(random):
        values, coef = rates(random, states, moves), random.normal(0, 0.4, (moves, 1))
        return values | {
            "transition_rate": values["transition_rate"] * np.exp(-coef[:, 0] * x.mean()),
            "transition_coef": coef,
            "visit_coef": random.normal(0, 0.2, 1),
            "initial_coef": random.normal(0, 0.7, (states, 1)) * (np.arange(states) > 0)[:, None],
            "visit_frailty_shape": random.gamma(10, 1 / 2),
            "death_frailty_shape": random.lognormal(0.5, 0.5),
            "y_coef": random.normal([0.5, 0], 0.4, (states, 2)),
            "y_shape": random.lognormal(1, 0.5, states),
        }

    scores = geweke.scores(model, draw, subjects=pd.DataFrame({"x": x}), end=1.5, max_visits=128)
    assert np.abs(scores).max() < LIMIT
