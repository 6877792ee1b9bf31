"""`cross_validate`: score each subject's prediction by a fit that never saw it."""

import dataclasses
import inspect
import warnings
from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..aliases import Duration, Durations
from ..analysis.accuracy import Task
from ..analysis.population import StateNames
from ..analysis.posterior import Posterior
from ..analysis.risk import Predictor
from ..arguments import checked
from ..batch.columns import source
from ..batch.encoding import Encoding
from ..batch.endings import exits_taken
from ..batch.observation import with_attendance
from ..batch.packing import pack, pack_histories
from ..batch.sources import Points
from ..data import levels
from ..data.cohort import Cohort, histories_of
from ..data.histories import Histories
from ..errors import ArgumentError, ConvergenceWarning, InputError, ModelWarning, suggest, warn
from ..inference.progress import Progress
from ..model.model import Model
from .fit import fit, settings_of
from .job import prepare

Folds: TypeAlias = int | str | pd.Series | Iterable[Hashable]

_ESS = 200
"""A risk is averaged over no more draws than this."""


@checked
def cross_validate(
    model: Model,
    cohort: Cohort,
    landmark: Durations,
    horizon: Duration,
    folds: Folds = 5,
    *,
    exit: StateNames | None = None,
    **fit_arguments: Any,
) -> pd.DataFrame:
    """The table of `Fit.accuracy`, with each subject predicted by a fit to the other folds.

    Parameters
    ----------
    landmark, horizon, exit
        As for `Fit.risk`.
    folds
        How many to deal the subjects into at random, each with its share of every exit. Or a
        column, such as the centre, whose values are left out in turn. Or each subject's fold:
        a series indexed by id, or a list in the order of ``cohort.ids``.
    fit_arguments
        Those of `fit`. Its `seed` also deals the folds. Unless `draws` or `ess` is given, each
        fit stops at an ESS of 200. Without a `start`, the others set out from the first.

    Returns
    -------
    A row for each landmark, scored over all folds together. The AUC sets a subject only against
    others of its own fold, whose risks come from the same fit. `by_subject` also has each `fold`.
    """
    options = _options(fit_arguments)
    progress, devices, start = (options.pop(name) for name in ("progress", "devices", "start"))
    if options["draws"] is None and options["ess"] is None:
        options["ess"] = _ESS
    settings = settings_of(**options)
    encoding = pack(model, cohort).encoding
    histories = histories_of(cohort)
    model = with_attendance(model, histories)
    task = Task.of(model, histories, landmark, horizon, exit)
    fold, labels = _dealt(model, histories, folds, settings.seed)
    parts = [histories.subset(np.flatnonzero(fold != number)) for number in range(len(labels))]
    siblings = [pack_histories(model, part, encoding, tails_share=False).batch for part in parts]
    fits: list[Posterior] = []
    with warnings.catch_warnings():
        for category in (ModelWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        for part, batch in zip(parts, siblings, strict=True):
            job = prepare(model, Cohort(part), settings, devices, encoding, (batch, *siblings))
            job = dataclasses.replace(job, title=f"Fold {len(fits) + 1} of {len(parts)}: ")
            job = job.setting_out_from(fits[0] if fits and start is None else start)
            fits.append(job.finish(progress, None))
    _pass_on(fits, labels)

    def predict(time: float, own: Histories) -> pd.DataFrame:
        # Every fit scores everyone, so that all share one program.
        predictor = Predictor(fits[0], own, time, [task.horizon])
        each = np.zeros((len(fits), len(own.ids)))
        for number, one in enumerate(fits):
            bar.count(f"Scoring the folds at {time:g}", number, len(fits))
            each[number] = predictor.risk(one, task.exits, None)
        bar.count(f"Scoring the folds at {time:g}", len(fits), len(fits))
        theirs = fold[histories.ids.get_indexer(own.ids)]
        risk = each[theirs, np.arange(len(theirs))]
        return pd.DataFrame({"fold": labels[theirs], "risk": risk}, own.ids)

    with Progress(progress) as bar:
        return task.scored(predict)


def _options(given: dict[str, Any]) -> dict[str, Any]:
    """Every option of `fit` that a fold can take, with its default."""
    parameters = inspect.signature(fit).parameters.values()
    usual = {x.name: x.default for x in parameters if x.kind is x.KEYWORD_ONLY}
    for name in set(given) - set(usual):
        raise ArgumentError(f"cross_validate has no argument {name!r}. {suggest(name, usual)}")
    options = usual | given
    if options.pop("checkpoint") is not None:
        raise InputError("A `checkpoint=` holds one run, and cross_validate makes several.")
    return options


def _dealt(
    model: Model, histories: Histories, folds: Folds, seed: int
) -> tuple[Int[np.ndarray, " subjects"], pd.Index]:
    """Each subject's fold, and the folds' labels."""
    count = len(histories.ids)
    if hasattr(folds, "__index__") and not np.ndim(folds):  # type: ignore[arg-type]
        number = int(folds)  # type: ignore[arg-type]
        if not 2 <= number <= count:
            raise InputError(f"`folds=` must be from 2 to the {count:,} subjects, not {folds!r}.")
        shuffled = np.random.default_rng(seed).permutation(count)
        order = shuffled[np.argsort(exits_taken(model, histories)[shuffled], kind="stable")]
        return np.argsort(order) % number, pd.RangeIndex(1, number + 1)
    if isinstance(folds, str):
        starts = Points.at(histories, np.arange(count), np.zeros(count))
        given = source(histories, folds, starts, Encoding()).read(levels.labels)
    elif isinstance(folds, pd.Series):
        given = folds.rename(index=str).reindex(histories.ids.astype(str))
    else:
        given = pd.Series(list(folds))  # type: ignore[arg-type]
    fold, labels = pd.factorize(np.asarray(given), sort=True)
    if len(fold) != count or (fold < 0).any() or len(labels) < 2:
        raise InputError(
            f"`folds=` must give a fold for each of the {count:,} subjects, and at least two "
            "different ones."
        )
    return fold, pd.Index(labels)


def _pass_on(fits: list[Posterior], labels: pd.Index) -> None:
    """Each fold's trouble with its chains, and each doubt of the model once."""
    causes = set()
    for label, one in zip(labels, fits, strict=True):
        for message in one.problems:
            warn(f"Without fold {label}: {message}", ConvergenceWarning)
        for finding in (x for x in one.findings if x.cause not in causes):
            causes.add(finding.cause)
            warn(f"Without fold {label}: {finding.text}", ModelWarning)
