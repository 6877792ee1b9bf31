"""A backtest's forecasts beside what was observed."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..analysis.holdout import Backtest
from ..arguments import checked
from ..errors import ArgumentError
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUPS, _FEWEST = 11, 10
"""Of subjects by past visits, and the subjects in the last."""


def _by_model(result: pd.DataFrame, part: str) -> list[tuple[str, pd.DataFrame]]:
    if not isinstance(result, Backtest) or not hasattr(result, part):
        raise ArgumentError("This picture takes the table that jm.backtest returned, unchanged.")
    frame = getattr(result, part)
    size = len(frame) // len(result.fits)
    return [
        (style.text(name), frame.iloc[place * size : (place + 1) * size].droplevel(0))
        for place, name in enumerate(result.fits)
    ]


def _draw(ax: "Axes | None", frames: list[tuple[str, pd.DataFrame]]) -> "Axes":
    ax = style.axes(ax)
    handles = ax.plot(frames[0][1]["observed"], "o", color=style.INK, label="Observed", zorder=3)
    for place, (name, frame) in enumerate(frames):
        dash, colour = (x[place % len(x)] for x in (style.DASHES, style.COLOURS))
        handles += ax.plot(frame["expected"], dash, color=colour, label=name)
    style.legend_above(ax, handles)
    return ax


@checked
def backtest_over_time(result: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """The running total of the cohort's visits after the cut, observed and by each model."""
    ax = _draw(ax, _by_model(result, "over_time"))
    unit = result.attrs.get("unit") or "time units"
    ax.set(xlabel=f"Time since the cut ({unit})", ylabel="Visits so far, all subjects")
    return ax


@checked
def backtest_by_frequency(result: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Mean visits after the cut, observed and by each model, against the visits before it."""
    frames = _by_model(result, "by_subject")
    past = frames[0][1]["past_visits"].to_numpy()
    ranked = np.sort(past)
    top = min(ranked[max(len(past) - _FEWEST, 0)], ranked[int(0.97 * (len(past) - 1))])
    edges = np.unique(np.round(np.linspace(ranked[0], top, _GROUPS))).astype(int)
    group = np.searchsorted(edges, past, side="right") - 1
    ax = _draw(ax, [(name, frame.groupby(group).mean()) for name, frame in frames])
    labels = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in itertools.pairwise(edges)]
    ax.set_xticks(range(len(edges)), [*labels, f"{edges[-1]}+"], fontsize="small")
    ax.set(
        xlabel="Visits before the cut, less any that opens the window",
        ylabel="Mean visits after it",
    )
    return ax
