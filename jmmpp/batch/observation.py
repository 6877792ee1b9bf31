"""Signs that the records were observed in another way than the model has been told."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..data.histories import Histories
from ..errors import Finding, InputError, counted, listing
from ..frozen import Frozen
from ..model import ties
from ..model.model import ATTENDANCE, Model
from ..model.states import DEATH
from ..priors.resolving import fixed_elements
from .endings import has_silent_exit, unrecorded, usual_silence
from .known_states import read_known_states

_FEW_UNPLANNED = 0.02
"""Unplanned visits for each planned one, up to which they are as good as none."""
_FEWEST = 5
"""Rows or subjects from which a pattern counts."""


def with_attendance(model: Model, histories: Histories) -> Model:
    """The model for these records, which has `attendance` if and only if they have missed visits.

    Where every visit is then a planned one, there is no visit rate to estimate.
    """
    is_planned = histories.missed is not None
    if not is_planned and ATTENDANCE in (*model.priors, *model.tied):
        raise InputError(
            f"The model has a prior or a tie on {ATTENDANCE}, but the records tell of no planned "
            "visits that were missed. Read them with `attended=` or `timetable=`."
        )
    if model.attendance != is_planned:
        model = model.replace(attendance=is_planned)
    own = {name for name, x in model.parameters.items() if x.owner == "visit"}
    is_plain = own == {"visit_rate"} and own.isdisjoint([*model.priors, *model.tied])
    if is_planned and is_plain and not model.chain.staged and not histories.counts.any():
        return model.replace(visits="ignored")
    return model


def doubts(model: Model, histories: Histories) -> Iterator[Finding]:
    """All that can be found before a fit."""
    silent = unrecorded(model, histories.fate).all(axis=1)
    yield from _alike_exits(model, silent)
    if silent.any() and histories.missed is None:
        yield from _of_silent_exits(model, histories, silent)
    if (silence := usual_silence(model, histories)) is not None:
        when = "at" if silence.is_none else f"{silence.length:.4g} after"
        yield Finding(
            "ends set by the last visit",
            f"The windows of {silence.share:.0%} of subjects end {when} their last visit. Silence "
            "is the only evidence of an unrecorded death or exit, so ends that follow from the "
            "visits bias its rate. Give as `end=` the time at which observation ended.",
        )
    if (allowed := read_known_states(model, histories)) is not None and allowed.size:
        yield from _of_moves(model, histories, allowed)


def _alike_exits(model: Model, silent: Bool[np.ndarray, " exit"]) -> Iterator[Finding]:
    """The records show only each state's total rate of silent exits."""
    states, count = model.states, len(model.states.names)
    if silent.sum() < 2:
        return
    source, target = np.array(states.pairs).T
    labels, groups = (states.transitions,), model.tied.get("transition_rate", Frozen())
    free = ~fixed_elements([model.priors.get("transition_rate", {})], labels)
    leader = ties.leaders("transition_rate", groups, labels, np.zeros(len(free), bool))
    unseen = np.append(np.zeros(count, bool), silent)[target]
    own = [k for k in np.unique(leader) if (unseen & free)[leader == k].all()]
    if not own:
        return
    totals = np.array([np.bincount(source[leader == k], minlength=count) for k in own]).T
    _, _, directions = np.linalg.svd(totals)
    lost = np.abs(directions[np.linalg.matrix_rank(totals) :]).sum(axis=0) > 1e-9
    if lost.any():
        moves = [states.transitions[k] for k in np.array(own)[lost]]
        yield Finding(
            "silent exits that look alike",
            f"The silent exits of {listing(moves, 8)} cannot be told apart: the records show only "
            "the sum of their rates, and the prior decides the split. Record one of them, tie or "
            "fix a rate, let them leave from different states, or make them one exit.",
        )


def _of_silent_exits(
    model: Model, histories: Histories, silent: Bool[np.ndarray, " exit"]
) -> Iterator[Finding]:
    """Only the lack of unplanned visits tells of them."""
    names = [name for name, unseen in zip(model.states.absorbing, silent, strict=True) if unseen]
    what = "an unrecorded death" if names == [DEATH] else f"the silent exit {listing(names)}"
    record = "Record the deaths with `died=`" if names == [DEATH] else "Record it with `exit=`"
    harm = "Its rates show only the prior, and survival comes out far too high."
    planned = histories.follow_ups.sum() - histories.counts.sum()
    if planned and histories.counts.sum() <= _FEW_UNPLANNED * planned:
        yield Finding(
            "exits that cannot be estimated",
            f"{'Nearly every' if histories.counts.any() else 'Every'} visit is scheduled, so "
            f"{what} cannot be estimated: a planned visit that was missed is not in the records, "
            f"and only a lack of unplanned ones would tell of it. {harm} Say which were missed "
            f"with `timetable=` or `attended=`. {record}, or take it out of the states.",
        )
    elif model.visits == "ignored":
        yield Finding(
            "exits that cannot be estimated",
            f"With visit times ignored, the data hold only evidence of being alive, so {what} is "
            f"not identified and cannot be estimated. {harm} {record} or, if visits are "
            'unplanned, use `visits="shared"` to let silence tell of it. If they are planned, give '
            "`timetable=` or `attended=`.",
        )
    elif histories.scheduled is not None:
        yield from _missed_visits(histories, histories.scheduled)


def _missed_visits(histories: Histories, scheduled: Bool[np.ndarray, " rows"]) -> Iterator[Finding]:
    rows = scheduled & histories.new_visit
    if histories.exact is not None:  # Those mark moves, and keep to no schedule.
        rows &= ~histories.exact
    times = pd.Series(histories.visits.time[rows]).groupby(histories.visits.subject[rows])
    longest = times.diff().groupby(histories.visits.subject[rows]).max().dropna()
    silence = (histories.length - histories.last_visit)[longest.index]
    stopped = int((silence > 2 * longest.to_numpy()).sum())
    if stopped >= max(_FEWEST, 0.1 * len(longest)):
        yield Finding(
            "missed scheduled visits",
            f"The scheduled visits of {counted(stopped, 'subject')} stop long before the window "
            "ends. A planned visit that was missed is not in the records, so only the lack of "
            "unplanned visits counts as a sign of a silent exit, and such exits may be "
            "undercounted. Say which were missed with `timetable=` or `attended=`. If follow-up "
            "ended earlier for those subjects, give that as `end=`; if their exits are known, "
            "record them.",
        )


def _of_moves(
    model: Model, histories: Histories, allowed: Bool[np.ndarray, "state records"]
) -> Iterator[Finding]:
    _, subject, time = histories.visits
    follows = np.append(False, (np.diff(subject) == 0) & (np.diff(time) > 0))
    known = allowed.sum(axis=0) == 1
    may_repeat = (allowed & np.roll(allowed, 1, axis=1)).any(axis=0)
    pairs = follows & known & np.roll(known, 1)
    if histories.exact is None:
        # Records of moves often close with a row that repeats the last state.
        inner = pairs & (np.diff(subject, append=-1) == 0)
        if any(x.sum() >= _FEWEST and not may_repeat[x].any() for x in (pairs, inner)):
            yield Finding(
                "exactly timed moves",
                "Every row of known states is a change of state, so the rows look like exactly "
                "timed moves. Read as snapshots, they give rates that are far too high. If so, "
                "read them with `exact=True`.",
            )
        return
    exact = histories.exact & follows
    opening = histories.exact & (np.diff(subject, prepend=-1) != 0) & (time > 0)
    opening &= not fixed_elements([model.priors.get("initial", {})], (model.states.names,)).all()
    if unsure := int((opening | (exact & ~pairs & may_repeat)).sum()):
        yield Finding(
            "exact rows with no known state",
            f"On {counted(unsure, 'exact row')} the states do not show whether a move was made. "
            "The likelihood then adds a rate to a probability, and depends on the unit of time. "
            "Give the state on those rows and on the ones before them, with a row at the window's "
            "start.",
        )
    if model.visits != "ignored" and (moves := int((exact & ~may_repeat & histories.counts).sum())):
        ignoring = ', or use `visits="ignored"`' * (not has_silent_exit(model, histories.fate))
        yield Finding(
            "moves counted as visits",
            f"{counted(moves, 'exactly timed move')} also count as unplanned visits, which raises "
            f"the visit rates. Mark them with `scheduled=` too{ignoring}.",
        )
    assert histories.exact_end is not None
    unwatched = (histories.length > histories.last_visit) & ~histories.exact_end & ~histories.ended
    if histories.exact.all() and unwatched.any():
        yield Finding(
            "exact moves that stop early",
            f"Every row is exact, but nothing is known of the moves of "
            f"{counted(int(unwatched.sum()), 'subject')} between the last row and the window's "
            "end. If none was made, add a row at the end that repeats the state, or the rates will "
            "be too high.",
        )
