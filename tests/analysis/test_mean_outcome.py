"""`mean_outcome`, against matrix exponentials and against simulated truths."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import linalg

import jmmpp as jm
from tests.helpers import cohort_of, copies, fit_at

STATES, TIMES = jm.progressive(2, death=True), [0, 1.5, 4]
CHAIN = {"initial": [0.8, 0.2], "transition_rate": [0.3, 0.05, 0.4], "visit_rate": [1, 5]}


def chances(time, x=0):
    fatal = 0.4 * np.exp(0.8 * x)
    return [0.8, 0.2] @ linalg.expm(time * np.array([[-0.35, 0.3], [0, -fatal]]))


def test_it_is_the_mean_of_the_living_where_the_rows_lean_towards_the_sick():
    model = jm.Model(STATES, {"y": jm.outcomes.Poisson()})
    values = CHAIN | {"y_mean": [1, 6]}
    cohort = jm.simulate(jax.random.key(0), model, model.params(**values), subjects=500, end=4)
    fit = fit_at(model, cohort, **values)
    table = fit.mean_outcome("y", TIMES)
    assert list(table) == list(fit.survival(TIMES))
    np.testing.assert_allclose(
        table["median"], [np.average([1, 6], weights=chances(t)) for t in TIMES]
    )
    curve, own = jm.plots.mean_outcome(fit, "y", ax=Figure().subplots()).lines
    time, mean = own.get_data()
    assert (mean[1:] > np.interp(time, *curve.get_data())[1:] + 0.8).all()
    assert mean[0] == pytest.approx(cohort.to_frame().query("time == 0").y.mean())


@pytest.mark.parametrize("count", [pytest.param(6, marks=pytest.mark.slow), 600])
def test_covariates_that_bear_on_survival_and_on_the_outcome_are_weighed_together(count):
    family = jm.outcomes.LogNormal(formula="x + age")
    model = jm.Model(STATES, {"y": family}, transition_covariates={"2->death": "x"}, frailty="y")
    people = pd.DataFrame({"id": range(count), "x": np.linspace(-1, 2, count)})
    people["age"] = 3 * np.cos(people.id)
    rows = copies(count, t=[0, 1], y=[1.0, 2.0])
    cohort = cohort_of(rows, end=4, subjects=people, ageing="age")
    coef, sd = np.array([[0, 0.5, 0.1], [1, -0.3, 0.2]]), np.array([0.3, 0.6])
    own = {"y_coef": coef, "y_sd": sd, "y_frailty_sd": 0.7, "transition_coef": [[0], [0], [0.8]]}
    fit = fit_at(model, cohort, **CHAIN, **own)

    def wanted(x, age):
        pairs = list(zip(*np.broadcast_arrays(x, age), strict=True))
        means = [
            [np.exp(coef @ [1, x, a + t] + (sd**2 + 0.49) / 2) for x, a in pairs] for t in TIMES
        ]
        weights = [[chances(t, x) for x, _ in pairs] for t in TIMES]
        return np.average(means, (1, 2), np.array(weights))

    def found(**given):
        return fit.mean_outcome("y", TIMES, **given)["median"]

    np.testing.assert_allclose(found(), wanted(people.x, people.age), 1e-6)
    np.testing.assert_allclose(found(profile={"x": 1}), wanted(1, people.age), 1e-6)
    np.testing.assert_allclose(found(profile={"x": 1, "age": 2}), wanted([1], 2), 1e-6)
    np.testing.assert_allclose(found(profile="means"), wanted([0.5], people.age.mean()), 1e-6)
    gap = fit.contrast("mean_outcome", {"age": 2}, {"age": 0}, "y", TIMES)["median"]
    np.testing.assert_allclose(gap, wanted(people.x, 2) - wanted(people.x, 0), 1e-6)
    with pytest.raises(jm.InputError, match="not a covariate of the rates or of 'y'"):
        found(profile={"agee": 1})


def test_a_column_of_the_visits_holds_from_the_latest_value_and_labels_are_refused():
    outcomes = {"y": jm.outcomes.Poisson(by="ward"), "c": jm.outcomes.Categorical()}
    model = jm.Model(jm.progressive(1), outcomes)
    rows = copies(2, t=[0, 1, 2], y=[1, np.nan, 3], ward=["a", None, "b"], c=["u", "v", "u"])
    values = {"initial": [1], "visit_rate": [1], "y_mean": [[2, 7]], "c_prob": [[0.5, 0.5]]}
    fit = fit_at(model, cohort_of(rows, end=4), **values)
    np.testing.assert_allclose(fit.mean_outcome("y", TIMES)["median"], [2, 2, 7])
    np.testing.assert_allclose(fit.mean_outcome("y", 0, profile={"ward": "b"})["median"], 7)
    for column, message in (("c", "has no mean"), ("z", "no outcome 'z'")):
        with pytest.raises(jm.InputError, match=message):
            fit.mean_outcome(column, TIMES)
