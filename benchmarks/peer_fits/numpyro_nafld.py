"""Two progressive states, death and a visit frailty, by NumPyro's NUTS and without jmmpp.

``python numpyro_nafld.py FOLDER DRAWS`` prints its ESS. The peer is helped: it has the two states'
own formula, subjects in buckets of like length, fixed nodes, one chain and a good start.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

PRIORS = {
    "initial": lambda: distributions.Dirichlet(jnp.ones(2)),
    "moves": lambda: distributions.LogNormal(-3, 2).expand([3]),
    "visits": lambda: distributions.LogNormal(0, 2).expand([2]),
    "mean": lambda: distributions.Normal(4, 1).expand([2]),
    "sd": lambda: distributions.HalfNormal(1).expand([2]),
    "shape": lambda: distributions.LogNormal(0, 2),
}
START = {
    "initial": [0.65, 0.35],
    "moves": [0.006, 0.006, 0.02],
    "visits": [0.4, 1.5],
    "mean": [4.1, 3.7],
    "sd": [0.2, 0.2],
    "shape": 1.0,
}


def buckets(folder: Path) -> list[tuple[np.ndarray, ...]]:
    """Gaps, log values and a mask, each of (visit, subject), and the time after the last visit."""
    rows = pd.read_csv(folder / "nafld.csv")
    ends = pd.read_csv(folder / "nafld-subjects.csv").set_index("id").blind_end
    visits = rows.groupby("id")
    rows["gap"] = visits.years.diff().fillna(rows.years)
    rows["place"] = visits.cumcount()
    tails = ends - visits.years.max().reindex(ends.index, fill_value=0)
    counts = visits.size().reindex(ends.index, fill_value=0)
    found = []
    for _, own in counts.groupby(np.ceil(np.log2(counts.clip(lower=2)))):
        wide = rows[rows.id.isin(own.index)].pivot(index="place", columns="id")
        gap, value = (wide[name].reindex(columns=own.index).to_numpy() for name in ("gap", "hdl"))
        padded = np.nan_to_num(gap), np.log(value)
        found.append((*padded, ~np.isnan(gap), tails[own.index].to_numpy()))
    return found


def nodes_for(visits: int) -> np.ndarray:
    """In log frailty. Busy subjects have narrow peaks, and none far to the left."""
    lowest, highest = (-8, 2.5) if visits <= 2 else (-3.5, 3) if visits <= 16 else (-1, 4.5)
    return np.arange(lowest, highest, min(0.6, 1.2 / np.sqrt(visits)))


def log_likelihood(
    values: dict, gap: np.ndarray, y: np.ndarray, real: np.ndarray, tail: np.ndarray
) -> jax.Array:
    onset, *dying = values["moves"]
    nodes = nodes_for(len(gap))
    frailty = np.exp(nodes)
    first = onset + dying[0] + values["visits"][0] * frailty
    second = dying[1] + values["visits"][1] * frailty

    def after(law: tuple, time: jax.Array) -> tuple:
        stays = jnp.exp(-first * time[:, None]), jnp.exp(-second * time[:, None])
        moved = onset * (stays[0] - stays[1]) / (second - first)
        return law[0] * stays[0], law[0] * moved + law[1] * stays[1]

    def step(law: tuple, row: tuple) -> tuple:
        time, weight = row
        law = [x * weight[:, state, None] for state, x in enumerate(after(law, time))]
        total = law[0] + law[1] + 1e-150
        return (law[0] / total, law[1] / total), jnp.log(total)

    density = jax.scipy.stats.norm.pdf(np.nan_to_num(y)[..., None], values["mean"], values["sd"])
    density = jnp.where(np.isnan(y)[..., None], 1, density)
    weight = jnp.where(real[..., None], density * values["visits"], 1)
    start = tuple(jnp.full((len(tail), len(frailty)), x) for x in values["initial"])
    law, log_totals = jax.lax.scan(step, start, (gap, weight))
    alive = after(law, tail)
    unseen = (dying[0] + onset * dying[1] / second) / first, dying[1] / second
    ending = sum(a + (b - a) * c for a, b, c in zip(alive, law, unseen, strict=True))
    prior = distributions.Gamma(values["shape"], values["shape"]).log_prob(frailty)
    each = log_totals.sum(axis=0) + jnp.log(ending + 1e-150) + prior
    return jax.nn.logsumexp(each + (1 + real.sum(axis=0)[:, None]) * nodes, axis=1).sum()


def model(parts: list) -> None:
    values = {name: numpyro.sample(name, prior()) for name, prior in PRIORS.items()}
    numpyro.factor("records", sum(log_likelihood(values, *part) for part in parts))


if __name__ == "__main__":
    numpyro.enable_x64()
    start = init_to_value(values={name: jnp.asarray(x) for name, x in START.items()})
    kernel = NUTS(model, init_strategy=start, dense_mass=True)
    chain = MCMC(kernel, num_warmup=200, num_samples=int(sys.argv[2]), progress_bar=False)
    chain.run(jax.random.key(0), buckets(Path(sys.argv[1])))
    draws = chain.get_samples(group_by_chain=True)
    print({name: np.median(x[0], axis=0).round(3) for name, x in draws.items()}, file=sys.stderr)
    print(min(effective_sample_size(x).min() for x in draws.values()))
