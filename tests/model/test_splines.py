"""A spline where it has no data: across a gap, and past its range."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jmmpp as jm
from jmmpp.formula import smooths

from ..helpers import cohort_of, fit_at, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.ModelWarning")
RANDOM = np.random.default_rng(0)
LIVES = jm.Model(jm.progressive(1, death=True), visits="ignored")


def placed(values, count=10):
    return smooths.place("s(x)", count, np.asarray(values, float), np.arange(len(values)))


@pytest.mark.parametrize(
    "stretches",
    [
        [(0, 2, 200), (40, 42, 200)],
        [(0, 2, 370), (40, 42, 30)],
        [(0, 1, 100), (50, 51, 100), (500, 501, 100)],
        [(0, 10, 300), (987, 988, 1)],
        [(x, x, 20) for x in (0, 1, 2, 100, 200)],
    ],
)
def test_across_a_gap_the_prior_keeps_near_the_values_at_its_ends(stretches):
    """Near is within the curve's usual size, in which each column's sd is measured."""
    spline = placed(np.concatenate([RANDOM.uniform(*stretch) for stretch in stretches]))
    for (_, low, _), (high, *_) in itertools.pairwise(stretches):
        found = spline.basis(np.linspace(low, high, 41))
        chord = np.linspace(found[:, 0], found[:, -1], 41).T
        assert np.linalg.norm(found - chord, axis=0).max() < 1.1
    assert spline.gaps and np.linalg.norm(spline.basis(np.array(spline.knots)), axis=0).max() < 4


@pytest.mark.parametrize("draw", ["uniform", "normal", "exponential", "lognormal"])
def test_an_ordinary_covariate_has_no_gap(draw):
    assert not placed(getattr(np.random.default_rng(1), draw)(size=500)).gaps


@pytest.mark.slow
@pytest.mark.parametrize("phase", [0, 1, 2])
def test_across_a_gap_a_fitted_rate_lies_near_those_at_its_ends_with_a_wider_interval(phase):
    random = np.random.default_rng(phase)
    dose = np.append(random.uniform(0, 2, 200), random.uniform(40, 42, 200))
    count = random.poisson(8 * (2.5 + 1.5 * np.sin(3 * dose + phase)))
    rows = {"id": np.arange(400).repeat(count), "t": random.uniform(0, 8, count.sum())}
    people = pd.DataFrame({"id": range(400), "dose": dose})
    model = jm.Model(jm.progressive(1), visit_covariates="s(dose)")
    fit = quiet_fit(model, cohort_of(rows, start=0, end=8, subjects=people))
    curve = np.log(fit.smooths()[["median", "lower", "upper"]].droplevel([0, 1]))
    left, middle, right = (curve.iloc[np.abs(curve.index - x).argmin()] for x in (2, 21, 40))
    low, high = sorted([left["median"], right["median"]])
    assert low - 0.03 < middle["median"] < high + 0.03
    assert 2 * (right.upper - right.lower) < middle.upper - middle.lower < 3 and not fit.warnings


def lives(count=60, **columns):
    people = pd.DataFrame(
        {"id": range(count), "end": np.linspace(0.5, 12, count).round()} | columns
    )
    people["end"] = people.end.clip(lower=0.25)
    people["died"] = people.id % 2
    return cohort_of({"id": people.id, "t": 0}, end="end", died="died", subjects=people)


CURVED = {"transition_smooth_sd": 0.1, "transition_smooth_z": [[1, -0.5, 2]]}


def test_past_its_range_a_spline_goes_straight_on_and_the_answer_says_so():
    x = np.linspace(0, 7, 20).repeat(3)
    model = LIVES.replace(transition_covariates="s(x, k=5)")
    fit = fit_at(model, lives(x=x), transition_rate=0.1, transition_coef=0.2, **CURVED)

    def log_rate(x):
        return -np.log(fit.stays(profile={"x": x}).mean_stay.item())

    with warnings.catch_warnings(action="error"):
        ends = {end: (log_rate(end), log_rate(end - step)) for end, step in ((0, -1e-4), (7, 1e-4))}
    for far, end in ((-5, 0), (9, 7), (30, 7)):
        with pytest.warns(jm.DataWarning, match=r"100% .* s\(x, k=5\) was fitted from 0 to 7"):
            slope = (ends[end][0] - ends[end][1]) / 1e-4
            assert log_rate(far) == pytest.approx(ends[end][0] + slope * abs(far - end), abs=1e-4)
    with pytest.warns(jm.DataWarning, match="records of 15 of 60 subjects lie past the data"):
        fit.log_likelihood(cohort=lives(x=x + 1.6))


@pytest.mark.parametrize("term", ["elapsed()", "log(elapsed())"])
def test_a_spline_in_time_gives_the_life_expectancy_of_its_straight_continuation(term):
    """With no bends it is Gompertz's hazard, or Weibull's."""
    model = LIVES.replace(transition_covariates=f"s({term}, k=5)")
    slope, change = (0.1, lambda t: t) if term == "elapsed()" else (0.7, np.log)
    values = CURVED | {"transition_smooth_sd": 1e-9, "transition_coef": slope}
    fit = fit_at(model, lives(), transition_rate=0.02, **values)
    curve = fit.smooths()["median"].droplevel([0, 1])
    middle = np.median(curve.index[::12])

    def alive(time):
        rate = lambda t: 0.02 * np.exp(slope * (change(t) - middle))  # noqa: E731
        return np.exp(-integrate.quad(rate, 0, time)[0])

    whole, past = (integrate.quad(alive, start, 200)[0] for start in (0, 12))
    with pytest.warns(jm.DataWarning, match="past the data") as caught:
        assert fit.time_in_states()["median"].iloc[0] == pytest.approx(whole, rel=2e-3)
    assert float(str(caught[0].message).split()[1][:-1]) == pytest.approx(100 * past / whole, abs=2)
    with warnings.catch_warnings(action="error"):
        assert fit.survival([10])["median"].iloc[0] == pytest.approx(alive(10), rel=2e-3)


def test_a_forecast_and_an_unpenalised_spline_say_so_too():
    model = LIVES.replace(transition_covariates="bs(elapsed(), df=3)")
    fit = fit_at(model, lives(), transition_rate=0.05, transition_coef=0.1)
    with pytest.warns(jm.DataWarning, match=r"future of 60 of 60 subjects .* bs\(elapsed"):
        fit.risk(0, 15)


@pytest.mark.parametrize("formula", ["bs(elapsed(), df=3)", "s(log(elapsed()), k=5)"])
@pytest.mark.filterwarnings("error::jmmpp.DataWarning")
def test_the_fitted_windows_are_not_past_the_data(formula):
    model = LIVES.replace(transition_covariates=formula)
    with warnings.catch_warnings(action="ignore"):
        values = CURVED if formula[0] == "s" else {}
        fit = fit_at(model, lives(), transition_rate=0.05, transition_coef=0.1, **values)
    assert len(fit.risk(0, 11, lives())) == 60


@pytest.mark.parametrize("formula", ["s(x)", "bs(x, df=6)", "cr(x, df=5)", "cc(x, df=4)"])
def test_knots_stay_at_values_that_subjects_share(formula):
    model = jm.Model(jm.progressive(1), visit_covariates=formula)
    cohort = cohort_of({"id": range(120), "t": 0, "x": np.arange(120) % 12 + 1.01}, end=1)
    (terms,) = jm.pack(model, cohort).encoding.terms.values()
    assert "12.01" in repr(terms) and "1.01" in repr(terms)
