"""Are default fits right, and quiet when they are? ``python -m benchmarks.defaults [STUDY ...]``.

`coverage` fits states that differ up to 10,000-fold. `alarms` counts the warnings of
fits whose model is true. Every fit is `jm.fit` on its default settings.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jmmpp as jm

from .pool import one_process_per_core

FOLDS = (1, 10, 100, 1000, 10_000)


@contextlib.contextmanager
def _fitting() -> Iterator[list[warnings.WarningMessage]]:
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def covered(kind: str, fold: int, seed: int) -> dict[str, bool]:
    """Whether each 95% interval holds the truth, where states differ in "rate" or in "spread"."""
    model = jm.Model(jm.reversible(2), {"y": jm.outcomes.Normal()})
    # A busy state is as much briefer, so that a stay in it holds five visits.
    rate, spread = (fold, 1) if kind == "rate" else (1, fold)
    truth = {
        "transition_rate": [0.2, rate / 5],
        "visit_rate": [1, rate],
        "y_mean": [0, 4 * spread],
        "y_sd": [1, spread],
    }
    with _fitting() as caught:
        key = jax.random.fold_in(jax.random.key(seed), fold + (kind == "rate"))
        params = model.params(initial=[0.5, 0.5], **truth)
        cohort = jm.simulate(key, model, params, subjects=60, start=0.0, end=10.0, max_visits=128)
        draws = jm.fit(model, cohort, seed=seed, progress=False).posterior
    order = np.argsort(draws["y_mean"].median(("chain", "draw")).to_numpy())
    found = {"warned": any(issubclass(w.category, jm.ModelWarning) for w in caught)}
    for name, values in truth.items():
        lower, upper = np.quantile(draws[name], [0.025, 0.975], axis=(0, 1))[:, order]
        found |= {f"{name}[{k + 1}]": lower[k] < x < upper[k] for k, x in enumerate(values)}
    return found


def coverage(seeds: int = 20) -> pd.DataFrame:
    """A row for each fit."""
    cases = [(k, fold, seed) for k in ("rate", "spread") for fold in FOLDS for seed in range(seeds)]
    with one_process_per_core() as pool:
        found = pool.starmap(covered, cases, chunksize=2)
    return pd.DataFrame(found, pd.MultiIndex.from_tuples(cases, names=["kind", "fold", "seed"]))


def warned(seed: int) -> list[str]:
    """The `ModelWarning`s of the paper's model, fitted to a cohort like the one of `deaths`.

    Every second cohort's windows open at the first visit.
    """
    model = jm.Model(jm.progressive(2, death=True), {"hdl": jm.outcomes.LogNormal()})
    with _fitting() as caught:
        params = model.params(
            initial=[0.79, 0.21],
            transition_rate=[0.01, 0.049, 0.036],
            visit_rate=[0.55, 1.52],
            hdl_mean=[4.08, 3.67],
            hdl_sd=[0.24, 0.18],
        )
        cohort = jm.simulate(
            jax.random.key(seed),
            model,
            params,
            subjects=998,
            start=0.0 if seed % 2 else None,
            end=np.random.default_rng(seed).uniform(1, 14, 998),
        )
        jm.fit(model, cohort, seed=seed, progress=False)
    return [str(w.message) for w in caught if issubclass(w.category, jm.ModelWarning)]


def alarms(cohorts: int = 100) -> list[list[str]]:
    """Each cohort's warnings."""
    with one_process_per_core() as pool:
        return pool.map(warned, range(cohorts), chunksize=2)


def main(studies: list[str]) -> None:
    """Print the share of intervals that cover, and the false alarms."""
    if "coverage" in studies:
        table = coverage()
        hits = table.drop(columns="warned")
        print(hits.mean(axis=1).groupby(["kind", "fold"]).mean().unstack().round(3))
        print(hits.groupby("kind").mean().T.round(2))
        print(f"All: {hits.to_numpy().mean():.3f}. Fits that warned: {table['warned'].sum()}.")
    if "alarms" in studies:
        found = alarms()
        print(f"{sum(map(bool, found))} of {len(found)} cohorts warned:", *filter(None, found))


if __name__ == "__main__":
    main(sys.argv[1:] or ["coverage", "alarms"])
