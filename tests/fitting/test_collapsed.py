"""Chains with the paths and the frailties summed out, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import jmmpp as jm
from benchmarks import calibration, collapsed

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


def test_ranks_are_uniform_however_poor_the_polynomial():
    table = collapsed.ranks()
    assert calibration.p_values(table).min() > calibration.ALARM and table.attrs["moved"] > 0.2
