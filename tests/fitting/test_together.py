"""Every way of observing at once, through every answer, check and file."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.batch import tails

from ..helpers import quiet_fit
from ..mixtures import EVERYTHING, Mixture

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
NO_FRAILTY = [x for x in EVERYTHING if x != "frailty"]


def finite(table):
    return np.isfinite(table.select_dtypes("number").to_numpy(float)).all()


@pytest.mark.parametrize(
    "features", [EVERYTHING, [*NO_FRAILTY, "erlang"]], ids=["frailty", "erlang"]
)
def test_they_work_together(features, tmp_path, monkeypatch):
    monkeypatch.setattr(tails, "_SPARE", -(10**9))
    case, few = Mixture(0, features), {"draws": 3}
    cohort = case.cohort.until(5)
    first = quiet_fit(case.model, cohort, draws=20, warmup=20, chains=1, sampler="gibbs")
    first.save(tmp_path / "fit.nc")
    fit = jm.load(tmp_path / "fit.nc")
    assert fit.model == case.model and fit.warnings == first.warnings
    pd.testing.assert_frame_equal(fit.cohort.windows(), cohort.windows())
    xs = [one.extend(2, progress=False).posterior for one in (first, fit)]
    assert xs[0].equals(xs[1])
    pd.testing.assert_frame_equal(fit.forecast(1, **few), first.forecast(1, **few))
    assert fit.bic(cohort=cohort) == first.bic()

    names = [f"p_{name}" for name in case.model.states.all_names]
    now, later = fit.subjects(**few), fit.forecast(1, **few)
    ends = cohort.windows().end.rename("t").reset_index()
    for table, ahead in ((now, 0), (later, 1)):
        np.testing.assert_allclose(table[names].sum(axis=1), 1)
        asked = fit.states(ends.assign(t=ends.t + ahead + 1e-12), **few)
        np.testing.assert_allclose(asked[names], table[names], atol=1e-6)
    assert set(fit.paths(2).state) <= set(case.model.states.all_names)
    for table in (
        fit.incidence([1, 3], **few),
        fit.next_state(profile={"age": 1}, **few),
        fit.time_in_states(3, profile="cohort", **few),
        fit.contrast("survival", {"age": 2}, {"age": 1}, times=1, **few),
        fit.ratios(),
        fit.residuals(),
        fit.residuals("y"),
        fit.prior_posterior(),
        fit.posterior_predictive(replicates=4),
        jm.prior_predictive(case.model, cohort, replicates=2),
    ):
        assert len(table) and finite(table), table
    assert fit.to_arviz(predictive=2).posterior_predictive.sizes["draw"] == 2


def test_the_sweep_lowers_for_cuda_and_runs_in_float32(monkeypatch):
    case = Mixture(0, EVERYTHING)
    batch = case.batch(monkeypatch)
    single = jax.tree.map(np.float32, case.params)
    found, wanted = (
        jm.log_likelihood(case.model, x, batch, case.frailty) for x in (single, case.params)
    )
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    init, step = jm.gibbs(case.model, batch)
    exported = jax.export.export(
        jax.jit(lambda key: step(key, init(single))[1].jumps), platforms=["cuda"]
    )
    assert "callback" not in exported(jax.random.key(0)).mlir_module()
    assert np.isfinite(step(jax.random.key(0), init(single))[0].position.y_coef).all()
