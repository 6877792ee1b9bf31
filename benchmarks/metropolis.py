"""Calibration of the Metropolis kernel: ``python -m benchmarks.metropolis``.

It is that of `benchmarks.calibration`. The proposal is fitted to the prior and the surrogate is
arbitrary, so both are far worse than a fit's, which must cost only rejections. Such chains
mix too slowly to forget a start, so they run both ways from the truth, which has a random place
among their draws. For a reversible kernel its rank is then uniform (Gandy and Scott 2020).
"""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import jmmpp as jm
from jmmpp.arrays import stack, unstack
from jmmpp.inference import metropolis
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.inference.engine import Engine
from jmmpp.inference.evaluation import Density
from jmmpp.inference.mixture import Mixture
from jmmpp.inference.placement import Placement
from jmmpp.inference.proposal import Permutations, Proposal
from jmmpp.inference.surrogate import Frame, Surrogate, monomials

from .calibration import CASES, DRAWS, REPLICATES, p_values

NAMES = ("Example 2", "Frailty")
_SUBJECTS, _STEPS = 3, 6


@dataclasses.dataclass(frozen=True)
class _Simulated(Density):
    """The density of one replicate, whose records are made inside a program that all share."""

    of_draws: Callable[[dict], jax.Array]

    def log_likelihood(self, draws: dict, unknown: float = -np.inf) -> np.ndarray:
        return np.asarray(self.of_draws(draws))


def _proposal(engine: Engine, draws: dict, random: np.random.Generator) -> Proposal:
    points = engine.coordinates(draws)[0]
    size = points.shape[1]
    root = np.linalg.cholesky(np.cov(points.T))
    centres = (points[:2] + 2 * points.mean(0)) / 3
    mixture = Mixture.of(np.array([2.0, 1.0]), centres, stack([root] * 2))
    proposal = Proposal(mixture, np.zeros(2, int), Permutations.identity(size), None, 0.0, _STEPS)
    if not engine.model.frailty:
        return proposal
    frame = Frame.plain(np.zeros(size, int))
    frame = frame._replace(centre=points.mean(0), whitening=np.linalg.inv(root))
    coefficients = 0.03 * random.normal(size=(1, sum(map(len, monomials(points[:1].T)))))
    arbitrary = Surrogate(frame, coefficients, np.zeros((0, 0)), 1.0, 4.0)
    return proposal._replace(surrogate=arbitrary, candidates=256)


def ranks(name: str, replicates: int = REPLICATES) -> pd.DataFrame:
    """The truth's rank, from 0 to `DRAWS`, with ties broken at random.

    The attribute `moved` is the share of steps that were accepted.
    """
    model, prior, design, _ = CASES[name]
    random = np.random.default_rng(0)

    def packed(key: jax.Array, truth: dict) -> jm.Batch:
        cohort = jm.simulate(key, model, jm.Params(truth), **design | {"subjects": _SUBJECTS})
        return jm.pack(model, cohort)

    @jax.jit
    def of_draws(key: jax.Array, truth: dict, draws: dict) -> jax.Array:
        batch = packed(key, truth)
        return jax.lax.map(lambda x: jm.log_likelihood(model, jm.Params(x), batch).sum(), draws)

    rows, moved = [], []
    with jax.enable_x64(True):
        truths = [
            jax.device_get(dict(model.params(**prior(random)))) for _ in range(replicates + 200)
        ]
        keys = jax.random.split(jax.random.key(1), replicates)
        batch = packed(keys[0], truths[-1])
        engine = Engine(
            model, Placement(model, batch, np.dtype(float)), resolve_priors(model, batch)
        )
        proposal = _proposal(engine, stack(truths[replicates:]), random)
        for key, truth in zip(keys, truths, strict=False):
            density = _Simulated(engine, None, functools.partial(of_draws, key, truth))
            source = random.integers(2**32, size=(1, 2), dtype=np.uint32)
            start = metropolis.init(density, proposal, stack([truth]))
            moves = metropolis.propose(density, proposal, source, 0, DRAWS)
            before, positions = random.integers(DRAWS + 1), []
            for side in (slice(before), slice(before, None)):
                own = jax.tree.map(operator.itemgetter(side), moves)
                drawn, info = metropolis.walk(proposal, own, start)
                positions += unstack({name: x[:, 0] for name, x in drawn.position.items()})
                moved.extend(info.move_acceptance[:, 0])
            draws = stack(positions)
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
