"""The marginal likelihood, LOO and BIC against closed forms."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import jmmpp as jm
from jmmpp.analysis import pointwise
from jmmpp.priors import Dirichlet, Fixed, Gamma

from ..helpers import cohort_of, fit_at, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
POISSON = {"y": jm.outcomes.Poisson()}


def gamma_poisson(events, exposure, shape, rate):
    return (
        shape * np.log(rate)
        - special.gammaln(shape)
        + special.gammaln(shape + events)
        - (shape + events) * np.log(rate + exposure)
    )


def exact(frame):
    """One state, with Gamma(2, 1) priors and windows of length 3."""
    visits = gamma_poisson(len(frame), 3 * frame.id.nunique(), 2, 1)
    return (
        visits + gamma_poisson(frame.y.sum(), len(frame), 2, 1) - special.gammaln(frame.y + 1).sum()
    )


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {"id": np.arange(200) % 40, "t": random.uniform(0, 3, 200), "y": random.poisson(4, 200)}
    )


@pytest.fixture(scope="module")
def fit(frame):
    model = jm.Model(
        jm.progressive(1), POISSON, priors={"visit_rate": Gamma(2, 1), "y_mean": Gamma(2, 1)}
    )
    return quiet_fit(model, cohort_of(frame, start=0, end=3))


def test_the_evidence_of_one_state_matches_the_closed_form(fit, frame):
    evidence = fit.log_evidence()
    assert isinstance(evidence, float) and 0 < evidence.error < 0.02
    assert abs(evidence - exact(frame)) < min(0.1, 5 * evidence.error)


def test_loo_matches_leaving_each_subject_out_in_blocks_or_whole(fit, frame, monkeypatch):
    import arviz

    wanted = [exact(frame) - exact(frame[frame.id != subject]) for subject in range(40)]
    whole = fit.loo()
    np.testing.assert_allclose(whole.subjects.elpd, wanted, atol=0.1)
    monkeypatch.setattr(pointwise, "BLOCK", 20_000)
    np.testing.assert_allclose(fit.loo().subjects, whole.subjects, atol=1e-9)
    theirs = arviz.loo(fit.to_arviz())
    assert (theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo) == pytest.approx(
        sum(wanted), abs=0.3
    )


def test_log_likelihoods_are_computed_only_where_read(fit, frame, monkeypatch):
    sizes, compute = [], pointwise._matrix
    monkeypatch.setattr(
        pointwise,
        "_matrix",
        lambda *arguments: sizes.append((found := compute(*arguments)).shape) or found,
    )
    part = fit.to_arviz().log_likelihood["records"].isel(chain=1, draw=[5, 9]).to_numpy()
    assert sizes == [(2, 40)]
    rate, mean = (fit.posterior[name][1, 9].item() for name in ("visit_rate", "y_mean"))
    assert part[1, 7] == pytest.approx(
        5 * np.log(rate) - 3 * rate + stats.poisson.logpmf(frame.y[frame.id == 7], mean).sum()
    )


def test_bic_is_the_papers(fit, frame):
    rate, mean = (fit.posterior[name].mean().item() for name in ("visit_rate", "y_mean"))
    assert fit.bic() == pytest.approx(
        -2 * (200 * np.log(rate) - 120 * rate + stats.poisson.logpmf(frame.y, mean).sum())
        + 2 * np.log(40)
    )


def test_compare_ranks_fits_and_refuses_other_data(fit, frame):
    fixed = fit_at(fit.model, fit.cohort, visit_rate=1, y_mean=4)
    table = jm.compare({"fixed": fixed, "free": fit})
    assert (
        table.index.tolist() == ["free", "fixed"]
        and table.parameters.tolist() == [2, 0]
        and table.probability["free"] > 0.99
    )
    others = {
        "visit times are modelled or ignored": fit_at(
            jm.Model(jm.progressive(1), POISSON, "ignored"), fit.cohort, y_mean=4
        ),
        "visits": fit_at(fit.model, cohort_of(frame, start=0, end=4), visit_rate=1, y_mean=4),
        "outcome y": fit_at(jm.Model(jm.progressive(1)), fit.cohort, visit_rate=1),
        "density or a probability": fit_at(
            jm.Model(jm.progressive(1), {"y": jm.outcomes.Normal(sd=2)}),
            fit.cohort,
            visit_rate=1,
            y_mean=4,
        ),
    }
    for said, other in others.items():
        with pytest.raises(jm.InputError, match=f"different data.*{said}"):
            jm.compare({"a": fit, "b": other})


@pytest.mark.slow
@pytest.mark.parametrize("means", [(1, 30), (3, 3)])
def test_the_evidence_is_right_under_label_symmetry_whether_or_not_the_modes_overlap(means):
    """With no moves and one visit each, the model is a mixture, whose 2^12 allocations can
    be summed.
    """
    y = np.random.default_rng(0).poisson(np.repeat(means, 6))
    model = jm.Model(
        jm.reversible(2),
        POISSON,
        "ignored",
        {"transition_rate": Fixed(0), "initial": Dirichlet(1), "y_mean": Gamma(2, 0.3)},
    )
    fit = quiet_fit(model, cohort_of({"id": range(12), "t": 0, "y": y}, end=1), draws=4000)
    first = (np.arange(2**12)[:, None] >> np.arange(12)) & 1
    terms = special.betaln(1 + first.sum(axis=1), 13 - first.sum(axis=1)) + sum(
        gamma_poisson(z @ y, z.sum(axis=1), 2, 0.3) for z in (first, 1 - first)
    )
    assert fit.log_evidence() == pytest.approx(
        special.logsumexp(terms) - special.gammaln(y + 1).sum(), abs=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("graph", [jm.progressive, jm.reversible])
def test_compare_picks_the_true_number_of_states(graph):
    for count, rates, means in ((2, [3, 7], [1, 6]), (3, [3, 5, 8], [1, 4, 9])):
        model = jm.Model(graph(count, death=True), POISSON)
        params = model.params(
            initial=1 / count, transition_rate=0.15, visit_rate=rates, y_mean=means
        )
        cohort = jm.simulate(jax.random.key(count), model, params, subjects=300, end=8.0)
        table = jm.compare(
            {
                n: quiet_fit(
                    jm.Model(graph(n, death=True), POISSON), cohort, draws=1000, sampler="gibbs"
                )
                for n in (1, 2, 3, 4)
            }
        )
        assert table.index[0] == count == table.bic.idxmin()


def test_bic_integrates_groups_out_and_counts_only_their_sd():
    """With a Normal outcome, each group's values are jointly Normal."""
    random = np.random.default_rng(0)
    y = random.normal(size=(12, 1)) + random.normal(size=(12, 3))
    rows = {"id": range(36), "t": 0, "y": y.ravel(), "g": np.arange(36) // 3}
    family = jm.outcomes.Normal(formula="(1|g)", sd=1.0)
    model = jm.Model(jm.progressive(1), {"y": family}, visits="ignored")
    cohort = cohort_of(rows, end=1)
    fit = jm.from_draws(model, cohort, 0.2 * random.normal(size=(1, 30, 14)))
    mean, sd = (fit.params()[name].item() for name in ("y_coef", "y_group_sd"))
    joint = stats.multivariate_normal(np.full(3, mean), np.eye(3) + sd**2)
    assert fit.bic() == pytest.approx(-2 * joint.logpdf(y).sum() + 2 * np.log(36), abs=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-15, 1e-9])
def test_loo_is_finite_for_a_likelihood_that_no_draw_changes(noise):
    """Each subject has one value, of 0, and a mean of its own that sets its log-likelihood."""
    random = np.random.default_rng(0)
    matrix = np.column_stack(
        [-3 + noise * random.integers(2, size=400), np.repeat([-1.0, -2], 200)]
    )
    model = jm.Model(jm.progressive(1), {"y": jm.outcomes.Normal(by="g", sd=1)}, visits="ignored")
    cohort = cohort_of({"id": [1, 2], "t": 0, "g": ["a", "b"], "y": 0.0}, end=1)
    with warnings.catch_warnings(action="ignore"):
        fit = jm.from_draws(model, cohort, np.sqrt(-2 * matrix - np.log(2 * np.pi))[None])
        elpd, k = fit.loo().subjects.to_numpy().T
    np.testing.assert_allclose(elpd, [-3, -np.log(np.mean(np.exp([1, 2])))], atol=0.01)
    assert k[0] == 0 and not np.isnan(k[1])


@pytest.mark.parametrize(("draws", "warns"), [(100, True), (4000, False)])
def test_the_bound_on_pareto_k_depends_on_the_draws(fit, draws, warns, monkeypatch, recwarn):
    monkeypatch.setattr(array_stats, "psislw", lambda x: (np.full(len(x), -np.log(len(x))), 0.6))
    fit.loo(draws=draws)
    assert any("Pareto k over 0.5 with 100 draws" in str(x.message) for x in recwarn) == warns
    assert sum("Pareto k" in str(x.message) for x in recwarn) == warns


def test_the_bic_of_one_series_still_charges_for_each_parameter():
    model, cohort = jm.Model(jm.progressive(1)), cohort_of({"id": 1, "t": range(50)}, end=50)
    fit = jm.from_draws(model, cohort, np.linspace(-0.1, 0.1, 30).reshape(1, 30, 1))
    rate = fit.params().visit_rate.item()
    assert fit.bic() == pytest.approx(-2 * (49 * np.log(rate) - 50 * rate) + np.log(50))
