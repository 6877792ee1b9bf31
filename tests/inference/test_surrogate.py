"""The features that the surrogate is a polynomial in."""

import numpy as np
from scipy import stats

from jmmpp.inference.surrogate import TO_INFINITY, TO_ZERO, Frame


def test_a_frail_rate_is_read_as_the_cohorts_hazard():
    """Under a Gamma frailty, lifetimes are Lomax."""
    frame = Frame.plain(np.array([TO_INFINITY, TO_ZERO]))
    frame = frame._replace(is_frail=np.array([False, True]), log_window=np.log(20))
    shape, rate = np.array([[0.005, 0.3, 1e4, 2], [2, 0.01, 0.002, 1e-30]])
    found = np.exp(frame.marginal(np.log([shape, rate]).T))
    hazard = -stats.lomax.logsf(20, shape, scale=shape / rate) / 20
    np.testing.assert_allclose(found, [shape, hazard], rtol=1e-6)
