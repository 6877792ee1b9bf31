"""Hide recorded deaths, infer them, and score: ``python -m benchmarks.deaths [FOLDER [PICTURE]]``.

The records are HDL measurements of 998 people in a study of fatty liver disease (Allen
et al. 2018, from R's `survival`). Each of the dead has the window of a random survivor.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jmmpp as jm

from .data import DATA

PAPERS = jm.Model(jm.progressive(2, death=True), {"hdl": jm.outcomes.LogNormal()})
MODELS = {"The paper's model": PAPERS, 'frailty="visits"': PAPERS.replace(frailty="visits")}
WITH_LEVEL = {'frailty=("visits", "hdl")': PAPERS.replace(frailty=("visits", "hdl"))}
_BANDS = (0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1)


def blinded(folder: Path) -> tuple[jm.Cohort, pd.Series]:
    """The cohort with its deaths hidden, and who died."""
    subjects = pd.read_csv(folder / "nafld-subjects.csv")
    cohort = jm.read_cohort(
        folder / "nafld.csv",
        subject="id",
        time="years",
        subjects=subjects[["id", "blind_end"]],
        start=0,
        end="blind_end",
    )
    return cohort, subjects.set_index("id")["died"].reindex(cohort.ids)


def brier(chance: pd.Series | float, died: pd.Series) -> float:
    return float(((chance - died) ** 2).mean())


def main(folder: str = str(DATA), picture: str = "docs/images/deaths.png") -> None:
    """Print the scores, and draw the share who died against the chance that each model gave."""
    from matplotlib.figure import Figure

    cohort, died = blinded(Path(folder))
    figure = Figure(figsize=(5, 4.2), layout="constrained")
    ax = figure.subplots()
    ax.plot([0, 1], [0, 1], ":", color="#222222", label="Perfect calibration")
    print(f"| The true share, for everyone | {died.sum()} | {brier(died.mean(), died):.3f} |")
    for (name, model), look in zip(
        (MODELS | WITH_LEVEL).items(), ("C1s--", "C0o-", "C2^-."), strict=True
    ):
        fit = jm.fit(model, cohort, progress=False)
        chance = fit.subjects()["p_death"]
        scores = f"{chance.sum():.0f} | {brier(chance, died):.3f} | {fit.log_evidence():,.1f}"
        print(f"| {name} | {scores} |\n{fit}", flush=True)
        bands = pd.DataFrame({"chance": chance, "died": died}).groupby(np.digitize(chance, _BANDS))
        mean, count = bands.mean(), bands.size()
        limits = stats.beta(mean["died"] * count + 0.5, (1 - mean["died"]) * count + 0.5)
        ax.vlines(mean["chance"], *limits.interval(0.95), color=look[:2], alpha=0.4)
        ax.plot(mean["chance"], mean["died"], look, markersize=4, label=name)
    ax.set(xlabel="Inferred chance of having died", ylabel="Share who had died, with 95% interval")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
