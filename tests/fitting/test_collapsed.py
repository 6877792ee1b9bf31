"""Chains with the paths and the frailties summed out, against closed forms."""

import arviz
import jax
import numpy as np
import pytest
from scipy import special, stats

import jmmpp as jm
from benchmarks import calibration, collapsed
from jmmpp.chains import mirrors, polynomial
from jmmpp.chains.collapsed import Walkers, step
from jmmpp.chains.engine import Engine
from jmmpp.chains.labels import Symmetry
from jmmpp.chains.summits import Summit
from jmmpp.devices.placement import Placement
from jmmpp.sampler.default_priors import resolve_priors

from ..helpers import cohort_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]


def test_the_posterior_and_the_evidence_are_the_negative_binomials_with_a_subject_of_2000_visits(
    tmp_path,
):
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

    short = jm.fit(model, cohort, draws=333, **options)
    short.save(tmp_path / "fit.nc")
    loaded = jm.load(tmp_path / "fit.nc")
    assert loaded.quadrature_error == short.quadrature_error
    assert loaded.extend(267, progress=False).posterior.identical(fit.posterior)

    tuned = loaded._posterior.run.collapsed
    reckless = tuned._replace(surrogate=tuned.surrogate._replace(root=1000 * tuned.surrogate.root))
    object.__setattr__(loaded._posterior.run, "collapsed", reckless)
    with pytest.warns(jm.ConvergenceWarning) as caught:
        diverged = loaded.extend(100, progress=False).sample_stats.diverging
    assert diverged[:, 333:].mean() > 0.9 and "HMC diverged" in str([w.message for w in caught])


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


def test_with_a_flat_likelihood_a_polynomial_for_one_labelling_leaves_the_prior_as_it_is(
    monkeypatch,
):
    monkeypatch.setattr(Engine, "sketched", lambda _, x, *__: np.zeros((len(x["initial"]), 129)))
    batch, values, count = jm.pack(ALIKE, few_records()), from_the_prior(8000), 8000
    engine = Engine(ALIKE, Placement(ALIKE, batch, np.dtype(float)), resolve_priors(ALIKE, batch))
    symmetry, points = Symmetry(ALIKE, engine.prior_tables, False), engine.coordinates(values)[0]
    apart, random = points[:, -1] - points[:, -2], np.random.default_rng(2)
    sketches = np.column_stack([apart, points])
    surrogate = polynomial.fitted(
        np.zeros(6, np.int32), points, sketches, np.ones(count), points[apart > 0.5], 0.01, 0.5
    )
    start = mirrors.images(engine, symmetry, surrogate.frame, values).drawn(random.random(count))
    walkers = Walkers(start, np.zeros(count))
    sources = random.integers(2**32, size=(count, 2), dtype=np.uint32)
    for number in range(4):
        walkers = step(engine, symmetry, surrogate, None, walkers, sources, number).walkers
    changes = unlabelled(walkers.values) - unlabelled(values)
    assert (changes[0] != 0).mean() > 0.8
    assert stats.ttest_1samp(changes, 0, axis=1).pvalue.min() > 1e-4


def test_a_second_bump_six_sds_from_the_first_gets_its_share(monkeypatch):
    """The likelihood is replaced by a mixture of Normal laws, and the prior is divided out."""
    model = jm.Model(jm.progressive(1), {"y": jm.outcomes.Normal()}, frailty="visits")
    example = cohort_of({"id": np.repeat(range(4), 3), "t": [0, 1, 2] * 4, "y": range(12)}, end=3)
    centre, apart, share = np.array([0.5, 0, 5, 1]), np.array([0, 6.5, 0, 0]), 0.1

    def sketched(engine, draws, *_):
        if not len(draws["initial"]):
            return np.zeros((0, 129))
        points, log_prior = engine.coordinates(draws)
        z = (points - centre) / 0.1
        bumps = [-((z - at) ** 2).sum(axis=1) / 2 for at in (0, apart)]
        height = special.logsumexp(bumps, axis=0, b=[[1 - share], [share]]) - log_prior
        return np.column_stack([height, z, special.softmax(bumps, axis=0).T, 0 * z[:, [0] * 122]])

    monkeypatch.setattr(Engine, "sketched", sketched)
    monkeypatch.setattr(
        "jmmpp.chains.scouting.summits", lambda *_: [Summit(centre, 0.1 * np.eye(4), 0, 0)]
    )
    fit = jm.fit(model, example, draws=3000, sampler="marginal", progress=False)
    assert fit.summary().ess.min() > 1000
    assert_mean(np.log(fit.posterior.visit_rate.to_numpy()[..., 0]) > 0.325, share)


def test_ranks_are_uniform_however_poor_the_polynomial():
    table = collapsed.ranks()
    assert calibration.p_values(table).min() > calibration.ALARM and table.attrs["moved"] > 0.2
