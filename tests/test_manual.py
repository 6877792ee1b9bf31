"""The README's and the manual's snippets run, and print what the pages show."""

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
AS_PASTED = [ROOT / "README.md", ROOT / "docs/tutorial.md"]
OTHERS = [
    page
    for page in sorted(ROOT.glob("docs/*.md"))
    if page not in AS_PASTED and "```python" in page.read_text()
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


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the pages name."""
    folder, random = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    rows = jm.examples.copd(subjects=30).cohort.to_frame().query("time < 4")
    claims = rows.assign(
        patient=rows.subject,
        date=(pd.Timestamp("2011-01-01") + pd.to_timedelta(rows.time * 365, "D")).dt.floor("D"),
        spend=random.gamma(2, 30, len(rows)),
        planned=random.random(len(rows)) < 0.3,
        age=60 + rows.subject % 17,
        centre=rows.subject % 5,
        sex=np.where(rows.subject % 2, "F", "M"),
    )
    claims.to_csv(folder / "claims.csv", index=False)
    claims.rename(columns={"patient": "customer"}).to_csv(folder / "orders.csv", index=False)
    panel = claims.assign(id=rows.subject, years=rows.time, grade=rows.true_state)
    panel["died"] = ~panel.id.duplicated(keep="last") & panel.id.duplicated() & (panel.id % 3 == 0)
    panel.assign(grade=panel.grade.mask(panel.died)).to_csv(folder / "panel.csv", index=False)
    patients = claims.groupby("patient", as_index=False).agg(
        last=("date", "max"), age=("age", "min")
    )
    patients["outcome"] = np.resize(["transplant", "death", ""], len(patients))
    patients.loc[patients.outcome == "", "last"] = pd.Timestamp("2014-12-31")
    patients.to_csv(folder / "patients.csv", index=False)
    (folder / "extract").mkdir()
    months = pd.DataFrame({"id": [1, 1, 2], "month": ["2021-01", "2021-03", "2021-02"]})
    months.to_parquet(folder / "extract/visits-1.parquet")
    return folder


SHORT = functools.partial(jm.fit, draws=300, warmup=20, chains=1, sampler="gibbs", progress=False)


@pytest.fixture(scope="module")
def given(folder):
    """What a snippet may take for granted."""
    cohort = jm.read_cohort(
        folder / "claims.csv", subject="patient", time="date", end="2014-12-31", unit="years"
    )
    outcomes = {"drugs": jm.outcomes.Poisson(), "spend": jm.outcomes.LogNormal()}
    model = jm.Model(jm.progressive(2, death=True), outcomes, transition_covariates="sex")
    return {"jm": jm, "pd": pd, "cohort": cohort, "model": model, "fit": SHORT(model, cohort)}


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.slow] * (x.stem == "prediction")) for x in OTHERS],
    ids=lambda page: page.stem,
)
def test_the_snippets_run_with_short_fits(page, folder, given, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(jm, "fit", SHORT)
    for name in ("backtest", "cross_validate"):
        monkeypatch.setattr(jm, name, functools.partial(getattr(jm, name), **SHORT.keywords))
    names = dict(given)
    # tests/fitting/test_spread.py runs the one for several hosts, which takes several processes.
    snippets = [x for kind, x in blocks(page) if kind == "python" and "jax.distributed" not in x]
    for text in snippets:
        exec(text, names)
    assert snippets
