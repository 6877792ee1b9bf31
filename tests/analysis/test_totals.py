"""Forecasts of outcomes, where visits give any number of values."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jmmpp as jm
from jmmpp.analysis.forecast_totals import Extremes, Sizes
from jmmpp.analysis.simulate_values import Ragged

from ..helpers import case, cohort_of, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
SPEND = jm.Model(jm.progressive(1), {"spend": jm.outcomes.Normal()})


def test_an_order_of_three_rows_is_worth_three_values():
    """Of 300 subjects' 1,000 futures each, a tail's mean share has an error of 3e-4."""
    cohort = case("order-lines", end=4)
    rate = (cohort.n_visits / len(cohort) - 1) / 4
    fit = fit_at(SPEND, cohort, visit_rate=rate, spend_mean=40.07, spend_sd=14.4)
    found = fit.forecast(1)
    assert found.expected_spend.mean() == pytest.approx(235, rel=0.01)
    np.testing.assert_allclose(found.level_spend, 40.07)
    orders = np.arange(1, 40)[:, None]
    above = stats.poisson.pmf(orders, rate) * stats.norm.sf(
        found.spend_upper.to_numpy(), 3 * 40.07 * orders, 14.4 * np.sqrt(3 * orders)
    )
    assert above.sum(axis=0).mean() == pytest.approx(0.025, abs=0.0015)
    assert (found.spend_lower == 0).all()
    # With 2,000 orders ahead, only some are drawn.
    far = fit.forecast(2000 / rate)
    sd = np.sqrt(2000 * (9 * 40.07**2 + 3 * 14.4**2))
    assert (far.spend_upper - far.spend_lower).mean() == pytest.approx(3.92 * sd, rel=0.02)


def test_missing_values_lessen_a_total_but_a_missing_first_does_not():
    rows = {"id": 1, "t": range(9)}
    for values, share in (([None, *[1] * 8], 1), ([1, *[1, None] * 4], 0.5)):
        cohort = cohort_of(rows | {"spend": values}, end=9)
        fit = fit_at(SPEND, cohort, visit_rate=2, spend_mean=10, spend_sd=1)
        assert fit.forecast(1).expected_spend.item() == pytest.approx(20 * share)


def test_a_subjects_own_sizes_count_as_far_as_subjects_differ():
    random, count = np.random.default_rng(0), np.full(400, 4)
    alike = Ragged(random.poisson(2, 1600), count)
    unlike = Ragged(np.repeat([1, 5], 800), count)
    assert Sizes(alike, alike).mean.std() < 0.2 * (alike.totals() / 4).std()
    np.testing.assert_allclose(Sizes(unlike, unlike).mean, np.repeat([1, 5], 200))
    assert (Sizes(unlike, unlike).draw(random, np.array([0, 399])) == [1, 5]).all()


def test_the_level_is_the_mean_of_the_living_even_where_visits_are_ignored():
    model = jm.Model(jm.progressive(2, death=True), {"y": jm.outcomes.Poisson()}, "ignored")
    cohort = cohort_of({"id": [1, 2, 2], "t": [0, 0, 1], "y": 3, "d": [0, 0, 1]}, end=1, died="d")
    fit = fit_at(model, cohort, initial=[1, 0], transition_rate=[0.5, 0.1, 0.3], y_mean=[2, 8])
    alive = linalg.expm(3 * np.array([[-0.6, 0.5], [0, -0.3]]))[0]
    np.testing.assert_allclose(fit.forecast(2).level_y, [alive @ [2, 8] / alive.sum(), np.nan])


def test_only_the_tails_are_kept_and_the_quantiles_are_exact():
    futures, kept = np.random.default_rng(0).normal(size=(1000, 3)), Extremes(1000, 0.025)
    for block in np.split(futures, 200):
        kept.add(block)
    np.testing.assert_array_equal(kept.interval(), np.sort(futures, axis=0)[[24, -25]])


@pytest.mark.heavy
@pytest.mark.parametrize("discount", [0, 0.05])
@pytest.mark.parametrize("ends", [1, 3, 24], ids="{} patterns".format)
def test_rates_that_step_many_times_give_the_law_of_their_integral(ends, discount):
    """With no exit, visits are Poisson. An exit's hazard steps too, and shows in the mean.

    Of 4,000 futures, a 2.5% quantile's rank has an sd of 0.0025, and 4.5 of those are allowed.
    """
    steps = pd.DataFrame({"t": np.arange(60), "x": np.resize([0, 2, -1, 0, 1], 60)})
    people = pd.DataFrame({"id": range(24), "end": 5 + np.arange(24) % ends / 3.1, "died": False})
    cohort = cohort_of({"id": people.id, "t": 0}, end="end", subjects=people, changes=steps)
    model = jm.Model(jm.progressive(1), visit_covariates="x")
    values = {"initial": 1, "visit_rate": 5, "visit_coef": 0.7}
    found = fit_at(model, cohort, **values).forecast(40, discount)

    ahead = np.arange(0.0005, 40, 0.001)
    x = steps.x.to_numpy()[(people.end.to_numpy()[:, None] + ahead).astype(int)]
    due = 0.005 * np.exp(0.7 * x - discount * ahead[None])
    np.testing.assert_allclose(found.expected_visits, due.sum(axis=1), rtol=1e-3)
    mean, variance = due.sum(axis=1), due @ np.exp(-discount * ahead)
    # A discounted count is near enough to the scaled Poisson of its mean and variance.
    size = variance / mean
    for end, share in ((found.visits_lower, 0.025), (found.visits_upper, 0.975)):
        ranks = stats.poisson.cdf(end.to_numpy() / size + np.array([[-1], [1]]), mean / size)
        assert (ranks[0] < share + 0.011).all() and (ranks[1] > share - 0.011).all()

    dying = model.replace(states=jm.progressive(1, death=True), transition_covariates="x")
    cohort = cohort_of(
        {"id": people.id, "t": 0}, end="end", died="died", subjects=people, changes=steps
    )
    fit = fit_at(dying, cohort, **values, transition_rate=0.03, transition_coef=-1)
    found = fit.forecast(40, discount, interval=0.2)
    alive = np.exp(-np.cumsum(3e-5 * np.exp(-x), axis=1))
    np.testing.assert_allclose(found.p_alive, alive[:, -1], rtol=1e-3)
    np.testing.assert_allclose(found.expected_visits, (due * alive).sum(axis=1), rtol=1e-3)
    # Given the time of death the law is as above. A 40% quantile's rank has an sd of 0.0077.
    mean = np.cumsum(due, axis=1)[:, 19::20]
    size = np.cumsum(due * np.exp(-discount * ahead)[None], axis=1)[:, 19::20] / mean
    dies = -np.diff(alive[:, 19::20], prepend=1)
    dies[:, -1] += alive[:, -1]
    below, above = (
        (dies * stats.poisson.cdf(found.visits_lower.to_numpy()[:, None] / size + k, mean / size))
        for k in (-1, 1)
    )
    assert (below.sum(axis=1) < 0.435).all() and (above.sum(axis=1) > 0.365).all()
