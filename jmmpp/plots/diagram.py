"""The states and the moves between them, with their rates."""

from typing import TYPE_CHECKING

import numpy as np

from ..analysis.posterior import Fitted, posterior_of
from ..analysis.privacy import unveiled
from ..analysis.profile import Profile, describe, patterns_for
from ..analysis.rates import Rates, averaged
from ..analysis.scoring import thinned
from ..arguments import checked
from ..data.cohort import Cohort
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _moves_and_visits(rates: Rates) -> np.ndarray:
    visits = [] if rates.visits is None else [rates.visits]
    return rates.average(np.concatenate([rates.moves[:, :, 0], *visits], axis=-1))


@checked
def diagram(
    fit: Fitted, *, profile: Profile = None, cohort: Cohort | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each state with its visit rate, and each move with its rate and 95% interval."""
    posterior = unveiled(posterior_of(fit), cohort)
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Circle, FancyArrowPatch

    states = posterior.model.states
    patterns = patterns_for(posterior, profile, cohort, "means", visits=True, until=0)
    rates = averaged(posterior, patterns, thinned(posterior, None, 1000), _moves_and_visits, 1e6)
    colours = style.state_colours(posterior)
    names, count = states.all_names, len(states.all_names)
    # On a circle, with the last state at the bottom. Two states lie side by side.
    angles = (
        -np.pi / 2 - 2 * np.pi * np.arange(1, count + 1) / count
        if count > 2
        else np.array([np.pi, 0])[:count]
    )
    places = np.column_stack([np.cos(angles), np.sin(angles)]) * (
        [1.9, 1.3] if count > 3 else [1.25, 0.85]
    )
    radius = min(0.36, 0.62 * np.sin(np.pi / max(count, 2)))
    size = "small" if count <= 3 else "x-small"
    ax = style.axes(ax, (6.4, 4.4))
    for state, (name, place) in enumerate(zip(names, places, strict=True)):
        ax.add_patch(
            Circle(
                place,
                radius,
                facecolor=to_rgba(colours[name], 0.3),
                edgecolor=colours[name],
                linewidth=2,
            )
        )
        visits = (
            f"\n{np.median(rates[:, len(states.pairs) + state]):.3g} visits"
            if posterior.model.visits != "ignored" and name in states.names
            else ""
        )
        ax.text(
            place[0],
            place[1],
            style.state_label(posterior, name).replace(": ", ":\n", 1) + visits,
            ha="center",
            va="center",
            fontsize=size,
        )
    for move, (source, target) in enumerate(states.pairs):
        along = places[target] - places[source]
        direction = along / np.linalg.norm(along)
        both_ways = (target, source) in states.pairs
        aside = np.array([-direction[1], direction[0]]) * (0.45 * radius if both_ways else 0)
        inset = direction * np.sqrt(radius**2 - aside @ aside) * 1.04
        start, end = places[source] + inset + aside, places[target] - inset + aside
        ax.add_patch(
            FancyArrowPatch(
                start,
                end,
                arrowstyle="-|>",
                mutation_scale=14,
                color=style.INK,
                shrinkA=0,
                shrinkB=0,
            )
        )
        median, lower, upper = np.quantile(rates[:, move], [0.5, 0.025, 0.975])
        label = f"{median:.3g}" + (
            f"\n({lower:.2g} to {upper:.2g})" if len(states.pairs) <= 6 else ""
        )
        # Off centre where arrows cross, so that their labels do not meet.
        where = start + (end - start) * (
            0.5 if count <= 3 or abs(source - target) in (1, count - 1) else 0.25
        )
        ax.text(
            where[0],
            where[1],
            label,
            ha="center",
            va="center",
            fontsize=size,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
        )
    stages = f", each of {states.phases} stages" if states.phases > 1 else ""
    whose = style.sentence(describe(posterior, profile, "means"))
    title = f"Moves and visits {style.per_time(posterior)}{stages}\n{whose}"
    ax.set_title(title.strip(), fontsize="medium")
    ax.set(aspect="equal")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax
