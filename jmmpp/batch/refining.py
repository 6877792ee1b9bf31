"""Choose bands that are fine enough for the terms that read a column."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .bands import even_edges, outer_edges

Edges = Float[np.ndarray, " edge"]
Terms = Callable[[Float[np.ndarray, " points"]], Float[np.ndarray, "term points"]]
"""The terms at some values of the column. They are NaN where they are undefined."""

TOLERANCE = 1 / 3
"""The most that a term may change within a band, in its own sds over the fitted range."""
_HALVINGS = 10
"""Of a band, so that a term with no bound, such as a logarithm, still gets few."""
_MOST_BANDS = 2**16
_INSIDE = np.array([1e-6, 0.127, 0.309, 0.5, 0.707, 0.866, 1 - 1e-6])
"""Where in a band the terms are compared. Uneven spacing keeps any cycle from hiding."""
_SCAN = 2**14
"""Points at which a range is searched for steps."""


def _changes(values: Float[np.ndarray, "term ... points"]) -> Float[np.ndarray, "... points-1"]:
    return np.nan_to_num(np.abs(np.diff(values, axis=-1))).max(axis=0)


def _within(terms: Terms, edges: Edges) -> Float[np.ndarray, "term band inside"]:
    points = edges[:-1, None] + np.diff(edges)[:, None] * _INSIDE
    return terms(points.ravel()).reshape(-1, *points.shape)


def _steps(terms: Terms, edges: Edges) -> Edges:
    """The values at which a term jumps, to 12 digits."""
    grid = np.interp(np.linspace(0, len(edges) - 1, _SCAN), np.arange(len(edges)), edges)
    change = _changes(terms(grid))
    padded = np.pad(change, 1, mode="reflect")
    cell = np.flatnonzero(change > 3 * np.minimum(padded[:-2], padded[2:]) + 1e-9)
    low, high, size = grid[cell], grid[cell + 1], change[cell]
    for _ in range(7):
        if not len(low):
            break
        points = np.linspace(low, high, 65, axis=1)
        change = _changes(terms(points.ravel()).reshape(-1, *points.shape))
        # A jump keeps its size however closely it is bracketed, and a steep slope does not.
        kept = np.flatnonzero(change.max(axis=1) > size / 2)
        place = change.argmax(axis=1)[kept]
        low, high, size = points[kept, place], points[kept, place + 1], size[kept]
    digits = 11 - np.floor(np.log10(np.maximum(np.abs(high), edges[1] - edges[0])))
    return np.array([round(x, int(n)) for x, n in zip(high.tolist(), digits, strict=True)])


def _too_coarse(terms: Terms, edges: Edges, growth: float) -> Bool[np.ndarray, " band"]:
    """Whether a term changes too much within each band, or its mean there is far from its middle.

    A band may also span the share `growth` of a term's distance from its mean.
    """
    values = _within(terms, edges)
    allowed = np.maximum(TOLERANCE, growth * np.abs(values).min(axis=-1))
    bend = np.abs(values[..., 0] + values[..., -1] - 2 * values[..., len(_INSIDE) // 2]) / 6
    return ((np.ptp(values, axis=-1) > allowed) | (bend > allowed**2 / 24)).any(axis=0)


def _halved(terms: Terms, edges: Edges, most: int, growth: float = 0.0) -> Edges | None:
    """With an edge at each step, and coarse bands halved.

    None if that takes over `most`, or leaves over a hundredth of the range coarse.
    """
    edges = np.union1d(edges, _steps(terms, edges))
    for _ in range(_HALVINGS):
        coarse = _too_coarse(terms, edges, growth)
        if len(edges) + coarse.sum() > most:
            return None
        if not coarse.any():
            return edges
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[coarse] / 2)
    left = np.diff(edges) @ _too_coarse(terms, edges, growth)
    return edges if left < 0.01 * np.ptp(edges) else None


def _standardised(terms: Terms, least: float, most: float) -> Terms:
    spread = (np.arange(1, 4097) * (math.sqrt(5) - 1) / 2) % 1
    sample = np.ma.masked_invalid(terms(least + (most - least) * spread))
    centre = sample.mean(axis=1).filled(0)[:, None]
    sd = sample.std(axis=1).filled(0)[:, None]
    sd = np.where(sd > 1e-9 * np.abs(centre), sd, np.maximum(np.abs(centre), 1))

    def standard(values: Float[np.ndarray, " points"]) -> Float[np.ndarray, "term points"]:
        found = (terms(values) - centre) / sd
        return np.where(np.isfinite(found), found, np.nan)

    return standard


def has_steps(terms: Terms, least: float, most: float) -> bool:
    """Whether some term jumps within this range of the column."""
    return bool(len(_steps(_standardised(terms, least, most), even_edges(least, most))))


def refined(
    terms: Terms, least: float, most: float, *, holds: bool, merge: bool
) -> tuple[Edges, float] | None:
    """Bands for a column.

    Parameters
    ----------
    terms
        Those that read the column.
    least, most
        The column's fitted range.
    holds
        Whether the terms have no meaning outside that range, so that the bands end with it.
    merge
        Whether to drop the edges at which nothing changes, if every term is a step function.

    Returns
    -------
    `Bands.edges` and `Bands.step`, or None if the terms change too quickly for any.
    """
    even = even_edges(least, most)
    terms = _standardised(terms, least, most if most > least else even[-1])
    if (edges := _halved(terms, even, _MOST_BANDS)) is None:
        return None
    step = 0.0
    if holds:
        first, last = np.searchsorted(edges, [least, most], side="right")
        edges = edges[first - 1 : last + 1]
    else:
        sides = outer_edges(even[0], even[-1], even[1] - even[0])
        outer = [_halved(terms, side, 2 * len(side), growth=1 / 8) for side in sides]
        edges = np.unique(np.concatenate([edges, *(x for x in outer if x is not None)]))
        if any(side is None for side in outer):  # The terms go on cycling.
            edges = edges[(edges >= even[0]) & (edges <= even[-1])]
            step = _cycling_step(terms, edges, even)
    values = _within(terms, edges)
    if merge and not np.nan_to_num(np.ptp(values, axis=-1)).any():
        # A band's middle stands for it, so it must not reach to where a term is undefined.
        steps = _changes(np.nan_to_num(values[..., 3], nan=1e9)) > 0
        edges = edges[np.pad(steps, 1, constant_values=True)]
    return edges, step


def _cycling_step(terms: Terms, edges: Edges, even: Edges) -> float:
    """A power of two that is as fine as the fitted bands, and an eighth of the shortest step."""
    steps = _steps(terms, even)
    smooth = np.quantile(np.diff(np.union1d(even, np.setdiff1d(edges, steps))), 0.1)
    return 2.0 ** math.floor(math.log2(min(smooth, np.diff(steps).min(initial=np.inf) / 8)))
