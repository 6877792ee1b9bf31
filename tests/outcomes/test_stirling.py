"""What is left of log Gamma after Stirling's formula, against 50-digit arithmetic."""

import jax
import mpmath
import numpy as np
import pytest

from jmmpp.outcomes.stirling import stirling_error


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_and_its_slope_are_right_at_every_size(dtype):
    def exact(k):
        return mpmath.loggamma(k) - (k - 0.5) * mpmath.log(k) + k - mpmath.log(2 * mpmath.pi) / 2

    sizes = np.array([1e-15, 1e-3, 0.4, 1, 2.5, 14.99, 15, 15.01, 300, 1e9], dtype)
    with mpmath.workdps(50):
        points = [mpmath.mpf(float(k)) for k in sizes]
        values = [float(exact(k)) for k in points]
        slopes = [float(mpmath.diff(lambda x, k=k: exact(k * mpmath.exp(x)), 0)) for k in points]
    found = jax.jvp(stirling_error, (sizes,), (sizes,))
    np.testing.assert_allclose(found, [values, slopes], 0, 50 * np.finfo(dtype).eps)
