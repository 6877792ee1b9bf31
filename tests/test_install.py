"""The package, installed as users install it, runs the demo outside the checkout."""

import importlib.metadata
import importlib.util
import json
import os
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
COLAB = [
    "numpy==2.1.3",
    "jax==0.7.2",
    "jaxlib==0.7.2",
    "pandas==2.2.3",
    "scipy==1.16.3",
    "arviz==0.22.0",
    "xarray==2025.12.0",
    "pyarrow==18.1.0",
    "matplotlib==3.10.0",
    "chardet==5.2.0",
]
IN_COLAB = """
import chardet, numpy
input = lambda _: "{address}"
{cell}
import jmmpp as jm
open("a.csv", "w").write("id,t\\n1,0\\n1,2\\n")
jm.read_cohort("a.csv", subject="id", time="t", end=3)
model, _, cohort = jm.examples.copd(subjects=20)
jm.fit(model, cohort, draws=20, warmup=0, chains=1, progress=False).save("fit.nc")
print(numpy.__version__, importlib.metadata.version("numpy"))
"""
EVERY_DEPENDENCY = """
import sys, pandas as pd, jmmpp as jm
for name in ("covariates.csv", "typed.xlsx", "labels.dta", "nominal.sav"):
    cohort = jm.read_cohort(f"{sys.argv[1]}/{name}", subject="id", time="t", end=100)
times = pd.Timestamp("2021-01-01", tz="Europe/Paris") + pd.to_timedelta(range(60), "D")
cohort.to_frame().assign(t=times).to_parquet("a.parquet")
cohort = jm.read_cohort("a.parquet", subject="id", time="t", end="2021-07-01", unit="days")
family = jm.outcomes.Poisson(formula="bs(age, df=3) + C(age > 65)")
model = jm.Model(jm.progressive(1), {"y": family})
jm.fit(model, cohort, draws=20, warmup=10, chains=1).save("fit.nc")
fit = jm.load("fit.nc")
assert str(fit.cohort.windows().end.iloc[0]) == "2021-07-01 00:00:00+02:00"
assert fit.summary().ess.notna().all()
assert "observed_data" in fit.to_arviz()
"""


def install_cell(notebook):
    cells = json.loads((ROOT / "notebooks" / f"{notebook}.ipynb").read_text())["cells"]
    return "".join(next(cell for cell in cells if cell["cell_type"] == "code")["source"])


def run(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(
        command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.install
def test_a_wheel_works_with_the_lowest_versions_that_are_declared(tmp_path):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [requirement.replace(">=", "==") for requirement in declared]
    run(sys.executable, "-m", "venv", "env", folder=tmp_path)
    pip = tmp_path / "env/bin/pip"
    run(pip, "wheel", "--quiet", "--no-deps", ROOT, folder=tmp_path)
    (wheel,) = tmp_path.glob("jmmpp-*.whl")
    run(pip, "install", "--quiet", "--no-compile", wheel, *lowest, folder=tmp_path)
    run(tmp_path / "env/bin/python", "-c", EVERY_DEPENDENCY, ROOT / "tests/cases", folder=tmp_path)
    assert_runs_the_demo(tmp_path)


@pytest.mark.install
def test_the_notebooks_cell_installs_from_git_under_colabs_loaded_numpy(tmp_path):
    python = os.environ.get("JMMPP_NEWER_PYTHON", sys.executable)  # Colab has 3.12 or later.
    run(python, "-m", "venv", "env", folder=tmp_path)
    run(tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", *COLAB, folder=tmp_path)
    script = IN_COLAB.format(address=f"git+{ROOT.as_uri()}", cell=install_cell("1_first_fit"))
    printed = run(tmp_path / "env/bin/python", "-c", script, folder=tmp_path)
    assert printed.split()[-2:] == ["2.1.3", "2.1.3"]


@pytest.mark.parametrize("notebook", [path.stem for path in sorted(ROOT.glob("notebooks/*.ipynb"))])
def test_the_cell_upgrades_a_gpus_plugin_with_jax(notebook, monkeypatch):
    calls, plugin = [], types.SimpleNamespace(name="jax_cuda12_plugin", version="0.7.2")
    ours = importlib.metadata.distribution("jax")
    monkeypatch.setattr(importlib.metadata, "distributions", lambda: [plugin, ours])
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    monkeypatch.setattr(subprocess, "run", lambda command, check: calls.append(command))
    exec(install_cell(notebook), {"input": lambda _: "a.whl"})
    (command,) = calls
    assert "jax[cuda12]" in command and f"numpy=={importlib.metadata.version('numpy')}" in command


def assert_runs_the_demo(tmp_path):
    printed = run(
        tmp_path / "env/bin/jmmpp", "demo", "--subjects", "200", "--quiet", folder=tmp_path
    )
    assert "simulated" in printed and "truth" in printed
    assert {path.name for path in (tmp_path / "jmmpp-demo").iterdir()} == {
        "fit.nc",
        "fit.records.nc",
        "summary.csv",
        "subjects.csv",
        "report.html",
    }
