"""Checkpoints, and which earlier run a job carries on."""

from pathlib import Path

from ..chains.run import Run
from ..chains.settings import Settings
from ..errors import InputError
from ..posterior.posterior import Posterior, Specification
from ..storage.atomic import check_writable, clear_stale
from ..storage.files import load, save


def check_resumable(spec: Specification, settings: Settings, saved: Posterior, what: str) -> None:
    """Refuse to carry on a run of another model, other data or other settings."""
    advice = "Nothing was changed. Pass what it was made with, or start afresh with another file."
    if saved.model != spec.model:
        raise InputError(f"{what} is of another model. {advice}")
    ours, theirs = spec.fingerprint, saved.spec.fingerprint
    if differing := [part for part in ours | theirs if ours.get(part) != theirs.get(part)]:
        raise InputError(
            f"{what} is of other data: they differ in {', '.join(differing)}. {advice}"
        )
    for name, now, then in zip(Settings._fields, settings, saved.run.settings, strict=True):
        if name != "draws" and now != then:
            raise InputError(f"{what} was run with `{name}={then!r}`, not {now!r}. {advice}")
    if spec.model.frailty and not saved.run.states[0].frailty:
        raise InputError(
            f"{what} was saved without records, and so without the subjects' frailties. It "
            "cannot be continued."
        )


def write_checkpoint(spec: Specification, path: Path, run: Run) -> None:
    """It holds no records."""
    save(Posterior(spec, run, None), path, records=False, resumable=True)


def further(
    spec: Specification, settings: Settings, checkpoint: Path, earlier: Posterior | None
) -> Posterior | None:
    """Whichever of the checkpoint's run and `earlier` has gone further."""
    check_writable(checkpoint)
    clear_stale(checkpoint)
    if not checkpoint.exists():
        return earlier
    saved = load(checkpoint, [type(family) for family in spec.model.outcomes.values()])
    check_resumable(spec, settings, saved, f"The checkpoint {checkpoint}")
    return saved if earlier is None or saved.run.sweeps > earlier.run.sweeps else earlier
