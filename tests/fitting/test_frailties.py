"""Chains with the paths and the frailties summed out, against closed forms."""

import arviz
import jax
import numpy as np
import pytest
from scipy import special, stats

import jmmpp as jm

from ..helpers import cohort_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]


def test_the_posterior_and_the_evidence_are_the_negative_binomials_with_a_subject_of_2000_visits():
    """Each mean passes within 4.5 Monte Carlo errors: 1e-5 false alarms."""
    random = np.random.default_rng(0)
    counts = np.append(random.negative_binomial(0.4, 0.1, 300), 2000)
    times = np.concatenate([[0, *np.sort(random.uniform(0, 10, n))] for n in counts])
    cohort = cohort_of({"id": np.repeat(np.arange(len(counts)), counts + 1), "t": times}, end=10.0)
    priors = {
        "visit_rate": jm.priors.Gamma(2, 2),
        "visit_frailty_shape": jm.priors.LogNormal(-1, 1),
    }
    model = jm.Model(jm.progressive(1), priors=priors, frailty="visits")
    options = {"sampler": "marginal", "progress": False}
    fit = jm.fit(model, cohort, draws=600, **options)
    assert (
        not fit.warnings and fit.quadrature_error < 0.005 and not fit.sample_stats.diverging.any()
    )

    rate, shape = np.exp(np.mgrid[-1:1:201j, -2.6:-0.6:201j])
    each = stats.nbinom.logpmf(counts[:, None, None], shape, shape / (shape + 10 * rate))
    height = each.sum(axis=0) + stats.gamma.logpdf(rate, 2, scale=0.5) + np.log(rate)
    height += stats.norm.logpdf(np.log(shape), -1, 1)
    weight, summary = np.exp(height - height.max()), fit.summary()
    for (_, row), x in zip(summary.iterrows(), (rate, shape), strict=True):
        mean = np.average(x, weights=weight)
        assert abs(row["mean"] - mean) < 4.5 * row.sd / np.sqrt(row.ess)
        assert row.sd == pytest.approx(
            np.sqrt(np.average((x - mean) ** 2, weights=weight)), rel=0.12
        )
    orderings = sum(np.log(np.arange(1, n + 1) / 10).sum() for n in counts)
    wanted = height.max() + np.log(weight.sum() * 1e-4) + orderings
    assert fit.log_evidence() == pytest.approx(wanted, abs=0.05)


def assert_mean(draws, wanted, error=0.0):
    """Within 4.5 Monte Carlo errors, for draws of shape (chain, draw)."""
    own = draws.std() / np.sqrt(float(arviz.ess(1.0 * draws, method="mean")))
    assert abs(draws.mean() - wanted) < 4.5 * np.hypot(own, error)


ALIKE = jm.Model(
    jm.reversible(2),
    priors={
        "initial": jm.priors.Dirichlet(1),
        "transition_rate": jm.priors.Gamma(2, 2),
        "visit_rate": jm.priors.Gamma(2, 2),
        "visit_frailty_shape": jm.priors.LogNormal(1, 0.5),
    },
    frailty="visits",
)


def from_the_prior(count):
    random = np.random.default_rng(1)
    return {
        "initial": random.dirichlet([1, 1], count),
        "transition_rate": random.gamma(2, 0.5, (count, 2)),
        "visit_rate": random.gamma(2, 0.5, (count, 2)),
        "visit_frailty_shape": random.lognormal(1, 0.5, count),
    }


def few_records():
    random, counts = np.random.default_rng(0), np.array([0, 1, 1, 2, 2, 4, 7, 9])
    times = np.concatenate([[0, *np.sort(random.uniform(0, 2, n) ** 2)] for n in counts])
    return cohort_of({"id": np.repeat(np.arange(8), counts + 1), "t": times}, end=4.0)


def unlabelled(values):
    """The states' parameters in order of visit rate, and whether those rates are close."""
    order, names = np.argsort(values["visit_rate"]), ("initial", "transition_rate", "visit_rate")
    ranked = [np.take_along_axis(np.log(values[name]), order, -1) for name in names]
    return np.moveaxis(np.concatenate([*ranked, np.diff(ranked[2]) < 0.3], -1), -1, 0)


def test_states_that_are_hard_to_tell_apart_keep_the_posterior_of_all_that_has_no_label():
    """So few records can be weighed at draws from the prior."""
    fit = jm.fit(ALIKE, few_records(), draws=3000, sampler="marginal", progress=False)
    prior = from_the_prior(40_000)
    with jax.enable_x64(True):
        batch = jm.pack(ALIKE, few_records())
        each = jax.lax.map(lambda x: jm.log_likelihood(ALIKE, jm.Params(x), batch).sum(), prior)
    weight = special.softmax(np.asarray(each))
    found = unlabelled({name: fit.posterior[name].to_numpy() for name in prior})
    for draws, x in zip(found, unlabelled(prior), strict=True):
        assert_mean(draws, weight @ x, np.linalg.norm(weight * (x - weight @ x)))
    assert fit.summary().r_hat.max() < 1.01
