"""The marginal likelihood for NumPyro's NUTS, written without jmmpp.

Subjects are padded to one length and scanned together. Interval matrices come in
two ways. "expm" is the general one: `jax.scipy.linalg.expm`, mapped over the real
gaps only. "by hand" is what a user who knows that the chain has two living states
can derive: their spectral formula.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value

from .cohorts import Case

_NAMES = ("initial", "transition_rate", "visit_rate", "y_mean")


def _by_hand(a: jax.Array, gaps: jax.Array) -> jax.Array:
    middle = (a[0, 0] + a[1, 1]) / 2
    half = jnp.sqrt((a[0, 0] - a[1, 1]) ** 2 / 4 + a[0, 1] * a[1, 0])
    slow, fast = (jnp.exp(rate * gaps)[:, None, None] for rate in (middle + half, middle - half))
    return (slow + fast) / 2 * jnp.eye(2) + (slow - fast) / (2 * half) * (a - middle * jnp.eye(2))


def _by_expm(a: jax.Array, gaps: jax.Array) -> jax.Array:
    return jax.vmap(lambda gap: jax.scipy.linalg.expm(a * gap, max_squarings=6))(gaps)


def log_likelihood(case: Case, method: str) -> Callable[[dict], jax.Array]:
    """As a function of the parameters, by their names."""
    frame, matrices = case.frame, {"expm": _by_expm, "by hand": _by_hand}[method]
    groups = frame.groupby("id")
    row = np.full((groups.size().max(), groups.ngroups), -1)
    row[groups.cumcount(), groups.ngroup()] = np.arange(len(frame))
    gaps = groups.time.diff().fillna(0).to_numpy()
    tails = (groups.end.last() - groups.time.last()).to_numpy()
    y, level, real = frame.y.to_numpy()[row], frame.level.to_numpy()[row], row >= 0

    def of_values(values: dict) -> jax.Array:
        initial, q, rate, mean = (values[name] for name in _NAMES)
        if case.death:
            log_weight = y[..., None] * jnp.log(mean.T)[level] - mean.T[level]
            a, dying = jnp.array([[-q[0] - q[1], q[0]], [0, -q[2]]]) - jnp.diag(rate), q[1:]
        else:
            log_weight = -((y[..., None] - mean) ** 2) / 2
            a, dying = jnp.array([[-q[0], q[0]], [q[1], -q[1]]]) - jnp.diag(rate), jnp.zeros(2)
        weight, eta = jnp.exp(log_weight), matrices(a, jnp.concatenate([gaps, tails]))

        def step(alpha: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
            matrix, weight, real = inputs
            alpha = jnp.where(
                real[:, None], (alpha[:, :, None] * matrix).sum(axis=1) * rate * weight, alpha
            )
            total = alpha.sum(axis=1)
            return alpha / total[:, None], total

        alpha, totals = jax.lax.scan(
            step, initial * weight[0], (eta[row[1:]], weight[1:], real[1:])
        )
        alive = (alpha[:, :, None] * eta[len(gaps) :]).sum(axis=1)
        unseen = jnp.linalg.solve(-a, dying)
        ending = alive.sum(axis=1) + (alpha - alive) @ unseen
        return jnp.log(totals).sum() + jnp.log(ending).sum()

    return of_values


def sampler(case: Case, method: str, draws: int, warmup: int, **tuning: object) -> MCMC:
    """One chain, with the yardstick's priors."""
    of_values = log_likelihood(case, method)

    def model() -> None:
        priors = {
            "initial": distributions.Dirichlet(jnp.ones(2)),
            "transition_rate": distributions.Gamma(1, 1 / 8).expand([3 if case.death else 2]),
            "visit_rate": distributions.Gamma(1, 1 / 8).expand([2]),
            "y_mean": distributions.Normal(0, 100).expand([2]),
        }
        if case.death:
            priors["y_mean"] = distributions.Gamma(0.1, 0.1).expand([2, case.levels])
        values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        numpyro.factor("records", of_values(values))

    start = init_to_value(
        values={name: jnp.asarray(x) for name, x in tuning.pop("start", case.start).items()}
    )
    return MCMC(
        NUTS(model, init_strategy=start, dense_mass=True, **tuning),
        num_warmup=warmup,
        num_samples=draws,
        progress_bar=False,
    )
