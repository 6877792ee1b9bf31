"""Each family against SciPy, and through the sampler."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jmmpp as jm
from jmmpp import outcomes

from ..fitting.test_fit import assert_same_posterior
from ..helpers import assert_recovers, cohort_of, moments_of, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
COEF = [[-1.0, 0.02], [2.5, -0.01]]


def documented_family():
    """The family that the docs tell users to write, run as it stands there."""
    text = (Path(__file__).parents[2] / "docs/outcomes.md").read_text()
    scope = {}
    exec(
        re.search(r"```python\n(import jax.numpy as jnp\n.*?class Laplace.*?)```", text, re.S)[1],
        scope,
    )
    return scope["Laplace"]


# The family, its other parameters, and SciPy's law given the linear predictor and them.
FAMILIES = {
    "poisson": (
        outcomes.Poisson(formula="age", offset="log(days)"),
        {},
        lambda eta, row: stats.poisson(np.exp(eta) * row.days),
    ),
    "negative": (
        outcomes.NegativeBinomial(formula="age"),
        {"shape": 3.0},
        lambda eta, _: stats.nbinom(3, 3 / (3 + np.exp(eta))),
    ),
    "bernoulli": (
        outcomes.Bernoulli(formula="age"),
        {},
        lambda eta, _: stats.bernoulli(special.expit(eta)),
    ),
    "binomial": (
        outcomes.Binomial(formula="age", trials="days"),
        {},
        lambda eta, row: stats.binom(row.days, special.expit(eta)),
    ),
    "gamma": (
        outcomes.Gamma(formula="age"),
        {"shape": 2.0},
        lambda eta, _: stats.gamma(2, scale=np.exp(eta) / 2),
    ),
    "lognormal": (
        outcomes.LogNormal(formula="age"),
        {"sd": 0.7},
        lambda eta, _: stats.lognorm(0.7, scale=np.exp(eta)),
    ),
    "student": (
        outcomes.StudentT(formula="age"),
        {"scale": 0.8, "df": 4.0},
        lambda eta, _: stats.t(4, eta, 0.8),
    ),
    "normal": (outcomes.Normal(formula="age"), {"sd": 1.3}, lambda eta, _: stats.norm(eta, 1.3)),
}
POOL = pd.DataFrame({"age": np.linspace(60, 90, 31), "days": np.arange(31) % 4 + 1})


def model_and_values(names, states):
    model = jm.Model(states, {name: FAMILIES[name][0] for name in names})
    values = {f"{name}_coef": COEF[: len(states.names)] for name in names}
    return model, values | {
        f"{name}_{suffix}": x for name in names for suffix, x in FAMILIES[name][1].items()
    }


@pytest.mark.heavy
def test_densities_cdfs_and_simulation_match_scipy():
    """Kolmogorov-Smirnov tests at 1e-6 false alarms each."""
    model, values = model_and_values(FAMILIES, jm.progressive(1))
    params = model.params(visit_rate=1, **values)
    cohort = jm.simulate(
        jax.random.key(0), model, params, subjects=20_000, end=0.0, covariates=POOL
    )
    frame, batch, total = cohort.to_frame(), jm.pack(model, cohort), 0
    for name, (family, _, law_of) in FAMILIES.items():
        law, y = law_of(COEF[0][0] + COEF[0][1] * frame.age, frame), frame[name].to_numpy(float)
        total += law.logpdf(y) if family.continuous else law.logpmf(y)
        data = batch.outcomes[name].map_rows(lambda x: x[..., batch.record_row])
        p = family.per_row(
            {suffix: params[f"{name}_{suffix}"] for suffix in family.free_parameters()},
            data,
            np.zeros(len(y), np.int32),
        )
        np.testing.assert_allclose(family.cdf(y, p), law.cdf(y), atol=1e-9)
        np.testing.assert_allclose(family.expected(p), law.mean(), rtol=1e-10)
        below = law.cdf(y if family.continuous else y - 1)
        assert (
            stats.kstest(
                below + np.random.default_rng(0).random(len(y)) * (law.cdf(y) - below), "uniform"
            ).pvalue
            > 1e-6
        )
    np.testing.assert_allclose(jm.log_likelihood(model, params, batch), total, rtol=1e-10)


def test_densities_by_level_and_of_a_users_family_match_scipy():
    rows = {
        "id": range(4),
        "t": 0,
        "g": list("abab"),
        "c": list("xyzx"),
        "b": ["yes", "no", "no", None],
        "y": [0.5, -1, 2, 3],
    }
    families = {
        "c": outcomes.Categorical(by="g"),
        "b": outcomes.Bernoulli(by="g"),
        "y": documented_family()(by="g"),
    }
    model = jm.Model(jm.progressive(1), families, visits="ignored")
    params = model.params(
        c_prob=[[[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]], b_prob=[[0.9, 0.0]], y_mean=[[0, 1]], y_scale=2
    )
    wanted = np.log([0.2 * 0.9, 0.3, 0.5 * 0.1, 0.6]) + stats.laplace.logpdf(
        rows["y"], [0, 1, 0, 1], 2
    )
    np.testing.assert_allclose(
        jm.log_likelihood(model, params, jm.pack(model, cohort_of(rows, end=1))), wanted
    )


@pytest.mark.slow
def test_a_poisson_regression_on_a_factor_agrees_with_the_conjugate_fit():
    model, _, cohort = jm.examples.copd(subjects=120)
    conjugate = quiet_fit(model.replace(priors={}), cohort, sampler="gibbs")
    fit = quiet_fit(
        jm.Model(model.states, {"drugs": outcomes.Poisson(formula="setting")}),
        cohort,
        sampler="gibbs",
    )
    assert fit.summary().ess.min() >= 0.2 * 4000 and not fit.sample_stats.diverging.any()
    coef = fit.posterior.drugs_coef
    assert coef.term.values.tolist() == [
        "Intercept",
        "setting[T.GP]",
        "setting[T.HOSP]",
        "setting[T.SPEC]",
    ]
    means = np.exp(coef[..., :1].to_numpy() + coef.to_numpy() * [0, 1, 1, 1]).reshape(4, -1, 8)
    wanted = conjugate.summary().filter(like="drugs", axis=0)
    assert_same_posterior(moments_of(means, wanted.index), wanted)
    assert (fit.sample_stats.step_size.std("draw") < 1e-12).all(), (
        "adaptation must end with warm-up"
    )


@pytest.mark.heavy
def test_divergences_are_counted_and_warned_of():
    model, _, cohort = jm.examples.copd(subjects=120)
    with pytest.warns(jm.ConvergenceWarning) as caught:
        # With no warm-up nothing is learnt, and the steps are far too long.
        fit = jm.fit(
            jm.Model(model.states, {"drugs": outcomes.Poisson(formula="setting")}),
            cohort,
            draws=20,
            warmup=0,
            sampler="gibbs",
            progress=False,
        )
    count = int(fit.sample_stats.diverging.sum())
    assert count and any(
        f"NUTS diverged in {count} of 80 draws" in str(warning.message) for warning in caught
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_recovers_known_parameters_from_an_uncentred_age(name):
    model, values = model_and_values([name], jm.progressive(2, death=True))
    if name in ("gamma", "lognormal"):  # Costs in dollars.
        values[f"{name}_coef"] = np.add(COEF, [9, 0])
    params = model.params(
        initial=[0.6, 0.4], transition_rate=[0.3, 0.1, 0.2], visit_rate=[3, 8], **values
    )
    fit = jm.fit(
        model,
        jm.simulate(jax.random.key(1), model, params, subjects=200, end=8.0, covariates=POOL),
        progress=False,
        sampler="gibbs",
    )
    assert not fit.warnings
    assert_recovers(fit, params)


@pytest.mark.slow
def test_a_users_family_beside_a_conjugate_one_is_fitted_saved_and_loaded(tmp_path):
    model, params, cohort = jm.examples.copd(subjects=150)
    frame = cohort.to_frame()
    frame["y"] = np.random.default_rng(0).laplace(
        np.where(frame.true_state == "1", 1000, 1300), 200
    )
    both = jm.Model(model.states, {**model.outcomes, "y": documented_family()()})
    fit = jm.fit(
        both, jm.read_cohort(frame, subject="subject", time="time", end="end"), progress=False
    )
    assert_recovers(fit, {**params, "y_mean": [1000, 1300], "y_scale": [200, 200]})
    fit.save(tmp_path / "fit.nc")
    assert jm.load(tmp_path / "fit.nc").bic() == pytest.approx(fit.bic())
