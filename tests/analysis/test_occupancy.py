"""What draws with no paths say of a state that is nearly empty."""

import numpy as np
from scipy import integrate, linalg, stats

import jmmpp as jm

from ..helpers import cohort_of, copies, warned_at

MODEL = jm.Model(jm.progressive(2, death=True), transition_covariates="x")


def stats_at(onset):
    """For 1,000 visits in windows of 3, where the covariate's mean doubles every move."""
    values = {
        "initial": [1 - onset, onset],
        "transition_rate": [onset / 2, 0.05, 0.15],
        "transition_coef": [[np.log(2) / 5]] * 3,
        "visit_rate": [1, 4],
    }
    rows = copies(250, t=[0, 0.5, 1.1, 1.8, 2.6]) | {"x": np.repeat([4.0, 6.0], 625)}
    found = warned_at(MODEL, cohort_of(rows, end=3), **values)[0].sample_stats
    return found["fewest_visits"][0, 0].item(), found["idle_share"][0, 0].item()


def expected(onset):
    generator = np.array([[-onset - 0.1, onset], [0, -0.3]])

    def followed(time):
        return [1 - onset, onset] @ linalg.expm(generator * time) * stats.gamma.sf(time, 4, 0, 0.75)

    time = integrate.quad_vec(followed, 0, 60)[0]
    return 1000 * 4 * time[1] / (time @ [1, 4]), time[1] / time.sum()


def test_a_state_in_use_is_not_idle():
    assert stats_at(0.02) == (round(expected(0.02)[0]), 1)


def test_a_state_that_almost_nobody_enters_is():
    visits, share = expected(2e-4)
    np.testing.assert_allclose(stats_at(2e-4), [round(visits), share], rtol=1e-6)
    assert visits < 3
