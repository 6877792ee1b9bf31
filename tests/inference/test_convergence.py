"""ESS and R-hat against ArviZ's."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import jmmpp as jm
from jmmpp.inference.convergence import convergence

from ..helpers import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.ConvergenceWarning", "ignore::FutureWarning")
MODEL = jm.Model(jm.progressive(1), {"y": jm.outcomes.Normal(by="g", sd=1.0)}, visits="ignored")
COLUMNS = ["ess", "ess_tail", "r_hat"]


def fit_of(series):
    """Eight series of shape (chain, draw), as the draws of eight means."""
    cohort = cohort_of({"id": range(8), "t": 0, "y": np.arange(8.0), "g": list("abcdefgh")}, end=1)
    return jm.from_draws(MODEL, cohort, np.stack(series, axis=-1))


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 333), (3, 9), (1, 200), (2, 8)])
def test_they_equal_arvizs_for_slow_alternating_tied_and_disagreeing_chains(chains, draws):
    import arviz

    noise = np.random.default_rng(draws).normal(size=(chains, draws))
    series = [lfilter([1], [1, -rho], noise) for rho in (0, 0.5, 0.97, 0.999, -0.6)]
    series += [np.round(series[1]), noise + np.arange(chains)[:, None], np.exp(9 * series[2])]
    fit = fit_of(series)
    found = fit.summary()[COLUMNS].to_numpy()

    def theirs(function, x, **options):
        return float(function(xr.Dataset({"x": (("chain", "draw"), x)}), **options)["x"])

    for element in range(len(series)):
        x = fit.posterior.y_mean.to_numpy()[:, :, 0, element]
        wanted = (
            theirs(arviz.ess, x, method="bulk"),
            theirs(arviz.ess, x, method="tail", prob=(0.05, 0.95)),
            theirs(arviz.rhat, x if chains > 1 else x.reshape(2, -1)),
        )
        np.testing.assert_allclose(found[element], wanted, rtol=1e-9)


def test_under_eight_draws_give_nan():
    series = np.random.default_rng(0).normal(size=(8, 2, 8))
    assert fit_of(series[..., :7]).summary()[COLUMNS].isna().all(axis=None)
    assert fit_of(series).summary()[COLUMNS].notna().all(axis=None)


def test_a_missing_draw_gives_nan_for_its_own_element_only():
    """No public name takes such draws, but a chain of ours may overflow."""
    draws = np.random.default_rng(0).normal(size=(2, 50, 2))
    draws[0, 0, 1] = np.nan
    assert np.isnan([*convergence(draws).values()]).tolist() == [[False, True]] * 3
