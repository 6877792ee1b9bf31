"""Round a spline's knots, since a fit's file holds them and must hold nobody's own value."""

import numpy as np
from jaxtyping import Float, Int

_SHARED_BY = 3
"""Subjects who must have a value for it to be nobody's own."""


def rounded(
    knots: Float[np.ndarray, " knot"],
    values: Float[np.ndarray, " rows"],
    subject: Int[np.ndarray, " rows"],
    parts: int = 10,
) -> Float[np.ndarray, " knot"]:
    """The knots at round numbers, in the same order, and still spanning the values.

    Parameters
    ----------
    knots
        In order. One stays as it is if several subjects have that value, as they do a dose or the
        start of the clock.
    values, subject
        The spline's argument on each row, and whose row it is.
    parts
        The round numbers are at most this part of the range apart, and a quarter of the way to the
        next knot.
    """
    distinct, place = np.unique(knots, return_inverse=True)
    if len(distinct) < 2:
        return knots

    def holders(value: float) -> int:
        return len(np.unique(subject[values == value]))

    enough = min(_SHARED_BY, len(np.unique(subject)))
    spacing = np.pad(np.diff(distinct), 1, mode="edge")
    room = np.minimum(np.minimum(spacing[:-1], spacing[1:]) / 4, np.ptp(distinct) / parts)
    moved = distinct.copy()
    for index, knot in enumerate(distinct):
        if holders(knot) >= enough:
            continue
        digits = -int(np.floor(np.log10(room[index])))
        step = max(x for x in (0.5, 1, 2, 5) if x * 10.0**-digits <= room[index]) * 10.0**-digits
        nearest = {0: np.floor, len(distinct) - 1: np.ceil}.get(index, np.round)
        moved[index] = round(nearest(knot / step) * step, digits + 1)
        if 0 < holders(moved[index]) < enough:
            moved[index] = round(moved[index] + (step if index else -step), digits + 1)
    return moved[place]
