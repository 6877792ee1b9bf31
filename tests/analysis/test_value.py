"""Discounted and endless forecasts, for subjects, a cohort or a newcomer, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import jmmpp as jm

from ..helpers import cohort_of, copies, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
slow = pytest.mark.slow
SPEND = {"spend": jm.outcomes.LogNormal()}


@pytest.fixture(scope="module")
def plain():
    """Visits at 3 and death at 0.2. Both subjects are seen alive at their windows' end."""
    model = jm.Model(jm.progressive(1, death=True), SPEND)
    cohort = cohort_of(copies(2, t=[0.0, 1, 2], spend=[1.0, 2, 3]), end=2.0)
    return fit_at(model, cohort, visit_rate=3, transition_rate=0.2, spend_mean=1, spend_sd=0.5)


def lives(discount, count=20_000):
    """Visit by visit: each life's discounted visits, and their discounted spend."""
    random = np.random.default_rng(0)
    length = random.exponential(5, count)
    who = np.repeat(np.arange(count), random.poisson(3 * length))
    worth = np.exp(-discount * length[who] * random.random(len(who)))
    spend = worth * random.lognormal(1, 0.5, len(who))
    return np.bincount(who, worth, count), np.bincount(who, spend, count)


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_a_whole_life_has_its_closed_form_and_its_simulated_interval(plain, discount):
    """Each limit is from 4,000 futures, so the share below it has an sd of 0.005."""
    table = plain.forecast(math.inf, discount, interval=0.8)
    np.testing.assert_allclose(table.expected_visits, 3 / (0.2 + discount), rtol=1e-9)
    np.testing.assert_allclose(table.expected_spend, table.expected_visits * np.exp(1.125))
    assert "p_alive" not in table and "level_spend" not in table
    for name, simulated in zip(("visits", "spend"), lives(discount), strict=True):
        for end, share in (("lower", 0.1), ("upper", 0.9)):
            limit = table[f"{name}_{end}"].iloc[0]
            assert (simulated < limit).mean() - 0.025 < share < (simulated <= limit).mean() + 0.025


def test_a_finite_horizon_a_cohorts_total_and_quality_adjusted_time(plain):
    time = -math.expm1(-0.5 * 4) / 0.5
    each = plain.forecast(4, discount=0.3)
    np.testing.assert_allclose(each[["expected_visits", "p_alive"]], [[3 * time, np.exp(-0.8)]] * 2)
    total = plain.forecast(math.inf, 0.3, of="cohort", interval=0.8).loc["cohort"]
    pairs = lives(0.3)[0].reshape(2, -1).sum(axis=0)
    assert total.expected_visits == pytest.approx(12)
    assert (pairs < total.visits_upper).mean() == pytest.approx(0.9, abs=0.025)
    years = plain.time_in_states(4, discount=0.3, weights={"1": 0.7})["median"]["initial"]
    assert years.to_dict() == pytest.approx({"1": time, "weighted": 0.7 * time})
    assert plain.time_in_states(discount=0.3)["median"].iloc[0] == pytest.approx(2)


def test_bad_requests_name_their_cause(plain):
    for arguments, message in [
        ({"discount": -0.1}, "rate per unit of time"),
        ({"discount": "5%"}, "rate per unit of time"),
        ({"discount": math.nan}, "rate per unit of time"),
        ({"of": "all"}, "cohort"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            plain.forecast(1, **arguments)
    with pytest.raises(jm.InputError, match="each of the states"):
        plain.time_in_states(1, weights={"2": 1})
    immortal = fit_at(jm.Model(jm.progressive(1)), plain.cohort, visit_rate=1)
    with pytest.raises(jm.InputError, match=r"not finite.*no death"):
        immortal.forecast(math.inf)


@slow
def test_pareto_nbd_gives_its_discounted_transactions_and_a_newcomers():
    """Fader, Hardie and Lee's (2005) DERT, by integrating the survival of those who are alive."""
    r, alpha, s, beta, discount = 0.6, 2.0, 0.7, 3.0, 0.1
    model = jm.Model(jm.progressive(1, death=True), frailty=("visits", "death"))
    cohort = cohort_of({"id": [1, 1, 1, 2], "t": [0, 1, 4, 0]}, end=6.0)
    shapes = {"visit_frailty_shape": r, "death_frailty_shape": s}
    fit = fit_at(model, cohort, visit_rate=r / alpha, transition_rate=s / beta, **shapes)

    def discounted_life(age):
        return integrate.quad(
            lambda t: np.exp(-discount * t) * (1 + t / (beta + age)) ** -s, 0, np.inf
        )[0]

    wanted = fit.subjects().p_alive * (r + np.array([2, 0])) / (alpha + 6) * discounted_life(6)
    np.testing.assert_allclose(fit.forecast(math.inf, discount).expected_visits, wanted, rtol=1e-4)
    new = fit.forecast(math.inf, discount, of="new").expected_visits
    assert new["new"] == pytest.approx(r / alpha * discounted_life(0), rel=1e-4)
    assert fit.time_in_states(discount=discount)["median"].iloc[0] == pytest.approx(
        discounted_life(0), rel=1e-3
    )
    with pytest.raises(jm.InputError, match="frailty on death"):
        fit.forecast(math.inf)


@slow
def test_regular_visits_follow_the_renewal_function_and_make_a_silence_telling():
    cohort = cohort_of({"id": [1, 1, 2, 2], "t": [0, 3.0, 0, 1.0]}, end=3.0)
    fit = fit_at(jm.Model(jm.progressive(1), visit_stages=3), cohort, visit_rate=2)
    more = stats.gamma(3 * np.arange(1, 60), scale=1 / 6).cdf(5.1)
    row = fit.forecast(5.1, interval=0.9).loc[1]
    assert row.expected_visits == pytest.approx(more.sum(), rel=1e-9)
    assert [row.visits_lower, row.visits_upper] == [(more > level).sum() for level in (0.95, 0.05)]
    one_gap = (6 / 6.5) ** 3
    assert fit.forecast(math.inf, 0.5).expected_visits[1] == pytest.approx(one_gap / (1 - one_gap))
    gaps = fit.residuals().loc[2]
    np.testing.assert_allclose(gaps.rescaled, -stats.gamma.logsf([1, 2], 3, scale=1 / 6))

    model = jm.Model(jm.progressive(1, death=True), visit_stages=3)
    dying, silent = (
        fit_at(model, cohort, visit_rate=2, transition_rate=0.1),
        stats.gamma(3, scale=1 / 6).sf,
    )
    dead = integrate.quad(lambda t: 0.1 * np.exp(-0.1 * t) * silent(t), 0, 2)[0]
    alive = np.exp(-0.2) * silent(2)
    assert dying.subjects().p_alive[2] == pytest.approx(alive / (alive + dead))
    assert dying.states([3.0]).p_alive.iloc[1] == pytest.approx(alive / (alive + dead))


@slow
def test_each_subject_is_forecast_at_its_own_level():
    rows = copies(2, t=np.arange(8.0)) | {"spend": np.repeat([10.0, 635.0], 8)}
    model = jm.Model(jm.progressive(1), SPEND, frailty="spend")
    values = {"visit_rate": 1, "spend_mean": 4, "spend_sd": 0.3, "spend_frailty_sd": 1.5}
    fit = fit_at(model, cohort_of(rows, end=7.0), **values)
    variance = 1 / (8 / 0.09 + 1 / 2.25)
    level = variance * 8 / 0.09 * (np.log([10, 635]) - 4)
    np.testing.assert_allclose(fit.subjects().spend_frailty, level, rtol=1e-5)
    table, mean = fit.forecast(20), np.exp(4 + level + (variance + 0.09) / 2)
    np.testing.assert_allclose(
        table[["level_spend", "expected_spend"]], np.outer(mean, [1, 20]), rtol=1e-5
    )
    assert ((table.spend_lower > 5 * mean) & (table.spend_upper < 45 * mean)).all()
    new = fit.forecast(1, of="new").level_spend["new"]
    assert new == pytest.approx(np.exp(4 + (2.25 + 0.09) / 2), rel=1e-3)
