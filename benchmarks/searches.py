"""Does `jm.search` return the true model? ``python -m benchmarks.searches [STUDY ...]``.

Each study fits a model, simulates ten cohorts from that fit, and searches each from the same model
with no frailty or memory.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax

import jmmpp as jm

from .alarms import Real, aids, like_aids

COHORTS, BUDGET = 10, 90


def clinic() -> Real:
    """The tutorial's extract, with two states and a frailty."""
    path = Path(__file__).parents[1] / "docs" / "extract.csv"
    options: dict[str, Any] = {"end": "2024-12-31", "unit": "years", "missing": ["999"]}
    model = jm.Model(jm.progressive(2, death=True), {"score": jm.outcomes.Normal()})
    cohort = jm.read_cohort(path, subject="patient", time="seen", **options)
    return model.replace(frailty="visits"), cohort


def like_clinic(fit: jm.Fit, seed: int) -> jm.Cohort:
    ends = fit.cohort.windows().follow_up.to_numpy()
    with jax.enable_x64(True):
        key = jax.random.key(seed)
        return jm.simulate(key, fit.model, fit.params(), subjects=len(ends), end=ends)


STUDIES = {"aids": (aids, like_aids), "clinic": (clinic, like_clinic)}


def study(name: str) -> None:
    """Print what each search kept, and how many ended at the true model."""
    read, simulate = STUDIES[name]
    fit, right = jm.fit(*read(), progress=False), 0
    first = fit.model.replace(frailty=(), autoregressive=())
    for seed in range(COHORTS):
        found = jm.search(first, simulate(fit, seed), budget=BUDGET, progress=False)
        table = found.table
        print(seed, table.change[table.kept].tolist(), f"of {table.bic.count()} fitted", flush=True)
        right += found.best == fit.model
    print(f"{name}: {right} of {COHORTS} searches return the true model")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for chosen in sys.argv[1:] or STUDIES:
        study(chosen)
