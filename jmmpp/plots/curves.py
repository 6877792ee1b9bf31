"""Survival, prevalence and mean outcomes over time, with 95% credible bands."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Duration
from ..analysis import population
from ..analysis.advice_observed import records_of
from ..analysis.durations import as_duration
from ..analysis.mean_outcome import mean_outcome as means_of
from ..analysis.mean_outcome import own_means
from ..analysis.population import Question, starts
from ..analysis.posterior import Fitted, Posterior, posterior_of
from ..analysis.privacy import unveiled
from ..analysis.profile import Profile, describe, is_whole_cohort
from ..analysis.scoring import records_for
from ..arguments import checked
from ..data.cohort import Cohort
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
    ylim: tuple[float, float] | None = (0, 1.02),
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
    ax.set(xlabel=f"Time since the start ({style.time_unit(posterior)})", ylabel=ylabel)
    if ylim is not None:
        ax.set_ylim(ylim)
    ax.margins(x=0)
    return ax


def _name(posterior: Posterior, ax: "Axes", profile: Profile, outcome: str | None = None) -> "Axes":
    """Add the legend and, above it, whom the curves describe."""
    style.legend_above(ax)
    if whose := describe(posterior, profile, "cohort", outcome):
        rows = -(-len(ax.get_legend_handles_labels()[1]) // 4)
        ax.set_title(style.sentence(whose), fontsize="medium", loc="center", pad=8 + 14 * rows)
    return ax


def _observed(question: Question, horizon: float) -> pd.DataFrame:
    """A column for each state whose share the records give, if the curves are the cohort's."""
    posterior = question.posterior
    has_records = question.cohort is not None or posterior.saved_cohort is not None
    if not has_records or not is_whole_cohort(posterior, question.profile):
        return pd.DataFrame()
    histories = records_for(posterior, question.cohort)
    exits = histories.length[histories.ended]
    exits = exits[exits < horizon][:: 1 + len(exits) // 1000]
    times = np.union1d(np.linspace(0, min(horizon, histories.length.max()), 400), exits)
    shares = population.observed(question, times)
    table = pd.DataFrame(shares, times, posterior.model.states.all_names).dropna(axis=1, how="all")
    corners = table.diff().ne(0).any(axis=1) | (times == times[-1])
    return table[corners]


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

    Where deaths are recorded, the whole cohort's curve has the records' own beside it.
    """
    posterior = unveiled(posterior_of(fit), cohort)
    times, colours = _times(posterior, horizon), style.state_colours(posterior)
    question = Question(posterior, profile, cohort, None)
    table = population.survival(question, times).table(0.95)
    names = posterior.model.states.names
    everyone = is_whole_cohort(posterior, profile)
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
    ax = _draw(posterior, ax, curves, label + " and still coming" * bool(posterior.silence))
    seen, exits = _observed(question, times[-1]), list(posterior.model.states.absorbing)
    if set(exits) <= set(seen):
        alive = 1 - seen[exits].sum(axis=1, skipna=False)
        records = records_of(posterior.model, records_for(posterior, cohort))
        by_state = records is not None and records.allowed is not None and not records.snapshots
        estimator = "Aalen-Johansen" if by_state else "Kaplan-Meier"
        ax.step(seen.index, alive, where="post", color="#D55E00", linewidth=1, label=estimator)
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
    """The share of the cohort in each state, up to `horizon` or the longest window.

    Thin steps show what the records alone give, for recorded exits and known states.
    """
    posterior = unveiled(posterior_of(fit), cohort)
    question, times = Question(posterior, profile, cohort, None), _times(posterior, horizon)
    table = population.prevalence(question, times).table(0.95)
    colours = style.state_colours(posterior)
    curves = [
        (table.xs(name, level="state"), style.state_label(posterior, name), colours[name])
        for name in posterior.model.states.all_names
    ]
    ax = _draw(posterior, ax, curves, "Share in each state")
    seen = _observed(question, times[-1])
    for name in seen:
        ax.step(seen.index, seen[name], where="post", color=colours[name], linewidth=0.8)
    if len(seen.columns):
        ax.plot([], [], color=style.INK, linewidth=0.8, label="Observed (thin steps)")
    return _name(posterior, ax, profile)


@checked
def mean_outcome(
    fit: Fitted,
    column: str,
    horizon: Duration | None = None,
    *,
    profile: Profile = None,
    cohort: Cohort | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """An outcome's mean among the living, up to `horizon` or the longest window.

    The whole cohort's curve has the rows' own mean beside it, over twelve stretches of time.
    """
    posterior = unveiled(posterior_of(fit), cohort)
    question, times = Question(posterior, profile, cohort, None), _times(posterior, horizon)
    curve = (means_of(question, column, times).table(0.95), "If all were measured", style.INK)
    ax = _draw(posterior, ax, [curve], f"Mean of {style.text(column)} among the living", None)
    whose, everyone = (describe(posterior, x, "cohort", column) for x in (profile, "cohort"))
    if whose == everyone and (cohort is not None or posterior.saved_cohort is not None):
        own = own_means(question, column, times[-1])
        ax.plot(own, "o", color="#D55E00", markersize=4, clip_on=False, label="The rows' own mean")
    return _name(posterior, ax, profile, column)
