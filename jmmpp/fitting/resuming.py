"""Checkpoints, and which earlier run a job carries on."""

from pathlib import Path

from ..analysis.posterior import Posterior
from ..analysis.privacy import Veil, unveiled
from ..atomic import check_writable, clear_stale
from ..data.cohort import Cohort
from ..errors import InputError
from ..inference.run import Run
from ..inference.settings import Settings
from ..inference.specification import Specification
from ..outcomes.edits import edited
from .files import load, save_checkpoint


def check_resumable(spec: Specification, settings: Settings, saved: Posterior, what: str) -> None:
    """Refuse to carry on a run of another model, other data or other settings."""
    advice = "Nothing was changed. Pass what it was made with, or start afresh with another file."
    saved.spec.require_current()
    if saved.model != spec.model:
        raise InputError(f"{what} is of another model. {advice}")
    if changed := edited(saved.spec.densities, spec.densities):
        raise InputError(
            f"{what} is of another model: the family of {changed[0]!r} now gives other densities, "
            f"so its code or something that it reads has changed. {advice}"
        )
    ours, theirs = spec.fingerprint, saved.spec.fingerprint
    if differing := [part for part in ours | theirs if ours.get(part) != theirs.get(part)]:
        raise InputError(
            f"{what} is of other data: they differ in {', '.join(differing)}. {advice}"
        )
    for name, now, then in zip(Settings._fields, settings, saved.run.settings, strict=True):
        if name not in ("draws", "ess") and now != then:
            raise InputError(f"{what} was run with `{name}={then!r}`, not {now!r}. {advice}")
    if saved.spec.withheld or (spec.model.frailty and not saved.run.states[0].frailty):
        raise InputError(
            f"{what} was opened without its records, and so without each subject's own values. It "
            "cannot be continued."
        )


def write_checkpoint(spec: Specification, path: Path, run: Run, veil: Veil) -> None:
    """It holds no records and no id."""
    save_checkpoint(veil.over(Posterior(spec, run, None)), path)


def further(
    spec: Specification,
    cohort: Cohort,
    settings: Settings,
    checkpoint: Path,
    earlier: Posterior | None,
) -> Posterior | None:
    """Whichever of the checkpoint's run and `earlier` has gone further."""
    check_writable(checkpoint)
    clear_stale(checkpoint)
    if not checkpoint.exists():
        return earlier
    saved = load(checkpoint, [type(family) for family in spec.model.outcomes.values()])
    saved = unveiled(saved, cohort)
    check_resumable(spec, settings, saved, f"The checkpoint {checkpoint}")
    return saved if earlier is None or saved.run.sweeps > earlier.run.sweeps else earlier
