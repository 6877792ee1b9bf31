"""A model and a cohort made ready to sample, and the taking of a run from start to finish."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np

from .. import limits
from .._backend import blas, fusing
from .._backend.target import default_device, warn_of_idle_gpu
from ..aliases import Devices
from ..analysis.occupancy import with_occupancy
from ..analysis.posterior import Fitted, Posterior, posterior_of
from ..analysis.privacy import Veil
from ..analysis.review import UNCHECKED, Review, review
from ..arrays import stack
from ..batch.batch import Batch
from ..batch.calendar_end import warn_past_calendar
from ..batch.designs import check_groupings
from ..batch.encoding import Encoding
from ..batch.endings import check_ends
from ..batch.moments import rate_columns
from ..batch.observation import doubts, with_attendance
from ..batch.packing import pack_histories
from ..batch.records import fingerprint, reduced
from ..batch.redundancy import redundant_terms
from ..data.cohort import Cohort, histories_of
from ..data.histories import Fate, Histories
from ..errors import ArgumentError, ConvergenceWarning, Finding, InputError, ModelWarning, warn
from ..inference import feasibility
from ..inference.checkpoint import Keeper
from ..inference.default_priors import centres_of, resolve_priors
from ..inference.engine import Engine
from ..inference.evaluation import Density
from ..inference.modes_hints import Hints
from ..inference.peers import Peers
from ..inference.placement import Placement
from ..inference.placement_devices import Spread, check_apart, chosen_devices, common_encoding
from ..inference.placement_folds import Sibling
from ..inference.progress import Progress
from ..inference.run import Run, carry_on
from ..inference.settings import LAPLACE, Settings
from ..inference.specification import Specification
from ..inference.warmup import Warmup
from ..inference.warmup_rules import MOST_PARAMETERS
from ..model.model import Model, check_model
from ..model.states import misnamed_death
from ..outcomes import edits
from . import resuming, starting
from .length import Length

_UNFUSED = "Loops are not fused under this version of JAX, so each draw takes longer."


def _place(
    model: Model,
    histories: Histories,
    dtype: np.dtype,
    devices: Devices,
    encoding: Encoding | None,
    siblings: Sequence[Batch] = (),
) -> tuple[Batch, Placement]:
    """This process's batch, and its place on the devices."""
    if devices is None:
        warn_of_idle_gpu()
    chosen, peers = ([], Peers()) if devices is None else chosen_devices(devices)
    with jax.default_device(chosen[0] if len(chosen) == 1 else default_device()):
        batch = peers.together(lambda: pack_histories(model, histories, encoding).batch)
    if peers.several and encoding is None:
        check_apart(histories, peers)
        common = common_encoding(batch.encoding, peers)
        batch = peers.together(lambda: pack_histories(model, histories, common).batch)
    if len(chosen) > 1:
        return batch, Spread(model, histories, batch, dtype, chosen, peers)
    if siblings:
        return batch, Sibling(model, siblings, dtype, *chosen)
    return batch, Placement(model, batch, dtype, *chosen)


def _specify(
    model: Model, histories: Histories, encoding: Encoding, placement: Placement
) -> Specification:
    return Specification(
        model=model,
        encoding=encoding,
        prior_tables=resolve_priors(model, placement.scales),
        fingerprint=fingerprint(model, reduced(model, histories, encoding)),
        centres=centres_of(model, placement.scales),
        unit=histories.clock.unit,
        subjects=sum(placement.peers.gather(len(histories.ids))),
        longest_window=max(placement.peers.gather(float(histories.length.max()))),
        states_known=histories.state_column is not None,
        arguments=histories.arguments,
        death_is_an_exit=bool(histories.arguments.get("exit"))
        and not histories.arguments.get("died")
        and bool((histories.fate != Fate.UNKNOWN).all()),
        densities=edits.densities(model.outcomes),
    )


def _require_room(spec: Specification, settings: Settings) -> None:
    elements = sum(prior_table.value.size for prior_table in spec.prior_tables.values())
    sweeps = settings.chains * (settings.warmup + settings.first_draws)
    limits.require_memory(
        48.0 * elements * sweeps,
        "Keeping these draws",
        "Ask for fewer `draws=` or `chains=`, or less `ess=`.",
    )


def prepare(
    model: Model,
    cohort: Cohort,
    settings: Settings,
    devices: Devices,
    encoding: Encoding | None = None,
    siblings: Sequence[Batch] = (),
) -> "Job":
    """Everything that can be refused is refused here, before anything is compiled.

    `siblings` are as for `Sibling`.
    """
    check_model(model)
    histories = histories_of(cohort)
    model = with_attendance(model, histories) if encoding is None else model
    batch, placement = _place(
        model, histories, np.dtype(settings.precision), devices, encoding, siblings
    )
    check_groupings(batch.encoding)
    spec, peers = _specify(model, histories, batch.encoding, placement), placement.peers
    peers.together(
        lambda: feasibility.refuse_impossible(model, histories, batch, spec.prior_tables)
    )
    feasibility.refuse_rough_tails(model, batch, spec.prior_tables)
    _require_room(spec, settings)
    peers.together(lambda: placement.require_room(settings.chains))
    if encoding is None:  # A run that was begun is never refused.
        peers.together(lambda: check_ends(model, histories))
    warn_past_calendar(histories, rate_columns(model, histories), batch.encoding)
    findings = [
        *filter(None, [misnamed_death(model.states)]),
        *doubts(model, histories),
        *redundant_terms(model, batch, placement.scales, peers.total),
    ]
    for finding in findings:
        warn(finding.text, ModelWarning)
    return Job(spec, cohort, settings, placement, Hints(model, histories, batch), findings)


@dataclasses.dataclass(frozen=True)
class Job:
    """A run that is ready to start."""

    spec: Specification
    cohort: Cohort
    settings: Settings
    placement: Placement
    hints: Hints
    findings: list[Finding]
    """Those that were warned of before the run."""
    start: Posterior | None = None
    """An earlier fit or maximum to set out from."""
    title: str = ""
    """Of its progress bar."""

    def setting_out_from(self, start: Fitted | Posterior | None) -> "Job":
        """See `start=` of `fit`."""
        if start is None:
            return self
        if not isinstance(start, Fitted | Posterior):
            raise ArgumentError(
                f"`start=` must be a Fit or a Maximum, not a {type(start).__name__}."
            )
        earlier = start if isinstance(start, Posterior) else posterior_of(start)
        starting.check_start(self.spec, earlier)
        return dataclasses.replace(self, start=earlier)

    def finish(
        self,
        shown: bool,
        checkpoint: str | os.PathLike[str] | None,
        earlier: Posterior | None = None,
    ) -> Posterior:
        """Start a run, or carry on `earlier` or the checkpoint's, until it has its draws."""
        if earlier is not None:
            resuming.check_resumable(self.spec, self.settings, earlier, "This fit")
        path = None if checkpoint is None else Path(checkpoint).expanduser()
        if path is not None:
            if self.placement.peers.several:
                raise InputError(
                    "`checkpoint=` needs a single process. With several, save each one's fit and "
                    "extend it."
                )
            earlier = resuming.further(self.spec, self.cohort, self.settings, path, earlier)
        if earlier is None:
            return self._sample(shown, path, None)
        # A run keeps the priors that it began with, whatever the defaults have become.
        target = max(self.settings.first_draws, earlier.run.target)
        target = min(target, self.settings.draws or target)
        run = dataclasses.replace(earlier.run, settings=self.settings, target=target)
        spec = dataclasses.replace(earlier.spec, longest_window=self.spec.longest_window)
        return dataclasses.replace(self, spec=spec)._sample(shown, path, run)

    @blas.single_threaded()
    def _sample(self, shown: bool, checkpoint: Path | None, run: Run | None) -> Posterior:
        spec = self.spec
        engine = self.engine()
        if not engine.whole_size:
            run = Run.standing_still(self.settings, engine.start(engine.typical, None))
            return Posterior(spec, run, self.cohort, Review(self.findings, []))
        if engine.size < engine.whole_size and self.settings.sampler in ("marginal", LAPLACE):
            raise InputError(
                f'With groups or splines, `sampler="{self.settings.sampler}"` takes at most '
                f"{MOST_PARAMETERS} parameters, and this model has {engine.whole_size:,}. Leave "
                "`sampler=` out, and save time with `ess=400`."
            )
        keep = None
        if checkpoint is not None:
            veil = Veil.of(spec, self.cohort, frailties=True)
            keep = Keeper(checkpoint, functools.partial(resuming.write_checkpoint, spec, veil=veil))
        with Progress(shown, self.title) as progress:
            length = Length(spec, self.placement, progress)
            warmup = self.warmup(engine, progress)
            if self.settings.sampler == LAPLACE:
                run = warmup.approximated(progress.count) or self.refuse(engine)
                if keep is not None:
                    keep(run)
            else:
                if run is not None and not run.is_tuned:
                    run = self._tuned_again(run, engine, warmup, length.show)
                run = run or warmup.begin() or self.refuse(engine)
                run = carry_on(run, engine, length.show, warmup.conclude, length.wanted, keep)
        if keep is not None:
            keep.finish(run)
        return self.concluded(run, engine, length.checked)

    def engine(self) -> Engine:
        """Warm-up's matrices cannot hold thousands of groups, and the sweep needs none."""
        return Engine(self.spec.model, self.placement, self.spec.prior_tables, MOST_PARAMETERS)

    def warmup(self, engine: Engine, progress: Progress) -> Warmup:
        """What plans this job's run."""
        given = (self.spec, self.settings, self.hints, self.mean_window)
        start = None if self.start is None else starting.start_from(self.start, self.spec, engine)
        return Warmup(engine, *given, progress.stage, start)

    @property
    def mean_window(self) -> float:
        """The mean length of follow-up."""
        lengths = histories_of(self.cohort).length
        return float(self.placement.peers.average(lengths.mean(), len(lengths))) or 1.0

    def _tuned_again(
        self, run: Run, engine: Engine, warmup: Warmup, show: Callable[[Run], None]
    ) -> Run | None:
        """The run's draws, with the chains of a new warm-up. None if it has no draws to keep."""
        if run.sweeps <= run.plan.warmup:
            return None
        fresh = dataclasses.replace(warmup.begin() or self.refuse(engine), target=0)
        fresh = carry_on(fresh, engine, show, warmup.conclude, lambda _: 0, None)
        plan = dataclasses.replace(fresh.plan, warmup=run.plan.warmup)
        return dataclasses.replace(fresh, plan=plan, trace=run.trace, target=run.target)

    def concluded(self, run: Run, engine: Engine, checked: Posterior | None = None) -> Posterior:
        """Check a finished run, and warn of what is found. It may already have been `checked`."""
        checked = checked if checked is not None and checked.run is run else None
        if self.placement.threads and not fusing.TESTED and _UNFUSED not in run.plan.reasons:
            plan = dataclasses.replace(run.plan, reasons=(*run.plan.reasons, _UNFUSED))
            run = dataclasses.replace(run, plan=plan)
        visits = int(self.placement.peers.total(self.placement.local.rows.counted.sum()))
        run = with_occupancy(run, self.spec.model, self.spec.centres, self.mean_window, visits)
        posterior = Posterior(self.spec, run, self.cohort)
        if checked is not None:
            posterior.take_tables(checked, "draws", "summary")
        posterior = self.reviewed(posterior, engine)
        for message in posterior.problems:
            warn(message, ConvergenceWarning)
        self.warn_of_findings(posterior)
        return posterior

    def reviewed(self, posterior: Posterior, engine: Engine) -> Posterior:
        """With the checks of the model."""
        try:
            found = review(
                engine,
                posterior.run,
                posterior.draws,
                posterior.elements,
                self.spec.centres,
                self.spec.encoding,
                histories_of(self.cohort),
                self.findings,
            )
        except Exception as error:  # No check is worth the draws.
            # A finding is saved with the fit, and a message of ours may name a subject.
            cause = type(error).__name__ if isinstance(error, InputError) else repr(error)
            text = f"The checks of the model failed, so it is unchecked: {cause}"
            found = Review([*self.findings, Finding(UNCHECKED, text)], [])
        return posterior.reviewed(found)

    def warn_of_findings(self, posterior: Posterior) -> None:
        """Of those that were not known before the run."""
        for finding in posterior.findings:
            if finding not in self.findings:
                warn(finding.text, ModelWarning)

    def refuse(self, engine: Engine) -> NoReturn:
        """Say why no guess had a finite likelihood."""
        histories = histories_of(self.cohort)
        density = Density.of(engine).safe_at(stack([engine.typical]))
        impossible = ~np.isfinite(density.by_subject(engine.typical))
        if impossible.any():
            raise feasibility.impossible(histories, impossible)
        raise InputError(
            "The likelihood is not finite from any start. Rescale outcomes and covariates, or "
            "narrow the priors."
        )
