"""Compare a fit's curves with the records' own, and offer a remedy where they part.

Both come from one estimator. It is given the moves that were recorded, and then those that the
model expects of the same subjects at risk. So neither censoring, late entry nor the lag between
snapshots can open a gap.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from ..batch.encoding import Encoding
from ..data.histories import Histories
from ..errors import Finding, Skipped
from ..formula import columns_of, smooths_of
from ..formula.time_terms import ELAPSED
from ..model.model import Model
from .advice_expected import NODES, Expected, expected_moves
from .advice_intervals import Values, intervals_of, rows_of, some_subjects
from .advice_observed import Records, Stays, records_of, stays_of

Rows = TypeVar("Rows", Stays, Expected)

CAUSE = "rates that change over time"
LARGE, _SURE = 0.05, 3.5
"""A gap counts if it is this share of the cohort, and this many standard errors."""
_SLACK = 0.01
"""The share of the follow-up by which a curve may be early or late. Where it is steep, a few
days would otherwise make a large gap."""
_FEWEST = 10
"""Subjects at risk, below which a time is left out."""
_QUERIES, _BINS = 10, 128
"""Times at which the model's hazards are renewed, and steps of the curves."""
_MOST_ROWS, _MOST_ENTRIES = 60_000, 1.5e6
"""Of the subjects that stand for a large cohort: their rows, and those rows' matrices."""


class Tally(NamedTuple):
    """Moves between recorded states, in bins of time."""

    count: Float[np.ndarray, "bin state state"]  # type: ignore[assignment]
    hazard: Float[np.ndarray, "bin state state"]
    """Each move over the number at risk of it."""
    variance: Float[np.ndarray, "bin state state"]


def _tallies(stays: Stays, expected: Expected, edges: np.ndarray, size: int) -> tuple[Tally, Tally]:
    """The recorded moves and the expected ones, in bins that end at the `edges`."""
    breaks = np.unique(np.concatenate([*stays[1:3], *expected[1:3], edges]))
    bins = np.searchsorted(edges, breaks).clip(max=len(edges) - 1)
    at_risk = {state: stays.at_risk(state, breaks) for state in np.unique(stays.state).tolist()}
    enough = sum(at_risk.values()) >= _FEWEST
    begin, end = (np.searchsorted(breaks, time) for time in expected[1:3])
    ends_of_stays = np.searchsorted(breaks, stays.end)
    rate = expected.during / np.maximum(expected.end - expected.begin, 1e-300)[:, None]
    rate[begin == end] = 0
    found = np.zeros((2, 3, len(edges), size, size))
    for state, count in at_risk.items():
        own = np.flatnonzero(expected.state == state)
        weights = (enough & (count > 0)) / np.maximum(count, 1) ** np.arange(3)[:, None]
        for target in set(range(size - 1)) - {state}:
            moved = (stays.state == state) & (stays.following == target)
            running = np.bincount(begin[own] + 1, rate[own, target], len(breaks) + 1)
            running -= np.bincount(end[own] + 1, rate[own, target], len(breaks) + 1)
            due = np.cumsum(running)[:-1].clip(0) * np.diff(breaks, prepend=breaks[0])
            due += np.bincount(end[own], expected.at_end[own, target], len(breaks))
            for side, moves in enumerate(
                (np.bincount(ends_of_stays[moved], None, len(breaks)), due)
            ):
                if moves.any():
                    sums = [np.bincount(bins, moves * weight, len(edges)) for weight in weights]
                    found[side, :, :, state, target] = sums
    return Tally(*found[0]), Tally(*found[1])


def _steps(hazard: Float[np.ndarray, "bin state state"]) -> Float[np.ndarray, "bin state state"]:
    hazard = hazard / np.maximum(hazard.sum(axis=-1, keepdims=True), 1)
    return hazard + np.eye(hazard.shape[-1]) * (1 - hazard.sum(axis=-1, keepdims=True))


def _curves(start: np.ndarray, tally: Tally) -> Float[np.ndarray, "bin state"]:
    chances = [start]
    for step in _steps(tally.hazard):
        chances.append(chances[-1] @ step)
    return np.array(chances[1:])


def _standard_errors(start: np.ndarray, tally: Tally) -> Float[np.ndarray, "bin state"]:
    """Of `_curves`, by the delta method."""
    before = np.vstack([start, _curves(start, tally)[:-1]])
    flows = before[:, :, None] ** 2 * tally.variance
    flows = flows + flows.swapaxes(1, 2)
    covariance, found = np.zeros((len(start), len(start))), []
    for step, flow in zip(_steps(tally.hazard), flows, strict=True):
        covariance = step.T @ covariance @ step + np.diag(flow.sum(axis=1)) - flow
        found.append(np.diagonal(covariance))
    return np.sqrt(np.maximum(found, 0))


class Gap(NamedTuple):
    """The largest difference between the curves, among those that count if any do.

    One in an exit comes first.
    """

    counts: bool
    state: str
    time: float
    fitted: float
    observed: float
    clock: str
    """What the time is read on: `elapsed()`, or the time column."""


def _gap(model: Model, stays: Stays, start: np.ndarray, expected: Expected, clock: str) -> Gap:
    names = model.states.all_names
    shares = np.arange(1, _BINS // 2 + 1) / (_BINS // 2)
    moved = np.append(stays.end[stays.following >= 0], stays.end.max())
    even = stays.begin.min() + (stays.end.max() - stays.begin.min()) * shares
    edges = np.union1d(np.quantile(moved, shares, method="higher"), even)
    observed, fitted = _tallies(stays, expected, edges, len(names) + 1)
    theirs, ours = (_curves(start, tally)[:, :-1] for tally in (observed, fitted))
    errors = np.maximum(*(_standard_errors(start, tally) for tally in (observed, fitted)))[:, :-1]
    size = np.abs(ours - theirs)
    slack = _SLACK * np.quantile(stays.end - stays.begin.min(), 0.9)
    near = (np.abs(edges[:, None] - edges) <= slack)[..., None]
    lasting = np.maximum(
        np.where(near, theirs, 1).min(axis=1) - ours, ours - np.where(near, theirs, 0).max(axis=1)
    )
    counts = (lasting >= LARGE) & (size >= _SURE * errors)
    is_exit = np.arange(len(names)) >= len(model.states.names)
    at, state = np.unravel_index((size + counts * (1 + is_exit)).argmax(), size.shape)
    return Gap(
        bool(counts.any()),
        names[state],
        float(edges[at]),
        float(ours[at, state]),
        float(theirs[at, state]),
        clock,
    )


def _affordable(model: Model, records: Records, encoding: Encoding) -> Records | None:
    histories = records.histories
    rows = _QUERIES - 1 + rows_of(model, histories, encoding, 0.2 if records.allowed is None else 1)
    entries = model.move_chain.size**2 * (NODES if "death" in model.frailty else 1)
    budget = max(min(_MOST_ROWS, _MOST_ENTRIES / entries), 20 * _FEWEST * rows.mean())
    part = some_subjects(histories, rows, budget)
    return records if part is histories else records_of(model, part)


def _shifted(rows: Rows, origin: Float[np.ndarray, " subjects"]) -> Rows:
    shift = origin[rows.subject]
    return rows._replace(begin=rows.begin + shift, end=rows.end + shift)


def largest_gap(
    model: Model, histories: Histories, encoding: Encoding, values: Values
) -> Gap | Skipped:
    """Over the time since each start and, where subjects enter a numeric clock late, over that.

    `values` are the parameters at which the model's curves are taken.
    """
    if (records := records_of(model, histories)) is not None:
        records = _affordable(model, records, encoding)
    if (
        records is not None
        and records.snapshots
        and (model.chain.staged or "visits" in model.frailty)
    ):
        # When a snapshot comes then tells of the state in a way that this filter does not follow.
        unknown = len(model.states.all_names)
        records = records._replace(allowed=None, first=unknown) if records.recorded.any() else None
    if records is None or not model.states.pairs:
        return Skipped("the records show no exit, and too few states")
    histories, (stays, first) = records.histories, stays_of(model, records)
    if len(np.unique(stays.subject)) < 2 * _FEWEST:
        return Skipped(f"fewer than {2 * _FEWEST} subjects show their exits or states")
    moved = np.append(stays.end[stays.following >= 0], histories.length.max())
    times = np.unique(np.quantile(moved, np.arange(1, _QUERIES + 1) / (_QUERIES + 1)))
    subject, which = np.nonzero(times < histories.length[:, None])
    intervals = intervals_of(model, histories, encoding, values, (subject, times[which]))
    expected = expected_moves(model, records, intervals, values)
    start = np.bincount(first, minlength=len(model.states.all_names) + 1) / len(first)
    gap = _gap(model, stays, start, expected, ELAPSED)
    origin = histories.origin
    enters_late = np.ptp(np.quantile(origin, [0.1, 0.9])) > 0.2 * np.median(histories.length)
    if histories.clock.epoch is not None or not enters_late:
        return gap
    stays, expected = _shifted(stays, origin), _shifted(expected, origin)
    late = _gap(model, stays, start, expected, str(histories.arguments.get("time")))
    return max(gap, late, key=lambda x: x.counts * abs(x.fitted - x.observed))


def describe(gap: Gap, unit: str | None) -> str:
    """The gap, in a sentence."""
    when = f"{float(f'{gap.time:.3g}'):,g} {unit or 'time units'} after the start"
    when = when if gap.clock == ELAPSED else f"a {gap.clock!r} of {gap.time:.4g}, with late entry"
    return (
        f"At {when}, the fit has {gap.fitted:.0%} of subjects in {gap.state!r} where the records "
        f"have {gap.observed:.0%}."
    )


def _remedy(gap: Gap, model: Model) -> str:
    """A spline in time or, if the model has one on every move, another cause."""
    clock = gap.clock if gap.clock == ELAPSED or gap.clock.isidentifier() else f"`{gap.clock}`"
    formulas = set(model.transition_covariates.values())
    is_partial = len(model.transition_covariates) < len(model.states.pairs)
    term = f"s({clock})"
    has_spline = [any(x.startswith(term[:-1]) for x in smooths_of(own)) for own in formulas]
    if not is_partial and all(has_spline):
        cause = "Subjects may differ in ways that the covariates miss"
        if model.visits == "ignored":
            cause += ', or a move may prompt the visit that shows it, against `visits="ignored"`'
        return f"The rates already follow a spline in time, which `k=` can make finer. {cause}."
    remedy = f'fit again with `transition_covariates="{" + ".join([*formulas, term])}"`'
    reads_clock = any(gap.clock in columns_of(own) for own in formulas)
    if len(formulas) > 1 or (formulas and is_partial) or reads_clock:
        remedy = f"give each move's formula the term {term}, in place of any other in {clock}"
    return f"To let the rates change over time, {remedy}."


def finding(gap: Gap | Skipped, model: Model, unit: str | None) -> Finding | None:
    """The warning for a gap that counts."""
    if isinstance(gap, Skipped) or not gap.counts:
        return None
    harm = "Subjects who enter that clock early or late then get the wrong curves and forecasts."
    if gap.clock == ELAPSED:
        harm = (
            "Survival, prevalence and forecasts are then wrong too, as "
            "fit.prevalence(times, observed=True) shows."
        )
    return Finding(
        CAUSE,
        f"The fitted curves miss the records. {describe(gap, unit)} {harm} {_remedy(gap, model)}",
    )
