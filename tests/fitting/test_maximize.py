"""Maxima against closed forms and other software, and the estimates that have no interval."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jmmpp as jm
from jmmpp.priors import Fixed, Gamma

from ..helpers import cohort_of, command, copies, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
ONE = jm.progressive(1)
PLAIN = jm.Model(ONE, {"y": jm.outcomes.Normal()})
LIVES = jm.Model(jm.progressive(1, death=True), visits="ignored")
ERRORS = ["lower", "upper", "se", "robust_se"]


def maximum_of(model, cohort, **options):
    """It must warn of just what it lists."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = jm.maximize(model, cohort, progress=False, **options)
    given = {str(x.message) for x in caught if x.category is not jm.DataWarning}
    assert given == set(found.warnings)
    return found


def problems_of(found):
    return " ".join(found.warnings)


@pytest.fixture(scope="module")
def rows():
    """60 subjects over 3 units, who differ in their visits and in their values."""
    random = np.random.default_rng(0)
    subject = np.repeat(np.arange(60), 1 + random.negative_binomial(2, 0.3, 60))
    y = random.normal(5, 1, 60)[subject] + random.normal(size=len(subject))
    return pd.DataFrame(
        {"id": subject, "t": random.uniform(0, 3, len(y)), "y": y, "g": subject % 12}
    )


@pytest.fixture(scope="module")
def cohort(rows):
    return cohort_of(rows, start=0, end=3)


@pytest.fixture(scope="module")
def plain(cohort):
    return maximum_of(PLAIN, cohort)


def lives(count=200, **columns):
    random = np.random.default_rng(1)
    life = random.exponential(2, count)
    people = pd.DataFrame({"id": range(count), "end": life.clip(max=3), "died": life < 3} | columns)
    return people, lambda x: cohort_of({"id": x.id, "t": 0}, end="end", died="died", subjects=x)


def test_estimates_errors_and_criteria_have_their_closed_forms(rows, plain):
    count, y, visits = len(rows), rows.y, rows.groupby("id").size()
    rate, sd = count / 180, y.std(ddof=0)
    summary = plain.summary(0.9)
    assert [*summary] == ["estimate", *ERRORS]
    np.testing.assert_allclose(summary.estimate, [rate, y.mean(), sd], 1e-6)
    se = np.array([rate, sd, sd / np.sqrt(2)]) / np.sqrt(count)
    np.testing.assert_allclose(summary.se, se, 1e-4)
    z = stats.norm.ppf(0.95)
    upper = [rate * np.exp(z * se[0] / rate), y.mean() + z * se[1], sd * np.exp(z * se[2] / sd)]
    np.testing.assert_allclose(summary.upper, upper, 1e-5)
    parts = pd.DataFrame({"mean": y - y.mean(), "sd": ((y - y.mean()) ** 2 - sd**2) / (2 * sd)})
    robust = [np.linalg.norm(visits - visits.mean()) / 180]
    robust += [*np.linalg.norm(parts.groupby(rows.id).sum(), axis=0) / count]
    np.testing.assert_allclose(summary.robust_se, robust, 1e-4)
    height = count * np.log(rate) - count + stats.norm.logpdf(y, y.mean(), sd).sum()
    assert plain.log_likelihood == pytest.approx(height, abs=1e-7)
    assert (plain.aic, plain.bic) == pytest.approx((6 - 2 * height, 3 * np.log(60) - 2 * height))
    assert plain.params.y_mean[0] == pytest.approx(y.mean())
    assert plain.agreed == plain.starts == 4 and "4 of 4 starts" in repr(plain)
    assert "differ in how often" in problems_of(plain)


def test_it_compiles_no_sweep(cohort, compilations):
    jax.clear_caches()
    maximum_of(PLAIN, cohort)
    assert "jit(likelihoods)" in compilations and "jit(sweeps)" not in compilations


def test_priors_count_only_if_asked_for_and_fixed_values_always(rows, cohort, plain):
    model = PLAIN.replace(priors={"visit_rate": Gamma(5000, 100), "y_mean": Fixed(4)})
    free, held = (maximum_of(model, cohort, priors=x) for x in (False, True))
    assert free.summary().estimate["visit_rate[1]"] == pytest.approx(len(rows) / 180)
    assert free.params.y_sd[0] == pytest.approx(np.sqrt(np.mean((rows.y - 4) ** 2)))
    assert free.n_parameters == 2 and "y_mean[1]" not in free.summary().index
    assert held.params.visit_rate[0] == pytest.approx((5000 + len(rows)) / 280)
    rate, visits = held.summary().iloc[0], rows.groupby("id").size()
    meat = ((visits - visits.mean()) ** 2).sum() + 100 * rate.estimate
    assert rate.robust_se == pytest.approx(np.sqrt(meat) / 280, rel=1e-3)
    assert "prior for 'visit_rate[1]'" in problems_of(held) and "prior for" not in problems_of(free)
    assert held.log_likelihood < free.log_likelihood < plain.log_likelihood


def test_a_model_with_nothing_free_has_its_likelihood(cohort, plain):
    fixed = PLAIN.replace(priors={k: Fixed(np.array(x)) for k, x in plain.params.items()})
    found = maximum_of(fixed, cohort)
    assert found.log_likelihood == pytest.approx(plain.log_likelihood) and found.summary().empty


def test_answers_have_the_intervals_of_the_asymptotic_law():
    """Of 400 draws a 2.5% quantile has an error of 0.13 sds, and 4.5 of those are allowed."""
    people, read = lives(x=np.arange(200) % 2)
    found = maximum_of(LIVES, read(people))
    assert not found.warnings
    rate, log_se = people.died.sum() / people.end.sum(), people.died.sum() ** -0.5
    implied = -np.log(found.survival([2]).loc["1", 2.0]) / 2
    np.testing.assert_allclose(np.log(implied / rate) / log_se, [0, 1.96, -1.96], atol=0.6)
    assert implied["median"] == pytest.approx(rate, rel=1e-4)
    ahead = found.forecast(1).p_alive
    np.testing.assert_allclose(ahead, np.exp(-rate) * ~people.died, rtol=0.01)
    np.testing.assert_array_equal(found.subjects().p_alive, ~people.died)

    ratio = maximum_of(LIVES.replace(transition_covariates="x"), read(people)).ratios().iloc[0]
    deaths, time = people.groupby("x")[["died", "end"]].sum().to_numpy().T
    wanted = np.diff(np.log(deaths / time)) + np.array([0, -1, 1]) * 1.96 * np.sqrt(sum(1 / deaths))
    np.testing.assert_allclose(np.log(ratio[1:].astype(float)), wanted, atol=1e-4)


def test_a_level_with_no_events_is_on_the_boundary_and_the_others_keep_their_intervals():
    people, read = lives(x=np.arange(200) < 5)
    people["died"] &= ~people.x
    found = maximum_of(LIVES.replace(transition_covariates="x"), read(people))
    rate, effect = (row for _, row in found.summary().iterrows())
    assert effect.estimate == -np.inf and effect[ERRORS].isna().all()
    assert f"boundary, at '{effect.name} = -inf'" in problems_of(found)
    others = people[~people.x]
    assert rate.estimate == pytest.approx(others.died.sum() / others.end.sum(), rel=1e-5)
    assert rate.se == pytest.approx(rate.estimate / np.sqrt(others.died.sum()), rel=1e-3)
    ratio = found.ratios().iloc[0]
    assert ratio["median"] == 0 and np.isnan(ratio.upper)
    survival = found.survival([1], profile={"x": True})
    assert survival.lower.isna().all() and "as known" in repr(survival)
    assert found.survival([1], profile={"x": False}).lower.notna().all()


@pytest.mark.heavy
def test_subjects_who_do_not_differ_have_a_frailty_of_infinite_shape():
    found = maximum_of(jm.Model(ONE, frailty="visits"), cohort_of(copies(30, t=[0, 1, 2]), end=4))
    assert "'visit_frailty_shape = inf'" in problems_of(found)
    rate = found.summary().loc["visit_rate[1]"]
    assert (rate.estimate, rate.se) == pytest.approx((0.5, 0.5 / np.sqrt(60)), rel=1e-3)


def test_what_the_records_cannot_determine_is_named_and_has_no_interval():
    """Only the sum of two silent exits' rates shows, along a ridge that is bent in logarithms."""
    random = np.random.default_rng(2)
    life = random.exponential(2, 2000).clip(max=5)
    subject = np.repeat(np.arange(2000), random.poisson(3 * life))
    visits = {"id": subject, "t": life[subject] * random.random(len(subject))}
    cohort = cohort_of(visits, start=0, end=5, subjects=pd.DataFrame({"id": range(2000)}))
    two = maximum_of(jm.Model(jm.progressive(1, True, exits={"moved": "silent"})), cohort)
    one = maximum_of(jm.Model(jm.progressive(1, True)), cohort)
    assert "cannot determine 'transition_rate[1->death]', 'transition_rate[1->m" in problems_of(two)
    assert two.summary().iloc[:2][ERRORS].isna().all(axis=None)
    np.testing.assert_allclose(two.summary().iloc[-1], one.summary().iloc[-1], 1e-3)
    assert two.incidence([1]).lower.isna().all() and one.incidence([1]).lower.notna().all()


def test_terms_that_repeat_each_other_have_no_intervals():
    people, read = lives(x=np.linspace(0, 1, 200), z=np.arange(200) % 2)
    found = maximum_of(LIVES.replace(transition_covariates="x + I(2 * x) + z"), read(people))
    assert found.ratios().lower.isna().tolist() == [True, True, False]
    assert found.summary().se.notna().tolist() == [True, False, False, True]


def test_an_estimate_that_could_as_well_be_0_has_no_wald_interval():
    """One subject in 40 falls silent a little early, which a death may or may not explain."""
    rows = pd.DataFrame(copies(40, t=np.arange(0, 10.1, 0.5))).query("id > 0 or t < 6.8")
    found = maximum_of(jm.Model(jm.progressive(1, True)), cohort_of(rows, end=10))
    death = found.summary().iloc[0]
    assert 0 < death.estimate < 0.01 and death[ERRORS].isna().all()
    assert "say too little of 'transition_rate[1->death]'" in problems_of(found)


def test_a_likelihood_with_no_maximum_says_so_and_priors_give_it_one(rows):
    rows = rows.assign(y=rows.y.where(rows.g > 0, 1.0), s=np.where(rows.g > 0, "1", "2"))
    model = jm.Model(jm.States(["1", "2"], []), {"y": jm.outcomes.Normal()}, visits="ignored")
    cohort = cohort_of(rows, end=3, state="s")
    found = maximum_of(model, cohort)
    assert "did not converge" in problems_of(found) and "along 'y_sd[2]'" in problems_of(found)
    assert found.summary()[ERRORS].isna().all(axis=None)
    assert maximum_of(model, cohort, priors=True).summary().se.notna().all()


@pytest.mark.heavy
def test_normal_group_effects_are_integrated_out_exactly(rows):
    rows = rows.assign(y=rows.y + np.sin(rows.g))
    model = jm.Model(ONE, {"y": jm.outcomes.Normal(formula="(1|g)")}, visits="ignored")
    found = maximum_of(model, cohort_of(rows, end=3))
    together = rows.g.to_numpy()[:, None] == rows.g.to_numpy()[None]

    def covariance(sd, of_groups):
        return sd**2 * np.eye(len(rows)) + of_groups**2 * together

    def loss(x):
        return -stats.multivariate_normal.logpdf(rows.y - x[0], cov=covariance(*x[1:]))

    best = optimize.minimize(loss, [5, 1.4, 0.7])
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-6) and found.n_parameters == 3
    summary = found.summary().loc[["y_coef[1, Intercept]", "y_sd[1]", "y_group_sd[1, g]"]]
    np.testing.assert_allclose(summary.estimate, best.x, 1e-4)
    assert summary.robust_se.isna().all()
    weights = np.linalg.solve(covariance(*best.x[1:]), rows.y - best.x[0])
    effects = best.x[2] ** 2 * np.bincount(rows.g, weights)
    shown = found.ratios().droplevel(0).loc[[f"g[{k}]" for k in range(12)]]
    np.testing.assert_allclose(shown["median"], effects, atol=1e-3)
    # Henderson's errors of prediction. A 95% width from 2,000 draws has an error of 3%.
    design = np.column_stack([np.ones(len(rows)), np.eye(12)[rows.g]]) / best.x[1]
    precision = design.T @ design + np.diag([0, *[best.x[2] ** -2] * 12])
    wanted = np.sqrt(np.diagonal(np.linalg.inv(precision)))[1:]
    np.testing.assert_allclose((shown.upper - shown.lower) / 3.92, wanted, rtol=0.15)


def test_too_many_effects_and_wrong_arguments_are_refused_by_name(cohort, compilations):
    people, read = lives(1000, site=np.arange(1000) % 500)
    with pytest.raises(jm.InputError, match="'site' come to 500"):
        jm.maximize(LIVES.replace(transition_covariates="(1|site)"), read(people))
    for name, value in (("priors", {"visit_rate": 1}), ("starts", 0), ("seed", "a")):
        with pytest.raises(jm.InputError, match=f"`{name}=`"):
            jm.maximize(PLAIN, cohort, **{name: value})
    assert "jit(likelihoods)" not in compilations


def test_compare_ranks_maxima_and_takes_a_fit_beside_them(cohort, plain):
    held = maximum_of(PLAIN.replace(priors={"y_mean": Fixed(0)}), cohort)
    fit = fit_at(PLAIN, cohort, **{name: np.array(x) for name, x in plain.params.items()})
    table = jm.compare({"held": held, "free": plain, "fixed": fit})
    assert [*table.index] == ["fixed", "free", "held"]
    assert table.loc["free"].tolist() == pytest.approx(
        [plain.log_likelihood, 3, plain.aic, plain.bic, 6, 3 * np.log(60)]
    )
    with pytest.raises(jm.InputError, match="different data"):
        jm.compare({"a": plain, "b": maximum_of(PLAIN, cohort.select(range(59)))})


def test_a_maximum_is_saved_whole_and_its_file_names_nobody(rows, tmp_path):
    rows = rows[rows.id < 6].assign(who=lambda x: "patient-" + x.id.astype(str))
    model = jm.Model(ONE, {"y": jm.outcomes.Poisson(by="who")})
    found = maximum_of(model, cohort_of(rows.assign(y=1 * (rows.id > 0)), end=3))
    assert "patient-0" in problems_of(found)
    found.save(tmp_path / "maximum.nc")
    opened = jm.load(tmp_path / "maximum.nc")
    assert isinstance(opened, jm.Maximum) and repr(opened) == repr(found)
    pd.testing.assert_frame_equal(opened.forecast(1), found.forecast(1))
    (tmp_path / "maximum.records.nc").unlink()
    assert b"patient-" not in (tmp_path / "maximum.nc").read_bytes()
    np.testing.assert_array_equal(jm.load(tmp_path / "maximum.nc").summary(), found.summary())


def test_pictures_of_chains_and_of_priors_refuse_a_maximum(plain):
    for plot in (jm.plots.traces, jm.plots.priors):
        with pytest.raises(jm.InputError, match="not a Maximum"):
            plot(plain)


def test_the_command_line_maximizes_predicts_and_starts_a_fit(rows, plain, tmp_path, capsys):
    rows.to_csv(file := tmp_path / "visits.csv", index=False)
    flags = [file, "--subject", "id", "--time", "t", "--start", 0, "--end", 3, "--states", 1]
    flags += ["--outcome", "y:normal", "--quiet", "--out", tmp_path]
    assert command("maximize", *flags) == 0
    assert f"AIC of {plain.aic:,.1f}" in capsys.readouterr().out
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "estimates.csv", index_col=0), plain.summary()
    )
    assert command("predict", tmp_path / "maximum.nc") == 0
    assert "p_alive" in capsys.readouterr().out
    assert command("fit", *flags, "--no-report", "--start-from", tmp_path / "maximum.nc") == 0
    assert "search for modes was kept" in str(jm.load(tmp_path / "fit.nc").plan)


@pytest.mark.slow
def test_intervals_cover_the_truth_in_200_cohorts():
    """Each count of 200 is held to a binomial's range at 1e-4 false alarms, and there are 25."""
    model = jm.Model(
        jm.progressive(2, death=True), {"y": jm.outcomes.Normal()}, visit_covariates="x"
    )
    truth = {"initial": [0.7, 0.3], "transition_rate": [0.25, 0.1, 0.3], "visit_rate": [2, 4]}
    truth |= {"visit_coef": [0.3], "y_mean": [0, 2], "y_sd": [1, 1.3]}
    params = model.params(**truth)
    people = pd.DataFrame({"x": np.linspace(-1, 1, 400)})
    covered = []
    for key in jax.random.split(jax.random.key(0), 200):
        found = maximum_of(model, jm.simulate(key, model, params, subjects=people, end=5.0))
        summary = found.summary()
        true = np.concatenate([truth[name] for name in model.parameters])
        alive = found.survival([3]).loc["2", 3.0]
        row = {"wald": summary.lower.le(true) & summary.upper.ge(true)}
        row["sandwich"] = (summary.estimate - true).abs() < 1.96 * summary.robust_se
        row["answer"] = pd.Series({"survival": alive.lower < np.exp(-0.9) < alive.upper})
        covered.append(pd.concat(row))
    counts = pd.DataFrame(covered).sum()
    print(counts)
    assert counts.between(*stats.binom.interval(1 - 1e-4, 200, 0.95)).all()


@pytest.mark.heavy
def test_groups_that_differ_more_than_the_states_do_not_take_their_place():
    random = np.random.default_rng(0)
    subject = np.repeat(np.arange(120), 8)
    onset = random.exponential(3, 120) * (random.random(120) < 0.8)
    t, g = random.uniform(0, 4, len(subject)), subject % 8
    y = random.normal(0, 4, 8)[g] + 2 * (t > onset[subject]) + random.normal(size=len(t))
    tied = dict.fromkeys(("y_group_z", "y_group_sd"), (("1", "2"),))
    model = jm.Model(jm.progressive(2), {"y": jm.outcomes.Normal(formula="(1|g)")}, tied=tied)
    found = maximum_of(model, cohort_of({"id": subject, "t": t, "g": g, "y": y}, start=0, end=4))
    rate = found.summary().loc["transition_rate[1->2]"]
    assert abs(rate.estimate - 1 / 3) < 4.5 * rate.se
    np.testing.assert_allclose(found.params.y_sd, 1, atol=0.16)


ON_TWO_DEVICES = """
import jax, numpy as np, pandas as pd
jax.config.update("jax_num_cpu_devices", 2)
import jmmpp as jm

rows = pd.DataFrame({"id": np.arange(200) % 41, "t": np.random.default_rng(0).beta(1, 2, 200)})
cohort = jm.read_cohort(rows, subject="id", time="t", start=0, end=1)
model = jm.Model(jm.progressive(1), visit_covariates="elapsed()")
one, two = (jm.maximize(model, cohort, devices=x, progress=False).summary() for x in (None, "all"))
assert one.notna().all(axis=None)
np.testing.assert_allclose(two, one, rtol=1e-4)
"""


@pytest.mark.heavy
def test_two_devices_give_the_maximum_of_one_where_rates_change_and_nobody_leaves():
    subprocess.run([sys.executable, "-W", "ignore", "-c", ON_TWO_DEVICES], check=True)
