"""Simulation-based calibration (Talts et al. 2018): ``python -m benchmarks.calibration [PICTURE]``.

Parameters are drawn from the prior, a cohort from them, and a chain is started
from an independent prior draw. If the sampler is right, the truth's rank among
the chain's thinned draws is uniform. The priors here keep states apart and cohorts
small, so that chains mix without the search for modes that `jm.fit` makes.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jmmpp as jm
from jmmpp.priors import Beta, Dirichlet, Gamma, HalfT, LogNormal, Lomax, Normal, StudentT

from .on_host import Batches
from .pool import one_process_per_core

REPLICATES, DRAWS, BINS = 500, 39, 10
ALARM = 1e-4
"""For each parameter's chi-square test. Over all of them, a right sampler fails 1 time in 60."""


class Case(NamedTuple):
    """A model, an independent sampler of its prior, and the cohorts to simulate."""

    model: jm.Model
    prior: Callable[[np.random.Generator], dict]
    design: dict
    thin: int = 10

    @property
    def on_host(self) -> bool:
        return not {"scheduled", "exact", "limits", "ageing", "changes"}.isdisjoint(self.design)


def case_of(
    states: jm.States,
    outcome: jm.outcomes.Family,
    priors: dict,
    design: dict,
    thin: int = 10,
    **options: Any,
) -> Case:
    """Two living states, with the outcome `y`."""
    priors = {
        "initial": Dirichlet([3, 3]),
        "transition_rate": Gamma([4] * len(states.pairs), 8 / states.phases),
        "visit_rate": Gamma([12, 24], 4),
    } | priors

    def draw(random: np.random.Generator) -> dict:
        laws = {
            Dirichlet: random.dirichlet,
            Gamma: lambda shape, rate: random.gamma(shape, 1 / np.asarray(rate)),
            Beta: random.beta,
            Normal: random.normal,
            LogNormal: random.lognormal,
            Lomax: lambda scale, ceiling: np.minimum(
                scale * random.pareto(1, np.shape(scale)), random.exponential(ceiling, len(scale))
            ),
            HalfT: lambda scale, floor: np.maximum(
                scale * np.abs(random.standard_t(2, len(scale))),
                floor / np.sqrt(random.exponential(size=len(scale))),
            ),
            StudentT: lambda mean, scale, df: mean + scale * random.standard_t(df, np.shape(mean)),
        }
        values = {
            name: laws[type(prior)](*prior.arguments.values()) for name, prior in priors.items()
        }
        for name, groups in options.get("tied", {}).items():
            labels = states.transitions if name.startswith("transition") else states.names
            for group in groups:
                rows = [labels.index(label) for label in group]
                values[name][rows] = values[name][rows[0]]
        return values

    model = jm.Model(states, {"y": outcome}, priors=priors, **options)
    return Case(model, draw, {"subjects": 24, "end": 2.0, "max_visits": 40} | design, thin)


_DYING, _COUNTS = jm.progressive(2, death=True), {"y_mean": Gamma([4, 16], 4)}
_REMEMBERING = {
    "y_mean": Normal([-1, 1], 0.3),
    "y_correlation": Beta(4, 2),
    "y_correlation_time": LogNormal(0, 0.6),
}
CASES = {
    "Example 1": case_of(
        jm.reversible(2),
        jm.outcomes.Normal(sd=1.0),
        {"y_mean": Normal([-1, 1], 0.4)},
        {"start": 0.0},
    ),
    "Example 2": case_of(
        _DYING, jm.outcomes.Poisson(by="z"), {"y_mean": Gamma([[4, 4], [16, 16]], 4)}, {}
    ),
    "NUTS family": case_of(
        _DYING,
        jm.outcomes.Gamma(formula="x"),
        {"y_coef": Normal([[0, 0], [1.5, 0]], 0.3), "y_shape": LogNormal([1, 1], 0.4)},
        {"covariates": {"x": [0.0, 1.0, 2.0]}},
    ),
    "Erlang": case_of(jm.progressive(2, death=True, phases=2), jm.outcomes.Poisson(), _COUNTS, {}),
    "Covariates": case_of(
        _DYING,
        jm.outcomes.Poisson(),
        _COUNTS
        | {"transition_coef": Normal(np.zeros((3, 1)), 0.5), "visit_coef": Normal([0], 0.15)},
        {"subjects": pd.DataFrame({"x": np.linspace(-0.5, 1.5, 24)}), "max_visits": 64},
        transition_covariates="x",
        visit_covariates="x",
    ),
    "Frailty": case_of(
        _DYING,
        jm.outcomes.Poisson(),
        _COUNTS
        | {"visit_frailty_shape": LogNormal(2, 0.3), "death_frailty_shape": LogNormal(0.5, 0.6)},
        {"max_visits": 96},
        frailty=("visits", "death"),
    ),
    "Heavy tails": case_of(
        _DYING,
        jm.outcomes.Normal(),
        {
            "transition_rate": Lomax([0.4] * 3, 3),
            "visit_rate": Lomax([3, 6], 5),
            "y_mean": StudentT([-2, 2], 0.3),
            "y_sd": HalfT([1, 1], 0.3),
        },
        {"max_visits": 128},
        thin=20,
    ),
    "Exits, gaps, ageing": case_of(
        jm.States(
            ["1", "2"],
            ["1->2", "1->death", "2->death", "2->graft", "1->moved"],
            exits={"graft": "recorded", "moved": "silent"},
        ),
        jm.outcomes.LogNormal(),
        {
            "transition_coef": Normal(np.zeros((5, 1)), 0.1),
            "visit_coef": Normal(np.zeros((2, 1)), 0.1),
            "y_mean": Normal([-1, 1], 0.3),
            "y_sd": LogNormal([0, 0], 0.2),
        },
        {
            "subjects": pd.DataFrame({"age": np.linspace(-9, 9, 24), "x": np.linspace(-1, 1, 24)}),
            "changes": pd.DataFrame({"time": [0, 0.6, 1, 1.5], "open": [1, 0, 2, 1]}),
            "exposure": "open",
            "ageing": "age",
            "limits": {"y": (0.2, 8)},
        },
        transition_covariates="age",
        visit_covariates={"1": "x", "2": "x"},
        tied={
            "transition_rate": [("1->death", "2->death")],
            "transition_coef": [("1->2", "2->death")],
            "y_sd": [("1", "2")],
        },
    ),
    "Planned, exact, zeros": case_of(
        jm.reversible(2, death=True),
        jm.outcomes.Gamma(zeros=True),
        {"y_mean": Gamma([8, 32], 8), "y_shape": LogNormal([1, 1], 0.3), "y_zero": Beta([3, 3], 9)},
        {"scheduled": [0.5, 1, 1.5], "exact": True, "record_deaths": True},
        thin=5,
    ),
    "Stages and a level": case_of(
        _DYING,
        jm.outcomes.Normal(),
        {
            "y_mean": Normal([-1, 1], 0.3),
            "y_sd": LogNormal([-0.5, -0.5], 0.2),
            "y_frailty_sd": LogNormal(-0.3, 0.4),
        },
        {},
        visit_stages=[2, 1],
        frailty="y",
    ),
    "Memory": case_of(
        jm.reversible(2, death=True),
        jm.outcomes.Normal(),
        _REMEMBERING | {"y_sd": LogNormal([-0.5, -0.2], 0.2), "y_frailty_sd": LogNormal(-1, 0.4)},
        {},
        autoregressive="y",
        frailty="y",
    ),
    "Missed visits, memory": case_of(
        jm.reversible(2, death=True),
        jm.outcomes.StudentT(df=5),
        _REMEMBERING
        | {
            "y_scale": LogNormal([-0.5, -0.2], 0.2),
            "visit_rate": Gamma([4, 8], 8),
            "attendance": Beta([6, 3], 3),
        },
        {"scheduled": [0.4, 0.8, 1.2, 1.6, 2]},
        autoregressive="y",
    ),
    "Groups": case_of(
        _DYING,
        jm.outcomes.Poisson(),
        _COUNTS
        | {
            "visit_group_sd": LogNormal([-1.2], 0.3),
            "visit_group_z": Normal(np.zeros(4), 1),
            "transition_group_sd": LogNormal(np.full((3, 1), -0.5), 0.6),
            "transition_group_z": Normal(np.zeros((3, 3)), 1),
        },
        {
            "subjects": pd.DataFrame({"a": np.arange(24) % 4, "b": np.arange(24) % 3}),
            "max_visits": 192,
        },
        visit_covariates="(1|a)",
        transition_covariates="(1|b)",
    ),
    "Splines": case_of(
        _DYING,
        jm.outcomes.Normal(formula="s(u, k=4)"),
        {
            "visit_coef": Normal([0], 0.15),
            "visit_smooth_sd": LogNormal([-1.5], 0.3),
            "visit_smooth_z": Normal(np.zeros(3), 1),
            "y_coef": Normal([[-2, 0], [2, 0]], 0.3),
            "y_sd": LogNormal([-0.5, -0.5], 0.2),
            "y_smooth_sd": LogNormal(np.full((2, 1), -1), 0.6),
            "y_smooth_z": Normal(np.zeros((2, 2)), 1),
        },
        {
            "subjects": pd.DataFrame({"x": np.linspace(-1, 1, 24)}),
            "covariates": {"u": [-1.0, -0.5, 0.0, 0.3, 1.0]},
            "max_visits": 192,
        },
        visit_covariates="s(x, k=5)",
    ),
}


def ranks(name: str, replicates: int = REPLICATES) -> pd.DataFrame:
    """The truth's rank, from 0 to `DRAWS`, for each replicate and element."""
    model, prior, design, thin = case = CASES[name]
    random, warmup = np.random.default_rng(0), 10 * thin

    @jax.jit
    def replicate(
        key: jax.Array, truth: jm.Params, start: jm.Params, batch: jm.Batch | None
    ) -> tuple[jm.Params, jax.Array]:
        for_data, for_chain = jax.random.split(key)
        if batch is None:
            batch = jm.pack(model, jm.simulate(for_data, model, truth, **design))
        sampler = jm.gibbs(model, batch, warmup=warmup)

        def step(state: object, key: jax.Array) -> tuple[object, tuple]:
            state, info = sampler.step(key, state)
            return state, (state.position, info.log_likelihood)

        chain, log_likelihood = jax.lax.scan(
            step, sampler.init(start), jax.random.split(for_chain, warmup + thin * DRAWS)
        )[1]
        return jax.tree.map(
            lambda x, true: (x[warmup::thin] < true[None]).sum(axis=0), chain, truth
        ), jnp.isfinite(log_likelihood).all()

    rows = []
    with jax.enable_x64(True):
        keys, others = (jax.random.split(jax.random.key(seed), replicates) for seed in (0, 1))
        drawn = [model.params(**prior(random)) for _ in range(2 * replicates)]
        truths, batches = drawn[::2], [None] * replicates
        if case.on_host:
            batches = Batches(model, truths[0], design).draw(others, truths)
        for arguments in zip(keys, truths, drawn[1::2], batches, strict=True):
            found, finite = jax.device_get(replicate(*arguments))
            if not finite:
                raise RuntimeError(
                    f"{name}: a likelihood is not finite. A subject may have overflowed max_visits."
                )
            rows.append(
                {
                    f"{part}{list(index) or ''}": rank
                    for part, x in found.items()
                    for index, rank in np.ndenumerate(x)
                }
            )
    return pd.DataFrame(rows).drop(columns="initial[1]")


def counts(column: pd.Series) -> np.ndarray:
    """A histogram of ranks."""
    return np.bincount(column * BINS // (DRAWS + 1), minlength=BINS)


def p_values(table: pd.DataFrame) -> pd.Series:
    """Of uniformity, for each element."""
    return table.apply(lambda column: stats.chisquare(counts(column)).pvalue)


def main(picture: str) -> None:
    """Print each case's least p-value, and draw every histogram."""
    from matplotlib.figure import Figure

    with one_process_per_core() as pool:
        tables = dict(zip(CASES, pool.map(ranks, CASES, chunksize=1), strict=True))
    columns = max(table.shape[1] for table in tables.values())
    figure = Figure(figsize=(1.25 * columns + 0.5, 1.25 * len(tables) + 0.4), layout="constrained")
    band = stats.binom.ppf([0.005, 0.995], REPLICATES, 1 / BINS)
    for row, (name, table) in zip(
        figure.subplots(len(tables), columns, sharey=True), tables.items(), strict=True
    ):
        print(f"| {name} | {table.shape[1]} | {p_values(table).min():.3f} |")
        row[0].set_ylabel(name, fontsize=9)
        for ax in row[table.shape[1] :]:
            ax.set_visible(False)
        for ax, (label, column) in zip(row, table.items(), strict=False):
            ax.axhspan(*band, color="#dddddd")
            ax.stairs(counts(column), fill=True, color="#0072B2", alpha=0.7)
            ax.set(xticks=[], xlim=(0, BINS))
            ax.set_title(label, fontsize=7.5)
    figure.supxlabel(
        f"Rank of the truth among {DRAWS} draws. Bars count {REPLICATES} replicates, and the "
        "band holds 99% of bars.",
        fontsize=9,
    )
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "docs/images/calibration.png")
