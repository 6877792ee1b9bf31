"""Match a cohort's deaths and exits to a model's absorbing states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..arrays import Leaf, module_of
from ..data.histories import Fate, Histories
from ..errors import InputError, listing, suggest
from ..model.model import Model
from ..model.states import DEATH
from ..priors.resolving import fixed_elements

_HALF, _MOST, _FEWEST = 0.5, 0.9, 20
"""Shares of subjects, and a number of them, from which a pattern in the ends counts."""


def _of_kind(model: Model, kind: str) -> list[str]:
    return [name for name, own in model.states.exits.items() if own == kind]


def unrecorded(model: Model, fate: Int[Leaf, " subjects"]) -> Bool[Leaf, "exit subjects"]:
    """Whether each subject's taking each exit, death included, would leave no record."""
    unknown = fate == int(Fate.UNKNOWN)
    rows = [
        unknown
        if name == DEATH
        else module_of(fate).full(fate.shape, name in _of_kind(model, "silent"))
        for name in model.states.absorbing
    ]
    return module_of(fate).stack(rows) if rows else unknown[None][:0]


def has_silent_exit(model: Model, fate: Int[np.ndarray, " subjects"]) -> bool:
    """Whether some exit, death included, is recorded for nobody."""
    return bool(unrecorded(model, fate).all(axis=1).any())


def exits_taken(model: Model, histories: Histories) -> Int[np.ndarray, " subjects"]:
    """See `Subjects.exit`."""
    taken = np.where(histories.fate == Fate.DIED, 0, -1).astype(np.int8)
    for code, name in enumerate(histories.exit_names):
        if name in model.states.exits:
            taken[histories.exit == code] = model.states.absorbing.index(name)
    return taken


class Silence(NamedTuple):
    """The commonest time from a last visit to the end of a window that an exit could hide in."""

    length: float
    share: float
    is_none: bool


def usual_silence(model: Model, histories: Histories) -> Silence | None:
    """None unless the ends seem to have been worked out from the last visits."""
    hidden = unrecorded(model, histories.fate).any(axis=0) & ~histories.ended
    visits = np.bincount(histories.visits.subject, histories.follow_ups, len(hidden))
    has_missed = histories.missed is not None and bool(
        (histories.missed[1] > histories.last_visit[histories.missed[0]]).any()
    )
    if histories.ends_at_visit or has_missed or not visits[hidden].any():
        return None
    ends = histories.ticks(slice(None), histories.length)
    # Ends that all subjects share, on the calendar or since their starts, were set beforehand.
    for times in (ends[hidden], histories.length[hidden & (visits > 0)]):
        if np.isclose(times, np.median(times), 1e-9, 0).mean() > _MOST:
            return None
    gap = histories.last_visit[hidden].sum() / visits[hidden].sum()
    step = histories.resolution()
    day = 0.0 if histories.clock.epoch is None else 86_400 / histories.clock.ticks_per_unit
    slack = max(0.01 * gap, 1.001 * max(x * (x < 0.1 * gap) for x in (step, day)))
    silence = (histories.length - histories.last_visit)[hidden & (visits > 0)]
    length = 0.0 if (silence <= slack).mean() >= _HALF else float(np.median(silence))
    share = float((np.abs(silence - length) <= slack).mean())
    is_chance = share < 1 and share < 1.2 * step / gap  # As when most steps hold a visit.
    enough = len(silence) >= (_FEWEST if length or share < _MOST else 2)
    return (
        Silence(length, share, not length) if share >= _HALF and enough and not is_chance else None
    )


def check_ends(model: Model, histories: Histories) -> None:
    """Before a fit, refuse a column of ends that is `"last_visit"` by another name."""
    labels = (model.states.transitions,)
    is_fixed = fixed_elements([model.priors.get("transition_rate", {})], labels).all()
    silence = None if is_fixed else usual_silence(model, histories)
    if silence is not None and silence.is_none and silence.share >= _MOST:
        what = "an unobserved death" if model.states.death else "a silent exit"
        raise InputError(
            f"`end={histories.arguments.get('end')!r}` is the last visit for {silence.share:.0%} "
            f'of subjects. With {what} that biases the rates, as `end="last_visit"` does: the '
            "silence after the last visit is the only evidence of it. Give the date on which "
            f"observation ended{', or `died=`' * model.states.death}."
        )


def check_endings(model: Model, histories: Histories) -> None:
    """Refuse ends that the model lacks, and windows that hide its silent exits."""
    recorded, silent = _of_kind(model, "recorded"), _of_kind(model, "silent")
    if model.states.death and histories.ends_at_visit and (histories.fate == Fate.UNKNOWN).any():
        raise InputError(
            'With an unobserved death, `end="last_visit"` biases the rates: the silence after '
            "the last visit is the only evidence of death. Give the date on which observation "
            "ended, or `died=`."
        )
    if silent and histories.ends_at_visit:
        raise InputError(
            f'With the silent exit {listing(silent)}, `end="last_visit"` biases the rates: the '
            "silence after the last visit is the only evidence of it. Give the date on which "
            "observation ended."
        )
    if not model.states.death and (histories.fate == Fate.DIED).any():
        raise InputError(
            "The cohort records the death of "
            f"{histories.subjects_named(histories.fate == Fate.DIED)}, "
            "but the model has no death. Use states with `death=True`."
        )
    if recorded and histories.exit is None:
        raise InputError(
            f"The model's exit {listing(recorded)} is recorded, but the cohort records no exits. "
            'Read it with `exit=`, or make the exit "silent".'
        )
    for code, name in enumerate(histories.exit_names):
        if name not in recorded and (who := np.asarray(histories.exit == code)).any():
            advice = (
                'The model has it as silent: make it "recorded".'
                if name in silent
                else "Add it to the states' `exits=` or, if it means no exit, leave it blank. "
                f"{suggest(name, [*recorded, DEATH])}"
            )
            subjects = histories.subjects_named(who)
            raise InputError(f"The cohort records the exit {name!r} for {subjects}. {advice}")
