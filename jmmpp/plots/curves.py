"""Survival and prevalence over time, with 95% credible bands."""

from typing import Any

import numpy as np
import pandas as pd

from ..answers.forecast import as_duration
from ..answers.population import starts
from ..answers.profile import Profile, describe
from ..answers.scoring import records_for
from ..arguments import checked
from ..data.cohort import Cohort, Contents, Fate
from ..fitting.result import Fit
from . import style


def _times(fit: Fit, horizon: Any) -> np.ndarray:
    return np.linspace(
        0,
        fit._problem.longest_window
        if horizon is None
        else as_duration("horizon", horizon, fit._problem.unit),
        61,
    )


def _draw(fit: Fit, ax: Any, curves: list[tuple[pd.DataFrame, str, Any]], ylabel: str) -> Any:
    ax = style.axes(ax)
    for number, (curve, label, colour) in enumerate(curves):
        ax.fill_between(
            curve.index, curve["lower"], curve["upper"], color=colour, alpha=0.25, linewidth=0
        )
        ax.plot(
            curve.index,
            curve["median"],
            style.DASHES[number % len(style.DASHES)],
            color=colour,
            label=label,
        )
    ax.set(xlabel=f"Time since the start ({style.time_unit(fit)})", ylabel=ylabel, ylim=(0, 1.02))
    ax.margins(x=0)
    return ax


def _name(fit: Fit, ax: Any, profile: Profile) -> Any:
    """Add the legend and, above it, whom the curves describe."""
    style.legend_above(ax)
    if whose := describe(fit, profile, "cohort"):
        rows = -(-len(ax.get_legend().get_texts()) // 4)
        ax.set_title(style.sentence(whose), fontsize="medium", loc="center", pad=8 + 14 * rows)
    return ax


def _kaplan_meier(ax: Any, held: Contents, horizon: float) -> None:
    """Of the subjects whose fate is recorded."""
    from scipy.stats import CensoredData, ecdf

    died, alive = (held.length[held.fate == fate] for fate in (Fate.DIED, Fate.ALIVE))
    if len(died):
        last = min(horizon, max(died.max(), alive.max(initial=0)))
        times = np.unique([0, *died[died < last], last])
        chances = ecdf(CensoredData(uncensored=died, right=alive)).sf.evaluate(times)
        ax.step(times, chances, where="post", color="#D55E00", linewidth=1, label="Kaplan-Meier")


@checked
def survival(
    fit: Fit,
    horizon: Any = None,
    *,
    profile: Profile = None,
    cohort: Cohort | None = None,
    ax: Any = None,
) -> Any:
    """The chance of being alive, overall and from each state, to `horizon` or the longest window.

    Where deaths are recorded, the whole cohort's curve has Kaplan-Meier's beside it.
    """
    times, colours = _times(fit, horizon), style.state_colours(fit)
    table, names = fit.survival(times, profile=profile, cohort=cohort), fit.model.states.names
    everyone = describe(fit, profile, "cohort") == describe(fit, "cohort", "cohort")
    curves = [(table.xs("initial"), "Whole cohort" if everyone else "This profile", style.INK)]
    if len(names) > 1:
        curves += [
            (table.xs(label), f"From state {style.text(name)}", colours[name])
            for name, label in zip(names, starts(fit)[1:], strict=True)
        ]
    ax = _draw(fit, ax, curves, "Probability of being alive")
    if everyone and (cohort is not None or fit._cohort is not None):
        _kaplan_meier(ax, records_for(fit, cohort), times[-1])
    return _name(fit, ax, profile)


@checked
def prevalence(
    fit: Fit,
    horizon: Any = None,
    *,
    profile: Profile = None,
    cohort: Cohort | None = None,
    ax: Any = None,
) -> Any:
    """The share of the cohort in each state, up to `horizon` or the longest window."""
    table = fit.prevalence(_times(fit, horizon), profile=profile, cohort=cohort)
    colours = style.state_colours(fit)
    curves = [
        (table.xs(name, level="state"), style.state_label(name), colours[name])
        for name in fit.model.states.all_names
    ]
    return _name(fit, _draw(fit, ax, curves, "Share in each state"), profile)
