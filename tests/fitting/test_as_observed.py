"""The standard examples of exact moves, ties, gaps and competing exits, on default settings."""

import re

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm

FOUR, STEPS = ["1", "2", "3", "4"], ["1->2", "2->3", "3->4"]
PANEL = {"subject": "id", "time": "time", "end": "last_visit", "state": "state"}


def converged(model, cohort):
    fit = jm.fit(model, cohort, progress=False)
    print(fit)
    summary = fit.summary()
    assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400
    return fit


def sds_away(draws, reference):
    away = float((draws.median() - reference) / draws.std())
    print(f"{away:.2f} sds from {reference}")
    return abs(away)


def test_exactly_timed_moves_have_msms_likelihood_and_snapshots_of_them_a_warning(shared):
    moves = dict(zip(STEPS, [0.01, 0.07, 0.07], strict=True))
    moves |= {
        f"{state}->death": x for state, x in zip(FOUR, [0.002, 0.01, 0.02, 0.03], strict=True)
    }
    model = jm.Model(jm.States(FOUR, list(moves)), visits="ignored")
    batch = jm.pack(
        model, jm.read_cohort(shared / "data/bos.csv", died="died", exact=True, **PANEL)
    )
    found = jm.log_likelihood(
        model, model.params(initial=[1, 0, 0, 0], transition_rate=moves), batch
    )
    assert found.sum() == pytest.approx(-1528.92890958, abs=1e-6)
    with pytest.warns(jm.ModelWarning, match="exact=True"):
        jm.pack(model, jm.read_cohort(shared / "data/bos.csv", died="died", **PANEL))


@pytest.mark.slow
def test_tied_hazard_ratios_are_msms(shared):
    cohort = jm.read_cohort(pd.read_csv(shared / "data/psor.csv").dropna(), **PANEL)
    model = jm.Model(
        jm.States(FOUR, STEPS),
        visits="ignored",
        transition_covariates="hieffusn + ollwsdrt",
        tied={"transition_coef": {"hieffusn": [STEPS], "ollwsdrt": [STEPS[:2]]}},
    )
    with pytest.warns(jm.ModelWarning, match="curves miss the records"):
        fit = converged(model, cohort)
    coef = fit.posterior.transition_coef
    for move, term, ratio in (
        ("2->3", "hieffusn", 1.646),
        ("2->3", "ollwsdrt", 0.565),
        ("3->4", "ollwsdrt", 1.641),
    ):
        assert sds_away(coef.sel(transition=move, term=term), np.log(ratio)) < 0.3

    # The one warning is true, but no step closes the gap: most moves follow the short gaps.
    (warning,) = fit.warnings
    formula = re.search(r'transition_covariates="(.*)"', warning)[1]
    with pytest.warns(jm.ModelWarning, match="already follow a spline.*prompt the visit"):
        converged(model.replace(transition_covariates=formula), cohort)


@pytest.mark.slow
def test_gaps_in_exposure_give_the_poisson_regression_on_time_at_risk(shared):
    frame = pd.read_csv(shared / "data/rhdnase.csv")
    subjects, spells = frame.groupby("id", as_index=False).first(), frame.dropna()
    changes = pd.concat(
        [
            subjects[["id"]].assign(day=-100, at_risk=1),
            spells[["id"]].assign(day=spells.ivstart, at_risk=0),
            spells[["id"]].assign(day=spells.ivstop + 6, at_risk=1),
        ]
    )
    cohort = jm.read_cohort(
        spells[["id"]].assign(day=spells.ivstart).query("day > 0"),
        subject="id",
        time="day",
        start=0,
        end="futime",
        subjects=subjects,
        changes=changes,
        exposure="at_risk",
    )
    draws = converged(jm.Model(jm.progressive(1), visit_covariates="trt + fev"), cohort).posterior
    assert sds_away(draws.visit_rate, 0.011308) < 0.3
    assert sds_away(draws.visit_coef.sel(term="trt"), -0.29744) < 0.3
    assert sds_away(draws.visit_coef.sel(term="fev"), -0.017714) < 0.3


@pytest.mark.slow
def test_competing_exits_with_scheduled_visits_have_aalen_johansens_incidences(shared, tmp_path):
    frame = pd.read_csv(shared / "data/pbcseq.csv")
    subjects = frame.groupby("id", as_index=False)[["futime", "status"]].first()
    subjects["exit"] = subjects.status.map({1: "transplant", 2: "death"})
    cohort = jm.read_cohort(
        frame,
        subject="id",
        time="day",
        end="futime",
        subjects=subjects,
        exit="exit",
        scheduled=True,
    )
    states = jm.progressive(2, death=True, exits={"transplant": "recorded"})
    fit = converged(jm.Model(states, {"bili": jm.outcomes.LogNormal()}), cohort)
    found = fit.incidence(3652.5)["median"].droplevel("time")
    print(found)
    assert found.to_dict() == pytest.approx({"death": 0.487, "transplant": 0.103}, abs=0.04)
    memory, sandwich = fit.warnings
    assert '`autoregressive="bili"`' in memory and "times as wide" in sandwich
    fit.report(tmp_path / "report.html")
    assert "Cumulative incidence" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_dollars_with_zeros_have_their_share_and_mean(shared):
    frame = pd.read_csv(shared / "data/cdnow.csv")
    cohort = jm.read_cohort(frame, subject="customer", time="date", end="1998-06-30", unit="years")
    model = jm.Model(jm.progressive(1), {"dollars": jm.outcomes.Gamma(zeros=True)}, "ignored")
    draws = converged(model, cohort).posterior
    assert sds_away(draws.dollars_zero, 8 / 6919) < 0.5
    assert sds_away(draws.dollars_mean, frame.dollars[frame.dollars > 0].mean()) < 0.3
