"""A cohort's intervals and their rates at some parameters, in NumPy, so that nothing compiles."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..batch.covariates import read_groups, read_initial
from ..batch.encoding import Encoding
from ..batch.moments import Moments, changes_between, rate_columns
from ..batch.packing import timeline_for
from ..batch.timeline import Timeline
from ..data.histories import Histories
from ..model.model import Model
from ..model.rates import log_ratio, scaled
from ..outcomes.design import Design

Values = Mapping[str, np.ndarray]


class Intervals(NamedTuple):
    """At frailties of 1."""

    line: Timeline
    group: Int[np.ndarray, " rows"]
    """Of the interval that ends at each row."""
    moves: Float[np.ndarray, "groups transition"]
    visits: Float[np.ndarray, "groups state"]
    held: Bool[np.ndarray, " groups"]
    initial: Float[np.ndarray, "#subjects state"]


def at_means(
    draws: Values, name: str, owner: str, centres: Mapping[str, list[float]]
) -> Float[np.ndarray, "draw element"]:
    """Draws of a baseline, at the `centres` of its owner's covariates."""
    if f"{owner}_coef" not in draws or owner not in centres:
        return draws[name]
    design = Design.plain(np.array(centres[owner])[:, None])
    return scaled(draws[name], log_ratio(draws, owner, design))[..., 0]


def intervals_of(
    model: Model,
    histories: Histories,
    encoding: Encoding,
    values: Values,
    queries: Moments | None = None,
) -> Intervals:
    """Cut at the visits, at each change of the rates, and at the `queries`."""
    plain = model.replace(frailty=(), priors={})
    line = timeline_for(plain, histories, encoding, queries)
    group, groups, _ = read_groups(plain, histories, line, encoding)

    def rate(owner: str, design: Design | None, elements: int) -> np.ndarray:
        base = values.get(f"{owner}_rate", np.zeros(elements))
        found = scaled(base, log_ratio(values, owner, design)).T
        return np.broadcast_to(found, (groups.size, elements))

    visits = rate("visit", groups.visit, len(model.states.names))
    design = read_initial(plain, histories, line, encoding)[0]
    initial = scaled(values["initial"], log_ratio(values, "initial", design)).T
    return Intervals(
        line,
        np.zeros(len(line.time), int) if group is None else group,
        rate("transition", groups.transition, len(model.states.pairs)),
        visits if groups.exposure is None else visits * np.asarray(groups.exposure)[:, None],
        np.zeros(groups.size, bool) if groups.held is None else np.asarray(groups.held),
        initial / initial.sum(axis=1, keepdims=True),
    )


def some_subjects(
    histories: Histories, cost: Float[np.ndarray, " subjects"], budget: float
) -> Histories:
    """A random part of the cohort whose subjects' `cost` adds up to about the `budget`."""
    order = np.random.default_rng(0).permutation(len(cost))
    count = np.searchsorted(np.cumsum(cost[order]), budget) + 1
    return histories.subset(np.sort(order[:count]))


def rows_of(
    model: Model, histories: Histories, encoding: Encoding, per_visit: float = 1.0
) -> Float[np.ndarray, " subjects"]:
    """About how many intervals each subject has, with the changes of rates judged from a few."""
    count = len(histories.ids)
    few = some_subjects(histories, np.ones(count), 50)
    names = rate_columns(model, histories)
    changes = changes_between(few, names, encoding, 0 * few.length, few.length, fitted=True)[0]
    visits = np.bincount(histories.visits.subject, minlength=count)
    return 1 + len(changes) / len(few.ids) + per_visit * visits
