"""Checkpoints, and which earlier run a job carries on."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from ..chains.engine import Engine
from ..chains.run import Run
from ..chains.settings import Settings
from ..data.cohort import Cohort
from ..data.table import column_key
from ..errors import InputError, ModelWarning, warn
from ..formula import columns_of
from ..mcmc.cycle import GIBBS, METROPOLIS
from ..outcomes.edits import edited
from ..posterior.posterior import Posterior, Specification
from ..posterior.privacy import Veil, unveiled
from ..storage.atomic import check_writable, clear_stale
from ..storage.files import load, save_checkpoint
from ..storage.runs import RETIRED_WALK


def check_resumable(spec: Specification, settings: Settings, saved: Posterior, what: str) -> None:
    """Refuse to carry on a run of another model, other data or other settings."""
    advice = "Nothing was changed. Pass what it was made with, or start afresh with another file."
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


def warn_of_held_time(spec: Specification) -> None:
    """Say so if an older fit has a rate in the time column, which it held between visits."""
    time = column_key(spec.arguments.get("time"))
    for formula in (text for rate in spec.model.rates for text in rate.formulas):
        for name, is_factor in columns_of(formula).items():
            held = spec.encoding.before_format_5 and name not in spec.encoding.bands
            if held and column_key(name) == time and not is_factor:
                return warn(
                    f"This fit held the time column {name!r} at its last visit's value in the "
                    "rates, and its answers still do. Fit again for rates that follow the clock.",
                    ModelWarning,
                )


def brought_up_to_date(run: Run | None, engine: Engine, planned: Callable[[], Run]) -> Run | None:
    """A run that was saved before format 6, as today's kernels can carry it on.

    Parameters
    ----------
    planned
        Gives a fresh run on the Metropolis kernel.

    Returns
    -------
    None if it must start afresh, which loses only warm-up.
    """
    if run is None:
        return None
    if RETIRED_WALK in run.plan.reasons:
        warn(f"{RETIRED_WALK} Further draws are by Gibbs sweeps alone. A new fit may mix better.")
    if METROPOLIS in run.plan.kernels and run.proposal is None:
        fresh = planned()
        plan = dataclasses.replace(fresh.plan, warmup=run.plan.warmup)
        plan = dataclasses.replace(plan, reasons=(*run.plan.reasons, *fresh.plan.reasons[1:]))
        return dataclasses.replace(
            fresh, settings=run.settings, plan=plan, trace=run.trace, target=run.target
        )
    lacks_nuts = run.states[0].tuning is None and engine.model.multipliers
    if GIBBS in run.plan.kernels and lacks_nuts and run.sweeps <= run.plan.warmup:
        return None
    return run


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
