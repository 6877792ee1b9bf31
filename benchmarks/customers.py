"""Frailty models on real purchases: ``python -m benchmarks.customers MEASURE``.

``cdnow`` and ``grocery`` choose a model on the earlier records and score the later ones.
``scale`` times ten times as many customers beside `lifetimes`.
"""

import importlib.util
import os
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

import jmmpp as jm

from .data import DATA

CUT = "1997-09-30"


def model_of(stages: list[int]) -> jm.Model:
    """With a living state for each number of stages."""
    states = jm.reversible(len(stages), death=True)
    return jm.Model(states, frailty=("visits", "death"), visit_stages=stages)


def _table(file: str, end: str, at: str, candidates: list[list[int]]) -> None:
    cohort = jm.read_cohort(DATA / file, subject="customer", time="date", end=end, unit="weeks")
    for stages in candidates:
        result = jm.backtest(model_of(stages), cohort, at, progress=False)
        fit, row = result.fits["model"], result.iloc[0]
        print(
            f"| {stages} | {fit.log_evidence():,.1f} | {row.log_score:,.0f} | {row.rmse:.3f} | "
            f"{row.mae:.3f} | {row.expected:,.0f} of {row.observed:,.0f} | {row.coverage:.3f} | "
            f"R-hat {row.r_hat:.3f}, ESS {fit.summary().ess.min():.0f}, "
            f"quadrature {fit.quadrature_error} | {fit.warnings}",
            flush=True,
        )


def cdnow() -> None:
    _table("cdnow.csv", "1998-06-30", CUT, [[1], [1, 1]])


def grocery(*only: str) -> None:
    """Each of `only` is a model's stages, such as 1,3."""
    candidates = [
        [*map(int, text.split(","))] for text in only or ["1", "1,1", "1,1,1", "2", "1,3"]
    ]
    _table("grocery.csv", "2007-12-30", "2006-12-31", candidates)


def scale() -> None:
    import lifetimes
    from lifetimes.utils import summary_data_from_transaction_data

    folder = Path(importlib.util.find_spec("lifetimes").origin).parent / "datasets"
    rows = pd.read_csv(folder / "CDNOW_master.txt", sep=r"\s+", dtype={"date": str})
    rows["date"] = pd.to_datetime(rows["date"])
    weekly = summary_data_from_transaction_data(
        rows, "customer_id", "date", observation_period_end=CUT, freq="D", freq_multiplier=7
    )

    def theirs() -> float:
        began = time.process_time()
        lifetimes.ParetoNBDFitter().fit(weekly["frequency"], weekly["recency"], weekly["T"])
        return time.process_time() - began

    before, began = theirs(), time.process_time()
    cohort = jm.read_cohort(
        rows, subject="customer_id", time="date", end=CUT, unit="weeks", outside="drop"
    )
    fit = jm.fit(model_of([1, 1]), cohort, progress=False)
    fitted = time.process_time() - began
    total = fit.forecast(39)["expected_visits"].sum()
    ours, others = time.process_time() - began, [before, theirs(), theirs()]
    print(f"{fit}\nIt expects {total:,.0f} purchases. {ours:.0f} CPU s, {fitted:.0f} for the fit.")
    print(f"Ratio {ours / sorted(others)[1]:.0f}, over the median of {others}")


if __name__ == "__main__":
    os.environ["JMMPP_CACHE"] = "off"  # Timings include compiling.
    warnings.simplefilter("ignore", jm.DataWarning)
    {one.__name__: one for one in (cdnow, grocery, scale)}[sys.argv[1]](*sys.argv[2:])
