"""Pictures for checking the chains, the priors and the fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..analysis.posterior import Fitted, Posterior, posterior_of, sampled
from ..analysis.predictive_prior import side_by_side
from ..analysis.privacy import unveiled
from ..analysis.residuals import residuals as residuals_of
from ..arguments import checked
from ..data.cohort import Cohort
from ..errors import InputError, suggest
from ..inference.tables import free_columns, without_scores
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 18


def _chosen(
    posterior: Posterior, names: list[str], parameters: str | Sequence[str] | None
) -> list[int]:
    """The elements asked for, by their own or their parameter's name."""
    if not names:
        raise InputError("Every parameter of this fit is fixed, so there is nothing to draw.")
    if parameters is None:
        return list(range(min(len(names), MOST_PANELS)))
    chosen = []
    for wanted in [parameters] if isinstance(parameters, str) else parameters:
        matches = [
            index
            for index, name in enumerate(names)
            if name == wanted or name.startswith(f"{wanted}[")
        ]
        if not matches:
            raise InputError(
                f"No sampled parameter is named {wanted!r}. "
                f"{suggest(wanted, [*posterior.model.parameters, *names])}"
            )
        chosen += matches
    return chosen


def _unit(posterior: Posterior, name: str) -> str:
    return style.per_time(posterior) if name.startswith(("transition_rate", "visit_rate")) else ""


@checked
def traces(
    fit: Fitted,
    parameters: str | Sequence[str] | None = None,
    *,
    ax: "Axes | np.ndarray | None" = None,
) -> np.ndarray:
    """Each chain's draws, a panel for each element: the first 18, or those named.

    `ax` is an array of axes.
    """
    posterior = sampled(fit)
    usual = without_scores(posterior.model, posterior.draws)
    names, draws = free_columns(
        posterior.draws if parameters else usual, posterior.spec.prior_tables
    )
    chosen = _chosen(posterior, names, parameters)
    panels = style.panels(ax, len(chosen))
    shown = np.arange(0, draws.shape[1], 1 + draws.shape[1] // 2000)
    for panel, element in zip(panels, chosen, strict=True):
        for chain, values in enumerate(draws[:, shown, element]):
            panel.plot(
                shown,
                values,
                color=style.COLOURS[chain % len(style.COLOURS)],
                linewidth=0.5,
                alpha=0.7,
            )
        panel.set_title(style.text(names[element]), fontsize="small", loc="left")
        panel.set_xlabel("Draw", fontsize="small", labelpad=1)
        panel.set_ylabel(_unit(posterior, names[element]), fontsize="small")
        panel.tick_params(labelsize="small")
        panel.margins(x=0)
    return np.array(panels)


@checked
def priors(
    fit: Fitted,
    parameters: str | Sequence[str] | None = None,
    *,
    ax: "Axes | np.ndarray | None" = None,
) -> np.ndarray:
    """Each posterior, filled, under its prior, dashed.

    Where they look alike the data said little.
    """
    posterior = sampled(fit)
    names, prior, draws = side_by_side(posterior)
    chosen = _chosen(posterior, names, parameters)
    panels = style.panels(ax, len(chosen))
    for panel, element in zip(panels, chosen, strict=True):
        low, high = np.quantile(draws[:, element], [0.002, 0.998])
        least, most = (
            extreme(np.append(prior[:, element], [low, high])) for extreme in (np.min, np.max)
        )
        edges = np.linspace(
            max(low - (high - low) / 2, least),
            min(high + (high - low) / 2, most) + 1e-12 * abs(high),
            41,
        )
        # The prior has few draws in so narrow a range, so its bins are wider.
        for values, bins, look in (
            (
                draws,
                edges,
                {"fill": True, "color": style.COLOURS[0], "alpha": 0.6, "label": "Posterior"},
            ),
            (
                prior,
                edges[::4],
                {"linestyle": "--", "color": style.INK, "baseline": None, "label": "Prior"},
            ),
        ):
            panel.stairs(
                np.histogram(values[:, element], bins)[0]
                / len(values)
                / np.maximum(np.diff(bins), 1e-300),
                bins,
                **look,
            )
        panel.set_title(style.text(names[element]), fontsize="small", loc="left")
        panel.set_xlabel(_unit(posterior, names[element]), fontsize="small", labelpad=1)
        panel.tick_params(labelsize="small")
        panel.locator_params(axis="x", nbins=4)
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
    panels[0].legend(frameon=False, fontsize="x-small", loc="upper right")
    return np.array(panels)


@checked
def residuals(
    fit: Fitted,
    outcome: str | None = None,
    *,
    cohort: Cohort | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A histogram of the gaps' residuals, or an outcome's. Under the model it is flat."""
    posterior = unveiled(posterior_of(fit), cohort)
    return draw_residuals(residuals_of(posterior, outcome, cohort, 0), outcome, ax)


def draw_residuals(table: pd.DataFrame, outcome: str | None, ax: "Axes | None") -> "Axes":
    """`residuals`, of a table that is already made."""
    from scipy.stats import binom

    ax, count = style.axes(ax, (5.2, 3.4)), max(len(table), 1)
    bins = int(np.clip(count // 20, 4, 20))
    heights, edges = np.histogram(table["uniform"], bins, range=(0, 1))
    ax.stairs(
        heights * bins / count,
        edges,
        fill=True,
        color=style.COLOURS[0],
        alpha=0.6,
        label="Observed",
    )
    low, high = binom.ppf([0.025 / bins, 1 - 0.025 / bins], count, 1 / bins) * bins / count
    ax.hlines(
        [low, high],
        0,
        1,
        color=style.INK,
        linestyle="--",
        linewidth=1,
        label="95% band for all bars",
    )
    scale = "gap (0 short, 1 long)" if outcome is None else f"{style.text(outcome)} (0 low, 1 high)"
    ax.set(xlim=(0, 1), xlabel=f"Residual of {scale}", ylabel="Density (1 if the model holds)")
    style.legend_above(ax)
    return ax
