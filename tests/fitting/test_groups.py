"""Fits with centres and splines, on real records and beside the model's other parts."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm

from ..helpers import assert_recovers, cohort_of, quiet_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]
ONE = jm.progressive(1)


@pytest.fixture(scope="module")
def cgd(shared):
    rows = pd.read_csv(shared / "data/cgd.csv").rename(columns={"day": "t"})
    people = rows.groupby("id", as_index=False).last().rename(columns={"t": "end"})
    return cohort_of(rows.query("infection == 1")[["id", "t"]], start=0, end="end", subjects=people)


def test_as_a_factor_a_centre_with_no_events_is_not_found_better(cgd):
    """Against centre 7, centre 9 expects 1.7 events and has none."""
    formula = "treat + C(centre, contr.treatment(base=7))"
    ratios = quiet_fit(jm.Model(ONE, visit_covariates=formula), cgd).ratios().droplevel(0)
    assert (ratios.filter(regex=r"T\.(9|11)\]", axis=0).upper > 1.2).sum() == 2
    assert np.log(ratios["median"].iloc[0]) == pytest.approx(-1.087, abs=0.13)


def test_centres_have_the_effect_and_the_sd_of_lme4(cgd):
    fit = quiet_fit(jm.Model(ONE, visit_covariates="treat + (1|centre)"), cgd)
    for name, wanted in (("visit_coef", -1.087), ("visit_group_sd", 0.4)):
        draws = fit.posterior[name]
        assert abs(draws.median() - wanted) < draws.std() / 2
    centre = fit.ratios().loc["visits", "centre[9]"]
    assert centre.lower < 1 < centre.upper and fit.summary().r_hat.max() < 1.01


MIXED = jm.Model(
    jm.progressive(2, death=True),
    {"y": jm.outcomes.Poisson(formula="(1|g)")},
    visit_covariates="s(x, k=5) + (1|g)",
    transition_covariates="(1|g)",
    initial_covariates="(1|g)",
    frailty="visits",
    tied={"transition_coef": {"(1|g)": [("1->2", "1->death", "2->death")]}},
)
TRUTH = {
    "initial": [0.6, 0.4],
    "transition_rate": [0.3, 0.05, 0.2],
    "visit_rate": [2, 4],
    "visit_frailty_shape": 4,
    "visit_group_sd": [0.4],
    "transition_group_sd": [[0.5]] * 3,
    "initial_group_sd": [[0], [0.5]],
    "y_coef": [[0], [2]],
    "y_group_sd": [[0.2], [0.2]],
}


@pytest.fixture(scope="module")
def mixed():
    people = pd.DataFrame({"g": np.arange(300) % 10, "x": np.linspace(-1, 1, 300)})
    params = MIXED.params(**TRUTH, visit_coef=[0.2], visit_smooth_sd=[0.3])
    design = {"subjects": people, "end": 3.0, "record_deaths": True}
    return jm.simulate(jax.random.key(0), MIXED, params, **design)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_blocks_go_with_frailties_and_ties_and_are_saved(mixed, precision, tmp_path):
    fit = quiet_fit(MIXED, mixed, draws=300, warmup=300, chains=2, precision=precision)
    assert_recovers(fit, {name: x for name, x in TRUTH.items() if name != "visit_rate"})
    ratios = fit.ratios()
    pd.testing.assert_frame_equal(ratios.loc["1->2"], ratios.loc["2->death"])
    fit.save(tmp_path / "fit.nc")
    opened = jm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.smooths(), fit.smooths())
    pd.testing.assert_frame_equal(opened.subjects(draws=5), fit.subjects(draws=5))
    assert opened.extend(5, progress=False).posterior.equals(
        fit.extend(5, progress=False).posterior
    )


def test_a_simulated_cohort_has_the_scores_that_were_drawn_for_it(mixed):
    drawn = mixed.params["visit_group_z"]
    assert drawn.shape == (10,) and 0.3 < np.std(drawn) < 2
    effects = 0.2 * np.asarray(mixed.params["y_group_z"][1])
    rows = mixed.to_frame().query("true_state == '2'")
    found = rows.groupby((rows.subject - 1) % 10).y.agg(["mean", "size"])
    errors = (found["mean"] - np.exp(2 + effects)) / np.sqrt(np.exp(2 + effects) / found["size"])
    assert np.abs(errors).max() < 4.5


@pytest.mark.slow
def test_small_groups_within_small_groups_converge_in_the_usual_draws():
    people = pd.DataFrame({"ward": np.arange(1500) // 5, "site": np.arange(1500) // 20})
    model = jm.Model(jm.progressive(1), visit_covariates="(1|site) + (1|ward)")
    truth = {"visit_group_sd": [0.6, 0.4]}
    params = model.params(visit_rate=[2], **truth)
    cohort = jm.simulate(jax.random.key(0), model, params, subjects=people, end=4.0)
    fit = quiet_fit(model, cohort, draws=1000)
    assert fit.summary().ess.min() > 400
    assert_recovers(fit, truth)
