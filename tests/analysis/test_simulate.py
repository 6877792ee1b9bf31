import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import jmmpp as jm

from .. import oracles

KEY = jax.random.key(0)
MODEL = jm.Model(jm.reversible(2, death=True), {"y": jm.outcomes.Poisson(by="g")})
VALUES = {
    "initial": [0.7, 0.3],
    "transition_rate": [1, 0.2, 0.5, 0.4],
    "visit_rate": [2, 6],
    "y_mean": [[1, 2], [5, 9]],
}


def test_states_visits_and_outcomes_follow_the_model():
    cohort = jm.simulate(
        KEY,
        MODEL,
        MODEL.params(**VALUES),
        subjects=20_000,
        start=1.0,
        end=3.0,
        covariates={"g": {"a": 0.25, "b": 0.75}},
    )
    q, initial = oracles.generator(MODEL.states, VALUES["transition_rate"]), np.array([0.7, 0.3, 0])
    oracles.assert_frequencies(
        cohort.truth.state.value_counts()[["1", "2", "death"]], initial @ linalg.expm(2 * q)
    )
    oracles.assert_means(
        cohort.windows().visits,
        integrate.quad(lambda t: initial @ linalg.expm(t * q) @ [2, 6, 0], 0, 2)[0],
    )
    frame = cohort.to_frame()
    oracles.assert_frequencies(frame.g.value_counts()[["a", "b"]], [0.25, 0.75])
    for (_, rows), mean in zip(frame.groupby(["true_state", "g"]), [1, 2, 5, 9], strict=True):
        oracles.assert_means(rows.y, mean)
    assert frame.time.between(1, cohort.truth.death_time.fillna(3)[frame.subject].to_numpy()).all()
    along = pd.merge_asof(
        frame.sort_values("time"), cohort.paths.sort_values("time"), on="time", by="subject"
    )
    assert (along.state == along.true_state).all()


@pytest.mark.heavy
def test_it_works_under_jit_and_vmap_and_full_slots_lose_nothing():
    def run(key, rate):
        return jm.simulate(
            key,
            MODEL,
            MODEL.params(**VALUES | {"visit_rate": rate}),
            subjects=30,
            end=3.0,
            max_visits=4,
        )

    keys, rates = jax.random.split(KEY, 2), np.array([[2.0, 6], [3, 9]])
    both = jax.jit(jax.vmap(run))(keys, rates)
    second = jax.tree.map(lambda x: x[1], both)
    assert isinstance(second, jm.Cohort) and second.visit_counts.max() > 4
    np.testing.assert_array_equal(second.windows().visits, second.visit_counts)
    roomy = jm.simulate(
        keys[1], MODEL, MODEL.params(**VALUES | {"visit_rate": rates[1]}), subjects=30, end=3.0
    )
    np.testing.assert_allclose(second.to_frame().time, roomy.to_frame().time)
    with pytest.raises(jm.InputError, match="one cohort at a time"):
        both.to_frame()

    def score(cohort):
        return jm.log_likelihood(MODEL, MODEL.params(**VALUES), jm.pack(MODEL, cohort))

    np.testing.assert_allclose(jax.jit(score)(roomy), score(roomy))
    np.testing.assert_array_equal(np.isnan(jax.jit(score)(second)), second.visit_counts > 4)


def test_erlang_waits_changing_covariates_frailty_and_recorded_deaths():
    """Kolmogorov-Smirnov tests at 1e-6 false alarms each."""
    count = 5000
    model = jm.Model(
        jm.progressive(1, death=True, phases=3), transition_covariates="late", frailty="visits"
    )
    params = model.params(
        transition_rate=1, transition_coef=[[np.log(4)]], visit_rate=0.5, visit_frailty_shape=2
    )
    changes = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(count) + 1, 2),
            "time": [0, 2] * count,
            "late": [0, 1] * count,
        }
    )
    cohort = jm.simulate(
        KEY, model, params, subjects=count, end=30.0, changes=changes, record_deaths=True
    )
    windows, truth = cohort.windows(), cohort.truth
    assert windows.died.all() and (windows.end == truth.death_time).all()
    assert (
        stats.kstest(
            np.minimum(windows.end, 2) + 4 * np.maximum(windows.end - 2, 0), stats.gamma(3).cdf
        ).pvalue
        > 1e-6
    )
    assert stats.kstest(truth.visits_frailty, stats.gamma(2, scale=0.5).cdf).pvalue > 1e-6
    oracles.assert_means(
        (windows.visits - 1 - 0.5 * truth.visits_frailty * windows.end) * truth.visits_frailty, 0
    )


def test_what_a_simulation_lacks_is_named():
    model = jm.Model(
        jm.progressive(1), {"y": jm.outcomes.Normal(formula="age", sd=1)}, visits="ignored"
    )
    params = model.params(y_coef=[[0, 1]])
    with pytest.raises(jm.InputError, match="visit_rate="):
        jm.simulate(KEY, model, params, subjects=3, end=1)
    with pytest.raises(jm.InputError, match="needs 'age'"):
        jm.simulate(KEY, model, params, subjects=3, end=1, visit_rate=2)
