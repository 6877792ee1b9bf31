"""`pack`: a model and a cohort to a `Batch`."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Int

from ..arguments import checked
from ..arrays import is_traced
from ..data.cohort import Cohort, histories_of
from ..data.histories import Histories
from ..errors import ModelWarning, warn
from ..model.model import Model, check_model
from ..outcomes.edits import forget_stale_programs
from . import coarse_times
from .banding import learn_bands
from .batch import Batch, Rows, Subjects, TimeScales, signature
from .calendar_end import warn_past_calendar
from .checks import check_pairing
from .covariates import read_groups, read_initial
from .designs import check_groupings
from .encoding import Encoding
from .endings import check_ends, exits_taken
from .known_states import read_known_states
from .lanes import lay_out
from .memory import learn_slots, slots_of, with_memory
from .moments import Moments, changes_between, rate_columns
from .observation import doubts
from .outcomes import read_outcome, with_cases
from .redundancy import redundant_terms
from .same_day import before_events, learn_measured
from .tails import lay_tails
from .tiers import with_tiers
from .timeline import HOLD, MISSED, VISIT, Timeline, timeline


@checked
def pack(model: Model, cohort: Cohort) -> Batch:
    """Check a cohort against a model, and lay it out as padded, masked arrays.

    The arrays are NumPy's, in float64, and take the precision of the parameters
    that they are used with. `jax.device_put` moves them to a device once.
    """
    check_model(model)
    if is_traced(cohort):
        return cohort._pack_traced(model)  # type: ignore[attr-defined]
    histories = histories_of(cohort)
    batch = pack_histories(model, histories).batch
    check_groupings(batch.encoding)
    check_ends(model, histories)
    warn_past_calendar(histories, rate_columns(model, histories), batch.encoding)
    findings = [*doubts(model, histories), *redundant_terms(model, batch, batch)]
    for finding in filter(None, [*findings, coarse_times.before_fitting(model, histories)]):
        warn(finding.text, ModelWarning)
    return with_tiers(model, batch)


class Packed(NamedTuple):
    """A batch, and how it came from the cohort."""

    batch: Batch
    line: Timeline
    row: Int[np.ndarray, " points"]
    """Where each point of the timeline lies in the lanes, or -1 if it is in a tail."""


def timeline_for(
    model: Model, histories: Histories, encoding: Encoding, queries: Moments | None = None
) -> Timeline:
    """The records, the `queries`, and every moment at which the model's rates change."""
    names = rate_columns(model, histories)
    length = histories.length
    changes = changes_between(histories, names, encoding, 0 * length, length, fitted=True)
    return timeline(histories, changes, before_events(histories, changes), queries)


def pack_histories(
    model: Model,
    histories: Histories,
    encoding: Encoding | None = None,
    *,
    in_lanes: Literal["alive", "all", "first"] = "alive",
    queries: Moments | None = None,
    tails_share: bool = True,
) -> Packed:
    """Pack with a fit's `encoding`, or learn one.

    `in_lanes` says which points become rows; the rest make the tails. "alive" is
    for the likelihood. "all" is for filters over the chain with death, which can
    answer at any `queries`. "first" is for simulating over whole windows. Unless
    `tails_share` lanes where that saves room, each subject's tail has its own.
    """
    check_pairing(model, histories)
    forget_stale_programs(model.outcomes)
    encoding = encoding or (histories.encoding or Encoding()).used_by(model)
    encoding = learn_bands(model, histories, encoding)
    encoding = learn_measured(histories, rate_columns(model, histories), encoding)
    line = timeline_for(model, histories, encoding, queries)
    group, groups, encoding = read_groups(model, histories, line, encoding)
    initial, encoding = read_initial(model, histories, line, encoding)
    gap, count = line.gap, len(histories.ids)
    by_record = {}
    for name, family in model.outcomes.items():
        data, encoding = read_outcome(histories, name, family, encoding)
        is_plain = name not in model.autoregressive
        by_record[name] = data if is_plain else with_memory(histories, name, data)
    encoding = learn_slots(model, by_record, encoding)
    slots = slots_of(model, encoding)

    body = np.flatnonzero(
        {"alive": ~line.in_tail, "all": np.ones_like(line.first), "first": line.first}[in_lanes]
    )
    lengths = np.bincount(line.subject[body], minlength=count)
    starts = np.cumsum(lengths) - lengths
    phases = model.chain.size if in_lanes == "all" else model.chain.living
    layout = lay_out(lengths, phases * len(model.states.names) ** len(slots))
    row = np.full(len(gap), -1, np.int32)
    row[body] = layout.rows(line.subject[body], np.arange(len(body)) - starts[line.subject[body]])

    def place(values: np.ndarray, padding: float) -> np.ndarray:
        placed = np.full(layout.grid.size, padding, values.dtype)
        placed[row[body]] = values[body]
        return placed

    # Rows that are not visits point past the records, at an entry with no evidence.
    origin = np.where(line.kind == VISIT, line.origin, -1)
    record = place(origin, -1)
    outcomes, log_constant = {}, np.zeros(count)
    for name, family in model.outcomes.items():
        data = by_record[name]
        known = data.observed if data.side is None else data.observed & (data.side == 0)
        constant = np.where(known, family.log_constant(data.value, data.trials), 0)
        log_constant += np.bincount(histories.visits.subject, constant[:-1], count)
        owner = place(line.subject, count) if name in model.levels else None
        outcomes[name] = with_cases(family, data.map_rows(lambda x: x[..., record]), owner)
    allowed = read_known_states(model, histories)
    if allowed is not None:
        allowed = np.pad(allowed, ((0, 0), (0, 1)), constant_values=True)[:, record]
    counts, is_missed = histories.counts, line.kind == MISSED
    renewed = [place(np.roll(by_record[name].observed[origin], 1), False) for name in slots]
    planned = None
    if histories.attended is not None:
        attended = np.append(histories.attended, False)[origin]
        planned = place(attended.astype(np.int8) - is_missed, 0)
    rows = Rows(
        place(gap, 0),
        place(line.time, 0),
        place(line.first, False),
        np.append(counts, False)[record],
        place(line.subject, count),
        None if group is None else place(group, 0),
        allowed,
        jumps=None if histories.exact is None else place(np.roll(line.kind == HOLD, 1), False),
        renewed=np.array(renewed) if slots else None,
        planned=planned,
    )

    last = np.cumsum(np.bincount(line.subject)) - 1
    segments = np.bincount(line.subject[row < 0], minlength=count)
    may_share = tails_share and in_lanes == "alive"
    segment, real, lanes = lay_tails(segments, last, model.chain.size, may_share)
    subjects = Subjects(
        row[body[starts]],
        row[body[starts + lengths - 1]],
        histories.fate,
        exits_taken(model, histories),
        np.where(real, gap[segment], 0),
        None if group is None else group[segment],
        lanes,
        log_constant,
        initial,
        np.ones(count, bool),
        None if planned is None else real & is_missed[segment],
    )
    most = int(np.bincount(histories.visits.subject, counts, count).max())
    batch = Batch(
        rows,
        outcomes,
        subjects,
        groups,
        row[line.kind == VISIT],
        _pace(
            histories,
            None if group is None or groups.exposure is None else (groups.exposure[group], gap),
        ),
        layout.grid,
        encoding,
        signature(model),
        1 << most.bit_length() if "visits" in model.frailty else 0,
        histories.starts_at_visit,
    )
    return Packed(batch, line, row)


def _pace(histories: Histories, exposed: tuple[np.ndarray, np.ndarray] | None) -> TimeScales:
    """The mean gap is the mean wait for a visit or, where there is none, the mean window.

    `exposed` holds each interval's exposure and length.
    """
    watched, counts, time = histories.last_visit.sum(), histories.follow_ups, histories.visits.time
    mean_gap = watched / counts.sum() if watched > 0 else histories.length.mean() or 1.0
    follows = np.diff(histories.visits.subject, prepend=-1) == 0
    gap = np.append(
        np.where(follows, np.diff(time, prepend=0), time), histories.length - histories.last_visit
    )
    pace = TimeScales.of(np.float64(mean_gap), gap, np.append(counts, histories.ended))
    if exposed is None:
        return pace
    mean = float(np.average(exposed[0], weights=exposed[1] + 1e-300)) or 1.0
    return pace._replace(
        exposure=np.array([mean, exposed[0].min(where=exposed[0] > 0, initial=mean)])
    )
