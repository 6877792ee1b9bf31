"""A user's family that is edited in a running process, or that has no source."""

import jax
import numpy as np
import pytest

import jmmpp as jm

from ..helpers import cohort_of, fit_at, quiet_fit

SOURCE = """
class Shifted(jm.outcomes.Family):
    parameters = {"mean": "real"}

    def log_density(self, y, p):
        return -0.5 * (y - SHIFT - p.mean) ** 2

    def priors(self, data):
        return {"mean": jm.priors.Normal(0, 100)}
"""
ROWS = {"id": np.arange(40) // 4, "t": np.arange(40) % 4, "y": 10 + (-1) ** np.arange(40)}


def defined(shift):
    """As in a notebook: the model, and the names that its family reads."""
    names = {"jm": jm, "SHIFT": shift}
    exec(SOURCE, names)
    return jm.Model(jm.progressive(1), {"y": names["Shifted"]()}, "ignored"), names


def at_zero(model, batch):
    return jm.log_likelihood(model, model.params(y_mean=0.0), batch).sum()


@pytest.mark.heavy
def test_a_changed_constant_or_method_is_followed_and_an_unchanged_family_compiles_once(
    compilations,
):
    model, names = defined(10.0)
    batch = jm.pack(model, cohort_of(ROWS, end=4))
    assert at_zero(model, batch) == -20
    compilations.clear()
    assert at_zero(model, batch) == -20 and not compilations
    names["SHIFT"] = 9.0
    assert at_zero(model, batch) == -40
    type.__setattr__(names["Shifted"], "log_density", lambda self, y, p: -abs(y - p.mean))
    assert at_zero(model, batch) == -400


def test_a_family_made_by_exec_is_not_found_on_disk_by_its_name(tmp_path, monkeypatch):
    monkeypatch.setenv("JMMPP_CACHE", str(tmp_path))
    for shift, wanted in ((10.0, -20), (9.0, -40)):
        jax.clear_caches()
        model, _ = defined(shift)
        assert at_zero(model, jm.pack(model, cohort_of(ROWS, end=4))) == wanted


def test_an_old_fit_notices_the_edit():
    model, names = defined(0.0)
    fit = fit_at(model, cohort_of(ROWS, end=4), y_mean=10)
    names["SHIFT"] = 5.0
    with pytest.raises(jm.InputError, match="family of 'y' now gives other densities"):
        fit.extend(2)
    with pytest.warns(jm.DataWarning, match="mixes the old draws with the new densities"):
        fit.log_likelihood()


@pytest.mark.slow
def test_a_second_fit_is_of_the_edited_family_and_refuses_the_old_checkpoint(tmp_path):
    """The mean's posterior sd is 0.16, and 300 draws find it to about 0.02."""
    (model, names), cohort = defined(0.0), cohort_of(ROWS, end=4)
    options = {"draws": 300, "warmup": 50, "chains": 1}
    first = quiet_fit(model, cohort, **options, checkpoint=tmp_path / "a.nc")
    names["SHIFT"] = 5.0
    means = [float(x.posterior.y_mean.mean()) for x in (first, quiet_fit(model, cohort, **options))]
    assert means == pytest.approx([10, 5], abs=0.1)
    with pytest.raises(jm.InputError, match=r"checkpoint.*other densities"):
        quiet_fit(model, cohort, **options, checkpoint=tmp_path / "a.nc")
