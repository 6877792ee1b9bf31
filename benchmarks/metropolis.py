"""Calibration of the Metropolis kernel: ``python -m benchmarks.metropolis``.

It is that of `benchmarks.calibration`. The proposal is fitted to the prior and the surrogate is
arbitrary, so both are far worse than a fit's, which must cost only rejections. Such chains
mix too slowly to forget a start, so they run both ways from the truth, which has a random place
among their draws. For a reversible kernel its rank is then uniform (Gandy and Scott 2020).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmmpp as jm
from jmmpp.arrays import cast, stack
from jmmpp.likelihood.marginal import Quadrature
from jmmpp.mcmc import metropolis
from jmmpp.mcmc.mixture import Mixture
from jmmpp.mcmc.proposal import Permutations, Proposal
from jmmpp.mcmc.target import Target
from jmmpp.sampler.default_priors import resolve_priors

from .calibration import CASES, DRAWS, REPLICATES, p_values

NAMES = ("Example 2", "Frailty")
_SUBJECTS, _STEPS = 3, 6


def _proposal(target: Target, draws: jm.Params, random: np.random.Generator) -> Proposal:
    points = np.asarray(jax.vmap(target.space.pack)(draws))
    size = points.shape[1]
    root = np.linalg.cholesky(np.cov(points.T))
    mixture = Mixture.of(
        np.array([2.0, 1.0]), (points[:2] + 2 * points.mean(0)) / 3, stack([root] * 2)
    )
    blank = Proposal.blank(Permutations.identity(size), bool(target.model.frailty))
    proposal = blank._replace(mixture=mixture, mode=np.zeros(2, np.int32), steps=np.int32(_STEPS))
    if blank.surrogate is None:
        return proposal
    frame = blank.surrogate.frame._replace(centre=points.mean(0), whitening=np.linalg.inv(root))
    coefficients = 0.03 * random.normal(size=blank.surrogate.coefficients.shape)
    arbitrary = blank.surrogate._replace(frame=frame, coefficients=coefficients, radius=4.0)
    return proposal._replace(surrogate=arbitrary)


def ranks(name: str, replicates: int = REPLICATES) -> pd.DataFrame:
    """The truth's rank, from 0 to `DRAWS`, with ties broken at random.

    The attribute `moved` is the share of steps that were accepted.
    """
    model, prior, design, _ = CASES[name]
    random = np.random.default_rng(0)

    def target_of(key: jax.Array, truth: jm.Params) -> Target:
        batch = jm.pack(model, jm.simulate(key, model, truth, **design | {"subjects": _SUBJECTS}))
        batch = jax.tree.map(jnp.asarray, cast(batch, float))
        quadrature = Quadrature(in_logs=True) if model.frailty else None
        return Target(model, batch, resolve_priors(model, batch), quadrature=quadrature)

    @jax.jit
    def replicate(key: jax.Array, truth: jm.Params, before: int, proposal: Proposal) -> tuple:
        for_data, for_chain = jax.random.split(key)
        target = target_of(for_data, truth)
        start = metropolis.init(target, truth)

        def draw(state: object, own: tuple) -> tuple:
            state = jax.tree.map(lambda a, b: jnp.where(own[1] == before, a, b), start, state)
            state, info = metropolis.step(target, proposal, jax.random.key_data(own[0]), state)
            return state, (state.position, info.move_acceptance)

        return jax.lax.scan(draw, start, (jax.random.split(for_chain, DRAWS), np.arange(DRAWS)))[1]

    rows, moved = [], []
    with jax.enable_x64(True):
        truths = jax.device_get([model.params(**prior(random)) for _ in range(replicates + 200)])
        keys = jax.random.split(jax.random.key(1), replicates)
        proposal = _proposal(target_of(keys[0], truths[-1]), stack(truths[replicates:]), random)
        for key, truth in zip(keys, truths, strict=False):
            draws, accepted = jax.device_get(
                replicate(key, truth, random.integers(DRAWS + 1), proposal)
            )
            moved.append(accepted.mean())
            rows.append({})
            for part, x in draws.items():
                below, tied = ((x < truth[part][None]).sum(0), (x == truth[part][None]).sum(0))
                for index, rank in np.ndenumerate(below + random.integers(tied + 1)):
                    rows[-1][f"{part}{list(index) or ''}"] = rank
    table = pd.DataFrame(rows).drop(columns="initial[1]")
    table.attrs["moved"] = float(np.mean(moved))
    return table


if __name__ == "__main__":
    for case in NAMES:
        found = ranks(case)
        least, share = p_values(found).min(), found.attrs["moved"]
        print(f"| {case} | {found.shape[1]} | {least:.3f} | {share:.0%} of steps moved |")
