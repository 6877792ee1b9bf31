"""Each group's effect, and each smooth curve, with 95% intervals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..aliases import listed
from ..analysis import effects
from ..analysis.effects import Block
from ..analysis.posterior import Fitted, Posterior, posterior_of
from ..arguments import checked
from ..errors import InputError, choose
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 30
"""The most groups whose names fit a panel."""
_LETTERS = 18
"""Of a name."""


def _chosen(blocks: list[Block], on: str | Sequence[str] | None) -> list[Block]:
    if on is None:
        return blocks
    for name in listed(on):
        choose("on", name, list(dict.fromkeys(block.on for block in blocks)))
    return [block for block in blocks if block.on in listed(on)]


def _frame(ax: "Axes", block: Block, against: str) -> None:
    """The title, the vertical axis, and a line at no effect."""
    from matplotlib import ticker

    is_ratio = block.kind != "difference"
    ax.axhline(float(is_ratio), color=style.DEAD, linewidth=0.8, zorder=0)
    if is_ratio:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        marks: ticker.Locator = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
        ax.yaxis.set_major_locator(marks if high > 6 * low else ticker.MaxNLocator(5))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.set_title(style.sentence(f"{block.term} on {block.on}"), fontsize="medium", loc="left")
    ax.set_ylabel(f"{block.kind.capitalize()}\nagainst {against}", fontsize="small")
    ax.tick_params(labelsize="small")


def draw_groups(blocks: list[Block], ax: "Axes | np.ndarray | None") -> np.ndarray:
    """A panel for each block."""
    panels = style.panels(ax, len(blocks), "on", large=True)
    for panel, block in zip(panels, blocks, strict=True):
        table = block.table(0.95).sort_values("median")
        rank = 1 + np.arange(len(table))
        is_named = len(table) <= _NAMED
        look = {"linewidth": 1.5} if is_named else {"linewidth": 0.6, "alpha": 0.4}
        panel.vlines(rank, table["lower"], table["upper"], color=style.COLOURS[0], **look)  # type: ignore[arg-type]
        panel.plot(rank, table["median"], "o", color=style.INK, markersize=4 if is_named else 1)
        if is_named:
            names = [x if len(x) <= _LETTERS else x[: _LETTERS - 1] + "…" for x in table.index]
            is_crowded = len(names) * (1 + max(map(len, names))) > 45
            panel.set_xticks(rank, map(style.text, names), rotation=90 * is_crowded)
        order = "" if is_named else f": {len(table):,} groups, by rank"
        panel.set_xlabel(style.text(f"{table.index.name}{order}"), fontsize="small")
        _frame(panel, block, "a typical group")
    return np.array(panels)


def draw_smooths(
    posterior: Posterior, blocks: list[Block], ax: "Axes | np.ndarray | None"
) -> np.ndarray:
    """A panel for each block."""
    panels = style.panels(ax, len(blocks), "on", large=True)
    for panel, block in zip(panels, blocks, strict=True):
        table = block.table(0.95)
        colour = style.COLOURS[0]
        at = table.index.to_numpy()
        panel.fill_between(at, table["lower"], table["upper"], color=colour, alpha=0.25, lw=0)
        panel.plot(at, table["median"], color=colour)
        rug = {"transform": panel.get_xaxis_transform(), "color": style.INK}
        panel.plot(block.knots, np.full(len(block.knots), 0.02), "|", **rug)  # type: ignore[arg-type]
        label = block.term[2:-1].partition(", k=")[0]
        if label == "elapsed()":
            label = f"Time since the start ({style.time_unit(posterior)})"
        panel.set_xlabel(style.text(label), fontsize="small")
        _frame(panel, block, f"the value at {block.reference:.4g}")
    return np.array(panels)


@checked
def groups(
    fit: Fitted, on: str | Sequence[str] | None = None, *, ax: "Axes | np.ndarray | None" = None
) -> np.ndarray:
    """Each group's shrunken effect with its interval, in order: a panel for each ``(1|group)``.

    `on` chooses what they act on, as `Fit.ratios` names it. `ax` is an array of axes.
    """
    if not (blocks := effects.groups(posterior_of(fit))):
        raise InputError("This model has no group effect. Add one to a formula, as in (1|centre).")
    return draw_groups(_chosen(blocks, on), ax)


@checked
def smooths(
    fit: Fitted, on: str | Sequence[str] | None = None, *, ax: "Axes | np.ndarray | None" = None
) -> np.ndarray:
    """Each ``s(x)`` with its band, a panel for each. The ticks below it are its knots.

    `on` chooses what they act on, as `Fit.smooths` names it. `ax` is an array of axes.
    """
    posterior = posterior_of(fit)
    return draw_smooths(posterior, _chosen(effects.required_curves(posterior), on), ax)
