"""A warning offers the remedy for the fault that was planted, and a true model draws none.

Each remedy has about 1 false alarm in 500.
"""

import re

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.outcomes import LogNormal, Normal

from ..helpers import cohort_of, quiet_fit, warned_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
VISITS = jm.Model(jm.progressive(1))
MARKER = jm.Model(jm.progressive(1), {"y": Normal()}, "ignored")


def advice(text):
    return re.findall(r"again with (`[^`]*`|the family[^.]*)", text)


def visiting(stages=1, spread=0.0, step=0.0, clock=lambda times: times, **options):
    random = np.random.default_rng(4)
    gaps = random.gamma(stages, 1 / stages, (200, 80)) * random.lognormal(0, spread, (200, 1))
    times = clock(np.cumsum(gaps, axis=1) - gaps[:, :1])
    subject, visit = np.nonzero(times < 10)
    times = np.floor(times / step) * step if step else times
    return cohort_of({"id": subject, "t": times[subject, visit]}, end=10, **options)


@pytest.mark.parametrize(
    ("planted", "wanted"),
    [
        ({}, []),
        ({"step": 0.1}, []),
        ({"step": 0.25, "ties": "keep"}, []),
        ({"spread": 0.4}, ['`frailty="visits"`']),
        ({"stages": 3}, ["`visit_stages=3`"]),
        ({"stages": 2, "step": 0.1}, ["`visit_stages=2`"]),
        ({"clock": lambda t: t**1.5 / 3}, ['`visit_covariates="s(elapsed())"`']),
    ],
)
def test_the_remedy_for_the_visits(planted, wanted):
    assert advice(warned_at(VISITS, visiting(**planted), visit_rate=[1])[1]) == wanted


def test_visits_about_planned_times_call_for_a_timetable_before_stages():
    random, times = np.random.default_rng(0), np.array([0, 1, 2, 4, 6, 9])
    subject, visit = np.nonzero((random.random((200, 6)) < 0.85) | (times == 0))
    late = random.uniform(-0.1, 0.1, len(visit)) * (visit > 0)
    cohort = cohort_of({"id": subject, "t": times[visit] + late}, end=10)
    text = warned_at(VISITS, cohort, visit_rate=[0.4])[1]
    assert advice(text) == ["`timetable=[0, 1, 2, 4, 6, 9]`"]
    assert "for a wait in stages" in text


def test_a_model_that_has_stages_is_offered_more_only_if_the_gaps_are_more_regular_still():
    model = VISITS.replace(visit_stages=2)
    assert not advice(warned_at(model, visiting(2), visit_rate=[1])[1])
    text = warned_at(model, visiting(8), visit_rate=[1])[1]
    assert re.search("`visit_stages=[678]`", text) and 'visits="ignored"' in text


def test_visits_that_an_exposure_makes_regular_are_not_blamed():
    """The clinic opens for a hundredth of each unit of time."""
    random, days = np.random.default_rng(5), np.arange(20)
    subject, day = np.divmod(np.repeat(np.arange(2000), random.poisson(0.5, 2000)), 20)
    opening = pd.DataFrame({"t": np.sort([*days, *days + 0.01]), "open": [1, 0] * 20})
    rows = {"id": subject, "t": day + 0.01 * random.random(len(day))}
    cohort = cohort_of(rows, start=0, end=20, changes=opening, exposure="open")
    assert not advice(warned_at(VISITS, cohort, visit_rate=[50])[1])


def measured(level=0.0, rho=0.0, df=1e6, change=lambda y: y):
    random = np.random.default_rng(1)
    y = random.standard_t(df, (12, 100))
    for visit in range(1, len(y)):
        y[visit] = rho * y[visit - 1] + np.sqrt(1 - rho**2) * y[visit]
    y += random.normal(0, level, 100)
    rows = {"id": np.repeat(range(100), 12), "t": np.tile(range(12), 100), "y": change(y.T.ravel())}
    return cohort_of(rows, end="last_visit"), {"y_mean": y.mean(), "y_sd": y.std()}


@pytest.mark.parametrize(
    ("planted", "wanted"),
    [
        ({}, []),
        ({"level": 0.6}, ['`frailty="y"`']),
        ({"rho": 0.5}, ['`autoregressive="y"`']),
        ({"df": 3}, ["the family StudentT"]),
    ],
)
def test_the_remedy_for_an_outcome(planted, wanted):
    cohort, values = measured(**planted)
    assert advice(warned_at(MARKER, cohort, **values)[1]) == wanted


def test_a_level_that_the_model_has_is_no_memory():
    cohort, _ = measured(level=3, change=np.exp)
    model = MARKER.replace(outcomes={"y": LogNormal()}, frailty="y")
    assert not advice(warned_at(model, cohort, y_mean=0, y_sd=1, y_frailty_sd=3)[1])


@pytest.mark.parametrize("method", [quiet_fit, lambda *x: jm.maximize(*x, progress=False)])
def test_the_sandwich_gives_the_design_effect_of_clustered_values(method):
    """With 12 values of correlation r, a mean's variance is 1 + 11 r times too small."""
    assert not method(MARKER, measured()[0]).warnings
    cohort, values = measured(level=1)
    means = cohort.to_frame().groupby("id").y.mean()
    wanted = np.sqrt(12 * means.var(ddof=0)) / values["y_sd"]
    found = re.search(r"as wide: 'y_mean\[1\]' \((.*?)\)", method(MARKER, cohort).warnings[-1])
    assert float(found[1]) == pytest.approx(wanted, abs=0.15)


@pytest.mark.slow
def test_visits_that_thin_out_call_for_elapsed_which_then_finds_the_deaths():
    random = np.random.default_rng(3)
    life, count = random.exponential(40, 500), random.poisson(4.2 * 8, 500)
    rows = pd.DataFrame(
        {"id": np.repeat(range(500), count), "t": random.uniform(0, 8, count.sum())}
    )
    is_made = 4.2 * random.random(len(rows)) < 4 * np.exp(-0.7 * rows.t) + 0.2
    people = pd.DataFrame({"id": range(500)})
    cohort = cohort_of(rows[is_made & (rows.t < life[rows.id])], start=0, end=8, subjects=people)
    model = jm.Model(jm.progressive(1, death=True))
    text = " ".join(quiet_fit(model, cohort, ess=200).warnings)
    assert advice(text) == ['`visit_covariates="s(elapsed())"`'] and "inferred deaths" in text
    fit = quiet_fit(model.replace(visit_covariates="s(elapsed())"), cohort, ess=200)
    assert not fit.warnings
    assert fit.subjects().p_death.sum() == pytest.approx((life < 8).sum(), rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmmpp.ConvergenceWarning")
def test_the_advice_on_kidney_function_ends_with_coin_tosses_that_mean_nothing(shared):
    random, names = np.random.default_rng(3), [f"c{k}" for k in range(10)]
    rows = pd.read_csv(shared / "data/renal.csv").query("day > 90").groupby("id").head(100)
    last = rows.groupby("id").day.transform("max")
    for k, name in enumerate(names):
        toss, when = random.choice([-1, 1], 201)[rows.id], random.uniform(size=201)[rows.id]
        rows[name] = toss * (k < 5 or rows.day > when * last)
    rows["log_gfr"], formula = np.log(rows.gfr), " + ".join(names)
    cohort = jm.read_cohort(rows, subject="id", time="day", end="last_visit")

    def tried(column, family, **options):
        model = jm.Model(jm.reversible(2), {column: family(formula=formula)}, "ignored", **options)
        found = jm.maximize(model, cohort, progress=False)
        coins = found.summary().filter(regex=r"c\d", axis=0)
        return " ".join(found.warnings), np.sqrt(((coins.estimate / coins.se) ** 2).mean())

    text, z = tried("gfr", LogNormal)
    assert z > 3 and "times as wide" in text and advice(text) == ['`autoregressive="gfr"`']
    text, _ = tried("gfr", LogNormal, autoregressive="gfr")
    assert advice(text) == ["the family StudentT, of the column's logarithm"]
    assert tried("log_gfr", jm.outcomes.StudentT, autoregressive="log_gfr")[1] < 1.7


def test_one_very_busy_subject_is_no_fault_of_a_model_with_a_frailty():
    random = np.random.default_rng(2)
    count = np.append(random.poisson(random.gamma(0.5, 10, 300)), 2000)
    rows = {"id": np.repeat(range(301), count), "t": random.random(count.sum())}
    cohort = cohort_of(rows, start=0, end=1, subjects=pd.DataFrame({"id": range(301)}))
    model = VISITS.replace(frailty="visits")
    assert not advice(warned_at(model, cohort, visit_rate=[5], visit_frailty_shape=0.5)[1])
