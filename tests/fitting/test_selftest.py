"""`jmmpp selftest` passes here, and fails where a kernel is made wrong."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

from jmmpp.core import closed_form, random, series, transition
from jmmpp.fitting import selftest_cases, selftest_reference
from jmmpp.fitting.cli import main

from .. import oracles

slow = pytest.mark.slow


def verdicts(capsys, case, precision="float64"):
    status = main(["selftest", "--case", case, "--precision", precision])
    printed = capsys.readouterr().out
    rows = [line.split("|") for line in printed.splitlines() if line.startswith(f"| {case} ")]
    return status, {row[3].strip() for row in rows if "FAILED" in row[-2]}, printed


@pytest.fixture
def plant(monkeypatch):
    """Change what a kernel gives. No program that was compiled before or since may be used."""

    def planted(module, name, change):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, **named: change(real(*given, **named)))
        jax.clear_caches()

    yield planted
    jax.clear_caches()


def test_its_reference_is_the_plain_recursion():
    case = dataclasses.replace(selftest_cases.cases()["paper"], subjects=2)
    values, (time, y, mask, end) = case.values, case.records
    emission = selftest_reference.log_emission(case.process, values, y[1, mask[1]])
    given = (values["visit_rate"], values["initial"], time[1, mask[1]], emission, end)
    q = oracles.generator(case.model.states, values["transition_rate"])
    wanted = oracles.log_likelihood(q, *given, np.arange(mask[1].sum()) > 0)
    assert case.reference.log_likelihood[1] == pytest.approx(wanted, rel=1e-12)


@pytest.mark.heavy
def test_a_wrong_kernel_fails_it(plant, capsys):
    plant(transition, "_by_powers", lambda matrix: matrix * (1 + 1e-7))
    status, failed, printed = verdicts(capsys, "states")
    assert status == 1 and failed == {"likelihood in core"} and "1 of 2 checks passed" in printed


@slow
@pytest.mark.parametrize(
    ("module", "name", "change", "case", "wanted"),
    [
        (closed_form, "log_matrix", lambda x: x * 1.001, "paper", {"likelihood", "gradient"}),
        (series, "dot", lambda x: x * 1.001, "states", {"gradient in core"}),
        (random, "uniform", lambda x: x**1.2, "paper", {"paths", "fit"}),
        (random, "log_gamma", lambda x: x * 1.01, "paper", {"fit"}),
    ],
)
def test_each_kind_of_check_can_fail(module, name, change, case, wanted, plant, capsys):
    plant(module, name, change)
    status, failed, _ = verdicts(capsys, case)
    assert status == 1 and wanted <= failed


def test_a_kernel_that_raises_an_error_is_reported(plant, capsys):
    plant(transition, "_by_powers", lambda _: 1 / 0)
    status, failed, printed = verdicts(capsys, "states")
    assert status == 1 and failed == {"core"} and "ZeroDivisionError" in printed


@slow
def test_all_of_it_passes_without_the_libraries_for_files_and_pictures():
    code = (
        "import sys; from jmmpp.fitting.cli import main; status = main(['selftest']); "
        "unneeded = {'arviz', 'chardet', 'h5netcdf', 'jinja2', 'matplotlib', 'pyreadstat', "
        "'python_calamine'}; print('loaded:', *unneeded & set(sys.modules)); sys.exit(status)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.endswith("46 of 46 checks passed.\nloaded:\n"), (
        done.stdout
    )
