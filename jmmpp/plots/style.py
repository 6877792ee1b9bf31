"""What the pictures share. Nothing here changes Matplotlib's global settings."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.posterior import Posterior
from ..errors import ArgumentError, InputError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
DEAD = "#999999"
EXITS = ("#332288", "#882255", "#999933", "#44AA99")
"""From Tol's muted palette."""
INK = "#222222"
DASHES = ("-", "--", "-.", ":")


def state_colours(posterior: Posterior) -> dict[str, "ColorType"]:
    """A colour for each state.

    Past the palette's size they run along an ordered, colour-blind safe map.
    """
    from matplotlib import colormaps

    names = posterior.model.states.names
    colours = (
        COLOURS
        if len(names) <= len(COLOURS)
        else list(colormaps["viridis"](np.linspace(0, 1, len(names))))
    )
    exits = zip(posterior.model.states.exits, itertools.cycle(EXITS), strict=False)
    return dict(zip(names, colours, strict=False)) | {"death": DEAD} | dict(exits)


def text(value: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(value).replace("$", r"\$")


def sentence(words: str) -> str:
    """A title that may hold a user's text, in lines that fit a picture."""
    return text(textwrap.fill(words, 64))


def state_label(posterior: Posterior, name: str) -> str:
    is_silent = name in posterior.silent_exits
    if name in posterior.model.states.exits:
        return f"{'Stopped coming' if is_silent else 'Exit'}: {text(name)}"
    return "Dead" + " or stopped coming" * is_silent if name == "death" else f"State {text(name)}"


def time_unit(posterior: Posterior) -> str:
    return posterior.spec.unit or "time units"


def duration(length: float, unit: str) -> str:
    return f"{length:.4g} {unit.removesuffix('s') if length == 1 else unit}"


def per_time(posterior: Posterior) -> str:
    return f"per {time_unit(posterior).removesuffix('s')}"


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 3.6)) -> "Axes":
    """The given axes, or new ones, without the frame's top and right."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise ArgumentError(f"`ax=` must be Matplotlib axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid_size(count: int, large: bool = False) -> tuple[tuple[int, int], tuple[float, float]]:
    """Rows and columns for this many panels, and the figure's size."""
    columns = min(2 if large and count <= 4 else 3, count)
    rows = -(-count // columns)
    if large:
        return (rows, columns), (5.6, 3.5) if count == 1 else (9.6, 2.9 * rows)
    return (rows, columns), (3.2 * columns, 1.7 * rows + 0.3)


def panels(
    ax: "Axes | np.ndarray | None", count: int, fewer: str = "parameters", large: bool = False
) -> list["Axes"]:
    """One axes for each of `count` panels. `fewer` is the argument that chooses them."""
    if ax is None:
        from matplotlib import pyplot

        shape, size = grid_size(count, large)
        ax = pyplot.subplots(*shape, figsize=size, layout="constrained")[1]
        for spare in np.ravel(np.asarray(ax, object))[count:]:
            spare.set_visible(False)
    every = np.ravel(np.asarray(ax, object))
    if len(every) < count:
        raise InputError(
            f"This picture has {count} panels. Give `ax=` that many axes, or name fewer `{fewer}=`."
        )
    return [axes(one) for one in every[:count]]


def legend_above(ax: "Axes", handles: "Sequence[Artist] | None" = None) -> None:
    """A legend that never covers the data."""
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4 if handles is None else 5,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )
