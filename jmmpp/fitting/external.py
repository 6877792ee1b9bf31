"""Hand a posterior to another sampler, and take its draws back."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float

from ..aliases import Devices
from ..arguments import checked
from ..arrays import stack
from ..batch.tier_padding import with_common_tiers
from ..batch.tiers import with_tiers
from ..chains.engine import Engine
from ..chains.progress import Progress
from ..chains.run import Run
from ..chains.settings import EXTERNAL, Settings
from ..chains.starts import neutral_values
from ..data.cohort import Cohort, histories_of
from ..devices.spread import chosen_devices, split_batches
from ..errors import InputError
from ..likelihood.density import AXIS, LogDensity
from ..model.model import Model
from ..model.params import Params
from ..posterior.posterior import Posterior
from ..sampler.trace import Trace, Values, placed
from .job import Job, prepare
from .result import Fit

_STARTS = 8
_WATCHED, _SETTLING = 20, 3
"""The draws of a chain from which Gibbs sweeps count the states' visits, and the sweeps."""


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
    job = prepare(model, cohort, Settings(1, 500, _STARTS, 0, "float64", "auto"), None)
    placement, mesh = job.placement, None
    if devices is None:
        batch = with_tiers(model, placement.local, merged=True)
    else:
        chosen, peers = chosen_devices(devices)
        if peers.several:
            raise InputError("The `devices=` of a density must all be this process's own.")
        histories, encoding = histories_of(cohort), job.spec.encoding
        parts = split_batches(model, histories, encoding, placement.scales, len(chosen), peers)[0]
        batch, mesh = stack(with_common_tiers(model, parts)), Mesh(np.array(chosen), (AXIS,))
    engine = Engine(model, placement, job.spec.prior_tables)
    fixed = Params(_fixed_values(engine))
    starts = functools.cache(functools.partial(_starts, job, engine))
    return LogDensity(batch, placement.scales, job.spec.prior_tables, fixed, model, mesh, starts)


def _fixed_values(engine: Engine) -> Values:
    """Parameters whose fixed elements have their values."""
    engine.hold_shapes(True)
    return dict(engine.start(neutral_values(engine, 1.0), 0).position.items())


def _starts(job: Job, engine: Engine) -> Float[np.ndarray, "start size"]:
    def search() -> np.ndarray:
        if not engine.size:
            return np.zeros((1, 0))
        states = job.begin(engine, Progress(False)).states
        values = stack([dict(state.position.items()) for state in states])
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
    engine = Engine(model, job.placement, job.spec.prior_tables)
    if size != engine.size:
        raise InputError(
            f"`positions` has shape {points.shape}, but the density of this model and cohort has "
            f"{engine.size} coordinates. Its axes must be (chain, draw, coordinate)."
        )
    if not size:
        return Fit(job.finish(False, None))
    flat, log_prior = engine.unpacked(points.reshape(-1, size), _fixed_values(engine))
    values = {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in flat.items()}
    run = _watched(job.settings, engine, values, points, log_prior.reshape(chains, draws))
    return Fit(job.concluded(Posterior(job.spec, run, cohort), engine))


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


def _watched(
    settings: Settings, engine: Engine, values: Values, points: np.ndarray, log_prior: np.ndarray
) -> Run:
    """A run with these draws. Its statistics are taken at a few, and held until the next."""
    chains, draws = log_prior.shape
    chosen = np.unique(np.linspace(0, draws - 1, _WATCHED).astype(int))
    first = {name: x[0, 0] for name, x in values.items()}
    density = engine.log_posterior(np.concatenate(points[:, chosen]), first).reshape(chains, -1)
    is_impossible = ~np.isfinite(log_prior)
    is_impossible[:, chosen] |= ~np.isfinite(density)
    _refuse_draws(is_impossible, "have no posterior density")

    sources = settings.seed_for(0).generate_state(2 * chains).reshape(-1, 2)
    states, seen = [engine.start(first, 0)] * chains, []
    for draw in chosen:
        own = placed(states, {name: x[:, draw] for name, x in values.items()})
        states, trace = engine.advance(own, sources, _SETTLING * draw, _SETTLING)
        seen.append({name: trace.stats[name][:, -1] for name in ("fewest_visits", "idle_share")})
    stats = {name: x.T for name, x in stack(seen).items()}
    stats["log_likelihood"] = density - log_prior[:, chosen]
    latest = np.searchsorted(chosen, np.arange(draws), side="right") - 1
    trace = Trace(values, {name: x[:, latest] for name, x in stats.items()})
    return Run(
        settings, placed(states, {name: x[:, -1] for name, x in values.items()}), trace, draws
    )
