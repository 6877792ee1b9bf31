"""`jm.fit` from records to posterior. Fits of one shape share their compiled sweep."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks.gpu import as_on_a_gpu
from jmmpp.fitting import resuming
from jmmpp.inference import engine
from jmmpp.priors import Fixed, Gamma

from ..helpers import assert_recovers, cohort_of, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
SHORT = {"draws": 200, "warmup": 100, "chains": 2, "sampler": "gibbs"}


@pytest.fixture(scope="module")
def example():
    return jm.examples.copd(subjects=120)


@pytest.fixture(scope="module")
def model(example):
    return example.model.replace(priors={})


@pytest.fixture(scope="module")
def fit(model, example):
    with warnings.catch_warnings():
        warnings.simplefilter("error", jm.ConvergenceWarning)
        return jm.fit(model, example.cohort, progress=False, sampler="gibbs")


def reread(example, change=lambda frame: frame):
    return jm.read_cohort(
        change(example.cohort.to_frame()), subject="subject", time="time", end="end"
    )


def test_defaults_converge_on_the_truth(fit, example):
    summary = fit.summary()
    assert summary.r_hat.max() <= 1.01 and summary.ess.min() >= 400 and not fit.warnings
    assert_recovers(fit, example.params)
    assert fit.posterior.drugs_mean.dims == ("chain", "draw", "state", "level")
    assert fit.posterior.transition.values.tolist() == ["1->2", "1->death", "2->death"]
    row = summary.loc["drugs_mean[2, GP]"]
    draws = fit.posterior.drugs_mean.sel(state="2", level="GP")
    np.testing.assert_allclose(
        row[["lower", "median", "upper"]], np.quantile(draws, [0.025, 0.5, 0.975])
    )


def test_no_seed_settles_in_the_mirrored_mode(model, example):
    """With the outcome reversed, the state that comes first is the one with more drugs."""
    cohort = reread(example, lambda frame: frame.assign(drugs=(12 - frame.drugs).clip(lower=0)))
    for seed in range(6):
        means = quiet_fit(model, cohort, seed=seed, **SHORT).posterior.drugs_mean.mean(
            ("draw", "level")
        )
        assert (means.sel(state="1") > 9).all() and (means.sel(state="2") < 6).all()


def test_the_seed_alone_decides_the_draws(model, example, monkeypatch):
    monkeypatch.setattr(engine, "cores", lambda: 2)
    first = quiet_fit(model, example.cohort, **SHORT).posterior
    assert not first.equals(quiet_fit(model, example.cohort, seed=1, **SHORT).posterior)
    assert not np.array_equal(*first.visit_rate)
    monkeypatch.setattr(engine, "cores", lambda: 1)
    shuffled = reread(example, lambda frame: frame.sample(frac=1, random_state=0))
    assert first.equals(quiet_fit(model, shuffled, **SHORT).posterior)


def test_the_unit_of_time_only_rescales_the_posterior(model, example):
    seconds = 365.25 * 86_400
    years, scaled = (
        quiet_fit(
            model,
            reread(
                example, lambda frame, k=k: frame.assign(time=frame.time * k, end=frame.end * k)
            ),
            **SHORT,
        ).posterior
        for k in (1, seconds)
    )
    for name, factor in {
        "visit_rate": seconds,
        "transition_rate": seconds,
        "drugs_mean": 1,
    }.items():
        np.testing.assert_allclose(scaled[name] * factor, years[name], rtol=1e-6)


def test_extending_gives_the_draws_of_a_longer_run(model, example, tmp_path):
    quiet_fit(model, example.cohort, **SHORT).save(tmp_path / "fit.nc")
    extended = jm.load(tmp_path / "fit.nc").extend(150, progress=False)
    assert extended.posterior.equals(
        quiet_fit(model, example.cohort, **SHORT | {"draws": 350}).posterior
    )


def test_ctrl_c_loses_at_most_a_chunk_and_other_inputs_are_refused(
    model, example, tmp_path, monkeypatch
):
    path, keep = tmp_path / "run.nc", resuming.write_checkpoint

    def interrupted(spec, checkpoint, run, veil):
        keep(spec, checkpoint, run, veil)
        if run.sweeps > 0:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(resuming, "write_checkpoint", interrupted)
        quiet_fit(model, example.cohort, checkpoint=path, **SHORT)
    before = path.read_bytes()
    with pytest.raises(jm.InputError, match="checkpoint from warm-up"):
        jm.load(path).summary()
    with pytest.raises(jm.InputError, match="other data: they differ in outcome drugs"):
        quiet_fit(
            model,
            reread(example, lambda frame: frame.assign(drugs=frame.drugs + 1)),
            checkpoint=path,
            **SHORT,
        )
    with pytest.raises(jm.InputError, match="another model"):
        quiet_fit(example.model, example.cohort, checkpoint=path, **SHORT)
    with pytest.raises(jm.InputError, match="seed=0"):
        quiet_fit(model, example.cohort, checkpoint=path, seed=1, **SHORT)
    assert path.read_bytes() == before
    resumed = quiet_fit(model, example.cohort, checkpoint=path, **SHORT)
    assert resumed.posterior.equals(quiet_fit(model, example.cohort, **SHORT).posterior)


KILLED = """
import sys, jmmpp as jm
example = jm.examples.copd(subjects=120)
jm.fit(example.model.replace(priors={}), example.cohort, draws=10**6, warmup=100, chains=2,
       sampler="gibbs", progress=False, checkpoint=sys.argv[1])
"""


@pytest.mark.heavy
def test_a_killed_fit_resumes_with_the_draws_of_an_unbroken_one(model, example, tmp_path):
    path = tmp_path / "run.nc"
    with subprocess.Popen([sys.executable, "-c", KILLED, path]) as process:
        try:
            while not (path.exists() and jm.load(path).posterior.sizes["draw"]):
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.2)
        finally:
            process.kill()
    options = SHORT | {"draws": jm.load(path).posterior.sizes["draw"] + 100}
    resumed = quiet_fit(model, example.cohort, checkpoint=path, **options)
    assert resumed.posterior.equals(quiet_fit(model, example.cohort, **options).posterior)


def test_too_short_a_run_warns_and_says_what_to_try(model, example):
    with pytest.warns(jm.ConvergenceWarning, match=r"(ESS|R-hat).*draws=\d+"):
        jm.fit(model, example.cohort, draws=10, warmup=0, chains=2, progress=False)


def test_the_bar_shows_time_left_and_progress_false_is_silent(model, example, capfd):
    jm.fit(model, example.cohort, progress=False, **SHORT)
    assert capfd.readouterr() == ("", "")
    jm.fit(model, example.cohort, **SHORT)
    assert "200/200" in (shown := capfd.readouterr().err) and "left]" in shown


def test_a_second_fit_of_the_same_shape_compiles_nothing(fit, model, example, compilations):
    other = reread(example, lambda frame: frame.assign(drugs=frame.drugs + 1))
    found = quiet_fit(model.replace(priors={"visit_rate": Gamma(1e6, [1e6, 5e5])}), other, **SHORT)
    assert not compilations
    np.testing.assert_allclose(
        found.posterior.visit_rate.mean(("chain", "draw")), [1, 2], atol=0.02
    )


def test_a_fit_records_priors_that_reproduce_it(model, example):
    first = quiet_fit(model, example.cohort, **SHORT)
    gaps = example.cohort.to_frame().groupby("subject").time.diff()
    assert first.priors["visit_rate"].shape == 1 and first.priors[
        "visit_rate"
    ].rate == pytest.approx(gaps.mean())
    assert quiet_fit(model.replace(priors=first.priors), example.cohort, **SHORT).posterior.equals(
        first.posterior
    )


def test_arviz_takes_the_result(fit):
    import arviz
    from matplotlib import pyplot

    data = fit.to_arviz()
    assert len(arviz.summary(data)) == 15
    np.testing.assert_allclose(
        arviz.ess(data)["visit_rate"], fit.summary().ess.filter(like="visit_rate")
    )
    arviz.plot_trace(data, var_names=["visit_rate"])
    pyplot.close("all")


@pytest.mark.heavy
def test_float64_needs_no_global_setting_and_float32_agrees(fit, model, example):
    with jax.enable_x64(False):
        double = quiet_fit(model, example.cohort, **SHORT).posterior.visit_rate
        assert not jax.config.jax_enable_x64
    assert (double != double.astype(np.float32)).all()
    single = quiet_fit(model, example.cohort, precision="float32", sampler="gibbs")
    assert (single.posterior.visit_rate == single.posterior.visit_rate.astype(np.float32)).all()
    assert_same_posterior(single.summary(), fit.summary())


def assert_same_posterior(ours, theirs):
    """Means within 4.5 Monte Carlo errors: 7e-6 false alarms each."""
    error = np.sqrt(ours.sd**2 / ours.ess + theirs.sd**2 / theirs.ess)
    assert ((ours["mean"] - theirs["mean"]).abs() < 4.5 * error).all()
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.2)


@pytest.mark.slow
def test_the_marginal_move_is_taken_where_it_pays_and_keeps_the_posterior():
    """Under the paper's Normal(0, 100), 0.5% of the posterior has a state with no visits, whose
    mean then ranges over the prior. No run could estimate that sd, so the prior here is narrower.
    """
    model, _, cohort = jm.examples.example1("III")
    model = model.replace(priors={**model.priors, "y_mean": jm.priors.Normal(0, 2)})
    moved = quiet_fit(model, cohort, draws=2000)
    plain = quiet_fit(model, cohort, draws=8000, sampler="gibbs")
    assert "move_acceptance" in moved.sample_stats and "move_acceptance" not in plain.sample_stats
    assert moved.summary().iact.max() < 10 < plain.summary().iact.max()
    assert_same_posterior(moved.summary(), plain.summary())
    assert (moved.posterior.visit_rate.diff("state") > 0).all()


@pytest.mark.slow
def test_metropolis_steps_alone_keep_the_posterior_and_can_be_resumed(tmp_path):
    """Their chains agree with those that also sweep."""
    model, _, cohort = jm.examples.example1("III")
    model = model.replace(priors={**model.priors, "y_mean": jm.priors.Normal(0, 2)})
    whole = quiet_fit(model, cohort, draws=5000)
    assert whole.plan.kernels == ("metropolis",)
    assert_same_posterior(
        whole.summary(), quiet_fit(model, cohort, draws=5000, sampler="marginal").summary()
    )
    quiet_fit(model, cohort, draws=203).save(tmp_path / "part.nc")
    with warnings.catch_warnings(action="ignore"):
        resumed = jm.load(tmp_path / "part.nc").extend(98, progress=False)
    assert "move_acceptance" in resumed.sample_stats
    assert resumed.sample_stats.equals(whole.sample_stats.isel(draw=slice(301)))
    easy = jm.examples.example1("II")
    few = easy.cohort.select(easy.cohort.ids[:3])
    assert quiet_fit(easy.model, easy.cohort).plan.kernels == ("metropolis",)
    assert "move_acceptance" not in quiet_fit(easy.model, few).sample_stats


@pytest.mark.heavy
def test_more_states_than_the_data_hold_an_unused_move_and_an_outlier():
    random = np.random.default_rng(0)
    rows = {
        "id": np.repeat(range(30), 20),
        "t": random.uniform(0, 5, 600),
        "y": random.normal(0, 1, 600),
    }
    model = jm.Model(
        jm.reversible(2), {"y": jm.outcomes.Normal(sd=1.0)}, priors={"initial": Fixed([1, 0])}
    )
    with pytest.warns(jm.ConvergenceWarning) as caught:
        firm = {"transition_rate": {"1->2": Gamma(1, 1e4)}}
        fit = jm.fit(
            model.replace(priors={**model.priors, **firm}),
            cohort_of(rows, start=0, end=5),
            progress=False,
            **SHORT,
        )
    assert any("fewer states" in str(warning.message) for warning in caught)
    informed = fit.prior_posterior().informed
    assert (
        informed["y_mean[1]"]
        and not informed["transition_rate[2->1]"]
        and "initial[1]" not in informed
    )
    assert (fit.posterior.initial == [1, 0]).all()

    rows["y"][7] = 1e8
    with pytest.warns(jm.DataWarning, match="row 7"):
        fit = quiet_fit(model, cohort_of(rows, start=0, end=5), **SHORT)
    rest, outlier = np.sort(fit.posterior.y_mean).mean(axis=(0, 1))  # Either state can take it.
    assert np.isfinite(fit.summary()["mean"]).all() and abs(rest) < 0.2 and outlier > 9e7


def test_impossible_records_are_refused_by_name_before_compiling(monkeypatch):
    monkeypatch.delattr(engine.Engine, "_prepared")
    rows = {
        "id": ["a", "a", "b", "b", "c"],
        "t": [0, 1, 0, 1, 0],
        "s": [1, 2, 2, 1, 1],
        "died": [0, 0, 0, 0, 0],
    }
    with pytest.raises(jm.InputError, match="subject 'b' are impossible"):
        quiet_fit(jm.Model(jm.progressive(2)), cohort_of(rows, end=2, state="s"))
    long = {"id": "c", "t": range(900), "s": [2, *[None] * 898, 1]}
    with pytest.raises(jm.InputError, match="subject 'c' are impossible"):
        quiet_fit(jm.Model(jm.progressive(2)), cohort_of(long, end=900, state="s"))
    rows |= {"s": [1, None, 2, None, 1], "died": [0, 1, 0, 1, 0]}
    states = jm.States(["1", "2"], ["1->2", "1->death"])
    with pytest.raises(jm.InputError, match="subject 'b' are impossible"):
        quiet_fit(jm.Model(states), cohort_of(rows, end=2, state="s", died="died"))


@pytest.mark.parametrize(
    "option",
    [
        {"draws": 0},
        {"chains": 1.5},
        {"seed": -1},
        {"precision": "half"},
        {"sampler": "nuts"},
        {"devices": 2},
    ],
)
def test_a_bad_option_is_named(option, model, example):
    with pytest.raises(jm.InputError, match=f"`{next(iter(option))}=`"):
        quiet_fit(model, example.cohort, **option)


def test_a_frame_is_not_mistaken_for_a_cohort(model):
    with pytest.raises(jm.InputError, match="read_cohort"):
        quiet_fit(model, pd.DataFrame())


@pytest.mark.slow
def test_chains_in_one_kernel_as_on_a_gpu_give_the_same_posterior(fit, model, example):
    with as_on_a_gpu():
        found = quiet_fit(model, example.cohort, sampler="marginal")
    assert_same_posterior(found.summary(), fit.summary())


@pytest.mark.slow
def test_an_outcome_that_a_fixed_zero_rules_out_names_its_subject():
    model = jm.Model(jm.progressive(1), {"y": jm.outcomes.Poisson()}, priors={"y_mean": Fixed(0)})
    with pytest.raises(jm.InputError, match="subject 2 are impossible"):
        quiet_fit(model, cohort_of({"id": [1, 2], "t": [0, 0], "y": [0, 3]}, end=1))
