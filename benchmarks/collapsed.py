"""Calibration of the collapsed chains: ``python -m benchmarks.collapsed``.

It is that of `benchmarks.calibration`. Each replicate's polynomial is fitted to a few draws from
the prior, and so is far worse than a fit's, which must cost only rejections. Such chains
mix too slowly to forget a start, so they run both ways from the truth, which has a random place
among their draws. For a reversible kernel its rank is then uniform (Gandy and Scott 2020).
"""

import dataclasses

import jax
import numpy as np
import pandas as pd

from jmmpp.arrays import stack
from jmmpp.batch.recipes import Intervals
from jmmpp.batch.tier_padding import to_one_shape
from jmmpp.batch.tiers import Tiers
from jmmpp.chains import collapsed, polynomial
from jmmpp.chains.engine import Engine
from jmmpp.chains.labels import Symmetry
from jmmpp.devices.placement import Placement
from jmmpp.quadrature.nodes import QuadratureGrid
from jmmpp.sampler.default_priors import resolve_priors
from jmmpp.sampler.space import Space
from jmmpp.sampler.surrogate import Surrogate

from .calibration import CASES, DRAWS, REPLICATES, p_values
from .on_host import Batches

_TRAINING, _THIN = 50, 2
_FINENESS = QuadratureGrid(9, 9)


def _roomy(tiers: Tiers) -> Tiers:
    """In arrays of one size, so that all replicates share their compiled code."""
    lanes = tiers.entry.shape[1]
    sizes = dict.fromkeys(("subject", "tail_entry", "blocks_from", "direct_from"), 16)
    sizes |= {"factors_from": 16, "work": 15, "steps_from": 17, "tail_steps_from": 17}
    sizes |= {"entry": 1024 // lanes, "row": 1024}
    room = dataclasses.replace(
        tiers,
        **{name: np.zeros(size, int) for name, size in sizes.items()},
        direct=Intervals(*np.zeros((3, 32))),
        table_size=512,
        most_steps=1024,
    )
    return to_one_shape([tiers, room])[0]


def _surrogate(engine: Engine, values: dict[str, np.ndarray]) -> Surrogate:
    points, sketches = engine.coordinates(values)[0], engine.sketched(values, _FINENESS)
    slices = Space(engine.model, engine.scales, engine.prior_tables).slices
    weight = 1 / (1 + (sketches[:, 0].max() - sketches[:, 0]) / 10)
    kind = polynomial.kinds_of(engine.model, slices)
    rough = polynomial.fitted(kind, points, sketches, weight, points, 3.0, 0.6)
    # So few points give a polynomial that serves only in its linear part, and for short steps.
    linear = np.arange(len(rough.coefficients))[:, None] <= engine.size
    return rough._replace(coefficients=rough.coefficients * linear, root=0.15 * rough.root)


def _around(
    engine: Engine, surrogate: Surrogate, truth: dict[str, np.ndarray], random: np.random.Generator
) -> dict[str, np.ndarray]:
    """`DRAWS` draws of one chain, in which the truth has a random place."""
    values, before = stack([truth]), random.integers(DRAWS + 1)
    start, kept = collapsed.Walkers(values, engine.integrated(values, _FINENESS)), []
    given = (engine, Symmetry(engine.model, engine.prior_tables, False), surrogate, _FINENESS)
    for count in (before, DRAWS - before):
        walkers, source = start, random.integers(2**32, size=(1, 2), dtype=np.uint32)
        for number in range(1, _THIN * count + 1):
            walkers = collapsed.step(*given, walkers, source, number)[0]
            kept += [walkers.values] * (number % _THIN == 0)
    return jax.tree.map(lambda *x: np.concatenate(x), *kept)


def ranks(replicates: int = REPLICATES) -> pd.DataFrame:
    """The truth's rank, from 0 to `DRAWS`, with ties broken at random.

    The attribute `moved` is the share of draws that differ from the one before.
    """
    (model, prior, design, _), random = CASES["Frailty"], np.random.default_rng(0)
    rows, moved = [], []
    with jax.enable_x64(True):
        truths = [model.params(**prior(random)) for _ in range(replicates)]
        keys = jax.random.split(jax.random.key(1), replicates)
        batches = jax.device_get(Batches(model, truths[0], design).draw(keys, truths))
        for truth, batch in zip(jax.device_get(truths), batches, strict=True):
            engine = Engine(
                model, Placement(model, batch, np.dtype(float)), resolve_priors(model, batch)
            )
            engine.integrator.use(_roomy(engine.integrator.tiers))
            training = stack([jax.tree.map(np.asarray, prior(random)) for _ in range(_TRAINING)])
            draws = _around(engine, _surrogate(engine, training), dict(truth.items()), random)
            moved.append((np.diff(draws["visit_frailty_shape"]) != 0).mean())
            rows.append({})
            for name, x in draws.items():
                below, tied = ((x < truth[name][None]).sum(0), (x == truth[name][None]).sum(0))
                for index, rank in np.ndenumerate(below + random.integers(tied + 1)):
                    rows[-1][f"{name}{list(index) or ''}"] = rank
    table = pd.DataFrame(rows).drop(columns="initial[1]")
    table.attrs["moved"] = float(np.mean(moved))
    return table


if __name__ == "__main__":
    found = ranks()
    print(f"{p_values(found).round(3).to_string()}\n{found.attrs['moved']:.0%} of draws moved.")
