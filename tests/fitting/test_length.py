"""When warm-up and sampling stop, and Laplace's approximation, on a posterior that is known."""

import dataclasses
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal, stats

import jmmpp as jm
from jmmpp.fitting import length
from jmmpp.inference import laplace, tables
from jmmpp.inference.evaluation import Evaluated
from jmmpp.inference.mixture import Mixture
from jmmpp.inference.modes_weighing import Rounds

from ..helpers import cohort_of, command, errors_from, quiet_fit

MODEL = jm.Model(
    jm.progressive(1),
    {"y": jm.outcomes.Poisson()},
    priors={"visit_rate": jm.priors.Gamma(2, 2), "y_mean": jm.priors.Gamma(1, 1)},
)
ROWS = {"id": [1, 1, 1, 2, 2], "t": [0, 1, 3, 0, 2], "y": [0, 1, 0, 0, 1]}
EXACT = {"visit_rate": stats.gamma(2 + 3, scale=1 / 12), "y_mean": stats.gamma(1 + 2, scale=1 / 6)}
"""Both are skewed, so that no Normal law would pass for them."""


def fitted(**options):
    return quiet_fit(MODEL, cohort_of(ROWS, end=5), **options)


def errors(fit):
    """Of the share of the draws under each of three exact quantiles."""
    return max(
        errors_from(fit.posterior[name][..., 0] < law.ppf(share), share)
        for name, law in EXACT.items()
        for share in (0.05, 0.5, 0.95)
    )


@pytest.mark.parametrize("ess", [400, 3000])
def test_a_run_stops_soon_after_its_bulk_and_tails_reach_the_ess(ess):
    fit = fitted(ess=ess)
    summary = fit.summary()
    assert summary[["ess", "ess_tail"]].min(axis=None) >= ess and summary.r_hat.max() <= 1.01
    assert 4 * fit.posterior.sizes["draw"] < 1.5 * ess + 600 and not fit.warnings
    assert errors(fit) < 4.5


def test_the_default_keeps_its_thousand_draws_and_warm_up_ends_when_it_is_done():
    fit = fitted()
    assert fit.posterior.sizes["draw"] == 1000 and fit.plan.warmup == 100
    assert fitted(warmup=300, draws=10).plan.warmup == 300


def test_a_run_to_an_ess_is_the_start_of_a_longer_one_and_resumes(tmp_path):
    short = fitted(ess=400, checkpoint=tmp_path / "run.nc")
    draws = short.posterior.sizes["draw"]
    assert jm.load(tmp_path / "run.nc").posterior.equals(short.posterior)
    assert short.extend(1000 - draws, progress=False).posterior.equals(fitted().posterior)
    assert fitted(checkpoint=tmp_path / "run.nc").posterior.equals(fitted().posterior)


def test_draws_are_a_limit_and_an_ess_that_is_missed_is_warned_of():
    fit = fitted(ess=5000, draws=150)
    assert fit.posterior.sizes["draw"] == 150
    assert "short of the aim of 1.01 and 5000" in fit.warnings[0]


@pytest.mark.parametrize("ess", [0, -1, 2.5, "400", True])
def test_an_ess_must_be_a_whole_number(ess):
    with pytest.raises(jm.InputError, match="ess"):
        fitted(ess=ess)


def test_the_bar_counts_towards_the_ess(capfd):
    jm.fit(MODEL, cohort_of(ROWS, end=5), ess=3000)
    counts = re.findall(r"ESS of 3,000.*?(\d+)/(\d+)", capfd.readouterr().err)
    assert {total for _, total in counts} == {"3000"} and counts[-1][0] == "3000"


def test_the_command_line_takes_both(tmp_path):
    cohort_of(ROWS, end=5).to_frame().to_csv(tmp_path / "rows.csv", index=False)
    flags = "--subject id --time t --end 5 --states 1 --ess 200 --sampler laplace --no-report"
    command("fit", str(tmp_path / "rows.csv"), *flags.split(), "--quiet", f"--out={tmp_path}")
    fit = jm.load(tmp_path / "fit.nc")
    assert fit.plan.pareto_k < 0.7 and fit.summary().ess.min() >= 200


@pytest.fixture(scope="module")
def resampled():
    return fitted(sampler="laplace", draws=4000)


def test_laplace_has_the_exact_quantiles_and_counts_no_copy_as_a_new_draw(resampled):
    assert errors(resampled) < 4.5 and not resampled.warnings
    distinct = len(np.unique(resampled.posterior.y_mean))
    assert 1000 < resampled.summary().ess.min() < 1.2 * distinct < 16_000
    assert resampled.plan.pareto_k < 0.7 and "Pareto k" in str(resampled.plan)


def test_the_test_catches_points_that_are_not_weighed(monkeypatch):
    take = Rounds.round

    def unweighted(self, *given):
        take(self, *given)
        self.log_weight = 1e-9 * self.log_weight

    monkeypatch.setattr(Rounds, "round", unweighted)
    assert errors(fitted(sampler="laplace", draws=4000)) > 9


def test_laplace_warns_if_it_misses_the_posterior(monkeypatch):
    """Its first t is far too narrow, and it has no time to widen that."""
    at_mode = laplace._at_mode

    def narrow(*given):
        found = at_mode(*given)
        return found.single(found.centre[0], found.root[0] / 100)

    monkeypatch.setattr(laplace, "_at_mode", narrow)
    with pytest.warns(jm.ConvergenceWarning, match="cannot be trusted here"):
        jm.fit(MODEL, cohort_of(ROWS, end=5), sampler="laplace", ess=50, progress=False)


def test_a_bump_far_along_one_coordinate_gets_a_component():
    def at(points):
        near, far = (-((points - centre) ** 2).sum(axis=1) / 2 for centre in ([0, 0], [0, 8]))
        return Evaluated(points, np.logaddexp(near, far - 2), 0 * near, points)

    first = Mixture.single(np.zeros(2), np.eye(2))
    assert laplace._with_bumps(SimpleNamespace(at=at), first).centre.tolist() == [[0, 0], [0, 8]]


def test_a_high_pareto_k_alone_is_warned_of(resampled):
    run = resampled._posterior.run
    run = dataclasses.replace(run, plan=dataclasses.replace(run.plan, pareto_k=0.71))
    assert "Pareto k of 0.71" in dataclasses.replace(resampled._posterior, run=run).problems[0]


def test_so_is_a_tail_that_is_longer_than_a_log_normals(resampled):
    """The figures are those of a frailty's shape on CDNOW, whose true upper end is over 3."""
    posterior = dataclasses.replace(resampled._posterior)
    posterior.summary.loc["y_mean[1]", ["lower", "median", "upper"]] = [0.14, 0.34, 1.36]
    assert "y_mean[1] has a long upper tail" in posterior.problems[0]


def test_a_resampled_fit_is_saved_and_extends_to_the_longer_one(resampled, tmp_path):
    short = fitted(sampler="laplace", draws=500)
    short.save(tmp_path / "fit.nc")
    loaded = jm.load(tmp_path / "fit.nc")
    assert loaded.plan == short.plan and loaded.posterior.equals(short.posterior)
    assert loaded.extend(3500, progress=False).posterior.equals(resampled.posterior)


@pytest.mark.parametrize("memory", [0, 0.98])
def test_among_many_elements_the_slowest_few_can_refuse_a_stop_but_not_grant_one(
    memory, monkeypatch
):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 600))
    draws[..., 17] = signal.lfilter([1], [1, -memory], draws[..., 17])
    names = [f"z[{k}]" for k in range(600)]
    monkeypatch.setattr(tables, "free_columns", lambda *_: (names, draws))
    whole = tables.summarise(names, draws)
    posterior = SimpleNamespace(draws=None, spec=SimpleNamespace(prior_tables=None), summary=whole)
    summary = length._deciding(posterior, None)[0]
    assert len(summary) == (50 if memory else 600)
    assert summary.ess.min() == whole.ess.min()
