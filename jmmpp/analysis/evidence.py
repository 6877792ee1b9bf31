"""The marginal likelihood, by bridge sampling (Meng and Wong 1996).

The bridge runs between the posterior and a t distribution fitted to half of the
draws. Where states are exchangeable the posterior has one copy of its mode for
each relabelling, so the t is averaged over the same relabellings. Their ratio is
then the same in every copy, however much the copies overlap.
"""

from typing import Self

import numpy as np
from jaxtyping import Float

from .._backend import blas
from ..batch.packing import pack_histories
from ..data.cohort import Cohort
from ..errors import InputError, whole_number
from ..inference.convergence import convergence
from ..inference.engine import Engine
from ..inference.evaluation import Density
from ..inference.labels import permuted
from ..inference.mixture import DEGREES, Mixture
from ..inference.placement import Placement
from .pointwise import affordable, at_mean, free_parameters
from .posterior import Posterior
from .scoring import fitted_records


class Evidence(float):
    """A log marginal likelihood. `error` is its Monte Carlo standard error."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        made = super().__new__(cls, value)
        made.error = float(error)
        return made


@blas.single_threaded()
def log_evidence(
    posterior: Posterior, cohort: Cohort | None, draws: int | None, seed: int
) -> Evidence:
    """See `Fit.log_evidence`."""
    histories, model, orders = (
        fitted_records(posterior, cohort),
        posterior.model,
        posterior.spec.symmetry.orders,
    )
    size = free_parameters(posterior, scores=True)
    chains = posterior.draws.sizes["chain"]
    length = posterior.draws.sizes["draw"]
    if not size:
        return Evidence(at_mean(posterior, cohort))
    if orders is None:
        raise InputError(
            "These states can be relabelled in too many ways (over 7!) for the marginal "
            "likelihood. Use fit.loo()."
        )
    if chains * (length // 2) < 5 * size + 20:
        raise InputError(
            f"The marginal likelihood of {size} parameters needs at least {10 * size + 40} "
            "draws. Extend the fit."
        )
    batch = pack_histories(model, histories, posterior.spec.encoding).batch
    engine = Engine(model, Placement(model, batch, np.dtype(float)), posterior.spec.prior_tables)
    values = {
        str(name): x.to_numpy().reshape(-1, *x.shape[2:])
        for name, x in posterior.draws.data_vars.items()
    }
    points = engine.coordinates(values)[0].reshape(chains, length, size)
    count = 2000 if draws is None else whole_number("draws", draws, 20)
    if model.frailty and draws is None:
        count = max(300, 2 * len(affordable(posterior, histories, None, 1000)["initial"]))
    learnt = points[:, : length // 2].reshape(-1, size)
    ours = points[:, length // 2 :: max(1, chains * length // (2 * count))]
    guess = _guess(posterior, learnt)
    theirs = guess.sample(np.random.default_rng(whole_number("seed", seed, 0)), count)
    both = np.concatenate([ours.reshape(-1, size), theirs])

    # In these coordinates a relabelling is affine and keeps volume, so a few draws determine it.
    probes = np.linspace(0, chains * length - 1, 4 * size + 8).astype(int)
    known, scale = points.reshape(-1, size)[probes], learnt.std(axis=0)
    basis, everywhere = (
        np.column_stack([(x - learnt.mean(axis=0)) / scale, np.ones(len(x))]) for x in (known, both)
    )
    log_guess = guess.log_density(both)
    for order in orders[1:]:
        moved = engine.coordinates(
            permuted(model, {name: x[probes] for name, x in values.items()}, order)
        )[0]
        log_guess = np.logaddexp(
            log_guess, guess.log_density(everywhere @ np.linalg.lstsq(basis, moved)[0])
        )
    density = Density.of(engine).safe_at({name: x[:1] for name, x in values.items()})
    log_ratio = density.at(both).log_density - log_guess + np.log(len(orders))
    return _bridge(log_ratio[:-count].reshape(ours.shape[:2]), log_ratio[-count:])


def _guess(posterior: Posterior, points: Float[np.ndarray, "draw size"]) -> Mixture:
    """A t for each mode, fitted to the first half of every chain's draws."""
    stats = posterior.sample_stats
    mode = np.zeros(len(points))
    if "mode" in stats:
        mode = stats["mode"].to_numpy()[:, : stats.sizes["draw"] // 2].ravel()
    groups = [points[mode == number] for number in np.unique(mode)]
    groups = [own for own in groups if len(np.unique(own, axis=0)) > 3 * points.shape[1]] or [
        points
    ]
    scales = [np.atleast_2d(np.cov(own.T)) * (DEGREES - 1) / DEGREES for own in groups]
    weights = np.array([len(own) for own in groups], float)
    centres = np.array([own.mean(axis=0) for own in groups])
    return Mixture.of(weights, centres, np.linalg.cholesky(scales))


def _bridge(ours: Float[np.ndarray, "chain draw"], theirs: Float[np.ndarray, " draw"]) -> Evidence:
    """From log(posterior / proposal) at draws from each.

    The error is Frühwirth-Schnatter's (2004).
    """
    from scipy.special import expit

    effective = min(ours.size, np.nan_to_num(convergence(ours[..., None])["ess"][0], nan=ours.size))
    log_odds, estimate = np.log(effective / len(theirs)), np.median(ours)
    for _ in range(1000):
        above, below = expit(theirs - estimate + log_odds), expit(estimate - ours - log_odds)
        step = np.log(above.mean() / below.mean()) - log_odds
        estimate += step
        if abs(step) < 1e-8:
            break
    variance = (
        above.var() / above.mean() ** 2 / len(theirs) + below.var() / below.mean() ** 2 / effective
    )
    return Evidence(estimate, np.sqrt(variance))
