"""Reproduce the tables of Luo & Sherlock (2025) on simulated data: ``python -m benchmarks.paper``.

Each fit is one chain of the paper's sampler under the paper's priors. The output
is the tables of `docs/paper.md`, as Markdown.
"""

import argparse
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

import jmmpp as jm
from jmmpp.inference.tables import summarise

from .pool import one_process_per_core

RATES = ["visit_rate[1]", "visit_rate[2]", "transition_rate[1->2]"]
DEATHS = ["transition_rate[1->death]", "transition_rate[2->death]"]
SETTINGS = ("GP", "ED", "HOSP", "SPEC")

# The paper's Tables 1, 2 and 3, and the two of its supplement.
TABLE_1 = {
    "I": (3.4, 5.0, 7.8, 8.4, 5.4, 4.6),
    "II": (3.9, 4.8, 12.4, 10.7, 7.1, 7.1),
    "III": (27.4, 22.9, 52.7, 47.7, 13.3, 14.5),
    "IV": (None, None, 257.0, 261.4, 276.2, 384.0),
}
TABLE_1_ROWS = [*RATES, "transition_rate[2->1]", "y_mean[1]", "y_mean[2]"]
TABLE_2 = dict(
    zip(
        [
            *RATES,
            *DEATHS,
            "y_coef[1, Intercept]",
            "y_coef[2, Intercept]",
            "y_coef[1, z]",
            "y_coef[2, z]",
        ],
        (3.0, 3.0, 3.2, 3.5, 3.1, 3.4, 3.7, 3.2, 3.0),
        strict=True,
    )
)


def _drugs(*states: Iterable) -> dict:
    return {
        f"drugs_mean[{state}, {setting}]": x
        for state, row in enumerate(states, 1)
        for setting, x in zip(SETTINGS, row, strict=True)
    }


TABLE_3 = dict(
    zip(
        [*RATES, *DEATHS, "initial[1]"],
        [
            (5.07, 4.97, 5.16),
            (6.82, 6.72, 6.93),
            (0.23, 0.21, 0.25),
            (0.07, 0.06, 0.08),
            (0.16, 0.14, 0.17),
            (0.54, 0.51, 0.58),
        ],
        strict=True,
    )
) | _drugs(
    [(2.12, 2.10, 2.14), (1.72, 1.67, 1.78), (1.77, 1.72, 1.81), (1.79, 1.75, 1.85)],
    [(7.28, 7.26, 7.31), (7.47, 7.43, 7.53), (7.36, 7.31, 7.41), (7.16, 7.10, 7.21)],
)
FOUR_STATES = {
    **{f"visit_rate[{state}]": x for state, x in enumerate((4.82, 5.51, 7.71), 1)},
    **{f"initial[{state}]": x for state, x in enumerate((0.33, 0.35, 0.32), 1)},
    **{
        f"transition_rate[{move}]": x
        for move, x in zip(
            jm.progressive(3, death=True).transitions,
            (0.28, 0.02, 0.07, 0.18, 0.07, 0.23),
            strict=True,
        )
    },
    **_drugs((0.70, 0.43, 0.51, 0.51), (4.25, 4.01, 3.81, 4.15), (8.66, 8.65, 8.48, 8.65)),
}
NO_TIMING = {"initial[1]": 0.76, RATES[2]: 0.16, DEATHS[0]: 0.09, DEATHS[1]: 0.04} | _drugs(
    (3.59, 3.73, 3.32, 3.51), (8.37, 8.81, 8.52, 8.45)
)


def problem(name: str, seed: int) -> tuple[jm.Model, jm.Cohort]:
    """The model and simulated cohort of one analysis."""
    if name in TABLE_1 or name == "example 2":
        example = (
            jm.examples.example2(seed=seed)
            if name == "example 2"
            else jm.examples.example1(name, seed=seed)
        )
        return example.model, example.cohort
    model, _, cohort = jm.examples.copd(seed=seed)
    if name == "four states":
        model = model.replace(states=jm.progressive(3, death=True))
    if name == "no timing":
        model = model.replace(
            visits="ignored",
            priors={key: prior for key, prior in model.priors.items() if key != "visit_rate"},
        )
    if name in ("no death", "cut window"):
        model = model.replace(states=jm.progressive(2))
    if name == "cut window":
        cohort = jm.read_cohort(cohort.to_frame(), subject="subject", time="time", end="last_visit")
    return model, cohort


def analyse(name: str, seed: int, iterations: int) -> pd.DataFrame:
    """One fit's summary.

    Example 2 gains the paper's log-linear coefficients, and the application its criteria.
    """
    warnings.simplefilter("ignore")
    fit = jm.fit(
        *problem(name, seed), draws=iterations, chains=1, seed=seed, sampler="gibbs", progress=False
    )
    summary = fit.summary()
    if name == "example 2":
        logs = np.log(fit.posterior.y_mean.to_numpy())
        coefficients = np.concatenate([logs[..., 0], logs[..., 1] - logs[..., 0]], axis=-1)
        summary = pd.concat([summary, summarise(list(TABLE_2)[5:], coefficients)])
    if name in ("application", "four states"):
        summary.loc["BIC", "median"] = fit.bic()
        summary.loc["log evidence", "median"] = fit.log_evidence()
    return summary.assign(width=summary.upper - summary.lower)


def _spread(values: Iterable[float], digits: int = 3) -> str:
    shown = [
        f"{x:.{digits}g}" if abs(x) < 10**digits else f"{x:,.0f}"
        for x in np.quantile(list(values), [0.5, 0, 1])
    ]
    return "{} ({} to {})".format(*shown)


def _print(title: str, header: list[str], rows: Iterable[Iterable]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")


def report(found: dict[str, list[pd.DataFrame]]) -> None:
    """Each of our figures is the median over data sets, with their range."""

    def ours(name: str, row: str, column: str = "median", digits: int = 3) -> str:
        return (
            _spread((one.loc[row, column] for one in found[name]), digits)
            if row in found[name][0].index
            else ""
        )

    cells = (
        [
            f"`{row}`",
            *(
                f"{paper[i]} / {ours(name, row, 'iact', 2)}" if paper[i] else ""
                for name, paper in TABLE_1.items()
            ),
        ]
        for i, row in enumerate(TABLE_1_ROWS)
    )
    _print("Table 1: autocorrelation times, the paper's / ours", ["Parameter", *TABLE_1], cells)
    _print(
        "Table 2: autocorrelation times",
        ["Parameter", "Paper", "Ours"],
        ([f"`{row}`", x, ours("example 2", row, "iact", 2)] for row, x in TABLE_2.items()),
    )
    cells = (
        [
            f"`{row}`",
            x,
            ours("application", row),
            f"{high - low:.2f}",
            ours("application", row, "width", 2),
            ours("application", row, "iact", 2),
        ]
        for row, (x, low, high) in TABLE_3.items()
    )
    _print(
        "Table 3: the application",
        ["Parameter", "Paper", "Our median", "Paper's 95% width", "Our width", "Our IACT"],
        cells,
    )
    for title, name, paper in (
        ("Four states", "four states", FOUR_STATES),
        ("Visit times ignored", "no timing", NO_TIMING),
    ):
        _print(
            title,
            ["Parameter", "Paper", "Our median"],
            ([f"`{row}`", x, ours(name, row)] for row, x in paper.items()),
        )
    pairs = list(zip(found["application"], found["four states"], strict=True))
    cells = (
        [
            row,
            paper,
            _spread(four.loc[row, "median"] - three.loc[row, "median"] for three, four in pairs),
        ]
        for row, paper in (("BIC", 109.6), ("log evidence", ""))
    )
    _print("Four states less three", ["Criterion", "Paper", "Ours"], cells)
    cells = (
        [
            f"`{row}`",
            TABLE_3[row][0],
            *(ours(name, row) for name in ("application", "no death", "cut window")),
        ]
        for row in RATES
    )
    _print(
        "Leaving death out",
        [
            "Parameter",
            "Truth",
            "With death",
            "No death, whole window",
            "No death, cut at the last visit",
        ],
        cells,
    )


def main() -> None:
    """Run every analysis on every data set, one to a core."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--iterations", type=int, default=20_000)
    parser.add_argument("--datasets", type=int, default=5)
    options = parser.parse_args()
    names = [
        "four states",
        "application",
        "no timing",
        "no death",
        "cut window",
        "example 2",
        *TABLE_1,
    ]
    # The two misspecified fits are not among the paper's tables, and their bias shows in a short
    # run.
    jobs = [
        (name, seed, options.iterations // (10 if name in ("no death", "cut window") else 1))
        for name in names
        for seed in range(options.datasets)
    ]
    with one_process_per_core() as pool:
        summaries = pool.starmap(analyse, jobs, chunksize=1)
    report(
        {
            name: summaries[place * options.datasets :][: options.datasets]
            for place, name in enumerate(names)
        }
    )


if __name__ == "__main__":
    main()
