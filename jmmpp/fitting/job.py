"""A model and a cohort made ready to sample, and the taking of a run from start to finish."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import limits
from ..batch.batch import Encoding
from ..batch.checks import warn_of_rounding, warn_of_weak_data
from ..batch.packing import pack_contents
from ..batch.redundancy import redundant_terms
from ..data.cohort import Cohort, contents
from ..errors import ConvergenceWarning, Finding, InputError, ModelWarning, warn
from ..kernels.target import default_device, warn_of_idle_gpu
from ..model.model import Model, check_model
from ..model.states import misnamed_death
from ..sampler.beliefs import beliefs_of, centres_of
from ..sampler.likelihood import log_likelihood
from ..storage.atomic import check_writable, clear_stale
from ..storage.files import load, save
from . import arviz_bridge, diagnostics, feasibility, proposal
from .checkpoint import Keeper
from .engine import Engine
from .hints import Hints
from .peers import Peers
from .placement import Placement
from .progress import Progress
from .records import fingerprint, reduced
from .result import Fit, Problem
from .review import Review, review
from .run import USUAL_DRAWS, Run, begin, carry_on, standing_still
from .settings import Settings
from .spread import Spread, chosen_devices, common_encoding
from .starts import neutral_values, search

_MOST_DRAWS = 20_000
_MOST_WORK = 4e9
"""Rows x sweeps x chains past which a run is not lengthened unasked: a few minutes."""
_FRAILTY_WEIGHT, _WALK_WEIGHT = 5, 15
"""The plain sweeps that one with frailties counts as, without and with the random walk.

Where subjects have few visits it costs several times more, but such models need the draws.
"""


class Job:
    """Everything that can be refused is refused here, before anything is compiled."""

    def __init__(
        self,
        model: Model,
        cohort: Cohort,
        settings: Settings,
        devices: Any,
        encoding: Encoding | None = None,
    ) -> None:
        check_model(model)
        self._model = model
        self._cohort = cohort
        self._settings = settings
        self._held = contents(cohort)
        held, dtype = self._held, np.dtype(settings.precision)
        chosen, peers = ([], Peers()) if devices is None else chosen_devices(devices)
        if devices is None:
            warn_of_idle_gpu()
        with jax.default_device(chosen[0] if len(chosen) == 1 else default_device()):
            batch = peers.together(lambda: pack_contents(model, held, encoding).batch)
        if peers.several and encoding is None:
            common = common_encoding(batch.encoding, peers)
            batch = peers.together(lambda: pack_contents(model, held, common).batch)
        if len(chosen) > 1:
            self._placement: Placement = Spread(model, held, batch, dtype, chosen, peers)
        else:
            self._placement = Placement(batch, dtype, *chosen)
        outline = self._placement.outline
        self._problem = Problem(
            model=model,
            encoding=batch.encoding,
            beliefs=beliefs_of(model, outline),
            fingerprint=fingerprint(model, reduced(model, held, batch.encoding)),
            centres=centres_of(model, outline),
            unit=held.clock.unit,
            subjects=sum(peers.gather(len(held.ids))),
            longest_window=max(peers.gather(float(held.length.max()))),
            states_known=held.state_column is not None,
            arguments=held.arguments,
        )
        peers.together(
            lambda: feasibility.refuse_impossible(model, held, batch, self._problem.beliefs)
        )
        elements = sum(belief.value.size for belief in self._problem.beliefs.values())
        sweeps = settings.chains * (settings.warmup + (settings.draws or USUAL_DRAWS))
        limits.require_memory(
            48.0 * elements * sweeps, "Keeping these draws", "Ask for fewer `draws=` or `chains=`."
        )
        warn_of_weak_data(model, held)
        self._early = [
            *filter(None, [misnamed_death(model.states)]),
            *redundant_terms(model, batch, outline, peers.total),
        ]
        for finding in self._early:
            warn(finding.text, ModelWarning)
        self._hints = Hints(model, held, batch)

    def finish(self, shown: bool, checkpoint: Any, earlier: Fit | None = None) -> Fit:
        """Start a run, or carry on `earlier` or the checkpoint's, until it has its draws."""
        settings, keep = self._settings, None
        if earlier is not None:
            self._check_resumable(earlier, "This fit")
        if checkpoint is not None:
            checkpoint = Path(checkpoint).expanduser()
            earlier = self._further(checkpoint, earlier)
            keep = Keeper(checkpoint, self._keep)
        if earlier is not None:
            self._problem = earlier._problem
        engine = Engine(self._model, self._placement, self._problem.beliefs)
        if settings.sampler == "marginal" and not (
            proposal.can_move(engine) and settings.warmup >= 8
        ):
            raise InputError(
                '`sampler="marginal"` needs 8 sweeps of warm-up and, on a large cohort, float64.'
            )
        if not engine.size:
            return Fit(
                self._problem,
                standing_still(settings, engine.start(neutral_values(engine, 1), 0)),
                self._cohort,
                review=Review(self._early, []),
            )
        arviz_bridge.load()  # Whatever can fail in it must do so before there is a run to lose.
        with Progress(shown) as progress:
            if earlier is None:
                run = self._begin(engine, progress)
            else:
                run = dataclasses.replace(
                    earlier._run, settings=settings, target=settings.draws or earlier._run.target
                )
            run = carry_on(run, engine, self._problem.symmetry, progress, self._wanted, keep)
        if keep is not None:
            keep.finish(run)
        result = Fit(self._problem, run, self._cohort)
        try:
            result._review = review(
                engine,
                run,
                result.posterior,
                result._elements,
                self._problem.centres,
                self._held,
                self._early,
            )
        except Exception as error:  # No check is worth the draws.
            text = f"The checks of the model failed, so it is unchecked: {error!r}"
            result._review = Review([*self._early, Finding("no checks", text)], [])
        for message in result._problems:
            warn(message, ConvergenceWarning)
        for finding in result._findings:
            if finding not in self._early:
                warn(finding.text, ModelWarning)
        if self._model.visits == "by_state" and not self._model.visit_covariates:
            warn_of_rounding(
                self._held,
                float(np.median(result.posterior["visit_rate"].max("state"))),
                after_fit=True,
            )
        return result

    def _begin(self, engine: Engine, progress: Progress) -> Run:
        mean_window = self._placement.peers.average(self._held.length.mean(), len(self._held.ids))
        neutral = neutral_values(engine, float(mean_window) or 1.0)
        states = search(
            engine,
            self._hints,
            self._problem.symmetry,
            neutral,
            self._settings,
            lambda: progress.stage("Finding starts"),
        )
        if states is not None:
            return begin(self._settings, states)
        with jax.enable_x64(engine.dtype == np.float64):
            batch = pack_contents(self._model, self._held, self._problem.encoding).batch
            impossible = ~np.isfinite(
                log_likelihood(self._model, engine.start(neutral, 0).position, batch)
            )
        if impossible.any():
            raise feasibility.impossible(self._held, impossible)
        raise InputError(
            "The likelihood is not finite from any start. Rescale outcomes and covariates, or "
            "narrow the priors."
        )

    def _wanted(self, run: Run) -> int:
        """Draws per chain, where none were set: more, while the chains fall short and the
        cost is modest.
        """
        work = self._placement.rows * self._settings.chains * (self._model.chain.living / 2) ** 2
        if self._model.frailty:
            tuning = run.states[0].tuning
            work *= _WALK_WEIGHT if tuning and tuning.walk is not None else _FRAILTY_WEIGHT
        most = min(_MOST_DRAWS, int(_MOST_WORK / work))
        if self._settings.draws is not None or run.target >= most:
            return run.target
        summary = Fit(self._problem, run, None).summary()
        more = (
            run.target
            if diagnostics.is_good(summary)
            else diagnostics.draws_needed(summary, run.target)
        )
        return int(self._placement.peers.agree(np.asarray(min(more, most))))

    def _keep(self, checkpoint: Path, run: Run) -> None:
        save(Fit(self._problem, run, None), checkpoint, records=False, resumable=True)

    def _further(self, checkpoint: Path, earlier: Fit | None) -> Fit | None:
        """Whichever of the checkpoint's run and `earlier` has gone further."""
        if self._placement.peers.several:
            raise InputError(
                "`checkpoint=` needs a single process. With several, save each one's fit and "
                "extend it."
            )
        check_writable(checkpoint)
        clear_stale(checkpoint)
        if not checkpoint.exists():
            return earlier
        saved = load(
            checkpoint, families=[type(family) for family in self._model.outcomes.values()]
        )
        self._check_resumable(saved, f"The checkpoint {checkpoint}")
        return saved if earlier is None or saved._run.sweeps > earlier._run.sweeps else earlier

    def _check_resumable(self, saved: Fit, what: str) -> None:
        advice = (
            "Nothing was changed. Pass what it was made with, or start afresh with another file."
        )
        if saved.model != self._model:
            raise InputError(f"{what} is of another model. {advice}")
        ours, theirs = self._problem.fingerprint, saved._problem.fingerprint
        if differing := [part for part in ours | theirs if ours.get(part) != theirs.get(part)]:
            raise InputError(
                f"{what} is of other data: they differ in {', '.join(differing)}. {advice}"
            )
        for name, now, then in zip(
            Settings._fields, self._settings, saved._run.settings, strict=True
        ):
            if name != "draws" and now != then:
                raise InputError(f"{what} was run with `{name}={then!r}`, not {now!r}. {advice}")
        if self._model.frailty and not saved._run.states[0].frailty:
            raise InputError(
                f"{what} was saved without records, and so without the subjects' frailties. It "
                "cannot be continued."
            )
