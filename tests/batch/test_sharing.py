"""Rows of large records that have equal intervals share a matrix, and nothing else changes."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks.gpu import engine_for
from jmmpp.batch import sharing
from jmmpp.inference.evaluation import Density

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def cohort(monkeypatch):
    monkeypatch.setattr(sharing, "_FEWEST_ROWS", 100)
    random = np.random.default_rng(0)
    subject = np.arange(600) // 20
    time = np.cumsum(random.choice([0.1, 0.3, 0.7, 40], (30, 20), p=[0.4, 0.3, 0.28, 0.02]), axis=1)
    rows = pd.DataFrame({"id": subject, "time": time.ravel(), "x": subject % 3})
    return jm.read_cohort(rows, subject="id", time="time", end=400)


@pytest.mark.parametrize(
    "formula",
    [pytest.param("x", marks=pytest.mark.heavy), pytest.param(None, marks=pytest.mark.slow)],
)
def test_the_likelihood_is_that_of_rows_with_matrices_of_their_own(formula, cohort):
    model = jm.Model(jm.reversible(3, death=True), transition_covariates=formula)
    engine = engine_for(model, cohort)
    assert len(engine.density._batch.distinct.gap) < 40
    values = engine.unpacked(np.random.default_rng(1).normal(size=(1, engine.size)))[0]
    values = {name: x[0] for name, x in values.items()}
    wanted = jm.log_likelihood(model, model.params(**values), jm.pack(model, cohort))
    np.testing.assert_allclose(Density.of(engine).by_subject(values), wanted, rtol=1e-11)


@pytest.mark.slow
def test_so_are_the_gradient_and_the_sweeps(cohort, monkeypatch):
    model = jm.Model(jm.reversible(3, death=True), transition_covariates="x")
    found = []
    for fewest in (100, 10**9):
        monkeypatch.setattr(sharing, "_FEWEST_ROWS", fewest)
        density, engine = jm.log_density(model, cohort), engine_for(model, cohort)
        start = [engine.start(engine.typical, None)]
        draws = engine.sweep(start, np.ones((1, 2), np.uint32), 0, 3)[1].draws
        found.append((jax.grad(density)(np.linspace(-1, 1, density.size)), draws))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-8), *found)
