"""ESS and R-hat against ArviZ's."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from jmmpp.posterior import arviz_bridge
from jmmpp.posterior.convergence import convergence


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 333), (3, 9), (1, 200), (2, 8)])
def test_they_equal_arvizs_for_slow_alternating_tied_and_disagreeing_chains(chains, draws):
    noise = np.random.default_rng(draws).normal(size=(chains, draws))
    series = [lfilter([1], [1, -rho], noise) for rho in (0, 0.5, 0.97, 0.999, -0.6)]
    series += [np.round(series[1]), noise + np.arange(chains)[:, None], np.exp(9 * series[2])]
    found, arviz = convergence(np.stack(series, axis=-1)), arviz_bridge.load()

    def theirs(function, x, **options):
        return float(function(xr.Dataset({"x": (("chain", "draw"), x)}), **options)["x"])

    for element, x in enumerate(series):
        wanted = (
            theirs(arviz.ess, x, method="bulk"),
            theirs(arviz.ess, x, method="tail", prob=(0.05, 0.95)),
            theirs(arviz.rhat, x if chains > 1 else x.reshape(2, -1)),
        )
        np.testing.assert_allclose([each[element] for each in found.values()], wanted, rtol=1e-9)


def test_too_few_draws_or_missing_ones_give_nan():
    draws = np.random.default_rng(0).normal(size=(2, 50, 2))
    draws[0, 0, 1] = np.nan
    assert np.isnan([*convergence(draws[:, :7]).values()]).all()
    assert np.isnan([*convergence(draws).values()]).tolist() == [[False, True]] * 3
