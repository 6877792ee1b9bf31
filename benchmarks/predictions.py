"""Dynamic predictions beside a landmark Cox model's, and the cost of many patients or groups."""

import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jmmpp as jm

from .data import DATA
from .timing import Row

LANDMARK, HORIZON = 5.0, 3.0
MODEL = jm.Model(
    jm.progressive(5, death=True, exits={"transplant": "recorded"}),
    {"bili": jm.outcomes.LogNormal(), "albumin": jm.outcomes.Normal()},
    visits="ignored",
)


def pbcseq(folder: Path = DATA) -> tuple[pd.DataFrame, pd.DataFrame, jm.Cohort]:
    """The visits, the patients and their cohort, in years."""
    rows = pd.read_csv(folder / "pbcseq.csv")
    rows["years"] = rows["day"] / 365.25
    people = rows.groupby("id", as_index=False)[["futime", "status"]].first()
    people["end"] = people["futime"] / 365.25
    people["exit"] = people["status"].map({1: "transplant", 2: "death"})
    reading = {"end": "end", "exit": "exit", "scheduled": True, "unit": "years"}
    return (
        rows,
        people,
        jm.read_cohort(rows, subject="id", time="years", subjects=people, **reading),
    )


def _cox_risks(rows: pd.DataFrame, people: pd.DataFrame, fold: pd.Series) -> pd.Series:
    """On the last values by the landmark, with follow-up cut at the horizon."""
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    last = rows[rows["years"] <= LANDMARK].groupby("id").last().loc[fold.index]
    terms = np.column_stack([np.log(last["bili"]), last["albumin"]])
    until = LANDMARK + HORIZON
    left = people["exit"].notna() & (people["end"] <= until)
    seen = Surv.from_arrays(left, people["end"].clip(upper=until))
    risk = pd.Series(np.nan, fold.index)
    for label in fold.unique():
        is_out = (fold == label).to_numpy()
        cox = CoxPHSurvivalAnalysis().fit(terms[~is_out], seen[~is_out])
        risk[is_out] = [1 - curve(until) for curve in cox.predict_survival_function(terms[is_out])]
    return risk


def _auc(scored: pd.DataFrame, risk: np.ndarray) -> float:
    """Over the pairs of a case and a control within each fold, weighted for censoring."""
    scored = scored.assign(risk=risk)
    pairs = scored[scored["event"] == 1].merge(scored[scored["event"] == 0], on="fold")
    is_higher = (1 + np.sign(pairs["risk_x"] - pairs["risk_y"])) / 2
    return float(np.average(is_higher, weights=pairs["weight_x"] * pairs["weight_y"]))


def landmark_cox() -> Iterator[Row]:
    """Both sets of predictions are scored alike. The event is either exit."""
    from sksurv import metrics
    from sksurv.util import Surv

    rows, people, cohort = pbcseq()
    began = time.process_time()
    ours = jm.cross_validate(MODEL, cohort, LANDMARK, HORIZON, progress=False).by_subject
    seconds = time.process_time() - began
    ours = ours.loc[LANDMARK]
    people = people.set_index("id").loc[ours.index]
    seen = Surv.from_arrays(people["exit"].notna(), people["end"])
    until = LANDMARK + HORIZON
    risks = [x.to_numpy() for x in (ours["risk"], _cox_risks(rows, people, ours["fold"]))]
    aucs = [_auc(ours, x) for x in risks]
    briers = [metrics.brier_score(seen, seen, 1 - x, until)[1][0] for x in risks]
    for name, (own, cox) in {"AUC": aucs, "Brier score": briers}.items():
        yield Row(f"Cross-validated {name}: pbcseq", [own], "", f"landmark Cox {cox:.3f}")
    yield Row("CPU seconds of that cross-validation", [seconds])


def _timed_fit(model: jm.Model, cohort: jm.Cohort) -> tuple[jm.Fit, float]:
    """A default fit, compiled afresh, which must converge."""
    jax.clear_caches()
    began = time.process_time()
    fit = jm.fit(model, cohort, progress=False)
    seconds = time.process_time() - began
    summary = fit.summary()
    if summary["r_hat"].max() > 1.01 or summary["ess"].min() < 400:
        raise RuntimeError(f"The fit did not converge:\n{summary}")
    return fit, seconds


def many_patients() -> Iterator[Row]:
    """Simulated from a fit of three states to pbcseq, with a visit each year."""
    model = MODEL.replace(states=jm.progressive(3, death=True, exits={"transplant": "recorded"}))
    real, small = _timed_fit(model, pbcseq()[2])
    means = real.posterior.mean(("chain", "draw"))
    truth = model.params(**{name: means[name].to_numpy() for name in model.parameters})
    ends = np.random.default_rng(0).uniform(4, 14, 30_000)
    design = {"scheduled": np.arange(1, 14), "record_deaths": True, "visit_rate": 1e-9}
    cohort = jm.simulate(jax.random.key(0), model, truth, subjects=len(ends), end=ends, **design)
    fit, seconds = _timed_fit(model, cohort)
    detail = f"{cohort.n_visits:,} visits; {seconds / small:.1f} times the fit of pbcseq"
    yield Row("CPU seconds to fit 30,000 patients", [seconds], "", detail)
    began = time.process_time()
    scores = fit.accuracy(LANDMARK, HORIZON).iloc[0]
    detail = f"{scores['subjects']:,.0f} are still followed; AUC {scores['auc']:.3f}"
    yield Row("CPU seconds to predict and score them", [time.process_time() - began], "", detail)


def many_groups() -> Iterator[Row]:
    """2,000 groups of 5 subjects, with effects of sd 0.4 on one part of the model at a time."""
    people = pd.DataFrame({"g": np.arange(10_000) // 5})
    states = jm.progressive(2, death=True)
    plain = jm.Model(states, {"y": jm.outcomes.Normal()})
    values = {"initial": [0.7, 0.3], "transition_rate": [0.2, 0.03, 0.25], "visit_rate": [1, 3]}
    values["y_sd"] = [1, 1]
    means = {"y_mean": [0, 2]}
    cases = {
        "visits": (plain.replace(visit_covariates="(1|g)"), means | {"visit_group_sd": [0.4]}),
        "a move": (
            plain.replace(transition_covariates={"2->death": "(1|g)"}),
            means | {"transition_group_sd": [[0], [0], [0.4]]},
        ),
        "an outcome": (
            jm.Model(states, {"y": jm.outcomes.Normal(formula="(1|g)")}),
            {"y_coef": [[0], [2]], "y_group_sd": [[0.4], [0.4]]},
        ),
        "an outcome with a covariate": (
            jm.Model(states, {"y": jm.outcomes.Normal(formula="x + (1|g)")}),
            {"y_coef": [[0, 0.3], [2, 0.3]], "y_group_sd": [[0.4], [0.4]]},
        ),
    }
    for name, (model, own) in cases.items():
        truth = model.params(**values, **own)
        design = {"subjects": people, "end": 4.0, "record_deaths": True}
        without = plain
        if "x" in model.covariates:
            design["covariates"] = {"x": np.linspace(-1, 1, 500).tolist()}
            without = jm.Model(states, {"y": jm.outcomes.Normal(formula="x")})
        cohort = jm.simulate(jax.random.key(0), model, truth, **design)
        seconds = [_timed_fit(x, cohort)[1] for x in (model, without)]
        detail = "{:.0f} against {:.0f} s".format(*seconds)
        label = f"A fit with 2,000 groups of 5 over one without: on {name}"
        yield Row(label, [seconds[0] / seconds[1]], "<= 5", detail)
