"""What is wrong with a model before any sweep: its terms and its states' names."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.formula import Terms, evaluate, pooled_state

from ..helpers import any_fit, case, cohort_of, fit_at

pytestmark = pytest.mark.filterwarnings("error::jmmpp.ModelWarning")
ONE = jm.progressive(1, death=True)
PLACES = {
    "visit_coef": lambda text: jm.Model(ONE, visit_covariates=text),
    "transition_coef": lambda text: jm.Model(ONE, transition_covariates=text),
    "initial_coef": lambda text: jm.Model(jm.reversible(2), initial_covariates=text),
    "y_coef": lambda text: jm.Model(ONE, {"y": jm.outcomes.Poisson(formula=text)}),
}


@pytest.mark.parametrize("name", PLACES)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dose + kg + lb", "'lb' follows from 'kg'"),
        ("one", "'one' is constant"),
        ("dose + I(dose > 9)", r"'I\(dose > 9\).*' is constant"),
        ("dose + cr(dose, df=2)", "follows from 'dose'"),
    ],
)
def test_redundant_terms_are_named(name, formula, message):
    with pytest.warns(jm.ModelWarning, match=f"{name}.*{message}"):
        jm.pack(PLACES[name](formula), case("covariates"))


@pytest.mark.parametrize("name", PLACES)
@pytest.mark.parametrize(
    "formula",
    ["cr(age, df=4)", "cc(age, df=4)", "bs(age, df=4)", "sex * cr(age, df=3)", "age + I(age**2)"],
)
def test_splines_are_identifiable_and_sound_terms_are_left_in_peace(name, formula):
    model = PLACES[name](formula)
    design = jm.pack(model, case("covariates")).design_of(model.parameters[name].owner)
    terms = design.matrix[design.intercept :]
    assert np.linalg.matrix_rank(np.vstack([np.ones(terms.shape[1]), terms])) == 1 + len(terms)


def test_terms_on_different_moves_or_with_fixed_effects_are_not_redundant():
    moves = {"1->2": "kg", "2->1": "lb"}
    jm.pack(jm.Model(jm.reversible(2), transition_covariates=moves), case("covariates"))
    fixed = {"visit_coef": {"lb": jm.priors.Fixed(0.1)}}
    jm.pack(jm.Model(ONE, visit_covariates="kg + lb", priors=fixed), case("covariates"))
    model = jm.Model(ONE, {"y": jm.outcomes.Poisson(formula="0 + cr(age, df=4)")})
    design = jm.pack(model, case("covariates")).outcomes["y"].design
    np.testing.assert_allclose(design.scale @ design.matrix, 1)


@pytest.mark.parametrize("spline", ["bs", "cr", "cc"])
@pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
def test_beyond_its_range_a_spline_holds_goes_straight_or_repeats(spline):
    """A subject's log-likelihood is minus its visit rate, so each column can be read from it."""
    model = jm.Model(jm.progressive(1), visit_covariates=f"{spline}(x, df=4)")
    fitted, new = (
        cohort_of({"id": range(len(x)), "t": 0, "x": x}, end=1)
        for x in (np.linspace(0, 10, 50).repeat(3), [3.0, 10, 13, 16])
    )
    count = any_fit(model, fitted).posterior.visit_coef.shape[-1]
    fits = (fit_at(model, fitted, initial=1, visit_rate=1, visit_coef=x) for x in np.eye(count))
    columns = [np.log(-fit.log_likelihood(cohort=new)[0, 0]) for fit in fits]
    at_3, at_10, at_13, at_16 = np.transpose(columns)
    expected = {"bs": at_10, "cr": (at_10 + at_16) / 2, "cc": at_3}[spline]
    np.testing.assert_allclose(at_13, expected, atol=1e-12)


@pytest.mark.parametrize("spline", ["bs", "cr"])
def test_processes_share_a_spline_that_spans_all_their_ranges(spline):
    formula, x = f"{spline}(x, df=5)", np.linspace(0, 1, 101)
    parts = [evaluate(formula, pd.DataFrame({"x": x + shift}))[0] for shift in (0, 2)]
    known = Terms(formula, (), (), pooled_state([part.state for part in parts]))
    _, matrix = evaluate(formula, pd.DataFrame({"x": 3 * x}), known)
    assert np.linalg.matrix_rank(matrix) == 6
    assert np.abs(np.diff(matrix, 2)).max(axis=0).min() > 1e-9


@pytest.mark.parametrize("name", ["Death", "dead", "DECEASED", "cv_death", "Died (other)"])
def test_a_living_state_named_like_death_is_questioned(name, tmp_path):
    with pytest.warns(jm.ModelWarning, match='living state.*name it "death"'):
        states = jm.States(["well", name], [("well", name)])
    with warnings.catch_warnings(action="ignore"):
        fit = fit_at(
            jm.Model(states), case("covariates"), initial=[1, 0], transition_rate=1, visit_rate=1
        )
    fit.save(tmp_path / "fit.nc")
    assert name in jm.load(tmp_path / "fit.nc").warnings[0]


def test_other_names_and_states_that_can_be_left_are_not():
    states = jm.States(["near death", "deadline", "well"], ["near death->well", "well->deadline"])
    assert not states.death
