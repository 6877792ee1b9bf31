"""A logarithm that vectorises on CPUs."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .fusing import is_fusing

# log(1 + f) / f for f in [sqrt(1/2) - 1, sqrt(2) - 1], interpolated at 21 Chebyshev nodes.
_LOG_SERIES = (
    1.0, -0.5000000000000004, 0.33333333333332743, -0.24999999999974418,
    0.20000000000149037, -0.1666666667138451, 0.14285714273397784, -0.12499999601468635,
    0.11111111418906434, -0.10000018224285462, 0.09090917973087682, -0.08332850783237133,
    0.0769159854322757, -0.07150262128235735, 0.06684296177196371, -0.061900598300090454,
    0.056666906356964954, -0.05707612212605521, 0.0652589937253437, -0.059241499774533246,
    0.025489911800405576,
)  # fmt: skip


@jax.custom_jvp
def log_positive(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Logarithm of positive, finite numbers.

    Before JAX 0.12, XLA's float64 logarithm is a scalar call on CPUs and would
    be half of a sweep. There, a series vectorises and is as accurate.
    """
    if x.dtype != jnp.float64 or x.size <= 32:
        return jnp.log(x)
    if is_fusing():  # Then it is known to be for a CPU.
        return _log_by_series(x)
    return lax.platform_dependent(x, cpu=_log_by_series, default=jnp.log)


@jax.jit
def _log_by_series(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # Split x into 2^exponent times a number in [sqrt(1/2), sqrt(2)).
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    excess = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    # This 0 passes on a NaN, which the integer arithmetic would hide. It also has the number's
    # slope, since within a loop JAX takes a second derivative without the rule below.
    scale = lax.bitcast_convert_type(jnp.maximum(1023 - exponent, 1) << 52, jnp.float64)
    power = excess = excess + (x - lax.stop_gradient(x)) * scale
    # Estrin's scheme, whose short chains of operations overlap. A division would split the kernel.
    series: list[Any] = list(_LOG_SERIES)
    while len(series) > 1:
        neighbours = zip(series[::2], series[1::2], strict=False)
        pairs = [lax.add(low, lax.mul(high, power)) for low, high in neighbours]
        series, power = pairs + series[2 * len(pairs) :], power * power
    return exponent.astype(x.dtype) * math.log(2) + excess * series[0]


log_positive.defjvps(lambda tangent, _, x: tangent / x)
