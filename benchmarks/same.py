"""Check that a change leaves the draws and answers of six unlike models as they were.

``python -m benchmarks.same FILE`` writes them if the file is absent, and otherwise compares.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jmmpp as jm
from jmmpp import outcomes

_DYING = jm.progressive(2, death=True)
MODELS = {
    "the paper's": (jm.Model(_DYING, {"drugs": outcomes.Poisson(by="setting")}), "marginal"),
    "three reversible": (
        jm.Model(jm.reversible(3), {"lab": outcomes.Normal(formula="age")}),
        "gibbs",
    ),
    "Erlang": (jm.Model(jm.progressive(2, death=True, phases=2), visits="shared"), "gibbs"),
    "covariates": (
        jm.Model(
            _DYING,
            transition_covariates={"1->2": "age"},
            visit_covariates="age",
            initial_covariates="age",
        ),
        "gibbs",
    ),
    "frailties": (jm.Model(_DYING, frailty=("visits", "death")), "gibbs"),
    "times ignored": (
        jm.Model(jm.reversible(2), {"drugs": outcomes.NegativeBinomial()}, "ignored"),
        "gibbs",
    ),
}


def results(name: str) -> Iterator[tuple[str, np.ndarray]]:
    """A short fit's draws, and some answers of each kind."""
    frame = jm.examples.copd(subjects=25).cohort.to_frame().query("time < 3")
    noise = np.random.default_rng(0).normal(size=len(frame))
    frame = frame.assign(age=60 + frame.subject % 17, lab=frame.drugs + noise)
    model, sampler = MODELS[name]
    cohort = jm.read_cohort(frame, subject="subject", time="time", end=3)
    if model.frailty:
        # Over a whole fit this chain's NUTS steps blow a last digit up to the fourth.
        values = {"initial": [0.5, 0.5], "transition_rate": [0.2, 0.1, 0.2], "visit_rate": [5, 7]}
        with jax.enable_x64(True):
            init, step = jm.gibbs(model, jm.pack(model, cohort))
            state = init(model.params(**values, visit_frailty_shape=3, death_frailty_shape=2))
            for sweep in range(10):
                state, _ = step(jax.random.key(sweep), state)
        reached = {part: jm.priors.Fixed(np.asarray(x)) for part, x in state.position.items()}
        model = model.replace(priors=reached)
    fit = jm.fit(model, cohort, draws=20, warmup=10, chains=2, sampler=sampler, progress=False)
    yield from ((str(part), x.to_numpy()) for part, x in fit.posterior.data_vars.items())
    answers: dict[str, pd.DataFrame] = {
        "forecast": fit.forecast(1, draws=3),
        "prevalence": fit.prevalence([1, 2]),
        "stays": fit.stays(profile="cohort"),
    }
    if not model.frailty:
        answers["priors"] = fit.prior_posterior()
    if name == "the paper's":
        answers |= {"subjects": fit.subjects(), "residuals": fit.residuals()}
        answers |= {"states": fit.states(), "check": fit.posterior_predictive(replicates=5)}
    for part, table in answers.items():
        yield part, table.select_dtypes("number").to_numpy(float)


def main(file: str) -> None:
    """Print each model's largest relative difference."""
    warnings.simplefilter("ignore")
    before = dict(np.load(file)) if Path(file).exists() else None
    found = {}
    for name in MODELS:
        own = {f"{name}: {part}": x for part, x in results(name)}
        if before is not None:
            for part, x in own.items():
                np.testing.assert_allclose(x, before[part], rtol=1e-6, atol=1e-9, err_msg=part)
            off = (
                np.nanmax(abs(x - before[k]) / (1e-9 + abs(x)), initial=0) for k, x in own.items()
            )
            print(f"| {name} | {max(off):.1g} |", flush=True)
        found |= own
    if before is None:
        with open(file, "wb") as output:
            np.savez(output, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
