"""Match a cohort's deaths and exits to a model's absorbing states."""

import numpy as np
from jaxtyping import Bool, Int

from ..arrays import Leaf, module_of
from ..data.histories import Fate, Histories
from ..errors import InputError, listing, suggest
from ..model.model import Model
from ..model.states import DEATH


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


def exits_taken(model: Model, histories: Histories) -> Int[np.ndarray, " subjects"]:
    """See `Subjects.exit`."""
    taken = np.where(histories.fate == Fate.DIED, 0, -1).astype(np.int8)
    for code, name in enumerate(histories.exit_names):
        if name in model.states.exits:
            taken[histories.exit == code] = model.states.absorbing.index(name)
    return taken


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
