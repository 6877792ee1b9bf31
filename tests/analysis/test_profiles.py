"""Whom the cohort-level answers describe, against SciPy subject by subject."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize

import jmmpp as jm
from jmmpp.analysis import population

from .. import oracles
from ..helpers import cohort_of, fit_at

ROWS = pd.DataFrame({"id": range(4), "t": 0, "sex": list("FMMM"), "age": [60, 70, 86, 70]})
STATES = jm.progressive(2, death=True)
RATES, INITIAL = np.array([0.23, 0.07, 0.16]), np.array([0.6, 0.4])
COEF = np.array([[0.5, 0.01], [-1, 0.03], [-0.2, 0]])
MODEL = jm.Model(STATES, transition_covariates="sex + age", initial_covariates="sex")
VALUES = {"initial": INITIAL, "transition_rate": RATES, "visit_rate": 1}


def fitted(cohort, model=MODEL):
    return fit_at(model, cohort, transition_coef=COEF, initial_coef=[[0], [1]], **VALUES)


@pytest.fixture(scope="module")
def fit():
    return fitted(cohort_of(ROWS, end=1))


def generator(male, age):
    return oracles.generator(STATES, RATES * np.exp(COEF @ [male, age]))


def start(male):
    odds = np.append(INITIAL * np.exp([0, male]), 0)
    return odds / odds.sum()


def shares(people, time):
    return np.mean([start(m) @ linalg.expm(time * generator(m, a)) for m, a in people], axis=0)


PEOPLE = list(zip(ROWS.sex == "M", ROWS.age, strict=True))


@pytest.mark.parametrize(
    ("profile", "people"),
    [
        (None, PEOPLE),
        ("cohort", PEOPLE),
        ("means", [(0.75, 71.5)]),
        ({"sex": "F"}, [(0, age) for _, age in PEOPLE]),
        ({"sex": "M", "age": 50}, [(1, 50)]),
    ],
)
def test_survival_and_prevalence_average_over_what_is_not_given(fit, profile, people):
    exact = shares(people, 3)
    np.testing.assert_allclose(fit.prevalence(3, profile=profile)["median"], exact)
    assert fit.survival(3, profile=profile)["median"].iloc[0] == pytest.approx(1 - exact[-1])


def test_the_other_answers_take_the_cohort_too(fit):
    q = np.array([generator(*person) for person in PEOPLE])
    leaving, own = -q[:, 0, 0], {"profile": "cohort"}
    stays = fit.stays(**own).loc["1"]
    assert stays.mean_stay == pytest.approx((1 / leaving).mean())
    assert stays.median_stay == pytest.approx(
        optimize.brentq(lambda t: np.exp(-t * leaving).mean() - 0.5, 0, 99)
    )
    np.testing.assert_allclose(
        fit.next_state(**own).loc["1", "median"], (q[:, 0, 1:] / leaving[:, None]).mean(axis=0)
    )
    np.testing.assert_allclose(
        fit.transition_probabilities(2, **own)["median"],
        linalg.expm(2 * q).mean(axis=0)[:2].ravel(),
    )
    for horizon, upper in ((5, 5), (None, 600)):
        np.testing.assert_allclose(
            fit.time_in_states(horizon, **own).loc["initial", "median"],
            integrate.quad_vec(lambda t: shares(PEOPLE, t)[:2], 0, upper)[0],
        )


@pytest.mark.slow
def test_curves_follow_each_subjects_changing_covariates():
    changes = pd.DataFrame({"id": [0, 0, 0, 1], "t": [0, 0.5, 2, 0], "age": [60, 70, 90, 50]})
    fit = fitted(cohort_of(ROWS[:2].drop(columns="age"), end=1, changes=changes))

    def exact(t):
        spans = np.diff(np.minimum([0, 0.5, 2, np.inf], t))
        steps = [linalg.expm(s * generator(0, a)) for s, a in zip(spans, (60, 70, 90), strict=True)]
        return (np.linalg.multi_dot([start(0), *steps]) + shares([(1, 50)], t)) / 2

    times = [0.2, 0.5, 3]
    np.testing.assert_allclose(fit.prevalence(times)["median"], np.ravel([*map(exact, times)]))
    np.testing.assert_allclose(
        fit.time_in_states(profile="cohort").loc["initial", "median"],
        integrate.quad_vec(lambda t: exact(t)[:2], 0, 600, points=[0.5, 2])[0],
    )


def test_a_sample_of_many_subjects_is_corrected_to_them_all(monkeypatch):
    random = np.random.default_rng(0)
    rows = {"id": range(500), "t": 0, "sex": ["F", "M"] * 250, "age": random.normal(70, 30, 500)}
    monkeypatch.setattr(population, "_WORK", 1)
    found = fitted(cohort_of(rows, end=1)).next_state(profile="cohort")["median"].iloc[0]
    q = np.array([generator(*person) for person in zip([0, 1] * 250, rows["age"], strict=True)])
    assert found == pytest.approx((-q[:, 0, 1] / q[:, 0, 0]).mean())


def test_without_records_an_average_is_refused_and_a_profile_is_not(fit):
    bare = jm.Fit(dataclasses.replace(fit._posterior, saved_cohort=None))
    for profile in (None, {"sex": "F"}):
        with pytest.raises(jm.InputError, match=r"without its records.*cannot average"):
            bare.survival(3, profile=profile)
    assert bare.survival(3, cohort=fit.cohort).equals(fit.survival(3))
    assert bare.survival(3, profile="means").equals(fit.survival(3, profile="means"))
    assert bare.stays(profile={"sex": "F"}).equals(fit.stays(profile={"sex": "F", "age": 71.5}))
    with pytest.raises(jm.InputError, match='must be "cohort", "means" or a mapping'):
        fit.survival(3, profile="mean")


def test_an_interaction_with_a_covariate_at_its_mean_uses_the_records():
    model = jm.Model(jm.progressive(1, death=True), transition_covariates="sex * age")
    values = {"transition_rate": 1, "visit_rate": 1, "transition_coef": [[0.1, 0.01, 0.02]]}
    stay = fit_at(model, cohort_of(ROWS, end=1), **values).stays(profile={"sex": "M"})
    assert stay.mean_stay.item() == pytest.approx(np.exp(-0.1 - 0.03 * 71.5))


def test_a_contrast_pairs_the_draws(fit):
    """The rate varies tenfold over the draws, and cancels in the chance of each move."""
    scale = np.array([[1], [10]])[None] * np.ones(3)
    draws = fit.posterior.assign(transition_rate=fit.posterior.transition_rate * scale)
    varied = jm.Fit(dataclasses.replace(fit._posterior, known_draws=draws))
    a, b = {"sex": "F"}, {"sex": "M"}
    found = varied.contrast("next_state", a, b)
    exact = fit.next_state(profile=a) - fit.next_state(profile=b)
    pd.testing.assert_frame_equal(found, exact)
    assert (varied.contrast(varied.stays, a, a) == 0).all(axis=None)
    for asked in (fit.contrast("survival", a, b, 3), fit.contrast("survival", a, b, times=3)):
        exact = fit.survival(3, profile=a) - fit.survival(3, profile=b)
        pd.testing.assert_frame_equal(asked, exact)
    with pytest.raises(jm.InputError, match="`method=`"):
        fit.contrast("forecast", a, b)
    with pytest.raises(jm.InputError, match="times"):
        fit.contrast("survival", a, b)


@pytest.mark.parametrize(
    ("others", "ages", "words"), [("cohort", ROWS.age, "averaged"), (None, [71.5], "their means")]
)
def test_a_contrast_of_restricted_means_says_whom_it_is_over(fit, others, ages, words):
    def difference(time):
        women, men = (shares([(male, age) for age in ages], time) for male in (0, 1))
        return (women - men)[:2]

    found = fit.contrast("time_in_states", {"sex": "F"}, {"sex": "M"}, 3, others=others)
    np.testing.assert_allclose(found["median"].iloc[:2], integrate.quad_vec(difference, 0, 3)[0])
    assert words in found.attrs["others"] and words in repr(found) and words in found._repr_html_()


def test_each_plot_says_whom_it_shows_and_recorded_deaths_are_drawn():
    from matplotlib.figure import Figure

    fates = pd.DataFrame({"id": range(4), "end": [1, 2, 3, 4], "d": [1, 0, 1, 0]})
    fit = fitted(cohort_of(ROWS, subjects=fates, end="end", died="d"))

    def drawn(plot, profile):
        ax = plot(fit, profile=profile, ax=Figure().subplots())
        return ax.get_title(), {line.get_label(): line for line in ax.lines}

    for plot in (jm.plots.survival, jm.plots.prevalence, jm.plots.diagram):
        assert "cohort" in drawn(plot, "cohort")[0] and "means" in drawn(plot, "means")[0]
        assert "sex = F" in drawn(plot, {"sex": "F"})[0]
    assert "Whole cohort" not in drawn(jm.plots.survival, "means")[1]
    line = drawn(jm.plots.survival, None)[1]["Kaplan-Meier"]
    np.testing.assert_allclose(line.get_xydata(), [[0, 1], [1, 0.75], [3, 0.375], [4, 0.375]])


@pytest.mark.slow
def test_states_named_like_an_answers_own_labels_overwrite_nothing():
    names = jm.States(["initial", "alive"], ["initial->alive", "initial->death", "alive->death"])
    plain, named = (fit_at(jm.Model(s), cohort_of(ROWS, end=1), **VALUES) for s in (STATES, names))
    for ask in (lambda fit: fit.survival(1), lambda fit: fit.time_in_states(), jm.Fit.subjects):
        assert ask(named).index.is_unique
        np.testing.assert_array_equal(ask(named), ask(plain))
    assert named.subjects().p_state_alive.equals(plain.subjects().p_2)
    assert named.survival(1).loc["state_initial"].equals(plain.survival(1).loc["1"])
