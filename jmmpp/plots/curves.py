"""Survival and prevalence over time, with 95% credible bands."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Duration
from ..answers import population
from ..answers.durations import as_duration
from ..answers.population import Question, starts
from ..answers.profile import Profile, describe
from ..answers.scoring import records_for
from ..arguments import checked
from ..data.cohort import Cohort
from ..data.histories import Fate, Histories
from ..model.states import States
from ..posterior.posterior import Fitted, Posterior, posterior_of
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def _times(posterior: Posterior, horizon: Duration | None) -> np.ndarray:
    return np.linspace(
        0,
        posterior.spec.longest_window
        if horizon is None
        else as_duration("horizon", horizon, posterior.spec.unit),
        61,
    )


def _draw(
    posterior: Posterior,
    ax: "Axes | None",
    curves: list[tuple[pd.DataFrame, str, "ColorType"]],
    ylabel: str,
) -> "Axes":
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
    ax.set(
        xlabel=f"Time since the start ({style.time_unit(posterior)})", ylabel=ylabel, ylim=(0, 1.02)
    )
    ax.margins(x=0)
    return ax


def _name(posterior: Posterior, ax: "Axes", profile: Profile) -> "Axes":
    """Add the legend and, above it, whom the curves describe."""
    style.legend_above(ax)
    if whose := describe(posterior, profile, "cohort"):
        rows = -(-len(ax.get_legend_handles_labels()[1]) // 4)
        ax.set_title(style.sentence(whose), fontsize="medium", loc="center", pad=8 + 14 * rows)
    return ax


def _kaplan_meier(ax: "Axes", states: States, histories: Histories, horizon: float) -> None:
    """Of the subjects whose fate is recorded. Every exit counts as an event."""
    from scipy.stats import CensoredData, ecdf

    known = (histories.fate != Fate.UNKNOWN) | (not states.death)
    died, alive = (histories.length[known & x] for x in (histories.ended, ~histories.ended))
    if len(died) and "silent" not in states.exits.values():
        last = min(horizon, max(died.max(), alive.max(initial=0)))
        times = np.unique([0, *died[died < last], last])
        chances = ecdf(CensoredData(uncensored=died, right=alive)).sf.evaluate(times)
        ax.step(times, chances, where="post", color="#D55E00", linewidth=1, label="Kaplan-Meier")


@checked
def survival(
    fit: Fitted,
    horizon: Duration | None = None,
    *,
    profile: Profile = None,
    cohort: Cohort | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The chance of being alive, overall and from each state, to `horizon` or the longest window.

    Where deaths are recorded, the whole cohort's curve has Kaplan-Meier's beside it.
    """
    posterior = posterior_of(fit)
    times, colours = _times(posterior, horizon), style.state_colours(posterior)
    table = population.survival(Question(posterior, profile, cohort, None), times).table(0.95)
    names = posterior.model.states.names
    everyone = describe(posterior, profile, "cohort") == describe(posterior, "cohort", "cohort")
    curves: list[tuple[pd.DataFrame, str, ColorType]]
    curves = [(table.xs("initial"), "Whole cohort" if everyone else "This profile", style.INK)]
    if len(names) > 1:
        curves += [
            (table.xs(label), f"From state {style.text(name)}", colours[name])
            for name, label in zip(names, starts(posterior)[1:], strict=True)
        ]
    label = (
        "Probability of no exit" if posterior.model.states.exits else "Probability of being alive"
    )
    ax = _draw(posterior, ax, curves, label)
    if everyone and (cohort is not None or posterior.saved_cohort is not None):
        _kaplan_meier(ax, posterior.model.states, records_for(posterior, cohort), times[-1])
    return _name(posterior, ax, profile)


@checked
def prevalence(
    fit: Fitted,
    horizon: Duration | None = None,
    *,
    profile: Profile = None,
    cohort: Cohort | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of the cohort in each state, up to `horizon` or the longest window."""
    posterior = posterior_of(fit)
    table = population.prevalence(
        Question(posterior, profile, cohort, None), _times(posterior, horizon)
    ).table(0.95)
    colours = style.state_colours(posterior)
    curves = [
        (table.xs(name, level="state"), style.state_label(posterior, name), colours[name])
        for name in posterior.model.states.all_names
    ]
    return _name(posterior, _draw(posterior, ax, curves, "Share in each state"), profile)
