"""The functions that make, open and compare fits."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..aliases import Devices
from ..analysis.compare import compare as compare_posteriors
from ..analysis.posterior import posterior_of
from ..analysis.privacy import unveiled
from ..arguments import checked
from ..data.cohort import Cohort
from ..errors import InputError, ModelWarning, choose, warn, whole_number
from ..inference.settings import LAPLACE, Settings
from ..model.model import Model
from ..outcomes.family import Family
from . import files
from .job import prepare
from .maximum import Maximum
from .result import Fit


@checked
def fit(
    model: Model,
    cohort: Cohort,
    *,
    draws: int | None = None,
    ess: int | None = None,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    progress: bool = True,
    sampler: str = "auto",
    precision: str = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices = None,
    start: Fit | Maximum | None = None,
) -> Fit:
    """Sample the posterior. It needs no tuning and no starting values.

    Parameters
    ----------
    draws
        Per chain, after warm-up. None takes 1,000, and then more while R-hat is
        over 1.01 or ESS under 400, up to 20,000.
    ess
        Stop as soon as R-hat is at most 1.01 and every parameter's bulk and tail ESS reach this.
        With it, `draws` is the most to take.
    warmup
        Sweeps per chain that are discarded. The usual 500 is a limit, and ends sooner if the
        chains have settled. Chains that never sweep discard at most 20 draws.
    seed
        The same seed gives the same draws.
    progress
        Whether to show a progress bar.
    sampler
        ``"gibbs"`` is the paper's sampler. ``"marginal"`` adds Metropolis steps with the paths
        summed out, and with frailties takes those steps alone. ``"auto"`` chooses in warm-up,
        and `Fit.plan` says what it chose and why. ``"laplace"`` runs no chain: it resamples
        Laplace's approximation, and warns when that cannot be trusted.
    precision
        ``"float64"`` or ``"float32"``. No global JAX setting is touched.
    checkpoint
        A file that is rewritten after each chunk of sweeps. If it exists, the run
        resumes from it and gives the draws of an unbroken run. It holds no records or ids.
    devices
        A list of JAX devices, or ``"all"``, over which to spread the subjects.
    start
        A fit or a maximum of the same model, perhaps of fewer records, from which to set out. The
        posterior is the same. If these records agree with it, the search for modes is not repeated.
    """
    settings = settings_of(draws, ess, warmup, chains, seed, sampler, precision)
    job = prepare(model, cohort, settings, devices).setting_out_from(start)
    return Fit(job.finish(progress, checkpoint))


def settings_of(
    draws: int | None,
    ess: int | None,
    warmup: int,
    chains: int,
    seed: int,
    sampler: str,
    precision: str,
) -> Settings:
    """Check those arguments of `fit`."""
    choose("sampler", sampler, ("auto", "gibbs", "marginal", LAPLACE))
    choose("precision", precision, ("float64", "float32"))
    return Settings(
        None if draws is None else whole_number("draws", draws, 1),
        whole_number("warmup", warmup, 0),
        whole_number("chains", chains, 1),
        whole_number("seed", seed, 0),
        precision,
        sampler,
        None if ess is None else whole_number("ess", ess, 1),
    )


@checked
def load(path: str | os.PathLike[str], *, families: Iterable[type[Family]] = ()) -> Fit | Maximum:
    """Open a saved fit, maximum or checkpoint. Nothing in the file is run as code.

    A file of records that was saved with the fit is read too, if it is beside it.

    A family of your own is found by its class name, among `families` and then
    among the subclasses of `Family` that are defined. Without it the draws can
    still be read.
    """
    posterior = files.load(path, families)
    if posterior.spec.outdated:
        warn(posterior.spec.outdated, ModelWarning)
    return Fit(posterior) if posterior.run.maximum is None else Maximum(posterior)


@checked
def compare(
    fits: Mapping[Any, Fit | Maximum], *, cohort: Cohort | None = None, seed: int = 0
) -> pd.DataFrame:
    """A row for each fit, with the greatest marginal likelihood first.

    The columns are `log_evidence` and its `error`; the `probability` of each model,
    from equal odds; `elpd_loo`, its difference from the best (`elpd_diff`) and that
    difference's `elpd_diff_se`; `bic`; `log_likelihood` at the posterior mean; and
    the number of `parameters`. Fits whose likelihoods are of different data are
    refused. `cohort` is needed only for fits saved without their records.

    If any is a `Maximum`, the least `bic` comes first, and the columns are `log_likelihood`,
    `parameters`, `aic`, `bic`, and each criterion's excess over its least in `aic_diff` and
    `bic_diff`.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, Fit | Maximum) for fit in fits.values())
    ):
        raise InputError(
            'compare takes a mapping from names to fits or maxima, as in {"two": a, "three": b}.'
        )
    posteriors = {name: unveiled(posterior_of(fit), cohort) for name, fit in fits.items()}
    return compare_posteriors(posteriors, cohort, seed)
