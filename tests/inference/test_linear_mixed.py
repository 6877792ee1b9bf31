"""The closed form of a Normal level, against the multivariate Normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp.arrays import cast
from jmmpp.inference.linear_mixed import LinearMixed, is_linear

from ..helpers import cohort_of

Normal, LogNormal = jm.outcomes.Normal, jm.outcomes.LogNormal
ID = np.array([1, 1, 1, 1, 2, 3, 3])
X = np.array([0.0, 1, 1, 0, 1, 0, 1])
Y = np.array([1.5, 0.7, np.nan, 2.2, 0.4, 3.0, 1.1])
STATE = np.array([0, 0, 1, 1, 1, 0, 1])
MEAN, SD, SPREAD = np.array([0.3, 1.2]), np.array([0.5, 0.9]), 0.7
TABLE = np.array([[0.3, -0.4], [1.2, 0.8]])
CASES = {
    "plain": (Normal(), {"y_mean": MEAN, "y_sd": SD}, Y - MEAN[STATE]),
    "known sd": (Normal(sd=SD.tolist(), offset="x"), {"y_mean": MEAN}, Y - MEAN[STATE] - X),
    "logarithm": (LogNormal(), {"y_mean": MEAN, "y_sd": SD}, np.log(Y) - MEAN[STATE]),
    "formula": (
        Normal(formula="x"),
        {"y_coef": TABLE, "y_sd": SD},
        Y - TABLE[STATE, 0] - TABLE[STATE, 1] * X,
    ),
    "by": (
        Normal(by="x"),
        {"y_mean": TABLE, "y_sd": np.stack([SD, SD], axis=1)},
        Y - TABLE[STATE, X.astype(int)],
    ),
}


def packed(family, y=Y):
    model = jm.Model(jm.progressive(2), {"y": family}, frailty="y")
    return model, jm.pack(model, cohort_of({"id": ID, "t": range(7), "y": y, "x": X}, end=9))


@pytest.mark.heavy
@pytest.mark.parametrize("case", CASES)
def test_it_has_the_multivariate_normals_density_and_conditional(case):
    family, values, residual = CASES[case]
    model, batch = packed(family)
    assert is_linear(model, batch, "y")
    rest = {"initial": [0.5, 0.5], "transition_rate": [1], "visit_rate": [1, 1]}
    params = model.params(**values, **rest, y_frailty_sd=SPREAD)
    state = np.zeros(batch.grid.size, np.int32)
    state[batch.record_row] = STATE
    elsewhere = jax.tree.map(lambda x: 1.3 * x, params)
    outcome = LinearMixed(model, elsewhere, cast(batch, float), jnp.asarray(state), "y")

    seen = ~np.isnan(Y)
    owner = (ID[seen, None] == [1, 2, 3]).astype(float)
    covariance = np.diag(SD[STATE[seen]] ** 2) + SPREAD**2 * owner @ owner.T
    wanted = stats.multivariate_normal.logpdf(residual[seen], cov=covariance)
    assert outcome.log_density(params) - 3 * np.log(2 * np.pi) == pytest.approx(wanted, rel=1e-12)

    gain = SPREAD**2 * owner.T @ np.linalg.inv(covariance)
    sd = SPREAD * np.sqrt(1 - np.diagonal(gain @ owner))
    sources = np.random.default_rng(0).integers(2**32, size=(4000, 2), dtype=np.uint32)
    levels = np.asarray(jax.vmap(lambda source: outcome.draw(source, params))(sources))
    scores = (levels - gain @ residual[seen]) / sd
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-5


def test_other_families_have_none():
    assert not is_linear(*packed(LogNormal(zeros=True)), "y")
    assert not is_linear(*packed(jm.outcomes.StudentT()), "y")
