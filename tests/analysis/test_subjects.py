"""Per-subject answers, mostly from fits whose parameters are fixed so that they can be exact."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, special, stats

import jmmpp as jm

from .. import oracles
from ..helpers import cohort_of, copies, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
MODEL = jm.Model(jm.reversible(2, death=True), {"y": jm.outcomes.Poisson()})
VALUES = {
    "initial": [0.8, 0.2],
    "transition_rate": [0.5, 1, 0.8, 0.3],
    "visit_rate": [1.5, 8],
    "y_mean": [1.8, 3.5],
}
Q = oracles.generator(MODEL.states, VALUES["transition_rate"])
A = Q - np.diag([1.5, 8, 0])
TIMES, Y, END = [0, 0.2, 0.3, 0.9], np.array([1, 5, 4, 2]), 1.6
STATES = ["p_1", "p_2", "p_death"]


@pytest.fixture(scope="module")
def fit():
    return fit_at(
        MODEL, cohort_of({"id": "x", "t": np.add(TIMES, 10), "y": Y}, end=10 + END), **VALUES
    )


def enumerated(visits=4, end=END):
    weights = stats.poisson.logpmf(Y[:visits, None], VALUES["y_mean"])
    return oracles.enumerate_paths(
        Q, VALUES["visit_rate"], VALUES["initial"], TIMES[:visits], weights, end
    )


def marginal(column, **options):
    sequences, chances = enumerated(**options)
    return np.bincount(sequences[:, column], chances, 3)


def test_probabilities_of_being_alive_match_the_reference(shared):
    frame = pd.read_csv(shared / "data/cdnow.csv").rename(columns={"cds": "y"})
    found = fit_at(
        MODEL,
        jm.read_cohort(frame, subject="customer", time="date", end="1998-06-30", unit="years"),
        **VALUES,
    ).subjects()
    np.testing.assert_allclose(
        found.p_alive[[1, 2, 3, 6]], [0.434772, 0.040637, 0.037808, 0.989350], atol=1e-6
    )
    assert found.p_alive.sum() == pytest.approx(590.44816, abs=1e-5)
    assert found.p_alive[found.visits == 1].max() < 0.1
    assert (
        found.death_time.between(found.last_visit, found.end) == (found.last_visit < found.end)
    ).all()


def test_smoothed_and_filtered_states_and_the_best_sequence_match_enumeration(fit):
    found = fit.states()
    assert found.index.tolist() == [("x", pytest.approx(10 + time)) for time in TIMES]
    np.testing.assert_allclose(found[STATES], [marginal(visit) for visit in range(4)], atol=1e-12)
    sequences, chances = enumerated()
    assert found.most_probable.cat.codes.tolist() == sequences[chances.argmax(), :4].tolist()
    past = [marginal(-1, visits=n + 1, end=TIMES[n]) for n in range(4)]
    np.testing.assert_allclose(fit.states(given="past")[STATES], past, atol=1e-12)


def test_states_at_any_time(fit):
    times = np.add([0.6, -1, 1.2, 2.6], 10)
    found, past = (fit.states(times, given=given)[STATES].to_numpy() for given in ("all", "past"))
    between = marginal(-1, visits=3, end=0.6)
    later = linalg.expm(0.3 * A)[:, :2] @ (
        np.array([1.5, 8])
        * stats.poisson.pmf(2, VALUES["y_mean"])
        * linalg.expm(0.7 * A)[:2].sum(axis=1)
    )
    in_tail = marginal(-1, end=1.2) * linalg.expm(0.4 * A).sum(axis=1)
    ahead = marginal(-1) @ linalg.expm(Q)
    np.testing.assert_allclose(
        found,
        [between * later / (between @ later), [np.nan] * 3, in_tail / in_tail.sum(), ahead],
        atol=1e-12,
    )
    np.testing.assert_allclose(
        past, [between, [np.nan] * 3, marginal(-1, end=1.2), ahead], atol=1e-12
    )


def test_the_end_state_and_the_time_of_death(fit):
    row = fit.subjects().loc["x"]
    np.testing.assert_allclose(row[STATES].astype(float), marginal(-1), atol=1e-12)
    last = marginal(-1, end=0.9)
    for name, level in (("death_lower", 0.025), ("death_time", 0.5), ("death_upper", 0.975)):
        exact = optimize.brentq(
            lambda t, level=level: last @ (linalg.expm(t * A) - level * linalg.expm(0.7 * A))[:, 2],
            0,
            0.7,
        )
        assert row[name] == pytest.approx(10.9 + exact, abs=1e-3)


def test_forecasts_match_forward_simulation(fit):
    row, count = fit.forecast(2.0).loc["x"], 40_000
    now = marginal(-1)
    start = MODEL.params(**VALUES | {"initial": now[:2] / now[:2].sum()})
    future = jm.simulate(jax.random.key(0), MODEL, start, subjects=count, start=0.0, end=2.0)
    alive = np.random.default_rng(0).random(count) < now[:2].sum()
    visits = future.windows().visits * alive
    oracles.assert_means(visits, row.expected_visits)
    oracles.assert_means(
        future.to_frame().groupby("subject").y.sum().reindex(future.ids, fill_value=0) * alive,
        row.expected_y,
    )
    oracles.assert_means(future.truth.alive & alive, row.p_alive)
    assert row.expected_visits == pytest.approx(
        integrate.quad(lambda t: now @ linalg.expm(t * Q) @ [1.5, 8, 0], 0, 2)[0]
    )
    # The interval's own 4,000 simulations place each tail's share to within 0.011, at 4.5 errors.
    assert (
        row.visits_lower == 0
        and (visits > row.visits_upper).mean() < 0.036
        and (visits >= row.visits_upper).mean() > 0.014
    )


@pytest.mark.slow
def test_drawn_paths_follow_the_smoothed_law(fit):
    paths = fit.paths(2, cohort=cohort_of(copies(3000, t=TIMES, y=Y), end=END)).reset_index()
    for time, column in ((0, 0), (0.3, 2), (END, -1)):
        states = paths[paths.t <= time].groupby(["draw", "id"]).state.last()
        oracles.assert_frequencies(states.value_counts(sort=False), marginal(column))


def test_p_alive_is_calibrated_against_the_true_deaths():
    """Within each fifth of the subjects, at 5 standard errors."""
    cohort = jm.simulate(jax.random.key(0), MODEL, MODEL.params(**VALUES), subjects=20_000, end=1.5)
    found = (
        fit_at(MODEL, cohort, **VALUES)
        .subjects()
        .join(cohort.truth.rename(columns={"death_time": "death_time_true"}))
    )
    for _, fifth in found.groupby(pd.qcut(found.p_alive.rank(method="first"), 5), observed=True):
        oracles.assert_means(fifth.alive - fifth.p_alive, 0)
    dead = found[~found.alive]
    oracles.assert_means(
        np.column_stack(
            [
                dead.death_time_true < dead[name]
                for name in ("death_lower", "death_time", "death_upper")
            ]
        ),
        [0.025, 0.5, 0.975],
    )


def test_a_recorded_fate_is_certain():
    cohort = cohort_of(
        {"id": [1, 1, 2], "t": [0, 1, 0], "y": [1, None, 1], "d": [0, 1, 0]}, end=9, died="d"
    )
    fit = fit_at(MODEL, cohort, **VALUES)
    np.testing.assert_allclose(
        fit.subjects()[["p_alive", "death_time"]], [[0, 1], [1, np.nan]], atol=1e-12
    )
    np.testing.assert_allclose(
        fit.states([0.5, 1, 5], given="past").p_alive, [1, 0, 0, 1, 1, 1], atol=1e-12
    )


def test_new_subjects_are_read_with_the_fits_levels_and_unit():
    model = jm.Model(MODEL.states, {"y": jm.outcomes.Poisson(by="g")})
    rows = {"id": [1, 2], "t": 0, "y": 3, "g": ["a", "b"]}
    fit = fit_at(
        model, cohort_of(rows, end=0.2, unit="years"), **VALUES | {"y_mean": [[1, 9], [9, 1]]}
    )
    alone = fit.subjects(cohort=cohort_of(rows | {"id": ["new", "newer"], "g": "b"}, end=0.2))
    assert (
        alone.p_1["new"]
        == pytest.approx(fit.subjects().p_1[2])
        != pytest.approx(fit.subjects().p_1[1])
    )
    with pytest.raises(jm.InputError, match="level 'c', which the fit never saw"):
        fit.subjects(cohort=cohort_of(rows | {"g": "c"}, end=1))
    with pytest.raises(jm.InputError, match='unit="years"'):
        fit.forecast(1, cohort=cohort_of(rows, end=1, unit="days"))


@pytest.mark.heavy
def test_answers_with_both_frailties_are_pareto_nbds():
    """Against the formulas of Schmittlein et al. (1987)."""
    r, alpha, s, beta, end, horizon = 0.55, 10.6, 0.6, 11.7, 39.0, 20.0
    model = jm.Model(jm.progressive(1, death=True), frailty=("visits", "death"))
    cohort = cohort_of({"id": [1, 2, 2, 2, 2], "t": [0, 0, 4, 9, 30]}, end=end)
    fit = fit_at(
        model,
        cohort,
        transition_rate=s / beta,
        visit_rate=r / alpha,
        visit_frailty_shape=r,
        death_frailty_shape=s,
    )

    def alive(x, last, end):
        dying = integrate.quad(
            lambda t: s * (alpha + t) ** -(r + x) * (beta + t) ** -(s + 1), last, end, epsabs=0
        )[0]
        return special.expit(
            -(r + x) * np.log(alpha + end) - s * np.log(beta + end) - np.log(dying)
        )

    p_alive = np.array([alive(0, 0, end), alive(3, 30, end)])
    visits = (
        (r + np.array([0, 3]))
        * (beta + end)
        / (alpha + end)
        / (s - 1)
        * (1 - ((beta + end) / (beta + end + horizon)) ** (s - 1))
    )
    np.testing.assert_allclose(fit.subjects(draws=1).p_alive, p_alive, atol=2e-4)
    np.testing.assert_allclose(
        fit.forecast(horizon, draws=1).expected_visits, p_alive * visits, rtol=2e-3
    )
    np.testing.assert_allclose(
        fit.states(20, given="past", draws=1).p_alive, [alive(0, 0, 20), alive(2, 9, 20)], atol=2e-4
    )
    np.testing.assert_allclose(
        fit.survival([5, 500]).loc["initial", "median"],
        (beta / (beta + np.array([5, 500]))) ** s,
        atol=2e-4,
    )


@pytest.mark.parametrize(
    "frailty",
    [pytest.param((), marks=pytest.mark.heavy), pytest.param("visits", marks=pytest.mark.slow)],
)
def test_chances_of_states_follow_a_fits_precision(frailty):
    model, truth, cohort = jm.examples.clinic(subjects=30)
    model = model.replace(frailty=frailty)
    model = model.replace(priors={x: jm.priors.Fixed(truth[x]) for x in model.parameters})
    single, double = (
        jm.fit(model, cohort, draws=2, chains=1, precision=x, progress=False).subjects()
        for x in ("float32", "float64")
    )
    assert 1e-9 < (single.p_alive - double.p_alive).abs().max() < 1e-5
    np.testing.assert_allclose(single.death_time, double.death_time, rtol=1e-3)
