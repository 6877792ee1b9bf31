"""The README's and the manual's snippets run, and print what the pages show.

A snippet under the comment ``<!-- slow -->`` runs in full only in the slow test. The quick test
runs it as far as its first fit, and checks that model against its records.
"""

import contextlib
import functools
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm

ROOT = Path(__file__).parents[1]
AS_PASTED = [ROOT / "README.md", ROOT / "docs/tutorial.md", ROOT / "docs/data.md"]
EXAMPLE_DATA = ROOT / "docs/example-data.md"
OTHERS = [
    page
    for page in sorted(ROOT.glob("docs/*.md"))
    if page not in [*AS_PASTED, EXAMPLE_DATA] and "```python" in page.read_text()
]
NUMBER = r"-?\d+(?:\.\d+)?"

pytestmark = [pytest.mark.notebook, pytest.mark.filterwarnings("ignore::UserWarning")]


def blocks(page):
    return re.findall(r"^```(python|text)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", AS_PASTED, ids=lambda page: page.stem)
def test_the_page_runs_as_pasted_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    """Other versions give other draws, so numbers need agree only to Monte Carlo error."""
    shutil.copy(ROOT / "docs/extract.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    names, shown = {}, 0
    for kind, text in blocks(page):
        if kind == "python":
            with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
                exec(text, names)
            continue
        printed, shown = capsys.readouterr().out, shown + 1
        assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", text).split(), printed
        ours, theirs = (np.array(re.findall(NUMBER, x), float) for x in (printed, text))
        np.testing.assert_allclose(ours, theirs, rtol=0.2, atol=0.03, err_msg=printed)
    assert shown


def snippets(page):
    """Each snippet's code, whether it is marked as slow, and the output shown below it."""
    pattern = r"^(<!-- slow -->\n)?```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return [
        (code, bool(slow), shown)
        for slow, code, shown in re.findall(pattern, page.read_text(), re.M | re.S)
        # tests/fitting/test_spread.py runs the one for several hosts, in several processes.
        if "jax.distributed" not in code
    ]


def run_example_data(folder, size, fit):
    """Write the files that the pages name, and return what their snippets take for granted."""
    (folder / "extract").mkdir()
    months = pd.DataFrame({"id": [1, 1, 2], "month": ["2021-01", "2021-03", "2021-02"]})
    months.to_parquet(folder / "extract/visits-1.parquet")
    names = {}
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setattr(jm, "fit", fit)
        for code, _, _ in snippets(EXAMPLE_DATA):
            exec(code.replace("SIZE = 300", f"SIZE = {size}"), names)
    assert len(names["cohort"]) == size
    return {name: names[name] for name in ("jm", "np", "pd", "cohort", "model", "fit", "INTERVAL")}


SHORT = functools.partial(jm.fit, draws=300, warmup=20, chains=1, sampler="gibbs", progress=False)


@pytest.fixture(scope="module")
def small_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    return folder, run_example_data(folder, 30, SHORT)


@pytest.fixture(scope="module")
def whole_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    return folder, run_example_data(folder, 300, jm.fit)


class ReachedTheFit(Exception):
    pass


def check_without_fitting(model, cohort, **_settings):
    jm.pack(model, cohort)
    raise ReachedTheFit


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.slow] * (x.stem == "prediction")) for x in OTHERS],
    ids=lambda page: page.stem,
)
def test_the_snippets_run_with_short_fits(page, small_study, monkeypatch):
    folder, given = small_study
    monkeypatch.chdir(folder)
    for name in ("backtest", "cross_validate"):
        monkeypatch.setattr(jm, name, functools.partial(getattr(jm, name), **SHORT.keywords))
    names = dict(given)
    assert snippets(page)
    for code, slow, _ in snippets(page):
        if slow and "jm.fit(" not in code:
            continue
        monkeypatch.setattr(jm, "fit", check_without_fitting if slow else SHORT)
        with contextlib.suppress(ReachedTheFit):
            exec(code, names)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in OTHERS if any(slow or shown for _, slow, shown in snippets(page))],
    ids=lambda page: page.stem,
)
def test_the_snippets_run_in_full_and_print_where_output_is_shown(
    page, whole_study, monkeypatch, capsys
):
    folder, given = whole_study
    monkeypatch.chdir(folder)
    names = dict(given)
    for code, _, shown in snippets(page):
        capsys.readouterr()
        with jax.numpy_rank_promotion("allow"):
            exec(code, names)
        assert capsys.readouterr().out or not shown, code
