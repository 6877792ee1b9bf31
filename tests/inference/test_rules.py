"""How warm-up judges the sweeps."""

import numpy as np
import pytest
from scipy.signal import lfilter

from jmmpp.inference import warmup_rules


def autoregression(time, seed):
    """Four chains of 250 draws at equilibrium, of variance 1 and this autocorrelation time."""
    rho = (time - 1) / (time + 1)
    noise = np.random.default_rng(seed).normal(size=(4, 5000, 3)) * np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)[:, -250:]


def test_it_finds_a_slow_direction_that_no_coordinate_shows():
    points = autoregression(1, 0)
    points[..., 0] = 30 * points[..., 1] + autoregression(9, 1)[..., 0]
    assert warmup_rules.autocorrelation_time(points) == pytest.approx(9, rel=0.3)


def test_a_slow_drift_under_quick_noise_is_slow():
    assert (
        warmup_rules.autocorrelation_time(autoregression(1, 0) + autoregression(500, 1))
        > warmup_rules.SLOW
    )


def test_warm_up_ends_only_if_it_has_lasted_many_autocorrelation_times():
    assert warmup_rules.has_settled(autoregression(1.5, 0)[:, :50])
    assert not warmup_rules.has_settled(autoregression(15, 0)[:, :50])
    assert warmup_rules.has_settled(autoregression(15, 0))
    assert not warmup_rules.has_settled(autoregression(1, 0)[:, :50] + np.arange(4)[:, None, None])
