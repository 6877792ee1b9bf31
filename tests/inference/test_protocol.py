"""`jm.gibbs` as other JAX code uses it, and on a GPU's compiler."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from benchmarks.calibration import CASES

from ..helpers import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")


@pytest.mark.heavy
def test_it_runs_under_blackjax_and_vmap_and_stays_finite_on_absurd_data():
    from blackjax.util import run_inference_algorithm

    model = jm.Model(jm.progressive(2, death=True), {"y": jm.outcomes.Normal(sd=1.0)})
    cohort = cohort_of(
        {"id": [1, 1, 1, 2, 2], "t": [0, 1, 2, 0, 3.5], "y": [0, 1e9, -1e9, 1, 2]}, end=9.0
    )
    params = model.params(
        initial=[0.5, 0.5], transition_rate=[0.2, 0.1, 0.2], visit_rate=[900, 2000], y_mean=[0, 1]
    )
    sampler = jm.gibbs(model, jm.pack(model, cohort))

    def chain(key):
        return run_inference_algorithm(key, sampler, 20, initial_position=params)[1]

    keys = jax.random.split(jax.random.key(0), 2)[np.array([0, 1, 0])]
    states, info = jax.device_get(jax.jit(jax.vmap(chain))(keys))
    assert isinstance(states.position, jm.Params) and states.position.visit_rate.shape == (3, 20, 2)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((states, info)))
    np.testing.assert_array_equal(states.position.y_mean[0], states.position.y_mean[2])
    assert (states.position.y_mean[0] != states.position.y_mean[1]).all()
    np.testing.assert_array_equal(info.visits.sum(axis=-1), 3)


def lowered_for_cuda(function, *arguments):
    # The checks that are switched off concern the stability of a serialised call, and not its
    # lowering.
    calls = ("cusolver_syevd_ffi", "cusolver_potrf_ffi")
    allowed = [jax.export.DisabledSafetyCheck.custom_call(name) for name in calls]
    text = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=allowed)(
        *arguments
    ).mlir_module()
    assert not [call for call in re.findall(r"custom_call @(\w+)", text) if "callback" in call]
    return text


@pytest.mark.heavy
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_sweep_lowers_for_cuda_with_no_host_callback(dtype):
    model, params, cohort = jm.examples.copd(subjects=20)
    params = jax.tree.map(lambda x: x.astype(dtype), params)
    sampler = jm.gibbs(model, jm.pack(model, cohort))
    with jax.numpy_dtype_promotion("strict"):
        text = lowered_for_cuda(sampler.step, jax.random.key(0), sampler.init(params))
    assert "stablehlo.while" in text and ("xf64>" in text) == (dtype == np.float64)


def test_our_bit_tricks_on_float64_are_for_cpus_only(monkeypatch):
    # From JAX 0.12 on, JAX's own inverse error function reads a float's bits on every device.
    monkeypatch.setattr(jax.lax, "erf_inv", jax.lax.atanh)
    model, params, cohort = jm.examples.copd(subjects=20)
    sampler = jm.gibbs(model, jm.pack(model, cohort))
    arguments = jax.random.key(0), sampler.init(params)
    as_bits = re.compile(r"bitcast_convert.*xf64>\) -> tensor<[\dx]*i64")
    assert as_bits.search(jax.jit(sampler.step).lower(*arguments).as_text())
    assert not as_bits.search(lowered_for_cuda(sampler.step, *arguments))


@pytest.mark.heavy
def test_every_other_kernel_lowers_for_cuda():
    outcomes = {"y": jm.outcomes.Poisson(formula="x"), "z": jm.outcomes.Normal(formula="x")}
    model = jm.Model(
        jm.reversible(3, death=True),
        outcomes,
        transition_covariates="x",
        frailty=("visits", "death"),
    )
    values = {
        "initial": 1 / 3,
        "transition_rate": 0.2,
        "visit_rate": 2,
        "z_sd": 1,
        "visit_frailty_shape": 2,
        "death_frailty_shape": 2,
    }
    params = model.params(
        y_coef=np.zeros((3, 2)), z_coef=np.zeros((3, 2)), transition_coef=np.zeros((9, 1)), **values
    )

    def everything(key, params):
        cohort = jm.simulate(
            key, model, params, subjects=pd.DataFrame({"x": [0.0, 1, 2]}), end=2.0, max_visits=16
        )
        batch = jm.pack(model, cohort)
        sampler = jm.gibbs(model, batch)
        state, _ = sampler.step(key, sampler.init(params))
        gradient = jax.grad(lambda p: jm.log_likelihood(model, p, batch).sum())(params)
        return state, gradient, jm.sample_paths(key, model, params, batch, frailty=state.frailty)

    assert "stablehlo.while" in lowered_for_cuda(everything, jax.random.key(0), params)


@pytest.mark.slow
def test_stages_and_levels_run_in_float32_and_their_quadrature_lowers_for_cuda():
    model = CASES["Stages and a level"].model
    params = model.params(**CASES["Stages and a level"].prior(np.random.default_rng(0)))
    batch = jm.pack(model, jm.simulate(jax.random.key(0), model, params, subjects=9, end=2.0))
    sampler = jm.gibbs(model, batch)
    state = sampler.init(jax.tree.map(lambda x: x.astype(np.float32), params))
    lowered_for_cuda(sampler.step, jax.random.key(0), state)
    moved = sampler.step(jax.random.key(0), state)[0]
    assert moved.frailty["y"].dtype == np.float32 and np.isfinite(moved.frailty["y"]).all()
    gradient = jax.grad(lambda params: jm.log_likelihood(model, params, batch).sum())
    assert "stablehlo.while" in lowered_for_cuda(gradient, state.position)
