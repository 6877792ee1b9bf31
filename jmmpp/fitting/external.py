"""Hand a posterior to another sampler, and take its draws back."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import ArrayLike, Float

from .._backend import blas
from ..aliases import Devices
from ..arguments import checked
from ..arrays import stack, unstack
from ..data.cohort import Cohort
from ..errors import InputError
from ..inference.density import LogDensity
from ..inference.engine import Engine
from ..inference.evaluation import Density
from ..inference.placement_devices import chosen_devices
from ..inference.plan import Plan
from ..inference.progress import Progress
from ..inference.run import Run
from ..inference.settings import EXTERNAL, Settings
from ..inference.trace import Trace
from ..model.model import Model
from .job import Job, prepare
from .result import Fit

_STARTS = 8
_CHECKED = 20
"""The draws of a chain at which the likelihood must be finite."""


@checked
def log_density(model: Model, cohort: Cohort, *, devices: Devices = None) -> LogDensity:
    """The posterior that `fit` samples, as a differentiable function of one real vector.

    It has the model's priors and their Jacobians. Paths, frailties and levels are summed out.

    Parameters
    ----------
    model, cohort
        As for `fit`, which would refuse and warn of the same things.
    devices
        A list of this process's JAX devices, or ``"all"``, over which to spread the subjects.
    """
    if devices is not None and chosen_devices(devices)[1].several:
        raise InputError("The `devices=` of a density must all be this process's own.")
    job = prepare(model, cohort, Settings(1, 500, _STARTS, 0, "float64", "auto"), devices)
    engine = Engine(job.spec.model, job.placement, job.spec.prior_tables)
    starts = functools.cache(functools.partial(_starts, job, engine))
    return dataclasses.replace(engine.density, _scales=job.placement.scales, _starts=starts)


@blas.single_threaded()
def _starts(job: Job, engine: Engine) -> Float[np.ndarray, "start size"]:
    def search() -> np.ndarray:
        if not engine.size:
            return np.zeros((1, 0))
        starts = job.warmup(job.engine(), Progress(False)).starts(_STARTS) or job.refuse(engine)
        values = stack(starts)
        return engine.coordinates(job.spec.symmetry.relabel(values))[0]

    # A thread of its own is outside any `jit` or `vmap` that the caller is in.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(search).result()


@checked
def from_draws(model: Model, cohort: Cohort, positions: Float[ArrayLike, "chain draw size"]) -> Fit:
    """Make a `Fit` of another sampler's draws. It gets the same checks and warnings as any other.

    Parameters
    ----------
    model, cohort
        Those that `log_density` was given.
    positions
        The draws after warm-up, with axes (chain, draw, coordinate).
    """
    points = _as_points(positions)
    chains, draws, size = points.shape
    job = prepare(model, cohort, Settings(draws, 0, chains, 0, "float64", EXTERNAL), None)
    engine = Engine(job.spec.model, job.placement, job.spec.prior_tables)
    if size != engine.size:
        raise InputError(
            f"`positions` has shape {points.shape}, but the density of this model and cohort has "
            f"{engine.size} coordinates. Its axes must be (chain, draw, coordinate)."
        )
    if not size:
        return Fit(job.finish(False, None))
    return Fit(job.concluded(_run_of(job.settings, engine, points), engine))


def _as_points(positions: ArrayLike) -> Float[np.ndarray, "chain draw size"]:
    try:
        points = np.asarray(positions, float)
    except (TypeError, ValueError):
        raise InputError(
            f"`positions` must be an array of numbers, not a {type(positions).__name__}."
        ) from None
    if points.ndim != 3 or not all(points.shape[:2]):
        raise InputError(
            f"`positions` has shape {points.shape}, where (chain, draw, coordinate) is needed. For "
            "one chain, give positions[None]."
        )
    _refuse_draws(~np.isfinite(points).all(axis=-1), "are not finite")
    return points


def _refuse_draws(is_bad: np.ndarray, problem: str) -> None:
    if is_bad.any():
        chain, draw = np.argwhere(is_bad)[0]
        raise InputError(
            f"Some of `positions` {problem}, the first at chain {chain} and draw {draw}. They "
            "must be draws from jm.log_density of the same model and cohort."
        )


def _run_of(
    settings: Settings, engine: Engine, points: Float[np.ndarray, "chain draw size"]
) -> Run:
    """A run with these draws. Their likelihood is found at a few."""
    chains, draws, size = points.shape
    flat, log_prior = engine.unpacked(points.reshape(-1, size))
    values = {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in flat.items()}
    chosen = np.unique(np.linspace(0, draws - 1, _CHECKED).astype(int))
    some = {name: np.concatenate(x[:, chosen]) for name, x in values.items()}
    density = Density.of(engine).safe_at({name: x[:1] for name, x in some.items()})
    log_likelihood = density.log_likelihood(some).reshape(chains, -1)
    is_impossible = ~np.isfinite(log_prior).reshape(chains, draws)
    is_impossible[:, chosen] |= ~np.isfinite(log_likelihood)
    _refuse_draws(is_impossible, "have no posterior density")

    latest = np.searchsorted(chosen, np.arange(draws), side="right") - 1
    trace = Trace(values, {"log_likelihood": log_likelihood[:, latest]})
    ends = unstack({name: x[:, -1] for name, x in values.items()})
    plan = Plan((), ("The draws are another sampler's.",), 0)
    return Run(settings, plan, [engine.start(end, None) for end in ends], trace, draws)
