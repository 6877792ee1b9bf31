"""Fit files: whole, atomic, safe to open, and readable for good."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jmmpp as jm

from ..helpers import cohort_of, fit_at

ROWS = {
    "id": ["007", "007", "Zoë-secret", "Zoë-secret"],
    "t": pd.to_datetime(["2020-01-01", "2020-07-01", "2020-02-01", "2020-03-05"]).tz_localize(
        "Europe/Paris"
    ),
    "mg/dl": [1.0, None, 3, 2],
    "age": [60.0, 61, 70, 75],
    "site": list("abab"),
    "unused": "private note",
}


@pytest.fixture(scope="module")
def fit():
    model = jm.Model(
        jm.progressive(2, death=True),
        {"mg/dl": jm.outcomes.Normal(formula="center(age) + site", sd=1)},
    )
    values = {
        "initial": [0.5, 0.5],
        "transition_rate": 0.3,
        "visit_rate": [2, 4],
        "mg/dl_coef": [[1, 0.1, 0], [3, -0.1, 1]],
    }
    return fit_at(model, cohort_of(ROWS, end="2021-01-01", unit="years"), **values)


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole(fit, path):
    loaded = jm.load(path)
    assert (
        loaded.model == fit.model
        and loaded.priors == fit.priors
        and loaded.posterior.identical(fit.posterior)
    )
    pd.testing.assert_frame_equal(loaded.subjects(), fit.subjects(), check_dtype=False)
    np.testing.assert_array_equal(
        xr.open_dataset(path, group="posterior").visit_rate, fit.posterior.visit_rate
    )
    assert not any(b"private note" in file.read_bytes() for file in path.parent.iterdir())
    rows = loaded.cohort.to_frame()
    assert list(rows.id) == ROWS["id"] and list(rows.t) == list(ROWS["t"])


def test_a_fit_without_records_holds_no_id_and_still_scores(fit, path):
    fit.save(path, records=True)
    assert b"secret" in path.read_bytes()
    fit.save(path, records=False)
    assert b"secret" not in path.read_bytes()
    with pytest.raises(jm.InputError, match="without its records"):
        jm.load(path).subjects()
    # The centre of age is the fit's, and not that of the subjects being scored.
    alone = jm.load(path).subjects(cohort=fit.cohort.select("007"))
    assert alone.p_1.item() == pytest.approx(fit.subjects().p_1["007"])


def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch):
    def fail(scratch, content):
        scratch.write_text("half")
        raise OSError("disk full")

    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    monkeypatch.setattr(type(path), "write_bytes", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def changed_draw(path):
    with h5py.File(path, "r+") as file:
        file["posterior/visit_rate"][0, 0, 0] = 9


def newer_format(path):
    with h5py.File(path, "r+") as file:
        file.attrs["jmmpp_format"] += 1


def linked_elsewhere(path):
    with h5py.File(path, "r+") as file:
        file["posterior/other"] = h5py.ExternalLink("other.nc", "/")


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (changed_draw, "damaged.*checksum"),
        (lambda path: path.write_text("id,t\n"), "not a jmmpp fit"),
        (lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"), "not a jmmpp fit"),
        (newer_format, "newer jmmpp.*Upgrade"),
        (linked_elsewhere, "refers to other files"),
        (Path.unlink, "does not exist"),
    ],
)
def test_a_spoilt_file_gets_a_clear_error(path, spoil, said):
    spoil(path)
    with pytest.raises(jm.InputError, match=said):
        jm.load(path)


def test_a_stored_formula_is_never_run(path):
    marker = path.with_name("marker")
    with h5py.File(path, "r+") as file:
        description = json.loads(file.attrs["description"])
        description["model"]["outcomes"]["mg/dl"]["settings"]["formula"] = (
            f"I(open({str(marker)!r}, 'w'))"
        )
        file.attrs["description"] = json.dumps(description)
    with pytest.raises(jm.InputError, match="may not use 'open'"):
        jm.load(path)
    assert not marker.exists()


def test_draws_open_without_the_code_of_a_users_family(tmp_path):
    class Flat(jm.outcomes.Family):
        parameters = {"mean": "real"}  # noqa: RUF012

        def log_density(self, y, p):
            return 0 * y

        def priors(self, data):
            return {"mean": jm.priors.Normal(0, 1)}

    fit_at(
        jm.Model(jm.progressive(1), {"age": Flat()}),
        cohort_of(ROWS, end="2021-01-01", unit="years"),
        visit_rate=1,
        age_mean=7,
    ).save(tmp_path / "fit.nc")
    assert type(jm.load(tmp_path / "fit.nc").model.outcomes["age"]) is Flat
    Flat.__name__ = "Renamed"
    loaded = jm.load(tmp_path / "fit.nc")
    assert (loaded.posterior.age_mean == 7).all()
    with pytest.raises(jm.InputError, match="Define that class"):
        loaded.bic()
