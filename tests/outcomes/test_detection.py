"""Values past a detection limit, and positive outcomes with zeros."""

from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp import outcomes
from jmmpp.outcomes import tails

from ..helpers import assert_recovers, cohort_of, quiet_fit

ONE = jm.progressive(1)


def test_tails_match_scipy_far_out_and_at_extreme_shapes():
    shape, chance, upper = (
        x.ravel()
        for x in np.meshgrid([0.1, 1, 7.5, 1e4], [1e-20, 1e-3, 0.4, 0.6, 0.99], [False, True])
    )

    def point(law):
        return np.where(upper, law.isf(chance), law.ppf(chance))

    logit = np.log(point(stats.betaprime(shape, 3.0)).clip(1e-300))
    # SciPy's beta prime cannot invert a far upper tail, so that one comes from its reciprocal.
    logit = np.where(upper, -np.log(stats.betaprime(3.0, shape).ppf(chance)), logit)
    gamma, t = point(stats.gamma(shape)), point(stats.t(shape + 1))
    found = jax.jit(
        lambda: (
            tails.gamma_tail(shape, np.log(gamma), upper),
            tails.beta_tail(shape, 3 + 0 * shape, logit, upper),
            tails.student_tail(shape + 1, t, upper),
        )
    )()
    for ours in found:
        np.testing.assert_allclose(ours, np.log(chance), rtol=1e-8, atol=1e-9)


LAWS = {
    "a": (outcomes.Normal(), {"mean": 3, "sd": 2}, stats.norm(3, 2)),
    "b": (outcomes.LogNormal(), {"mean": 1, "sd": 0.5}, stats.lognorm(0.5, scale=np.e)),
    "c": (outcomes.Gamma(), {"mean": 3, "shape": 2}, stats.gamma(2, scale=1.5)),
    "d": (outcomes.StudentT(), {"mean": 3, "scale": 2, "df": 4}, stats.t(4, 3, 2)),
    "e": (outcomes.Poisson(), {"mean": 3}, stats.poisson(3)),
    "f": (outcomes.NegativeBinomial(), {"mean": 3, "shape": 2}, stats.nbinom(2, 0.4)),
    "g": (outcomes.Binomial(9), {"prob": 0.3}, stats.binom(9, 0.3)),
    "h": (
        outcomes.Gamma(zeros=True),
        {"mean": 3, "shape": 2, "zero": 0.2},
        stats.gamma(2, scale=1.5),
    ),
}


@pytest.mark.heavy
def test_every_family_takes_limits_with_scipys_likelihood():
    cells = ["<2", "≤ 2", ">5", ">=5", 4, "<2"]
    frame = pd.DataFrame({"id": range(6), "t": 0} | dict.fromkeys(LAWS, cells))
    model = jm.Model(ONE, {name: family for name, (family, *_) in LAWS.items()}, "ignored")
    values = {f"{name}_{k}": x for name, (_, own, _) in LAWS.items() for k, x in own.items()}
    wanted = 0
    for family, own, law in LAWS.values():
        step, zero = not family.continuous, own.get("zero", 0)
        exact = law.pmf(4) if step else law.pdf(4)
        chances = [
            law.cdf(2 - step),
            law.cdf(2),
            law.sf(5),
            law.sf(5 - step),
            exact,
            law.cdf(2 - step),
        ]
        wanted += np.log((1 - zero) * np.array(chances) + zero * np.array([1, 1, 0, 0, 0, 1]))
    found = jm.log_likelihood(
        model, model.params(**values), jm.pack(model, cohort_of(frame, end=1))
    )
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "cell", "message"),
    [
        (outcomes.Normal(), "<LOD", "limit that is not a number on row 1"),
        (outcomes.Poisson(), "<0", "limit at 0"),
        (outcomes.Binomial(3), ">3", "all values or none"),
        (outcomes.Gamma(), 0, r"Gamma\(zeros=True\)"),
        (outcomes.LogNormal(zeros=True), -1, "is negative on row 1"),
    ],
)
def test_a_value_that_cannot_be_is_named(family, cell, message):
    with pytest.raises(jm.InputError, match=message):
        jm.pack(
            jm.Model(ONE, {"y": family}), cohort_of({"id": 1, "t": [0, 1], "y": [1, cell]}, end=2)
        )


def test_a_family_of_ones_own_needs_a_smooth_cdf_for_limits():
    class Plain(outcomes.Family):
        parameters: ClassVar = {"mean": "positive"}

        def log_density(self, y, p):
            return -y / p.mean - p.linear

        def priors(self, data):
            return {"mean": jm.priors.Lomax(1)}

    class Rough(Plain):
        def cdf(self, y, p):
            return jax.scipy.special.betainc(p.mean, y, 0.5)

    cohort = cohort_of({"id": 1, "t": [0, 1], "y": [1, "<0.5"]}, end=2)
    for family, message in ((Plain, "needs a method cdf"), (Rough, "cannot differentiate")):
        with pytest.raises(jm.InputError, match=message):
            jm.fit(jm.Model(ONE, {"y": family()}, "ignored"), cohort)


def test_a_limit_is_read_with_its_files_decimal_comma(tmp_path):
    (tmp_path / "lab.csv").write_text("id;t;y\n1;0;<0,125\n1;1;2,5\n1;2;\n")
    cohort = jm.read_cohort(tmp_path / "lab.csv", subject="id", time="t", end=2)
    batch = jm.pack(jm.Model(ONE, {"y": outcomes.LogNormal()}), cohort)
    data, rows = batch.outcomes["y"], batch.record_row
    assert data.value[rows[:2]].tolist() == [0.125, 2.5] and data.side[rows].tolist()[:2] == [-1, 0]


@pytest.mark.slow
def test_a_fit_sees_past_the_limits_and_its_checks_raise_no_alarm():
    """The predictive p-values pass at their least possible value, 1 in 100, or above."""
    model = jm.Model(jm.reversible(2), {"y": outcomes.Gamma(), "z": outcomes.LogNormal(zeros=True)})
    truth = {"initial": [0.5, 0.5], "transition_rate": [0.5, 0.5], "visit_rate": [2, 6]}
    truth |= {
        "y_mean": [1, 6],
        "y_shape": [2, 4],
        "z_mean": [0, 2],
        "z_sd": [1, 0.5],
        "z_zero": [0.4, 0.1],
    }
    cohort = jm.simulate(
        jax.random.key(0), model, model.params(**truth), subjects=100, end=4, limits={"y": (0.8, 8)}
    )
    fit = quiet_fit(model, cohort, draws=400, warmup=200, chains=2, sampler="gibbs")
    assert_recovers(fit, truth)
    for name in "yz":
        assert stats.kstest(fit.residuals(name).uniform, "uniform").pvalue > 1e-4
    check = fit.posterior_predictive().p_value
    assert {"y: share at the lower limit", "z: share of zeros"} <= set(check.index)
    assert check.min() > 0.01
