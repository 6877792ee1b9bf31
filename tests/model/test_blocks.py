"""Group effects and penalised splines at given values: how they are read, and what they add."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import jmmpp as jm
from jmmpp.formula import smooths

from ..helpers import any_fit, cohort_of, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
ONE, DYING = jm.progressive(1), jm.progressive(1, death=True)
PEOPLE = pd.DataFrame(
    {
        "id": range(8),
        "region": list("NNNNSSSS"),
        "centre": list("aabbaabb"),
        "x": [0.0, 0.5, 1.5, 2, 3, 4.5, 5, 7],
        "end": np.linspace(2, 3, 8),
        "died": [1, 0, 0, 1, 1, 0, 1, 0],
    }
)
COUNTS = np.array([1, 2, 3, 1, 4, 2, 1, 3])
SUBJECT = np.repeat(PEOPLE.id.to_numpy(), COUNTS)
VALUES = np.sin(np.arange(len(SUBJECT)))
REGION, CENTRE = np.arange(8) // 4, np.arange(8) // 2 % 2


def records(people=PEOPLE, **options):
    times = np.concatenate([np.arange(1, n + 1) / 3 for n in COUNTS])
    rows = {"id": SUBJECT, "t": times, "y": VALUES}
    return cohort_of(rows, start=0, end="end", subjects=people, **options)


@pytest.mark.parametrize(
    ("formula", "terms", "groupings"),
    [
        ("x + (1|a)", ["x"], ["a"]),
        ("( 1 | a/b ) + x", ["x"], ["a", "a:b"]),
        ("(1|a:b)+(1|`c d`)", [], ["a:b", "c d"]),
        ("I((x > 1) | (x < 0))", ["I((x > 1) | (x < 0))"], []),
    ],
)
def test_groupings_are_taken_out_of_a_formula(formula, terms, groupings):
    people = PEOPLE.assign(a=PEOPLE.region, b=PEOPLE.centre, **{"c d": PEOPLE.id % 3})
    labels = any_fit(jm.Model(ONE, visit_covariates=formula), records(people)).posterior.indexes
    assert [*labels.get("term", [])] == terms and [*labels.get("grouping", [])] == groupings


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("(x|centre)", "Slopes cannot vary"),
        ("x:(1|centre)", "not a group effect"),
        ("(1|clinic)", "clinic"),
        ("(1|same)", "at least two groups, and these data have only 'k'"),
        ("s(died)", "at least 3 different values, and these data have 2"),
        ("s(x, k=2)", "from 3 to 40 knots"),
        ("s(x):region", "term of its own"),
        ("s(centre)", "centre"),
    ],
)
@pytest.mark.parametrize("owner", ["visits", "outcome"])
def test_a_term_that_cannot_be_fitted_is_refused(formula, cause, owner):
    with pytest.raises(jm.InputError, match=cause):
        model = jm.Model(ONE, visit_covariates=formula)
        if owner == "outcome":
            model = jm.Model(ONE, {"y": jm.outcomes.Normal(formula=formula)})
        jm.pack(model, records(PEOPLE.assign(same="k")))


def test_nested_and_crossed_groups_give_scipys_likelihood():
    model = jm.Model(
        DYING,
        {"y": jm.outcomes.Normal(formula="x + (1|centre)")},
        visit_covariates="(1|region/centre)",
        transition_covariates="x + (1|region) + (1|centre)",
    )
    nested, crossed = np.array([1, -2, 0.5, 0.1, -1, 2]), np.array([0.3, -1, 1.5, 0.2])
    values = {"initial": [1], "visit_rate": [2], "visit_group_sd": [0.3, 0.5]}
    values |= {"visit_group_z": nested, "transition_rate": [0.2], "transition_coef": [[0.1]]}
    values |= {"transition_group_sd": [[0.4, 0.7]], "transition_group_z": [crossed]}
    values |= {"y_coef": [[0.5, -0.1]], "y_sd": [0.8], "y_group_sd": [[2]], "y_group_z": [[1, -1]]}
    found = jm.log_likelihood(model, model.params(**values), jm.pack(model, records(died="died")))

    rate = 2 * np.exp(0.3 * nested[REGION] + 0.5 * nested[2 + 2 * REGION + CENTRE])
    hazard = 0.2 * np.exp(0.1 * PEOPLE.x + 0.4 * crossed[REGION] + 0.7 * crossed[2 + CENTRE])
    wanted = COUNTS * np.log(rate) + PEOPLE.died * np.log(hazard) - (rate + hazard) * PEOPLE.end
    mean = 0.5 - 0.1 * PEOPLE.x.to_numpy() + 2 * (1 - 2 * CENTRE)
    wanted += np.bincount(SUBJECT, stats.norm.logpdf(VALUES, mean[SUBJECT], 0.8))
    assert np.sum(found) == pytest.approx(wanted.sum(), rel=1e-10)


def test_like_subjects_of_different_groups_are_kept_apart_under_a_frailty():
    model = jm.Model(ONE, {"y": jm.outcomes.Normal(formula="(1|g)", sd=1.0)}, frailty="visits")
    values = {"visit_rate": 1, "visit_frailty_shape": 2, "y_coef": 0, "y_group_sd": 1}
    cohort = cohort_of({"id": [1, 2], "t": 0, "y": 0.0, "g": ["a", "b"]}, end=1)
    found = fit_at(model, cohort, y_group_z=[[0, 2]], **values).log_likelihood().to_numpy()
    np.testing.assert_allclose(np.diff(found), -2)


def test_a_spline_is_the_same_wherever_its_column_has_its_origin():
    model = jm.Model(ONE, visit_covariates="s(x, k=4)")
    values = {"visit_coef": [0.3], "visit_smooth_sd": [1], "visit_smooth_z": [0.5, -1]}
    params = model.params(initial=[1], visit_rate=[2], **values)
    near, far = (jm.pack(model, records(PEOPLE.assign(x=PEOPLE.x + shift))) for shift in (0, 2020))
    np.testing.assert_allclose(*(jm.log_likelihood(model, params, x) for x in (near, far)))


def test_the_scores_prior_is_the_penalty_on_the_curves_bends():
    """On even knots that is the sum of squared second derivatives, which no straight line has."""
    knots = np.linspace(2, 9, 7)
    heights = smooths.Spline(tuple(knots)).basis(knots)
    bends = CubicSpline(knots, heights.T, bc_type="natural")(knots[1:-1], 2)
    penalty = bends.T @ bends
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(5), atol=1e-10)
    np.testing.assert_allclose(heights @ np.vander(knots, 2), 0, atol=1e-10)


@pytest.fixture(scope="module")
def curved():
    model = jm.Model(DYING, visit_covariates="s(x, k=5) + (1|centre)")
    values = {"visit_rate": 2, "transition_rate": 1e-9, "visit_coef": 0.1, "visit_smooth_sd": 0.4}
    values |= {"visit_smooth_z": [1, -0.5, 2], "visit_group_sd": 0.5, "visit_group_z": [1, -2]}
    return fit_at(model, records(died="died"), initial=1, **values)


def test_the_tables_and_pictures_show_the_effects_that_forecasts_use(curved):
    alive = PEOPLE.assign(x=np.interp(range(8), [0, 7], [0, 7]), died=0)
    expected = curved.forecast(1, cohort=records(alive, died="died")).expected_visits.to_numpy()
    ratios = curved.ratios().loc["visits", "median"]
    assert ratios.to_dict() == pytest.approx({"centre[a]": np.exp(0.5), "centre[b]": np.exp(-1)})
    curve = curved.smooths().loc["visits", "s(x, k=5)"]["median"]
    wanted = CubicSpline(curve.index, np.log(curve))(alive.x) + np.log(ratios.to_numpy())[CENTRE]
    assert np.ptp(np.log(expected) - wanted) < 1e-3 < np.ptp(np.diff(np.log(curve)))
    (ax,) = jm.plots.smooths(curved)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), curve)
    (ax,) = jm.plots.groups(curved, "visits")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["b", "a"]


def test_an_unseen_group_has_an_effect_from_the_population():
    """A log-normal factor has the mean exp(sd² / 2). With 1,000 draws its error is 3%."""
    fixed = {"visit_rate": 1e-4, "visit_group_sd": 0.8, "visit_group_z": [-1, -2]}
    priors = {name: jm.priors.Fixed(value) for name, value in fixed.items()}
    model = jm.Model(ONE, visit_covariates="(1|centre)", priors=priors)
    fit = jm.fit(model, records(), draws=1000, chains=1, progress=False)
    new = cohort_of({"id": [1, 2], "t": 0, "centre": ["a", "elsewhere"]}, end=1)
    with pytest.warns(jm.DataWarning, match="1 group that .* 1 of 2 subjects: 'elsewhere'"):
        expected = fit.forecast(1e4, cohort=new, draws=1000).expected_visits
    assert expected[1] == pytest.approx(np.exp(-0.8))
    assert expected[2] == pytest.approx(np.exp(0.32), rel=0.135)


def test_the_simulator_draws_the_effects_that_are_left_out():
    """Counts of about 400 give each of 200 groups' log rate to 0.05, and their sd to 0.025."""
    model = jm.Model(ONE, visit_covariates="(1|g)")
    params = model.params(initial=[1], visit_rate=[200], visit_group_sd=[0.5])
    people = pd.DataFrame({"g": np.arange(400) // 2})
    cohort = jm.simulate(jax.random.key(0), model, params, subjects=people, start=0, end=1)
    counts = np.bincount((cohort.to_frame().subject - 1) // 2)
    assert np.log(counts).std() == pytest.approx(0.5, abs=0.11)


@pytest.mark.parametrize("formula", ["g", "(1|g)"])
@pytest.mark.parametrize(
    "pair", [("St Mary's", "St Mary\u2019s"), ("Zurich", "Zürich"), ("A-Z", "a\u2013z")]
)
def test_names_that_were_typed_two_ways_are_kept_apart_with_a_warning(formula, pair):
    cohort = cohort_of({"id": [1, 2, 3], "t": 0, "g": [*pair, "A-Y"]}, end=1)
    with pytest.warns(jm.DataWarning, match="differ only in spelling") as caught:
        jm.pack(jm.Model(jm.progressive(1), visit_covariates=formula), cohort)
    message = next(str(x.message) for x in caught if "spelling" in str(x.message))
    assert all(name in message for name in pair) and "A-Y" not in message


@pytest.mark.parametrize("slow", ["y_group_z", "y_group_sd"])
def test_a_slow_effect_is_blamed_on_its_sd_and_not_on_the_prior_of_its_score(slow):
    """Two chains agree on all but that parameter."""
    model = jm.Model(jm.progressive(2), {"y": jm.outcomes.Normal(formula="(1|centre)")})
    density = jm.log_density(model, records())
    positions = np.random.default_rng(0).normal(0, 0.1, (2, 500, density.size))
    params = density.params(np.zeros(density.size))
    positions[0] += np.array(density.position(params.replace(**{slow: params[slow] + 0.25})))
    with warnings.catch_warnings(action="ignore"):
        advice = jm.from_draws(model, records(), positions).warnings[0]
    assert f"slowest to mix is {slow}" in advice
    assert "give y_group_sd a firmer prior, or tie its effects" in advice
