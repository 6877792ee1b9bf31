"""Answers with several exits, and as covariates move on, against closed forms and quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

import jmmpp as jm
from jmmpp.batch import tails

from ..helpers import cohort_of, fit_at, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
LEVEL, SLOPE = 2e-5, 0.1


def gompertz(age, time):
    return np.exp(-LEVEL / SLOPE * np.exp(SLOPE * age) * np.expm1(SLOPE * time))


def years_left(age, horizon=80):
    return integrate.quad(lambda time: gompertz(age, time), 0, horizon)[0]


@pytest.fixture(scope="module")
def ageing():
    rows = {"id": [1, 2], "t": [0, 0], "age": [50, 80], "died": 0, "y": [1, 2]}
    model = jm.Model(
        jm.progressive(1, death=True),
        {"y": jm.outcomes.Normal(sd=1.0, formula="age")},
        transition_covariates="age",
    )
    cohort = cohort_of(rows, end=10, died="died", ageing="age")
    values = {"transition_rate": LEVEL, "transition_coef": SLOPE, "visit_rate": 2}
    return fit_at(model, cohort, **values, y_coef=[[1, 0.5]])


def test_a_profile_grows_older(ageing):
    """Steps of a year at a slope of 0.1 are good to 0.1%."""
    at_65, close = {"profile": {"age": 65}}, {"rel": 1e-3}
    assert ageing.time_in_states(**at_65)["median"].iloc[0] == pytest.approx(
        years_left(65), **close
    )
    stay = ageing.stays().iloc[0]  # The mean age at the start is 65.
    assert stay.mean_stay == pytest.approx(years_left(65), **close)
    assert stay.median_stay == pytest.approx(
        optimize.brentq(lambda t: gompertz(65, t) - 0.5, 0, 60), **close
    )
    found = ageing.survival([20])["median"].iloc[0]
    assert found == pytest.approx((gompertz(50, 20) + gompertz(80, 20)) / 2, **close)


def test_forecasts_grow_older_too(ageing):
    forecast, ages = ageing.forecast(10, draws=20), np.array([60, 90])
    np.testing.assert_allclose(forecast.p_alive, gompertz(ages, 10), rtol=2e-3)
    np.testing.assert_allclose(
        forecast.expected_visits, [2 * years_left(a, 10) for a in ages], rtol=3e-3
    )
    np.testing.assert_allclose(forecast.level_y, 1 + 0.5 * (ages + 10))
    total = [integrate.quad(lambda t, a=a: gompertz(a, t) * (2 + a + t), 0, 10)[0] for a in ages]
    np.testing.assert_allclose(forecast.expected_y, total, rtol=3e-3)
    assert (forecast.y_lower < total).all() and (forecast.y_upper > total).all()
    with pytest.raises(jm.InputError, match="ageing="):
        ageing.subjects(cohort=cohort_of({"id": 1, "t": [0], "age": 70, "y": 1}, end=1))


@pytest.mark.slow
def test_states_after_the_window_follow_age(ageing):
    np.testing.assert_allclose(
        ageing.states(20).p_alive, gompertz(np.array([60, 90]), 10), rtol=2e-3
    )


@pytest.mark.slow
def test_a_known_future_drives_the_forecast_and_its_interval():
    """The interval's ends are quantiles of 4,000 futures, and pass within one visit."""
    calendar = pd.DataFrame({"t": [0, 5, 6, 8], "open": [1, 0, 3, 1], "sale": ["n", "y", "n", "y"]})
    cohort = cohort_of(
        {"id": [1, 1], "t": [0, 1]}, end=20, changes=calendar, exposure="open"
    ).until(4)
    model = jm.Model(jm.progressive(1))
    forecast = fit_at(model, cohort, visit_rate=2).forecast(3).iloc[0]
    assert forecast.expected_visits == pytest.approx(2 * (1 + 0 + 3))
    wanted = stats.poisson(8).ppf([0.025, 0.975])
    np.testing.assert_allclose(forecast[["visits_lower", "visits_upper"]], wanted, atol=1)

    seen = cohort_of(
        {"id": [1, 1], "t": [0, 1]},
        end=4,
        changes=calendar.assign(sale=list("nnyz")).assign(t=[0, 1, 2, 5]),
    )
    fit = fit_at(model.replace(visit_covariates="sale"), seen, visit_rate=2, visit_coef=np.log(3))
    with pytest.warns(jm.DataWarning, match="cannot be followed.*'z'"):
        assert fit.forecast(3).expected_visits.iloc[0] == pytest.approx(18)


@pytest.mark.slow
@pytest.mark.parametrize("spare", [10**9, -(10**9)], ids=["a lane each", "shared lanes"])
def test_each_exit_has_its_probability_its_time_and_its_incidence(spare, monkeypatch):
    monkeypatch.setattr(tails, "_SPARE", spare)
    states = jm.progressive(1, death=True, exits={"graft": "recorded", "moved": "silent"})
    subjects = pd.DataFrame(
        {"id": [1, 2, 3], "died": [np.nan, 0, 0], "exit": [None, None, "graft"]}
    )
    calendar = pd.DataFrame({"t": [0, 1, 1.5], "x": [0, 1, 2]})
    options = {"subjects": subjects, "died": "died", "exit": "exit", "changes": calendar}
    cohort = cohort_of({"id": [1, 2, 3], "t": 0}, end=2, **options)
    rates = np.array([0.1, 0.2, 0.4])
    fit = fit_at(
        jm.Model(states, visit_covariates="x"),
        cohort,
        transition_rate=rates,
        visit_rate=1,
        visit_coef=0,
    )
    silent, gone = np.exp(-2 * 1.7), -np.expm1(-2 * 1.7) / 1.7
    wanted = np.array(
        [[silent, 0.1 * gone, 0, 0.4 * gone], [silent, 0, 0, 0.4 * gone], [0, 0, 1, 0]]
    )
    wanted /= wanted.sum(axis=1, keepdims=True)
    names, table = ["p_alive", "p_death", "p_graft", "p_moved"], fit.subjects()
    np.testing.assert_allclose(table[names], wanted, atol=1e-12)
    np.testing.assert_allclose(fit.states(2)[names], wanted, atol=1e-12)
    median = -np.log((1 + silent) / 2) / 1.7
    np.testing.assert_allclose(table.moved_time, [median, median, np.nan], rtol=1e-3)
    assert table.graft_time.dropna().to_dict() == {3: 2} and table.death_time.count() == 1

    q = np.zeros((4, 4))
    q[0] = [-0.7, *rates]
    np.testing.assert_allclose(fit.forecast(3)[names], wanted @ linalg.expm(3 * q), atol=1e-12)
    np.testing.assert_allclose(fit.incidence(3)["median"], linalg.expm(3 * q)[0, 1:])
    assert fit.survival(3)["median"].iloc[0] == pytest.approx(np.exp(-2.1))
    assert fit.time_in_states()["median"].iloc[0] == pytest.approx(1 / 0.7)
    last = fit.paths(300).reset_index().groupby(["id", "draw"]).state.last()
    assert set(last[3]) == {"graft"} and set(last[2]) == {"1", "moved"}
    assert stats.binomtest((last[1] == "death").sum(), 300, wanted[0, 1]).pvalue > 1e-5


@pytest.mark.slow
def test_stays_with_erlang_waits_follow_a_change_of_rate():
    changes = pd.DataFrame({"t": [0, 1], "x": [0, 1]})
    model = jm.Model(jm.progressive(1, death=True, phases=2), transition_covariates="x")
    cohort = cohort_of({"id": [1], "t": [0]}, end=2, changes=changes)
    fit = fit_at(model, cohort, transition_rate=1, transition_coef=np.log(3), visit_rate=1)

    def survival(time):
        return stats.gamma(2).sf(time + 2 * max(time - 1, 0))

    stay = fit.stays(profile="cohort").iloc[0]
    assert stay.mean_stay == pytest.approx(integrate.quad(survival, 0, 30, points=[1])[0])
    assert survival(stay.median_stay) == pytest.approx(0.5)


@pytest.mark.slow
def test_life_expectancy_at_65_from_simulated_gompertz_deaths():
    """With 4,000 subjects its standard error is about 1%, and it passes at 3%."""
    random, count = np.random.default_rng(0), 4000
    age = random.uniform(50, 90, count)
    life = np.log1p(random.exponential(size=count) * SLOPE / LEVEL * np.exp(-SLOPE * age)) / SLOPE
    frame = pd.DataFrame({"id": range(count), "t": 0, "age": age})
    subjects = pd.DataFrame({"id": range(count), "end": life.clip(max=10), "died": life < 10})
    cohort = cohort_of(frame, end="end", subjects=subjects, died="died", ageing="age")
    fit = quiet_fit(
        jm.Model(jm.progressive(1, True), None, "ignored", transition_covariates="age"), cohort
    )
    found = fit.time_in_states(profile={"age": 65}).iloc[0]
    print(found, years_left(65))
    assert not fit.warnings and found["median"] == pytest.approx(years_left(65), rel=0.03)


@pytest.mark.slow
def test_the_simulator_follows_age():
    model = jm.Model(jm.progressive(1, death=True), transition_covariates="age")
    params = model.params(transition_rate=LEVEL, transition_coef=[[SLOPE]], visit_rate=0.1)
    subjects = pd.DataFrame({"age": np.full(3000, 65)})
    cohort = jm.simulate(jax.random.key(0), model, params, subjects=subjects, end=60, ageing="age")
    assert (
        stats.kstest(cohort.truth.death_time.fillna(60), lambda t: 1 - gompertz(65, t)).pvalue
        > 1e-5
    )
