"""`fit`: a model and a cohort in, a posterior out."""

import os
from typing import Any

from ..arguments import checked
from ..data.cohort import Cohort
from ..errors import choose, whole
from ..model.model import Model
from .job import Job
from .result import Fit
from .settings import Settings


@checked
def fit(
    model: Model,
    cohort: Cohort,
    *,
    draws: int | None = None,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    progress: bool = True,
    sampler: str = "auto",
    precision: str = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
) -> Fit:
    """Sample the posterior. It needs no tuning and no starting values.

    Parameters
    ----------
    draws
        Per chain, after warm-up. None takes 1,000, and then more while R-hat is
        over 1.01 or ESS under 400, up to 20,000.
    warmup
        Sweeps per chain that are discarded.
    seed
        The same seed gives the same draws.
    progress
        Whether to show a progress bar.
    sampler
        ``"gibbs"`` is the paper's sampler. ``"marginal"`` adds an exact move on the
        marginal likelihood, and ``"auto"`` adds it where warm-up shows that it pays.
    precision
        ``"float64"`` or ``"float32"``. No global JAX setting is touched.
    checkpoint
        A file that is rewritten after each chunk of sweeps. If it exists, the run
        resumes from it and gives the draws of an unbroken run. It holds no records.
    devices
        A list of JAX devices, or ``"all"``, over which to spread the subjects.
    """
    choose("sampler", sampler, ("auto", "gibbs", "marginal"))
    choose("precision", precision, ("float64", "float32"))
    settings = Settings(
        None if draws is None else whole("draws", draws, 1),
        whole("warmup", warmup, 0),
        whole("chains", chains, 1),
        whole("seed", seed, 0),
        precision,
        sampler,
    )
    return Job(model, cohort, settings, devices).finish(progress, checkpoint)
