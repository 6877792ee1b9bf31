"""Prints the CPU seconds from a cohort to its density's first gradient, less the imports.

`against` runs this file in a fresh process beside each checkout, so it uses only `jmmpp`.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jmmpp as jm


def psor(data: Path) -> tuple[jm.Model, jm.Cohort]:
    """Four observed states, with covariates on each move."""
    rows = pd.read_csv(data / "psor.csv").dropna()
    cohort = jm.read_cohort(rows, subject="id", time="time", end="last_visit", state="state")
    states = jm.States(list("1234"), ["1->2", "2->3", "3->4"])
    return jm.Model(states, visits="ignored", transition_covariates="hieffusn + ollwsdrt"), cohort


def fev(data: Path) -> tuple[jm.Model, jm.Cohort]:
    """Two hidden states, a marker and recorded deaths."""
    options = {"subject": "patient", "time": "days", "end": "last_visit", "died": "died"}
    outcomes = {"fev": jm.outcomes.Normal(formula="acute")}
    model = jm.Model(jm.progressive(2, death=True), outcomes, visits="ignored")
    return model, jm.read_cohort(data / "fev.csv", **options)


def nafld(data: Path) -> tuple[jm.Model, jm.Cohort]:
    """The paper's model with hidden deaths, and a frailty on visits."""
    people = pd.read_csv(data / "nafld-subjects.csv")[["id", "blind_end"]]
    cohort = jm.read_cohort(
        data / "nafld.csv", subject="id", time="years", start=0, end="blind_end", subjects=people
    )
    outcomes = {"hdl": jm.outcomes.LogNormal()}
    return jm.Model(jm.progressive(2, death=True), outcomes, frailty="visits"), cohort


CASES = {"psor": psor, "fev": fev, "nafld": nafld}


def main(name: str, data: str) -> None:
    jax.config.update("jax_enable_x64", True)
    make, inputs = jm.log_density, CASES[name](Path(data))
    began = time.process_time()
    density = make(*inputs)
    jax.block_until_ready(jax.jit(jax.value_and_grad(density))(np.zeros(density.size)))
    print(time.process_time() - began)


if __name__ == "__main__":
    main(*sys.argv[1:])
