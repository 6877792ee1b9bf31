"""Blocks with a learnt scale, against a linear mixed model whose sd is summed on a grid."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jmmpp as jm
from jmmpp.batch import padding
from jmmpp.formula import smooths
from jmmpp.inference import nuts_whitening
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.inference.dynamics import outcome_values
from jmmpp.outcomes import pooled
from jmmpp.priors import LogNormal, Normal

from ..helpers import cohort_of, errors_from, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def errors(term, levels, **options):
    """Of the log sd's first two moments, the intercept's mean and one effect's."""
    random = np.random.default_rng(0)
    x = np.arange(3 * levels) % levels
    y = 1 + 0.6 * np.sin(1.3 * x) + random.normal(size=len(x))
    kind = "group" if "|" in term else "smooth"
    priors = {"y_coef": Normal(0, 2), f"y_{kind}_sd": LogNormal(-0.7, 0.8)}
    family = jm.outcomes.Normal(formula=term, sd=1.0)
    model = jm.Model(jm.progressive(1), {"y": family}, visits="ignored", priors=priors)
    cohort = cohort_of({"id": range(len(x)), "t": 0, "x": x, "y": y}, end=1)
    draws = quiet_fit(model, cohort, draws=3000, chains=2, **options).posterior

    fixed, columns = np.ones((len(x), 1)), np.eye(levels)[x]
    if kind == "smooth":
        fixed = np.vander(x - np.median(x), 2, increasing=True)
        columns = smooths.Spline(tuple(range(levels))).basis(x).T
    log_sds = np.linspace(-5, 2.5, 150)
    heights, means = [], []
    for log_sd in log_sds:
        variance = np.exp(2 * log_sd)
        covariance = 4 * fixed @ fixed.T + variance * columns @ columns.T + np.eye(len(x))
        heights.append(stats.multivariate_normal.logpdf(y, cov=covariance))
        pull = np.linalg.solve(covariance, y)
        means.append([log_sd, log_sd**2, 4 * pull.sum(), variance * columns[:, 1] @ pull])
    wanted = special.softmax(heights + stats.norm.logpdf(log_sds, -0.7, 0.8)) @ np.array(means)
    sd, z, coef = (draws[f"y_{x}"].to_numpy()[:, :, 0] for x in (f"{kind}_sd", f"{kind}_z", "coef"))
    found = (np.log(sd[..., 0]), np.log(sd[..., 0]) ** 2, coef[..., 0], sd[..., 0] * z[..., 1])
    return [errors_from(*pair) for pair in zip(found, wanted, strict=True)]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        *((name, "x + (1|g)") for name in ("LogNormal", "Poisson", "Bernoulli", "Binomial")),
        *(("Normal", x) for x in ("(1|g)", "0 + u + (1|g)", "s(u)", "x + s(u) + (1|g) + (1|n)")),
    ],
)
def test_rows_that_are_summed_first_have_the_same_density(name, formula):
    random = np.random.default_rng(1)
    rows = {name: random.integers(1, 4, 400) for name in ("g", "x", "n")}
    rows["u"] = random.normal(50, 3, 400)
    rows["y"] = random.integers(0, 2, 400) + (name == "LogNormal") * random.uniform(1, 2, 400)
    rows["y"] = np.where(random.random(400) < 0.2, np.nan, rows["y"])
    options = {"trials": "n"} if name == "Binomial" else {"offset": "n"}
    family = getattr(jm.outcomes, name)(formula=formula, **options)
    model = jm.Model(jm.reversible(2), {"y": family})
    cohort = cohort_of(rows | {"id": np.arange(400) % 30, "t": np.arange(400) / 400}, end=1)
    batch = jm.pack(model, cohort)
    data = padding.rounded(batch).outcomes["y"]
    tables = outcome_values(model, resolve_priors(model, batch), "y")
    origin, values = (
        {name: random.uniform(0.2, 2, x.value.shape) for name, x in tables.items()} for _ in "ab"
    )
    state = random.integers(2, size=len(data.value))
    data, origin, values, state = jax.device_put((data, origin, values, state))
    assert pooled.pays_to_pool(family, data, 2)
    wanted = family.row_log_density(values, data, state).sum().item()
    found = pooled.pool_rows(family, origin, data, state).log_density(values)
    assert found == pytest.approx(wanted, 1e-12)


@pytest.mark.heavy
def test_many_small_groups_have_the_exact_posterior():
    assert max(errors("(1|x)", 80)) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("term", ["(1|x)", "s(x)"])
@pytest.mark.parametrize("sampler", ["gibbs", "marginal"])
def test_a_small_block_has_the_exact_posterior(term, sampler):
    assert max(errors(term, 7, sampler=sampler)) < 4.5


@pytest.mark.slow
def test_the_test_catches_a_missing_jacobian(monkeypatch):
    """The planted bug: the change to whitened coordinates is taken to keep volumes."""
    monkeypatch.setattr(nuts_whitening.NormalApproximation, "log_jacobian", 0.0)
    jax.clear_caches()
    try:
        assert max(errors("(1|x)", 80)) > 9
    finally:
        jax.clear_caches()
