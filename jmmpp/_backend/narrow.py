"""Products of matrices that have few rows and very many columns."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .fusing import is_fusing

_NARROW = 8


def row_products(
    left: Float[Array, "left columns"], right: Float[Array, "right columns"]
) -> Float[Array, "left right"]:
    """``left @ right.T``, at full precision.

    A CPU's library would first copy both into tiles, which here takes longer than the product.
    """
    if is_fusing() and 0 < len(right) <= _NARROW:
        return jnp.stack([left @ row for row in right], axis=1)
    return jnp.dot(left, right.T, precision=lax.Precision.HIGHEST)
