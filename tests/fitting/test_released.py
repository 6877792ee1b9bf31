"""Files that released versions wrote. Add one for each new format, and never rewrite one.

Beside each are the means of its draws and its subjects' `p_alive`, as that version gave
them. The records are simulated.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jmmpp as jm

RELEASED = Path(__file__).parent / "released"
FITS = sorted(path.with_suffix(".nc") for path in RELEASED.glob("*.json"))
OUTDATED = {"format-4-held-time": "held the time column 't'", "format-4-dated": "its own date"}
CURRENT = [path for path in FITS if path.stem not in OUTDATED]
ONE_OF_EACH = {
    *("format-1-plain", "format-2-plain", "format-3-observed", "format-4-collapsed"),
    *("format-5-clock", "format-6-modes", "format-7-private"),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore::jmmpp.ConvergenceWarning", "ignore:This fit (held|let)"
)


def test_every_format_has_a_file(tmp_path):
    jm.load(CURRENT[0]).save(tmp_path / "fit.nc")
    latest = xr.load_dataset(tmp_path / "fit.nc").attrs["jmmpp_format"]
    assert len(ONE_OF_EACH) == latest
    assert {int(path.stem.split("-")[1]) for path in FITS} == set(range(1, latest + 1))


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.stem)
def test_it_opens_with_its_draws_and_records(path):
    fit, then = jm.load(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.summary()["mean"].to_dict() == pytest.approx(then["mean"], rel=1e-12)
    assert list(fit.cohort.ids.astype(str)) == list(then["p_alive"])
    if path.stem.startswith("format-1"):
        assert not any(
            prior_table.tail.any() for prior_table in fit._posterior.spec.prior_tables.values()
        )
    else:
        assert isinstance(fit.priors["transition_rate"], jm.priors.Lomax)
        assert len(fit.warnings) == then["warnings"]


@pytest.mark.parametrize("name", OUTDATED)
def test_a_fit_under_a_reading_of_time_since_corrected_asks_for_a_new_one(name, tmp_path):
    with pytest.warns(jm.ModelWarning, match=OUTDATED[name]):
        fit = jm.load(RELEASED / f"{name}.nc")
    fit.save(tmp_path / "again.nc")
    resume = {"checkpoint": shutil.copy(RELEASED / f"{name}.nc", tmp_path), "progress": False}
    for answer in (
        fit.subjects,
        jm.load(tmp_path / "again.nc").subjects,
        lambda: fit.forecast(1.0),
        lambda: fit.extend(5),
        lambda: jm.fit(fit.model, fit.cohort, **resume),
    ):
        with pytest.raises(jm.InputError, match=f"{OUTDATED[name]}.*needs a new fit"):
            answer()


@pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
def test_a_fit_keeps_what_its_formulas_learnt_of_quoted_columns_and_its_splines_hold():
    fit = jm.load(RELEASED / "format-6-quoted.nc")
    then = json.loads((RELEASED / "format-6-quoted.json").read_text())
    some = fit.cohort.select(fit.cohort.ids[:3])
    found = fit.log_likelihood(cohort=some)[0, 0].to_numpy()
    np.testing.assert_allclose(found, then["log_likelihood"][:3], rtol=1e-10)
    assert fit.time_in_states()["median"].tolist() == pytest.approx(then["time_in_states"])


@pytest.mark.slow
@pytest.mark.parametrize("path", CURRENT, ids=lambda path: path.stem)
def test_it_gives_the_same_answers(path):
    fit, then = jm.load(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.subjects().p_alive.rename(str).to_dict() == pytest.approx(then["p_alive"], abs=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=() if path.stem in ONE_OF_EACH else pytest.mark.slow)
        for path in CURRENT
    ],
)
@pytest.mark.heavy
def test_it_carries_on(name, tmp_path):
    fit = jm.load(RELEASED / f"{name}.nc")
    longer = fit.extend(20, progress=False)
    assert longer.priors == fit.priors
    assert name < "format-6" or longer.plan == fit.plan  # An earlier one warms up again.
    before, after = np.split(longer.posterior.visit_rate.to_numpy(), [-20], axis=1)
    np.testing.assert_array_equal(before, fit.posterior.visit_rate)
    apart = np.abs(np.log(after).mean((0, 1)) - np.log(before).mean((0, 1)))
    assert (np.ptp(after, axis=1) > 0).all() and (apart < 4 * np.log(after).std((0, 1))).all()
    longer.save(tmp_path / "longer.nc")
    assert jm.load(tmp_path / "longer.nc").plan == longer.plan


def test_a_summary_of_two_modes_says_so_and_gives_each_ones_medians():
    fit = jm.load(RELEASED / "format-6-modes.nc")
    summary, is_second = fit.summary(), fit.sample_stats["mode"] == 2
    for shown in (repr(summary), summary._repr_html_(), repr(fit), repr(fit.summary(0.5))):
        assert "2 separate modes" in shown and "mode_2" in shown
    name = summary.filter(like="visit_rate", axis=0).index[0]
    assert summary.mode_2[name] == fit.posterior.visit_rate[..., 0].where(is_second).median()
    assert "mode" not in repr(jm.load(RELEASED / "format-2-plain.nc").summary())


def test_a_kept_maximum_opens_with_its_estimates_and_answers():
    """Of 20 subjects with 3 visits each, after the first, in 4 units of time."""
    found = jm.load(RELEASED / "format-7-maximum.nc")
    rate = found.summary().loc["visit_rate[1]"]
    assert (rate.estimate, rate.se) == pytest.approx((0.75, 0.75 / np.sqrt(60)), rel=1e-4)
    assert found.log_likelihood == pytest.approx(60 * np.log(0.75) - 60)
    np.testing.assert_allclose(found.forecast(2, draws=1).expected_visits, 1.5, rtol=1e-5)
