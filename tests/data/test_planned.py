"""`attended=` and `timetable=`: planned visits that were made or missed."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from tests import enumeration
from tests.helpers import cohort_of, command, copies, fit_at

END = 4.5
ROWS = pd.DataFrame(
    {
        "id": [1] * 6 + [2] * 5 + [3] * 5,
        "t": [0, 1, 1.6, 2, 3, 4] + [0, 1, 2, 3, 4] * 2,
        "came": [1, 0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 1],
        "planned": [1, 1, 0, 1, 1, 1] + [1] * 10,
        "y": np.linspace(-1, 2, 16),
    }
)
MADE = ROWS[ROWS.came == 1].drop(columns=["came", "planned"])
COHORT = cohort_of(ROWS, end=END, attended="came", scheduled="planned")
MODEL = jm.Model(jm.reversible(2, death=True), {"y": jm.outcomes.Normal()}, autoregressive="y")
VALUES = {
    "initial": [0.6, 0.4],
    "transition_rate": [0.7, 0.1, 0.5, 0.4],
    "visit_rate": [0.2, 0.5],
    "attendance": [0.8, 0.55],
    "y_mean": [0, 1],
    "y_sd": [0.6, 1.1],
    "y_correlation": 0.7,
    "y_correlation_time": 3.0,
}


def planned(cohort):
    return next(x.split("  ")[-1] for x in repr(cohort).splitlines() if "Planned visits" in x)


def each(function, **given):
    return [function(MODEL, VALUES, rows, END, **given) for _, rows in ROWS.groupby("id")]


def test_the_likelihood_is_that_of_enumeration_from_either_kind_of_table():
    wanted = np.log(each(enumeration.likelihood))
    for cohort in (COHORT, cohort_of(MADE, end=END, timetable=range(5))):
        assert planned(cohort).strip() == "3 made and 9 missed, besides 1 unplanned"
        found = jm.log_likelihood(MODEL, MODEL.params(**VALUES), jm.pack(MODEL, cohort))
        np.testing.assert_allclose(found, wanted, 1e-9)


def test_the_states_are_those_of_enumeration_and_a_saved_fit_keeps_what_was_missed(tmp_path):
    wanted = [enumeration.states(paths, 3) for paths in each(enumeration.paths)]
    fit_at(MODEL, COHORT, **VALUES).save(tmp_path / "fit.nc")
    fit = jm.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.subjects().p_death, [x[-1, 2] for x in wanted], 1e-7)
    found = fit.states([3.0]).p_death
    np.testing.assert_allclose(found, [x[-3, 2] for x in wanted], 1e-7, 1e-12)
    with pytest.warns(UserWarning, match="this cohort tells of none"):
        fit.subjects(cohort=cohort_of(MADE, end=END))


@pytest.mark.slow
def test_a_frailty_is_integrated_out_over_missed_visits_with_its_gradient():
    model = MODEL.replace(frailty="visits", attendance=True)
    nodes, weights = np.polynomial.laguerre.laggauss(16)
    wanted = (weights * nodes) @ np.array([each(enumeration.likelihood, pace=u / 2) for u in nodes])
    density = jm.log_density(model, COHORT)
    position = density.position(model.params(**VALUES, visit_frailty_shape=2.0))
    np.testing.assert_allclose(density.log_likelihood(position), np.log(wanted), 1e-4)
    at = jax.jit(density)
    slopes = [(at(position + x) - at(position - x)) / 2e-5 for x in 1e-5 * np.eye(density.size)]
    np.testing.assert_allclose(jax.jit(jax.grad(density))(position), slopes, 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("times", "end", "wanted"),
    [
        ([0, 2.2, 5.5, 12], 20, "3 made and 0 missed, besides 0 unplanned"),
        ([0, 1.2, 2.1, 12], 20, "2 made and 1 missed, besides 1 unplanned"),
        ([0, 0.9, 15.5], 20, "0 made and 3 missed, besides 2 unplanned"),
        ([0, 2, 6], 11, "2 made and 0 missed, besides 0 unplanned"),
        ([0, 2.5, 6.5], 12.2, "2 made and 0 missed, besides 0 unplanned"),
        ([0, 2.5, 6.5], 12.6, "2 made and 1 missed, besides 0 unplanned"),
    ],
)
def test_a_planned_time_takes_its_nearest_visit_and_counts_once_it_is_overdue(times, end, wanted):
    cohort = cohort_of(copies(1, t=times), end=end, timetable=[0, 2, 6, 12])
    assert planned(cohort).strip() == wanted


def test_a_cohort_that_is_cut_knows_nothing_of_later_visits():
    cohort = cohort_of(copies(1, t=[0, 1.5, 2.1, 6]), end=20, timetable=[2, 6, 12])
    assert planned(cohort.until(2.099)).strip() == "1 made and 0 missed, besides 0 unplanned"
    assert planned(COHORT.until(2.5).select([2, 3])).strip().startswith("1 made and 3 missed")


def test_rows_that_were_missed_outside_a_window_or_after_a_death_count_for_nothing():
    rows = copies(1, t=[0, 1, 2, 2.5, 3, 9], came=[0, 1, 0, 0, 0, 0], died=[0, 0, 0, 1, 0, 0])
    cohort = cohort_of(rows, end=5, attended="came", died="died")
    assert planned(cohort).strip().startswith("0 made and 1 missed")
    assert cohort.windows().follow_up.tolist() == [1.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attended": "came", "timetable": [1]}, "not both"),
        ({"attended": "cam"}, "came"),
        ({"attended": "y"}, "'y'"),
        ({"attended": "came", "scheduled": False}, "cannot be False"),
        *(({"timetable": x}, "timetable") for x in ([], [0], [-1, 2], [1, np.nan], ["a"], "12", 6)),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jm.InputError, match=message):
        cohort_of(ROWS, end=END, **options)


def test_a_simulated_cohort_gives_back_its_attendance_from_a_file(tmp_path, capsys):
    """Each estimate is within 4.5 standard errors: 7e-6 false alarms."""
    model = jm.Model(jm.progressive(1, death=True), visits="ignored")
    truth = model.params(initial=[1], transition_rate=[0.2], attendance=[0.7])
    design = {"subjects": 500, "end": 5, "scheduled": [1, 2, 3, 5]}
    cohort = jm.simulate(jax.random.key(0), model, truth, **design)
    cohort.to_frame()[["subject", "time"]].to_csv(tmp_path / "visits.csv", index=False)
    flags = "--subject subject --time time --end 5 --states 1 --death --timetable 0,1,2,3,5 --quiet"
    assert command("maximize", tmp_path / "visits.csv", *flags.split(), "--out", tmp_path) == 0
    said = capsys.readouterr().out
    assert planned(cohort) in said
    assert said.count("stopped coming") == 1
    maximum = jm.load(tmp_path / "maximum.nc")
    table = maximum.summary()
    assert (abs(table.estimate - [0.2, 0.7]) < 4.5 * table.se).all()
    assert not maximum.warnings
    checks = maximum.posterior_predictive(replicates=30).filter(like="planned", axis=0)
    assert len(checks) == 2
    assert (abs(checks.observed - checks["median"]) < 1.2 * (checks.upper - checks.lower)).all()
