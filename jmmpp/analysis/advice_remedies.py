"""Score the remedies for a model's visits and for each outcome, and offer those that gain most."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..arrays import on_host
from ..batch.encoding import Encoding
from ..batch.endings import has_silent_exit
from ..batch.timeline import VISIT
from ..data import cutting
from ..data.histories import Histories
from ..errors import Finding
from ..model import extensions
from ..model.model import Model
from ..model.params import Params
from ..outcomes.normal import Normal
from . import advice_gains
from .advice_intervals import Values, rows_of, some_subjects
from .one_step import OneStep, Pass

FEWEST = 5
"""Subjects, with fewer than which none is told from another."""
_FEWEST_ROWS, _MOST_ROWS = 20, 10_000
_MOST_STAGES = 8
_CHARGES = {1: 4.0, 2: 5.5, advice_gains.PERIODS - 1: 9.5}
"""For so many parameters, a gain that chance reaches about once in 500."""
_SLIGHT = 0.001
"""A gain for each row that is not worth a warning."""
_TAILS = "a law with longer tails"
_UNEQUAL = "unequal subjects"
_DRIFTING = "visit rates that change over time"
_REGULAR = "regular visits"
_PLANNED = "visits on a timetable"
OF_VISITS = {
    _UNEQUAL: "Subjects differ in how often they visit, by more than this model allows",
    _DRIFTING: "The visit rate changes with the time since the start",
    _REGULAR: "Visits are more regular than this model allows",
    _PLANNED: "Visits keep to a timetable",
}
"""The causes of a misfit of the visits, and what a warning says of each."""


class Remedy(NamedTuple):
    """One that was scored."""

    outcome: str | None
    """That it is for, or None for the visits."""
    cause: str
    name: str
    gain: float
    charge: float
    """The gain from which it counts."""
    model: Model | None
    """None for a timetable or another family, which are for the user to choose."""
    times: tuple[float, ...] = ()
    """Of a timetable."""

    @property
    def excess(self) -> float:
        return self.gain - self.charge


def _affordable(model: Model, histories: Histories, encoding: Encoding) -> Histories:
    """Some of the subjects, and of a very long record only its beginning."""
    count = len(histories.ids)
    most = _MOST_ROWS // min(count, 4 * FEWEST)
    _, subject, time = histories.visits
    if len(cut := np.flatnonzero(np.arange(len(time)) - np.searchsorted(subject, subject) == most)):
        limit = np.full(count, np.inf)
        limit[subject[cut]] = time[cut]
        histories = cutting.closed(histories, limit)
    cost = rows_of(model, histories, encoding) + advice_gains.PERIODS * (model.visits != "ignored")
    return some_subjects(histories, cost, _MOST_ROWS)


def _for_visits(
    model: Model, histories: Histories, own: Pass, found: OneStep, edges: np.ndarray
) -> Iterator[Remedy]:
    line, row = own.packed.line, own.packed.row
    is_visit = own.packed.batch.rows.counted[row]
    due = np.maximum(-found.log_silence * (1 - found.exit_share), 0)[row]
    if (count := is_visit.sum()) < _FEWEST_ROWS or not 0 < due.sum() < np.inf:
        return
    gaps = advice_gains.Intervals(
        line.subject, line.time, line.gap, due * count / due.sum(), is_visit
    )

    def remedy(cause: str, name: str, gain: float, size: int, other: Model | None) -> Remedy:
        return Remedy(None, cause, name, gain, _CHARGES[size] + _SLIGHT * count, other)

    is_cohort, step = len(histories.ids) >= FEWEST, histories.resolution()
    if is_cohort and (other := extensions.with_frailty(model, "visits")):
        yield remedy(_UNEQUAL, "a visit frailty", advice_gains.of_frailty(gaps), 1, other)
    if other := extensions.with_time(model, "visit", "s(elapsed())"):
        gain = advice_gains.of_time(gaps, edges)
        yield remedy(_DRIFTING, "a visit rate in elapsed()", gain, advice_gains.PERIODS - 1, other)
    now = int(model.chain.stages.max())
    more = (extensions.changed(model, visit_stages=k) for k in range(now + 1, _MOST_STAGES + 1))
    if staged := [*filter(None, more)]:
        shapes = np.array([other.chain.stages.max() / now for other in staged])
        is_kept = histories.arguments.get("ties") == "keep"
        gains = advice_gains.of_stages(gaps, shapes, -step if is_kept else step)
        yield remedy(_REGULAR, "a wait in stages", gains.max(), 1, staged[gains.argmax()])
    if is_cohort and histories.missed is None:
        gain, times = advice_gains.of_timetable(gaps, step)
        planned = remedy(_PLANNED, "a timetable", gain, 1, None)
        yield planned._replace(charge=planned.charge * (1 + len(times)), times=tuple(times))


def _for_outcome(
    model: Model, column: str, own: Pass, found: OneStep, random: np.random.Generator
) -> Iterator[Remedy]:
    line, data = own.packed.line, own.packed.batch.outcomes[column]
    points = np.flatnonzero((line.kind == VISIT) & data.observed[own.packed.row])
    subject, time = line.subject[points], line.time[points]
    # Values at one time were sorted, which would pass for a trend.
    points = points[np.lexsort((random.random(len(points)), time, subject))]
    if (np.diff(subject) == 0).sum() < _FEWEST_ROWS:
        return
    lower, upper = found.bounds[column][:, own.packed.row[points]]
    uniform = lower + random.random(len(lower)) * (upper - lower)
    scores, slight = advice_gains.normal_scores(uniform), _SLIGHT * len(uniform)
    if isinstance(family := model.outcomes[column], Normal) and family.can_remember:
        # A heap of one value, such as 0, would pass for a sharp peak with long tails.
        _, which, count = np.unique(data.value[own.packed.row[points]], False, True, True)
        gain = advice_gains.of_tails(uniform[count[which] <= 5 + 2 * np.sort([0, *count])[-2]])
        yield Remedy(column, f"long tails in {column!r}", _TAILS, gain, _CHARGES[1] + slight, None)
    if len(np.unique(subject)) >= FEWEST and (other := extensions.with_frailty(model, column)):
        cause, gain = f"lasting differences in {column!r}", advice_gains.of_level(subject, scores)
        yield Remedy(column, cause, "a level for each subject", gain, _CHARGES[1] + slight, other)
    if data.side is None and (other := extensions.with_memory(model, column)):
        gain = advice_gains.of_memory(subject, time, scores)
        yield Remedy(column, f"memory in {column!r}", "memory", gain, _CHARGES[2] + slight, other)


def scored(model: Model, histories: Histories, encoding: Encoding, values: Values) -> list[Remedy]:
    """Each remedy that could apply at these parameters, with the greatest excess first.

    A random part stands for a large cohort, and its gains are scaled up.
    """
    if model.visits == "ignored" and not model.outcomes:
        return []
    some, random = _affordable(model, histories, encoding), np.random.default_rng(0)
    if len(some.visits.time) < _FEWEST_ROWS:
        return []
    edges = np.zeros(0)
    if model.visits != "ignored" and some.counts.any():
        shares = np.arange(1, advice_gains.PERIODS) / advice_gains.PERIODS
        edges = np.unique(np.quantile(some.visits.time[some.counts], shares))
    subject, edge = np.nonzero(edges < some.length[:, None])
    with jax.enable_x64(True):
        own = Pass(model.replace(priors={}), some, encoding, (subject, edges[edge]))
        params = Params(on_host(dict(values), float))
        found = own.at(params, own.frailties(params, random))
    remedies = [*_for_visits(model, some, own, found, edges)] if len(edges) else []
    for column in (column for column in model.outcomes if column in found.bounds):
        remedies += _for_outcome(model, column, own, found, random)
    whole = len(histories.visits.time) / len(some.visits.time)
    remedies = [x._replace(gain=whole * x.gain, charge=whole * x.charge) for x in remedies]
    return sorted(remedies, key=lambda x: -x.excess)


def _harm(best: Remedy, model: Model, histories: Histories) -> str:
    if best.name == _TAILS:
        found = f"{best.outcome!r} has more outlying values than its family allows"
        harms = ["a state may be spent on them", "intervals are too narrow"]
    elif best.outcome is not None:
        found = f"A subject's values of {best.outcome!r} are more alike than this model allows"
        harms = ["the states follow them", "intervals are too narrow"]
    else:
        found = OF_VISITS[best.cause]
        harms = ["the states shift to explain that", "forecasts of visits are wrong"]
    harms = harms[len(model.states.names) == 1 or histories.state_column is not None :]
    if best.outcome is None and has_silent_exit(model, histories.fate):
        harms.insert(0, "silences are misread, so inferred deaths are wrong")
    return f"{found}. Then {'; '.join(harms)}."


def _advice(best: Remedy, model: Model, histories: Histories) -> str:
    if best.name == _TAILS:
        logs = ", of the column's logarithm" * (model.outcomes[str(best.outcome)].values != "real")
        return f"Fit again with the family StudentT{logs}."
    ignoring = ', or use `visits="ignored"`' * (not has_silent_exit(model, histories.fate))
    if best.model is None:
        times = ", ".join(f"{x:g}" for x in (0, *best.times))
        return f"Read the records again with `timetable=[{times}]`, or the study's own{ignoring}."
    text = f"Fit again with `{extensions.arguments(model, best.model)[0]}`"
    if best.model.visit_stages == model.visit_stages:
        return f"{text}."
    text += ' and `ties="merge"`' * (histories.arguments.get("ties") == "keep")
    text += ". If the visits were planned, say so with `timetable=` or `scheduled=`"
    return f"{text}{ignoring}."


def findings(remedies: list[Remedy], model: Model, histories: Histories) -> list[Finding]:
    """One for the visits and one for each outcome, where some remedy counts."""
    found = []
    for outcome in (None, *model.outcomes):
        own = [x for x in remedies if x.outcome == outcome]
        if not own or (best := own[0]).excess <= 0:
            continue
        scores = f"Scored on the residuals, {best.name} gains {best.gain:,.0f} in log-likelihood"
        rivals = (
            f"{x.gain:,.0f} for {x.name}" for x in itertools.islice(own, 1, None) if x.excess > 0
        )
        scores += f", against {words}." if (words := " and ".join(rivals)) else "."
        text = f"{_harm(best, model, histories)} {scores} {_advice(best, model, histories)}"
        found.append(Finding(best.cause, text))
    return found
