"""A full disk, a locked file or an unwritable home never costs a finished fit."""

import os
import subprocess
import sys
import tempfile
import zoneinfo
from pathlib import Path

import h5py
import pandas as pd
import pytest
from dateutil import tz

import jmmpp as jm
from jmmpp import atomic
from jmmpp.fitting import cli_commands, files_container, job, resuming

from ..analysis.test_advice import MODEL, SHORT, cohort
from ..helpers import cohort_of, command, fit_at, quiet_fit

COUNTS = jm.Model(jm.progressive(1), {"y": jm.outcomes.Poisson()})


def fixed(records):
    return fit_at(COUNTS, records, visit_rate=1, y_mean=2)


@pytest.fixture
def fitting(tmp_path, monkeypatch):
    """`jmmpp fit`, less the sampling."""
    monkeypatch.setattr(cli_commands, "sample", lambda model, records, **_: fixed(records))
    (tmp_path / "a.csv").write_text("id,t,y\n1,0,2\n1,1,999\n2,0,1\n")
    flags = [
        "--subject",
        "id",
        "--time",
        "t",
        "--end",
        "2",
        "--states",
        "1",
        "--outcome",
        "y:poisson",
        "--no-report",
    ]
    return ["fit", str(tmp_path / "a.csv"), *flags, "--out", str(tmp_path / "out")]


def refuse_to_replace(monkeypatch, locked):
    replace = os.replace

    def guarded(source, target):
        if target == locked:
            raise PermissionError(13, "It is in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", guarded)


FULL = """
import resource, sys, jmmpp as jm
fit = jm.load(sys.argv[1])
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
try:
    fit.save(sys.argv[1])
except OSError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
fit.save(sys.argv[2])
print(len(fit.summary()), "ArviZ is here:", bool(jm.inference.arviz_bridge.load().__version__))
"""


def test_the_process_outlives_a_full_disk_and_an_unwritable_home(tmp_path):
    first, second = tmp_path / "fit.nc", tmp_path / "other.nc"
    fixed(cohort_of({"id": 1, "t": [0, 1], "y": 1}, end=2)).save(first)
    homeless = os.environ | {"HOME": str(first), "XDG_CACHE_HOME": str(first / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", FULL, first, second], capture_output=True, text=True, env=homeless
    )
    assert done.returncode == 0, done.stderr
    assert "fit.records.nc" in done.stdout and "ArviZ is here: True" in done.stdout
    assert set(tmp_path.iterdir()) == {
        x.with_suffix(y) for x in (first, second) for y in (".nc", ".records.nc")
    }
    assert jm.load(first).posterior.equals(jm.load(second).posterior)


def test_a_locked_summary_costs_only_itself(fitting, tmp_path, monkeypatch, capsys):
    refuse_to_replace(monkeypatch, tmp_path / "out/summary.csv")
    assert command(*fitting) == 1
    assert "summary.csv could not be written" in capsys.readouterr().err
    assert len(jm.load(tmp_path / "out/fit.nc").cohort) == 2


def test_a_fit_that_cannot_go_to_its_folder_goes_elsewhere(fitting, tmp_path, monkeypatch, capsys):
    refuse_to_replace(monkeypatch, tmp_path / "out/fit.nc")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert command(*fitting) == 1
    rescued = capsys.readouterr().err.split("The fit is saved in ")[1].strip()
    assert len(jm.load(rescued).cohort) == 2


def test_predict_reads_with_the_options_that_the_fit_had(fitting, tmp_path, monkeypatch):
    assert command(*fitting, "--missing", "999", "--decimal", ".") == 0
    seen = []
    monkeypatch.setattr(jm.Fit, "subjects", lambda _, cohort: seen.append(cohort) or pd.DataFrame())
    assert command("predict", str(tmp_path / "out/fit.nc"), fitting[1]) == 0
    assert jm.pack(COUNTS, seen[0]).outcomes["y"].observed.sum() == 2
    assert seen[0]._histories.arguments["decimal"] == "."


def test_stale_scratch_files_are_cleared_and_a_live_writers_is_not(tmp_path):
    path, stale = tmp_path / "a[1].nc", tmp_path / ".a[1].nc.0123abcd.part"
    stale.write_text("left by a kill")
    with atomic.replacing(path) as ours:
        ours.write_text("ours")
        with atomic.replacing(path) as theirs:
            theirs.write_text("theirs")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "ours"


@pytest.fixture
def saved(tmp_path):
    fixed(cohort_of({"id": 1, "t": [0, 1], "y": 1}, end=2)).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_any_program_can_open_a_fit_from_the_moment_that_it_is_in_place(saved, monkeypatch):
    replace, formats = os.replace, []

    def watched(source, target):
        replace(source, target)
        with h5py.File(target, "r", locking=True) as file:
            formats.append(file.attrs["jmmpp_format"].item())

    monkeypatch.setattr(os, "replace", watched)
    jm.load(saved).save(saved)
    assert formats == [files_container.FORMAT] * 2


def test_a_fit_loads_while_another_program_has_locked_it(saved):
    fcntl = pytest.importorskip("fcntl")
    with saved.open("rb+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert len(jm.load(saved).cohort) == 1


def test_the_file_that_was_checked_is_the_one_that_is_loaded(saved, monkeypatch):
    check = files_container._checked_format

    def overtaken(content):
        found = check(content)
        with atomic.replacing(saved) as scratch:
            scratch.write_text("something else")
        return found

    monkeypatch.setattr(files_container, "_checked_format", overtaken)
    assert len(jm.load(saved).cohort) == 1


def test_a_file_that_may_not_be_read_is_not_called_damaged(saved, monkeypatch):
    def refused(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "open", refused)
    with pytest.raises(jm.InputError, match=r"fit\.nc cannot be read: Permission denied"):
        jm.load(saved)


@pytest.mark.slow
def test_a_failing_checkpoint_or_check_stops_nothing(tmp_path, monkeypatch):
    keep, path = resuming.write_checkpoint, tmp_path / "run.nc"

    def flaky(spec, checkpoint, run, veil):
        if run.sweeps < 100:
            raise OSError(28, "No space left on device")
        keep(spec, checkpoint, run, veil)

    monkeypatch.setattr(resuming, "write_checkpoint", flaky)
    monkeypatch.setattr(job, "review", lambda *_: 1 / 0)
    with pytest.warns(jm.DataWarning) as caught:
        fit = quiet_fit(MODEL, cohort(), checkpoint=path, **SHORT)
    assert sum("No space" in str(warning.message) for warning in caught) == 1
    assert jm.load(path).posterior.equals(fit.posterior) and "unchecked" in fit.warnings[0]


class LikePytz(zoneinfo.ZoneInfo):
    key, zone = None, "Europe/Paris"


@pytest.mark.parametrize("zone", ["Europe/Paris", tz.gettz("Europe/Paris")])
def test_a_saved_cohort_keeps_its_zone_across_a_change_of_clocks(zone, tmp_path):
    times = pd.to_datetime(["2021-01-01", "2021-07-01"]).tz_localize(zone)
    fixed(cohort_of({"id": 1, "t": times, "y": 1}, end="last_visit", unit="days")).save(
        tmp_path / "f"
    )
    assert str(jm.load(tmp_path / "f").cohort.windows().end.item()) == "2021-07-01 00:00:00+02:00"
    assert jm.data.dates.zone_name(LikePytz("UTC")) == "Europe/Paris"
