"""Two real modes of known weights.

The states are so far apart that every visit's is known, and only the outcome's prior tells their
labels apart. So the posterior has two mirrored modes, whose odds are those of that prior.
"""

import numpy as np
import pytest
from scipy import special, stats

import jmmpp as jm
from jmmpp.inference import warmup

from ..helpers import cohort_of, errors_from, quiet_fit

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]
SHORT = {"warmup": 100, "chains": 2}


def problem(lean, frailty=()):
    """A model, records, and the weight of the mode in which the first state is the lower."""
    random = np.random.default_rng(0)
    is_high = random.random((30, 4)).repeat(2, axis=1).ravel() < 0.4
    y = random.normal(np.where(is_high, 6, -6))
    times = random.exponential(size=(30, 8)).cumsum(axis=1).ravel()
    cohort = cohort_of({"id": np.repeat(range(30), 8), "t": times, "y": y}, end="last_visit")
    priors = {"y_mean": jm.priors.Normal([-lean, lean], 10)}
    model = jm.Model(
        jm.reversible(2), {"y": jm.outcomes.Normal(sd=1.0)}, priors=priors, frailty=frailty
    )
    means = np.array([y[~is_high].mean(), y[is_high].mean()])
    sds = np.sqrt(100 + 1 / np.bincount(is_high))
    either = [stats.norm.logpdf(means, [-x, x], sds).sum() for x in (lean, -lean)]
    return model, cohort, special.softmax(either)[0]


def is_in_order(fit):
    return fit.posterior.y_mean.diff("state").to_numpy()[..., 0] > 0


def assert_weighed(fit, weight):
    assert [mode.weight for mode in fit.plan.modes] == pytest.approx([weight, 1 - weight], abs=0.03)
    assert errors_from(is_in_order(fit), weight) < 4.5
    assert ((fit.sample_stats.mode == 1) == is_in_order(fit)).all()
    assert fit.summary().ess.min() >= 400 and not fit._posterior.problems


@pytest.fixture(scope="module")
def fit():
    return jm.fit(*problem(4)[:2], progress=False, **SHORT)


def test_chains_cross_between_two_modes_and_give_each_its_weight(fit):
    weight = problem(4)[2]
    assert 0.7 < weight < 0.75 and fit.plan.kernels == ("metropolis", "gibbs")
    assert_weighed(fit, weight)
    assert fit.plan.modes[0].medians["y_mean[1]"] == pytest.approx(-6, abs=0.3)
    assert "Mode 2" in str(fit.plan) and "y_mean[1] = -" in str(fit.plan)


@pytest.mark.parametrize(("sampler", "kernel"), [("auto", "metropolis"), ("gibbs", "gibbs")])
def test_a_mode_of_negligible_mass_is_left(sampler, kernel):
    model, cohort, weight = problem(36)
    fit = quiet_fit(model, cohort, draws=200, sampler=sampler, **SHORT)
    assert 1e-5 < 1 - weight < 3e-4
    assert len(fit.plan.modes) == 1 and fit.plan.kernels == (kernel,) and is_in_order(fit).all()


def test_sweeps_alone_say_how_the_modes_differ_and_what_each_weighs_and_draw_no_more():
    model, cohort, weight = problem(4)
    with pytest.warns(jm.ConvergenceWarning, match="2 separate modes") as caught:
        fit = jm.fit(model, cohort, sampler="gibbs", progress=False, **SHORT)
    (text,) = (str(w.message) for w in caught if w.category is jm.ConvergenceWarning)
    assert "50% of the draws" in text and "y_mean[1] = -" in text and "draws=" not in text
    assert fit.plan.modes[0].weight == pytest.approx(weight, abs=0.03)
    assert f"{fit.plan.modes[0].weight:.1%}" in text and fit.posterior.sizes["draw"] == 1000


def test_modes_that_only_warm_up_finds_are_weighed_too(monkeypatch):
    model, cohort, weight = problem(4)
    begin = warmup.Warmup.begin

    def unaware(self):
        with monkeypatch.context() as patch:
            patch.setattr(warmup, "search", lambda explorer, *_: explorer.set_out()[:1])
            patch.setattr(warmup.warmup_rules, "why_metropolis_first", lambda _: None)
            run = begin(self)
        mirrored = {name: x[::-1] for name, x in run.states[1].position.items()}
        run.states[1] = self._engine.moved(run.states[1], mirrored)
        return run

    monkeypatch.setattr(warmup.Warmup, "begin", unaware)
    assert_weighed(quiet_fit(model, cohort, **SHORT), weight)

    with pytest.warns(jm.ConvergenceWarning, match="separate modes.*Chain 0: .*y_mean.*Chain 1"):
        unweighed = jm.fit(model, cohort, warmup=20, chains=2, progress=False)
    assert unweighed.posterior.sizes["draw"] == 1000
    assert not any("draws=" in text for text in unweighed.warnings)


@pytest.mark.parametrize(
    ("lean", "sampler", "kernels"),
    [
        (4, "auto", ("metropolis", "gibbs")),
        (4, "gibbs", ("gibbs",)),
        (99, "marginal", ("metropolis", "gibbs")),
    ],
)
def test_extending_gives_the_longer_run_under_every_sampler(lean, sampler, kernels, tmp_path):
    model, cohort, _ = problem(lean)
    whole = quiet_fit(model, cohort, draws=700, sampler=sampler, **SHORT)
    quiet_fit(model, cohort, draws=37, sampler=sampler, **SHORT).save(tmp_path / "fit.nc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jmmpp.fitting.job.warn", lambda *_: None)
        longer = jm.load(tmp_path / "fit.nc").extend(663, progress=False)
    assert longer.plan == whole.plan and whole.plan.kernels == kernels
    assert longer.posterior.identical(whole.posterior)
    assert longer.sample_stats.equals(whole.sample_stats)


@pytest.mark.slow
def test_the_evidence_has_both_modes_and_the_report_shows_the_plan(fit, tmp_path):
    weight = problem(4)[2]
    even = quiet_fit(*problem(0)[:2], **SHORT)
    lower = np.sort(even.posterior.y_mean.mean(("chain", "draw")))
    tilt = (stats.norm.logpdf(lower, [-4, 4], 10) - stats.norm.logpdf(lower, 0, 10)).sum()
    wanted = even.log_evidence() + tilt - np.log(2 * weight)
    assert fit.log_evidence() == pytest.approx(wanted, abs=0.1)
    fit.report(tmp_path / "report.html")
    assert (
        f"{fit.plan.modes[1].weight:.1%} of the posterior" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_model_with_a_frailty_gives_its_modes_their_weights(precision):
    model, cohort, weight = problem(4, "visits")
    fit = jm.fit(model, cohort, precision=precision, progress=False)
    assert fit.plan.kernels == ("metropolis",)
    assert_weighed(fit, weight)
