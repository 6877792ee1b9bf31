"""Dynamic predictions: one subject's as its visits accrue, and the calibration of everyone's."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..aliases import Duration, Durations
from ..analysis.accuracy import Accuracy
from ..analysis.posterior import Fitted, posterior_of
from ..analysis.privacy import unveiled
from ..analysis.risk import Predictor, exits_of, followed_to, read_times
from ..analysis.scoring import records_for
from ..arguments import checked
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..errors import ArgumentError, whole_number
from ..inference.tables import interval_columns
from . import style
from .timeline import chosen_outcome, draw_outcome

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_PANELS, _TIMES, _DRAWS = 4, 12, 100
"""Of one subject's picture."""


def _by_risk(table: pd.DataFrame, bins: int) -> pd.DataFrame:
    """Each bin's mean risk and weighted share of events, with Wilson's interval for that share."""
    table = table.assign(cases=table["weight"] * table["event"], square=table["weight"] ** 2)
    rank = table["risk"].round(8).rank(method="min") - 1
    groups = table.groupby(rank * bins // len(table))
    sums = groups[["weight", "cases", "square"]].sum().query("weight > 0")
    share = sums["cases"] / sums["weight"]
    pull = 1.96**2 * sums["square"] / sums["weight"] ** 2
    middle = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * (share * (1 - share) + pull / 4)) / (1 + pull)
    found = {"observed": share, "lower": middle - half, "upper": middle + half}
    return pd.DataFrame(found).assign(risk=groups["risk"].mean())


@checked
def calibration(
    result: pd.DataFrame, bins: int | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The share who had the event against their predicted risk, with 95% intervals.

    Parameters
    ----------
    result
        What `Fit.accuracy` or `jm.cross_validate` returned. Each landmark gets a line.
    bins
        Equal groups of subjects, by risk. By default there is one for each 40, from 3 to 10.
    """
    if not isinstance(result, Accuracy) or not hasattr(result, "by_subject"):
        raise ArgumentError(
            "This picture takes the table that fit.accuracy or jm.cross_validate returned."
        )
    ax = style.axes(ax, (4.8, 4.8))
    unit = result.attrs["unit"] or "time units"
    top = 0.01
    for place, landmark in enumerate(result.index):
        own = result.by_subject.loc[landmark]
        usual = min(max(len(own) // 40, 3), 10)
        table = _by_risk(own, usual if bins is None else whole_number("bins", bins, 1))
        dash, colour = (x[place % len(x)] for x in (style.DASHES, style.COLOURS))
        ax.vlines(table["risk"], table["lower"], table["upper"], color=colour, alpha=0.5)
        label = f"From {style.duration(landmark, unit)}"
        ax.plot(table["risk"], table["observed"], "o" + dash, color=colour, label=label, ms=4)
        top = max(top, table[["risk", "upper"]].max(axis=None))
    ax.axline((0, 0), slope=1, color=style.DEAD, linewidth=0.8, zorder=0)
    horizon = style.duration(result.attrs["horizon"], unit)
    event = f"{style.text(result.attrs['exit'])} within {horizon}"
    ax.set(xlabel=f"Predicted risk of {event}", ylabel="Observed share, weighted for censoring")
    ax.set(xlim=(-0.02 * top, 1.03 * top), ylim=(-0.02 * top, 1.03 * top))
    ax.legend(loc="best", frameon=False, fontsize="small")
    return ax


def _some_visits(histories: Histories) -> Float[np.ndarray, " landmark"]:
    """From the first to the last that the subject outlived."""
    times = np.unique(histories.visits.time)
    times = times[times < histories.length[0]] if histories.ended[0] else times
    if not len(times):
        return np.zeros(1)
    return np.unique(times[np.linspace(0, len(times) - 1, _PANELS).round().astype(int)])


@checked
def predicted_survival(
    fit: Fitted,
    subject: Hashable,
    landmarks: Durations | None = None,
    horizon: Duration | None = None,
    *,
    outcome: str | None = None,
    cohort: Cohort | None = None,
    ax: "Axes | np.ndarray | None" = None,
) -> np.ndarray:
    """One subject's predicted survival as its visits accrue, with 95% bands.

    Parameters
    ----------
    landmarks
        Times since its window opened, by default those of four of its visits. Each has a panel,
        with the records until then and the prediction from them alone.
    horizon
        How far each prediction runs: by default, half of the longest window.
    outcome
        The one to show, by default the model's first.
    """
    posterior = unveiled(posterior_of(fit), cohort)
    model = posterior.model
    exits_of(model, None)
    outcome = chosen_outcome(model, outcome)
    histories = records_for(posterior, cohort)
    histories = histories.subset(histories.positions(subject)[:1])
    times, length = read_times(
        _some_visits(histories) if landmarks is None else landmarks,
        posterior.spec.longest_window / 2 if horizon is None else horizon,
        posterior.spec.unit,
    )
    ahead = np.linspace(0, length, _TIMES + 1)
    predictors = [Predictor(posterior, followed_to(histories, x), x, ahead[1:]) for x in times]
    panels = style.panels(ax, len(times), "landmarks", large=True)
    rights = []
    for panel, time, predictor in zip(panels, times, predictors, strict=True):
        risks = np.array(list(predictor.chances(posterior, _DRAWS))).sum(axis=(2, 3))
        curve = interval_columns(1 - np.pad(risks, ((0, 0), (1, 0))).clip(0, 1), 0.95)
        colour = style.COLOURS[0]
        panel.fill_between(
            time + ahead, curve["lower"], curve["upper"], color=colour, alpha=0.25, linewidth=0
        )
        handles: list[Artist] = []
        handles += panel.plot(time + ahead, curve["median"], color=colour, label="Predicted")
        panel.axvline(time, color=style.DEAD, linewidth=0.8, linestyle=":")
        visits = predictor.known.visits.time
        handles += panel.plot(visits, 0 * visits + 0.025, "|", color=style.INK, label="Visit")
        if outcome is not None:
            right, dots = draw_outcome(panel, posterior, predictor.known, outcome, visits)
            rights.append(right)
            handles += dots
        span = max(times) + length
        panel.set(
            xlim=(-0.02 * span, span),
            ylim=(0, 1.02),
            xlabel=f"Time since the start ({style.time_unit(posterior)})",
            ylabel=f"Probability of {'no exit' if model.states.exits else 'being alive'}",
        )
        whose = style.text(histories.ids[0])
        panel.set_title(f"Subject {whose}, at {time:.4g}", fontsize="medium", loc="left", pad=18)
        style.legend_above(panel, handles)
    for right in rights:
        right.set_ylim(rights[int(np.argmax(times))].get_ylim())
    return np.array(panels)
