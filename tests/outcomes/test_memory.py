"""`autoregressive=`, against the enumeration of every sequence of states."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jmmpp as jm
from jmmpp.outcomes import Gamma, LogNormal, Normal, Poisson, StudentT
from tests import enumeration
from tests.helpers import assert_recovers, cohort_of, copies, fit_at, quiet_fit

END = 3.0
ROWS = pd.DataFrame(
    {
        "id": [1] * 5 + [2] * 3 + [3],
        "t": [0, 0.3, 0.5, 1.4, 1.5, 0, 1.0, 2.9, 0],
        "y": [1.2, 2.9, np.nan, 0.4, 0.7, np.nan, 3.1, 2.2, 0.9],
        "w": [0.3, np.nan, 1.1, 0.2, np.nan, -0.5, 0.1, 1.7, np.nan],
        "x": [0, 1, 1, -1, 0.5, 2, 0, 1, 1],
    }
)
COHORT = cohort_of(ROWS, end=END)
STATES = jm.reversible(2, death=True)
CHAIN = {"initial": [0.6, 0.4], "transition_rate": [0.7, 0.1, 0.5, 0.4], "visit_rate": [1.0, 2.5]}
MEMORY = {"y_correlation": 0.85, "y_correlation_time": 1.5}
PLAIN = CHAIN | MEMORY | {"y_mean": [0.5, 2.0], "y_sd": [0.6, 1.1]}
SLOPES = CHAIN | MEMORY | {"y_coef": [[0.5, 0.3], [1.0, -0.4]], "y_sd": [0.6, 1.1]}
SECOND = {"w_mean": [0, 1], "w_sd": [1, 0.5], "w_correlation": 0.5, "w_correlation_time": 4.0}
HEAVY = {"y_mean": [0.5, 2.0], "y_scale": [0.6, 1.1], "y_df": [3.0, 8.0]}
CASES = {
    "Normal": ({"y": Normal()}, PLAIN),
    "log-normal, with a formula": ({"y": LogNormal(formula="x")}, SLOPES),
    "Student": ({"y": StudentT()}, CHAIN | MEMORY | HEAVY),
    "two, measured apart": ({"y": Normal(), "w": Normal()}, PLAIN | SECOND),
}
MODEL = jm.Model(STATES, {"y": Normal()}, autoregressive="y")


def each(function, model, values, **given):
    return [function(model, values, rows, END, **given) for _, rows in ROWS.groupby("id")]


@pytest.mark.parametrize(("outcomes", "values"), CASES.values(), ids=CASES)
def test_the_likelihood_is_that_of_enumeration(outcomes, values):
    model = jm.Model(STATES, outcomes, autoregressive=list(outcomes))
    found = jm.log_likelihood(model, model.params(**values), jm.pack(model, COHORT))
    np.testing.assert_allclose(found, np.log(each(enumeration.likelihood, model, values)), 1e-9)


def _slopes(density, position):
    steps = 1e-5 * np.eye(len(position))
    return [(density(position + x) - density(position - x)) / 2e-5 for x in steps]


def test_the_gradient_is_that_of_differences():
    density = jm.log_density(MODEL, COHORT)
    position = density.position(MODEL.params(**PLAIN))
    wanted = _slopes(jax.jit(density), position)
    np.testing.assert_allclose(jax.jit(jax.grad(density))(position), wanted, 1e-5, 1e-7)


@pytest.mark.slow
def test_a_level_and_a_frailty_are_integrated_out_with_their_gradient():
    model = MODEL.replace(frailty=["visits", "y"])
    values = PLAIN | {"visit_frailty_shape": 3.0, "y_frailty_sd": 0.5}
    levels, paces = np.polynomial.hermite_e.hermegauss(15), np.polynomial.laguerre.laggauss(16)
    rows = ROWS[ROWS.id == 2]
    wanted = sum(
        a * b * u**2 / 2 * enumeration.likelihood(model, values, rows, END, u / 3, 0.5 * z)
        for z, a in zip(*levels, strict=True)
        for u, b in zip(*paces, strict=True)
    )
    density = jm.log_density(model, COHORT)
    position = density.position(model.params(**values))
    found = np.exp(density.log_likelihood(position)[1])
    assert found == pytest.approx(wanted / np.sqrt(2 * np.pi), 1e-3)
    wanted = _slopes(jax.jit(density), position)
    np.testing.assert_allclose(jax.jit(jax.grad(density))(position), wanted, 1e-3, 1e-4)


@pytest.fixture(scope="module")
def held():
    return fit_at(MODEL, COHORT, **PLAIN)


def test_states_and_risks_are_those_of_enumeration(held):
    found = each(enumeration.paths, MODEL, PLAIN)
    wanted = [enumeration.states(paths, 3) for paths in found]
    table = held.states()
    np.testing.assert_allclose(table.p_2, np.concatenate([x[:-1, 1] for x in wanted]), 1e-7)
    likeliest = np.concatenate([max(x, key=x.get)[:-1] for x in found])
    assert (table.most_probable.astype(str).astype(int) == 1 + likeliest).all()
    np.testing.assert_allclose(held.subjects().p_death, [x[-1, 2] for x in wanted], 1e-7)
    later = linalg.expm(2 * enumeration.generator(MODEL, PLAIN))[:, 2]
    np.testing.assert_allclose(held.risk(END, 2).risk, [x[-1] @ later for x in wanted], 1e-7)


def test_a_forecast_sets_out_from_the_last_departure(held):
    """The expected total is simulated from 4,000 futures, with an error of about 0.01."""
    q, horizon = enumeration.generator(MODEL, PLAIN), 0.4
    mean, sd, rate = (np.array(PLAIN[name]) for name in ("y_mean", "y_sd", "visit_rate"))
    visits, fading = np.diag([*rate, 0]), np.eye(3) / MEMORY["y_correlation_time"]

    def spent(generator):
        return linalg.expm(horizon * np.block([[generator, np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]

    paths = enumeration.paths(MODEL, PLAIN, ROWS[ROWS.id == 2], END)
    level = total = alive = 0
    for path, weight in paths.items():
        pull = 0.85 * np.exp(-0.1 / 1.5) * (2.2 - mean[path[2]]) / sd[path[2]]
        later = linalg.expm(horizon * q)[path[3], :2]
        alive += weight * later.sum()
        level += weight * later @ (mean + sd * pull * np.exp(-horizon / 1.5))
        total += weight * spent(q)[path[3], :2] @ (rate * mean)
        # Each further visit keeps the share `y_correlation` of the pull.
        total += weight * pull * spent(q - fading - 0.15 * visits)[path[3], :2] @ (rate * sd)
    found = held.forecast(horizon).loc[2]
    assert found.level_y == pytest.approx(level / alive, 1e-7)
    per_visit = 5 / 6  # Of the six later visits, one has no value.
    assert found.expected_y == pytest.approx(per_visit * total / sum(paths.values()), abs=0.045)


def test_simulated_values_have_the_correlation_and_leave_uniform_residuals():
    """Each of the five comparisons has under 1e-4 false alarms."""
    model = jm.Model(jm.reversible(2), {"y": LogNormal()}, autoregressive="y")
    values = PLAIN | {"transition_rate": [0.7, 0.5]}
    cohort = jm.simulate(jax.random.key(0), model, model.params(**values), subjects=600, end=4)
    rows = cohort.to_frame()
    state = rows.true_state.astype(int) - 1
    z = (np.log(rows.y) - np.take(values["y_mean"], state)) / np.take(values["y_sd"], state)
    rho = 0.85 * np.exp(-rows.groupby("subject").time.diff() / 1.5)
    noise = ((z - rho * z.shift()) / np.sqrt(1 - rho**2)).dropna()
    assert stats.kstest(noise, "norm").pvalue > 1e-4
    fit = fit_at(model, cohort, **values)
    residuals = fit.residuals("y")
    assert stats.kstest(residuals.uniform, "uniform").pvalue > 1e-4
    assert abs(residuals.normal.autocorr()) < 4 / np.sqrt(len(residuals))
    assert stats.kstest(fit.residuals().uniform, "uniform").pvalue > 1e-4
    found = fit.posterior_predictive(replicates=30).loc["y: correlation with the next"]
    assert abs(found.observed - found["median"]) < 1.2 * (found.upper - found.lower)


@pytest.mark.slow
def test_a_fit_recovers_the_memory_beside_a_level_and_is_saved_whole(tmp_path):
    model = jm.Model(jm.progressive(2), {"y": Normal()}, frailty="y", autoregressive="y")
    truth = PLAIN | {"transition_rate": [0.4], "y_frailty_sd": 0.5, "y_mean": [0, 3]}
    cohort = jm.simulate(jax.random.key(1), model, model.params(**truth), subjects=150, end=5)
    fit = quiet_fit(model, cohort, ess=100)
    assert_recovers(fit, truth)
    fit.save(tmp_path / "fit.nc")
    again = jm.load(tmp_path / "fit.nc")
    assert again.model == model
    pd.testing.assert_frame_equal(again.forecast(1, draws=4), fit.forecast(1, draws=4))


@pytest.mark.parametrize("family", [Poisson(), Gamma(), LogNormal(zeros=True)], ids=repr)
def test_other_families_are_refused_by_name(family):
    with pytest.raises(jm.InputError, match=f"'y' is {type(family).__name__}"):
        jm.Model(STATES, {"y": family}, autoregressive="y")


def test_what_cannot_be_remembered_is_refused():
    with pytest.raises(jm.InputError, match="autoregressive"):
        MODEL.replace(autoregressive="z")
    limited = cohort_of(copies(3, t=[0, 1, 2], y=["1.5", "<1", "2"]), end=3)
    with pytest.raises(jm.InputError, match="detection limit"):
        jm.pack(MODEL, limited)
