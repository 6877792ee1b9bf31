"""`jm.search` and `jmmpp search`."""

import shlex

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks.deaths import PAPERS, blinded

from ..helpers import cohort_of, command, copies

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.ConvergenceWarning")
FIRST = jm.Model(jm.progressive(1, death=True), visit_covariates="x")
TRUE = FIRST.replace(frailty="visits")


@pytest.fixture(scope="module")
def cohort():
    values = {
        "transition_rate": 0.1,
        "visit_rate": 2,
        "visit_coef": 0.4,
        "visit_frailty_shape": 1.5,
    }
    people = pd.DataFrame({"x": np.arange(300) % 2})
    return jm.simulate(jax.random.key(0), TRUE, TRUE.params(**values), subjects=people, end=5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmmpp.ModelWarning")
def test_it_finds_the_true_model_and_its_table_agrees_with_each_maximum(cohort):
    found = jm.search(FIRST, cohort, budget=2000, progress=False)
    table = found.table
    assert found.best == TRUE and not found.warnings and "a little narrow" in repr(found)
    assert table.change[table.kept].tolist() == ["none", 'frailty="visits"']
    assert "unequal subjects" in table.fails[1] and not table.fails[2]
    assert (table.gain[3:] < 2).all() and table.change.str.contains("states=").any()
    assert all(set(x.covariates) - {"elapsed()"} == {"x"} for x in found.models.values())
    for number in (1, 2):
        maximum = jm.maximize(found.models[number], cohort, progress=False)
        row, ratio = table.loc[number], maximum.ratios().iloc[0, 1:].tolist()
        assert row.bic == pytest.approx(maximum.bic, abs=0.01)
        assert row.deaths == pytest.approx(maximum.subjects(draws=1).p_death.sum(), abs=0.1)
        np.testing.assert_allclose(found.effects.loc["x on visits", number], ratio, 1e-3)


def test_a_budget_that_runs_out_is_said_and_leaves_the_model_as_given(cohort):
    with pytest.warns(jm.ModelWarning) as caught:
        found = jm.search(FIRST, cohort, budget=1e-6, progress=False)
    assert found.best == FIRST and len(found.table) == 1
    assert ['frailty="visits"' in str(caught[0].message), "budget" in str(caught[-1].message)] == [
        1,
        1,
    ]
    assert "<table" in found._repr_html_()


@pytest.mark.parametrize("budget", [0, -1, np.nan, np.inf, "5"])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(jm.InputError, match="budget"):
        jm.search(FIRST, cohort_of(copies(2, t=[0, 1], x=[0, 0]), end=2), budget=budget)


@pytest.mark.heavy
def test_the_command_prints_flags_that_fit_the_best_model(tmp_path, capsys):
    model = jm.Model(
        jm.progressive(1), {"y z": jm.outcomes.Normal()}, "ignored", autoregressive="y z"
    )
    values = {"y z_mean": 0, "y z_sd": 1, "y z_correlation": 0.9, "y z_correlation_time": 1}
    design = {"subjects": 60, "end": 5, "visit_rate": 2}
    rows = jm.simulate(jax.random.key(0), model, model.params(**values), **design).to_frame()
    rows.to_csv(path := tmp_path / "visits.csv", index=False)
    reading = "--subject subject --time time --end 5 --quiet"
    records = [path, *reading.split(), "--out", tmp_path]
    first = ["--states", 1, "--visits", "ignored", "--outcome", "y z:normal"]
    assert command("search", *records, *first, "--budget", 2000) == 0
    flags = shlex.split(capsys.readouterr().out.split("flags are:")[1].splitlines()[0])
    assert pd.read_csv(tmp_path / "search.csv").kept.sum() == 2
    assert command("maximize", *records, *flags) == 0
    assert jm.load(tmp_path / "maximum.nc").model == model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
def test_from_the_papers_model_it_reaches_one_that_infers_the_hidden_deaths_of_nafld(shared):
    cohort, died = blinded(shared / "data")
    table = jm.search(PAPERS, cohort, progress=False).table
    deaths = table.deaths[table.kept]
    assert deaths.iloc[0] > 3 * died.sum()
    assert deaths.iloc[-1] == pytest.approx(died.sum(), rel=1 / 3)
