"""Cohort-level answers against the paper's figures, SciPy and simulation."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jmmpp as jm

from .. import oracles
from ..helpers import cohort_of, fit_at

TABLE_3 = {
    "initial": [0.54, 0.46],
    "transition_rate": [0.23, 0.07, 0.16],
    "visit_rate": [5.07, 6.82],
}
ROWS = {"id": [1, 2, 3], "t": 0, "sex": ["F", "M", "M"], "age": [60, 70, 86]}


def test_table_3_gives_the_papers_derived_figures():
    fit = fit_at(jm.Model(jm.progressive(2, death=True)), cohort_of(ROWS, end=17), **TABLE_3)
    assert fit.stays().median_stay.round(1).tolist() == [2.3, 4.3]
    assert round(fit.transition_probabilities(4).loc[(4, "1", "1"), "median"], 2) == 0.30
    assert round(fit.next_state().loc[("1", "death"), "median"], 2) == 0.23
    np.testing.assert_allclose(fit.stays().mean_stay, [1 / 0.3, 1 / 0.16])
    np.testing.assert_allclose(
        fit.time_in_states().loc["1", "median"], [1 / 0.3, 0.23 / 0.3 / 0.16]
    )


def test_erlang_answers_match_simulation():
    """At 5 standard errors each.

    Stages towards death carry over, so state 2's stays are not plain Erlang.
    """
    model = jm.Model(jm.progressive(2, death=True, phases=2))
    values = TABLE_3 | {"transition_rate": [0.5, 0.3, 0.4], "visit_rate": [0.01, 0.01]}
    fit = fit_at(model, cohort_of(ROWS, end=17), **values)
    paths = jm.simulate(
        jax.random.key(0), model, model.params(**values), subjects=30_000, end=500.0
    ).paths
    paths = paths.assign(
        until=paths.groupby("subject").time.shift(-1).fillna(np.inf), next=paths.state.shift(-1)
    )
    stays, within = paths.until - paths.time, np.minimum(paths.until, 4) - np.minimum(paths.time, 4)
    for state in "12":
        own = paths.state == state
        oracles.assert_means(stays[own], fit.stays().mean_stay[state])
        oracles.assert_means(stays[own] < fit.stays().median_stay[state], 0.5)
        for horizon, time in ((4, within), (None, stays)):
            oracles.assert_means(
                time.where(own, 0).groupby(paths.subject).sum(),
                fit.time_in_states(horizon).loc[("initial", state), "median"],
            )
    oracles.assert_means(
        paths.next[paths.state == "1"] == "death", fit.next_state().loc[("1", "death"), "median"]
    )
    at_4 = paths[paths.time <= 4].groupby("subject").state.agg(["first", "last"])
    oracles.assert_frequencies(
        at_4["last"].value_counts().sort_index(), fit.prevalence(4)["median"]
    )
    oracles.assert_means(
        at_4["last"][at_4["first"] == "2"] != "death", fit.survival(4).loc[("2", 4), "median"]
    )


def test_answers_take_a_covariate_profile():
    model = jm.Model(jm.progressive(2, death=True), transition_covariates="sex + age")
    coef = np.array([[0.5, 0.01], [0, 0.02], [-0.2, 0]])
    fit = fit_at(model, cohort_of(ROWS, end=1), transition_coef=coef, **TABLE_3)
    for profile, terms in (({"sex": "F", "age": 80}, [0, 80]), (None, [2 / 3, 72])):
        q = oracles.generator(model.states, TABLE_3["transition_rate"] * np.exp(coef @ terms))
        np.testing.assert_allclose(
            fit.transition_probabilities(3, profile=profile)["median"],
            linalg.expm(3 * q)[:2].ravel(),
            atol=1e-12,
        )
    assert fit.stays(profile={"sex": "F"}).equals(fit.stays(profile={"sex": "F", "age": 72}))
    with pytest.raises(jm.InputError, match="level 'X'"):
        fit.stays(profile={"sex": "X", "age": 1})


def test_a_state_with_no_way_out_has_an_endless_stay():
    fit = fit_at(
        jm.Model(jm.progressive(2)), cohort_of(ROWS, end=1), **TABLE_3 | {"transition_rate": 0.5}
    )
    assert fit.stays().mean_stay.tolist() == [2, np.inf]
    with pytest.raises(jm.InputError, match="no death"):
        fit.survival(1)
    with pytest.raises(jm.InputError, match="horizon="):
        fit.time_in_states()
