"""One subject's records over its state probabilities."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..analysis.posterior import Fitted, Posterior, posterior_of
from ..analysis.privacy import unveiled
from ..analysis.scoring import records_for, state_labels
from ..analysis.states import states_at
from ..arguments import checked
from ..batch.records import reduced
from ..data import cells, detection
from ..data.cohort import Cohort
from ..data.histories import Histories
from ..errors import InputError, suggest
from ..model.model import Model
from . import style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def chosen_outcome(model: Model, outcome: str | None) -> str | None:
    """The one named, or the model's first if it has any."""
    if outcome is not None and outcome not in model.outcomes:
        raise InputError(
            f"The model has no outcome {outcome!r}. {suggest(outcome, model.outcomes)}"
        )
    return outcome or next(iter(model.outcomes), None)


def draw_outcome(
    ax: "Axes", posterior: Posterior, histories: Histories, outcome: str, x: ArrayLike
) -> tuple["Axes", "Sequence[Artist]"]:
    """One subject's values at `x`, on a new axis at the right. Returns that, and the dots."""
    model = posterior.model
    encoding = posterior.spec.encoding
    values = reduced(model, histories, encoding).visits.table.frame[outcome]
    right = ax.twinx()
    if detection.has_limits(values) and outcome not in encoding.categories:
        values = pd.Series(detection.measured(values, cells.PLAIN).value)
    elif values.dtype == "category":
        known = encoding.categories[outcome]
        values = values.map({label: code for code, label in enumerate(known)}).astype(float)
        right.set_yticks(range(len(known)), map(style.text, known))
    elif not model.outcomes[outcome].continuous:
        right.locator_params(axis="y", integer=True)
    label = f"{style.text(outcome)} (right)".lstrip("_")
    dots = right.plot(x, values, "o", color=style.INK, markersize=3.5, label=label, clip_on=False)
    right.set_ylabel(style.text(outcome))
    right.margins(y=0.12)
    right.spines["top"].set_visible(False)
    return right, dots


@checked
def timeline(
    fit: Fitted,
    subject: Hashable | None = None,
    *,
    outcome: str | None = None,
    cohort: Cohort | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A subject's visits and one outcome, over the probability of each state, death included.

    `subject` may be left out for a single series, and `outcome` is by default the model's first.
    """
    posterior = unveiled(posterior_of(fit), cohort)
    histories, model = records_for(posterior, cohort), posterior.model
    if subject is None and len(histories.ids) > 1:
        raise InputError("Name the subject whose timeline to draw.")
    outcome = chosen_outcome(model, outcome)
    histories = histories.subset(
        histories.positions(histories.ids[0] if subject is None else subject)[:1]
    )
    length, visits = histories.length[0], histories.visits.time
    recorded = histories.ended[0]
    span = max(length * (1.08 if recorded else 1), 1e-9)
    grid = np.unique(
        np.concatenate(
            [
                np.linspace(0, span, 300),
                visits[:: 1 + len(visits) // 300],
                [length * (1 - 1e-6), length],
            ]
        )
    )
    only = np.zeros(len(grid), int)
    chances = states_at(posterior, histories, only, grid, "all", None, likeliest=False)

    ax, colours = style.axes(ax, (7.2, 3.2)), style.state_colours(posterior)
    names, x = model.states.all_names, histories.when(0, grid)
    handles: list[Artist] = []
    handles += ax.stackplot(
        x,
        [chances[f"p_{label}"] for label in state_labels(model)],
        colors=[colours[name] for name in names],
        labels=[style.state_label(posterior, name) for name in names],
        alpha=0.5,
        linewidth=0,
    )
    handles += ax.plot(
        histories.when(0, visits),
        np.full(len(visits), 0.025),
        "|",
        color=style.INK,
        label="Visit",
        clip_on=False,
    )
    whose = f"subject {style.text(histories.ids[0])}"
    ax.set(
        xlim=(x[0], x[-1]),
        ylim=(0, 1),
        ylabel="Probability of state",
        xlabel=f"Time ({style.time_unit(posterior)}), {whose}",
    )
    if histories.clock.epoch is not None:
        from matplotlib.dates import ConciseDateFormatter

        ax.set_xlabel(f"Date, {whose}")
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if outcome is not None:
        handles += draw_outcome(ax, posterior, histories, outcome, histories.when(0, visits))[1]
    style.legend_above(ax, handles)
    return ax
