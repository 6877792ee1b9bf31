"""Backtests score what followed, and let none of it reach the fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm

from ..helpers import cohort_of, command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = {"id": [1, 1, 1, 1, 1, 2, 2, 3, 3], "t": [0, 1, 4, 5, 9, 2, 3, 6, 7.0]}


def poisson(rate):
    return jm.Model(jm.progressive(1), priors={"visit_rate": jm.priors.Fixed(rate)})


def test_the_scores_are_those_of_a_poisson_process():
    """Subject 3 starts after the cut, and the visit at 9 is past the horizon."""
    models = {"$low$": poisson(0.5), "high": poisson(2)}
    result = jm.backtest(models, cohort_of(ROWS, end=10.0), at=3, horizon=4, draws=5, chains=1)
    assert list(result.index) == list(models) and result.fits["high"].cohort.n_visits == 4
    for name, rate in zip(models, (0.5, 2), strict=True):
        miss, (low, high) = 4 * rate - np.array([2, 0]), stats.poisson(4 * rate).interval(0.95)
        wanted = {"log_score": 2 * np.log(rate) - 8 * rate, "expected": 8 * rate, "observed": 2}
        wanted |= {"rmse": np.sqrt((miss**2).mean()), "mae": np.abs(miss).mean()}
        wanted["coverage"] = np.mean([low <= seen <= high for seen in (2, 0)])
        assert result.loc[name].drop("r_hat").to_dict() == pytest.approx(wanted)
    curve = result.over_time.loc["high"]
    np.testing.assert_allclose(curve.expected, 4 * curve.index)
    assert curve.observed[[0.5, 1, 2, 4]].tolist() == [0, 1, 2, 2]
    for plot, last in ((jm.plots.backtest_over_time, 16), (jm.plots.backtest_by_frequency, 8)):
        ax = plot(result)
        ax.figure.canvas.draw()
        assert ax.lines[-1].get_ydata()[-1] == pytest.approx(last)
        with pytest.raises(jm.InputError, match="backtest returned"):
            plot(pd.DataFrame(result))


def test_outcome_totals_are_scored_too():
    """Two visits are expected of each subject, at 5 apiece. Subject 1 spent 3 + 4."""
    priors = {"visit_rate": jm.priors.Fixed(0.5), "spend_mean": jm.priors.Fixed(5)}
    model = jm.Model(jm.progressive(1), {"spend": jm.outcomes.Poisson()}, priors=priors)
    cohort = cohort_of(ROWS | {"spend": range(1, 10)}, end=10.0)
    result = jm.backtest(model, cohort, at=3, horizon=4, draws=5, chains=1)
    wanted = {"rmse": np.sqrt(109 / 2), "mae": 6.5, "expected": 20, "observed": 7, "coverage": 1}
    assert {x: result[f"spend_{x}"].item() for x in wanted} == pytest.approx(wanted)
    assert result.by_subject.spend_observed.tolist() == [7, 0]


def test_a_cut_with_nothing_after_it_is_refused():
    with pytest.raises(jm.InputError, match="nothing to score"):
        jm.backtest(poisson(1), cohort_of(ROWS, end=10.0), at=10)


@pytest.mark.slow
def test_a_later_death_does_not_shorten_its_subjects_forecast():
    rows = {"id": [1, 1, 2, 2], "t": [0, 2, 0, 2.5], "died": [0, 0, 0, 1]}
    fixed = {"visit_rate": jm.priors.Fixed(1), "transition_rate": jm.priors.Fixed(0.1)}
    model = jm.Model(jm.progressive(1, death=True), priors=fixed)
    result = jm.backtest(model, cohort_of(rows, end=9.0, died="died"), at=2, draws=2, chains=1)
    np.testing.assert_allclose(result.by_subject.expected, 10 * (1 - np.exp(-0.7)))
    np.testing.assert_allclose(result.by_subject.log_score, [-7.7, np.log(0.1) - 0.55])


@pytest.mark.slow
def test_later_rows_reach_neither_the_draws_nor_the_priors_nor_the_levels():
    early = {
        "id": [1, 1, 1, 2, 2],
        "t": [0, 1, 2, 0, 1.5],
        "y": [1, 2, 3, 2, 5.0],
        "shop": list("ababa"),
    }
    later = {"id": [1, 2, 3], "t": [4, 4.001, 5], "y": [900, -70, 4.0], "shop": list("czz")}
    rows = pd.concat(map(pd.DataFrame, (early, later)))
    model, options = (
        jm.Model(jm.progressive(1), {"y": jm.outcomes.Normal(by="shop")}),
        {"draws": 20, "warmup": 10, "progress": False},
    )
    with pytest.warns(UserWarning, match="cannot all be scored"):
        result = jm.backtest(model, cohort_of(rows, end=6.0), at=3, **options)
    ours, by_hand = result.fits["model"], jm.fit(model, cohort_of(early, end=3.0), **options)
    assert ours.priors == by_hand.priors and ours.posterior.identical(by_hand.posterior)
    assert np.isnan(result.log_score["model"]) and result.observed["model"] == 2


@pytest.mark.slow
def test_the_command_writes_its_scores_and_predict_discounts(tmp_path, capsys):
    pd.DataFrame(ROWS).to_csv(tmp_path / "rows.csv", index=False)
    flags = "--subject id --time t --end 10 --states 1 --visit-stages 2 --at 3 --horizon 4 --quiet"
    arguments = ["backtest", str(tmp_path / "rows.csv"), *flags.split(), "--out", str(tmp_path)]
    assert command(*arguments, "--draws", "50", "--warmup", "20") == 0
    assert pd.read_csv(tmp_path / "backtest.csv").observed.tolist() == [2]
    assert (tmp_path / "backtest.png").read_bytes().startswith(b"\x89PNG")
    fit = jm.load(tmp_path / "fit.nc")
    assert fit.model.visit_stages == 2 and fit.cohort.n_visits == 4
    capsys.readouterr()
    assert (
        command("predict", str(tmp_path / "fit.nc"), "--horizon=inf", "--discount=0.1", "--of=new")
        == 0
    )
    printed = capsys.readouterr().out.splitlines()[1].split(",")
    assert float(printed[1]) == pytest.approx(
        fit.forecast(np.inf, 0.1, of="new").expected_visits["new"], rel=1e-4
    )
