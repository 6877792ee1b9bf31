"""Calibration of the collapsed chains: ``python -m benchmarks.collapsed``.

It is that of `benchmarks.calibration`. Each replicate's polynomial is fitted to a few draws from
the prior, and so is far worse than a fit's, which must cost only rejections.
"""

import dataclasses

import jax
import numpy as np
import pandas as pd

from jmmpp.arrays import stack
from jmmpp.chains import collapsed, polynomial
from jmmpp.chains.engine import Engine
from jmmpp.devices.placement import Placement
from jmmpp.quadrature.layout import Plan
from jmmpp.quadrature.rules import Fineness
from jmmpp.sampler.default_priors import resolve_priors
from jmmpp.sampler.space import Space

from .calibration import CASES, DRAWS, REPLICATES, p_values
from .on_host import Batches

_TRAINING, _BURNT, _THIN, _CHAINS = 80, 12, 4, 4
_FINENESS = Fineness(9, 9)


def _roomy(plan: Plan) -> Plan:
    """In arrays of one size, so that all replicates share their compiled code."""

    def padded(x: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
        return np.take(x, np.minimum(np.arange(max(size, x.shape[axis])), x.shape[axis] - 1), axis)

    lanes = plan.entry.shape[1]
    sizes = dict.fromkeys(
        ("subject", "tail_entry", "blocks_from", "direct_from", "factors_from"), 16
    )
    sizes |= {"steps_from": 17, "tail_steps_from": 17, "entry": 1024 // lanes, "factors": 1}
    cells = plan.cells.map_rows(lambda x: padded(x, 1024, -1))
    real = np.arange(len(cells.rows.gap)) < plan.entry.size
    rows = cells.rows._replace(
        subject=np.where(real, cells.rows.subject, np.int32(cells.n_subjects))
    )
    return dataclasses.replace(
        plan,
        **{name: padded(getattr(plan, name), size) for name, size in sizes.items()},
        cells=dataclasses.replace(cells, rows=rows),
        direct=jax.tree.map(lambda x: padded(x, 32), plan.direct),
        table_size=max(plan.table_size, 512),
        longest=0,
    )


def ranks(replicates: int = REPLICATES) -> pd.DataFrame:
    """The truth's rank, from 0 to `DRAWS`, among the draws of a few chains."""
    (model, prior, design, _), random, rows = CASES["Frailty"], np.random.default_rng(0), []
    with jax.enable_x64(True):
        truths = [model.params(**prior(random)) for _ in range(replicates)]
        keys = jax.random.split(jax.random.key(1), replicates)
        for truth, batch in zip(
            truths, Batches(model, truths[0], design).draw(keys, truths), strict=True
        ):
            batch = jax.device_get(batch)
            engine = Engine(model, Placement(batch, np.dtype(float)), resolve_priors(model, batch))
            engine.integrator.place(_roomy(engine.integrator.layout.plan))
            values = stack([jax.tree.map(np.asarray, prior(random)) for _ in range(_TRAINING)])
            points, sketches = engine.coordinates(values)[0], engine.sketched(values, _FINENESS)
            kind = polynomial.kinds_of(
                model, Space(model, engine.scales, engine.prior_tables).slices
            )
            weight = 1 / (1 + (sketches[:, 0].max() - sketches[:, 0]) / 10)
            surrogate = polynomial.fitted(kind, points, sketches, weight, points, 0.3, 0.2)
            best = np.argsort(-sketches[:, 0])[:_CHAINS]
            walkers = collapsed.Walkers({k: x[best] for k, x in values.items()}, sketches[best, 0])
            sources, kept = random.integers(2**32, size=(_CHAINS, 2), dtype=np.uint32), []
            for number in range(_BURNT + _THIN * -(-DRAWS // _CHAINS)):
                walkers = collapsed.step(engine, surrogate, _FINENESS, walkers, sources, number)[0]
                kept.append(walkers.values)
            draws = jax.tree.map(lambda *x: np.concatenate(x)[:DRAWS], *kept[_BURNT::_THIN])
            rows.append(
                {
                    f"{name}{list(index) or ''}": rank
                    for name, x in draws.items()
                    for index, rank in np.ndenumerate(
                        (x < np.asarray(truth[name])[None]).sum(axis=0)
                    )
                }
            )
    return pd.DataFrame(rows).drop(columns="initial[1]")


if __name__ == "__main__":
    print(p_values(ranks()).round(3).to_string())
