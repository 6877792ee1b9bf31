"""The derivative of two living states' interval matrix, in Newton's form.

Let A = (Q - Lambda) gap have the eigenvalues a <= b, and let C = A - a I. Where A changes by E, any
function f(A) changes by

    f[a, a] E + f[a, a, b] (C E + E C) + f[a, a, b, b] C E C,

in which the brackets are divided differences (Higham 2008, §3.2). The matrix is exp(A), and the
chances of the exits are (exp(A) - I) / A times their rates. No eigenvalue is differentiated, and
the transpose is the same sum with C transposed, so a gradient takes a few kernels.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend.linear import linear_map
from .._backend.logspace import product, ratio, total
from .._backend.memory import store
from .generator import identity


class Point(NamedTuple):
    """Where the derivative is taken. The rates are b - a, and with exits -b and -a too."""

    coupling: Float[Array, "2 2 #rows"]
    """C over `size`."""
    dying: Float[Array, "2 exit #rows"]
    """The exits' rates times the gap, over `size`."""
    size: Float[Array, " rows"]
    """-a."""
    ends: Float[Array, "rate rows"]
    moments: Float[Array, "3 rate rows"]
    """As `moments` gives them."""
    inner: Float[Array, "2 2 rows"]
    """exp(A) over exp(b)."""
    alone: Bool[Array, "2 2 #rows"]
    """The entries of exp(A) that are the exponentials of A's own."""
    exits: Float[Array, "2 exit rows"] | None
    """Their chances."""


def moments(y: Float[Array, "rate rows"]) -> tuple[Array, Float[Array, "3 rate rows"]]:
    """exp(-y), and the integrals of s^n exp(-y s) over s from 0 to 1, for n = 0, 1 and 2."""
    ends = jnp.exp(-y)
    n = np.arange(3, dtype=np.int32)[:, None, None]
    y, at_end = (jnp.broadcast_to(x, (3, *y.shape)) for x in (y, ends))
    small = y < 1 / 4
    near = jnp.where(small, y, 0)
    series = near * (1 / math.factorial(13))
    for order in range(12, 3, -1):
        series = (series + 1 / math.factorial(order)) * near
    series += 1 / 6
    once = series * near + 1 / 2
    series = jnp.where(n == 0, once * near + 1, jnp.where(n == 1, once, 2 * series))
    inverse = 1 / jnp.where(small, 1, y)
    zeroth = (1 - at_end) * inverse
    first = (zeroth - at_end) * inverse
    by_parts = jnp.where(n == 0, zeroth, jnp.where(n == 1, first, (2 * first - at_end) * inverse))
    return ends, store(jnp.where(small, at_end * series, by_parts))


def of_log_rows(
    at: Point, change: Float[Array, "2 state rows"], like: Array
) -> Float[Array, "2 state rows"]:
    """The change in the logarithms of the living states' rows, from that in their rows of A."""
    return linear_map(_along, _back, at, change, like)


class _Newton(NamedTuple):
    """The derivative of one function."""

    coupling: Float[Array, "2 2 #rows"]
    differences: tuple[Array, Array, Array]
    """Each times the power of `Point.size` that its term's C has lost."""

    def __call__(self, change: Float[Array, "2 2 rows"]) -> Float[Array, "2 2 rows"]:
        c = self.coupling
        first, second, third = (x[None, None] for x in self.differences)
        # C has rank 1, so C E C is C times the trace of C E.
        trace = total([c[i, k] * change[k, i] for i in range(2) for k in range(2)])
        either = product(c, change) + product(change, c)
        return first * change + second * either + third * trace[None, None] * c

    def transposed(self) -> Self:
        return self._replace(coupling=self.coupling.swapaxes(0, 1))


def _of_living(at: Point) -> _Newton:
    """Over exp(b)."""
    _, first, second = at.moments[:, 0]
    differences = (at.ends[0], at.size * first, at.size * (at.size * (first - second)))
    return _Newton(at.coupling, differences)


def _of_exits(at: Point, living: _Newton) -> tuple[_Newton, Float[Array, "2 2 rows"]]:
    """That of (exp(A) - I) / A, times `Point.size`, and then that matrix itself."""
    slowly = at.ends[1]
    (of_split, of_slow, of_fast), first = at.moments[0], at.moments[1]
    mixed = of_slow - slowly * of_split
    second = mixed - slowly * living.differences[1]
    third = at.size * (first[1] - slowly * (of_split - first[0])) - slowly * living.differences[2]
    itself = identity(2, mixed.dtype) * of_fast[None, None] + at.coupling * mixed[None, None]
    return _Newton(at.coupling, (at.size * first[2], second, third)), itself


def _along(at: Point, change: Float[Array, "2 state rows"]) -> Float[Array, "2 state rows"]:
    living, among = _of_living(at), change[:, :2]
    found = jnp.where(at.alone, among, ratio(living(among), at.inner))
    if at.exits is None:
        return found
    exits, itself = _of_exits(at, living)
    gone = product(exits(among), at.dying) + product(itself, change[:, 2:])
    return jnp.concatenate([found, ratio(gone, at.exits)], axis=1)


def _back(at: Point, weight: Float[Array, "2 state rows"]) -> Float[Array, "2 state rows"]:
    living, among = _of_living(at), weight[:, :2]
    found = living.transposed()(store(ratio(jnp.where(at.alone, 0, among), at.inner)))
    # A sum that came last would go to XLA's library, and each slice in it would be a kernel.
    found = jnp.where(at.alone, found + among, found)
    if at.exits is None:
        return found
    exits, itself = _of_exits(at, living)
    gone = store(ratio(weight[:, 2:], at.exits))
    found += exits.transposed()(product(gone, at.dying.swapaxes(0, 1)))
    return jnp.concatenate([found, product(itself.swapaxes(0, 1), gone)], axis=1)
