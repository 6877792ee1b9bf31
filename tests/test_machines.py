"""Other people's devices, compilers and versions of ArviZ."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jmmpp as jm
from jmmpp._backend import fusing, options, target

from .helpers import cohort_of, fit_at

ONE = jm.Model(jm.progressive(1))


def test_options_that_xla_refuses_are_dropped_and_fusing_with_them(monkeypatch):
    known = {"xla_cpu_prefer_vector_width": 256}
    assert target.accepted(known | {"xla_cpu_no_such_option": True}) == known
    monkeypatch.setitem(options.ON_CPU, "xla_cpu_no_such_option", True)
    assert options.compiled(lambda x: x + 1, True)(1) == 2
    with monkeypatch.context() as patch:
        patch.setenv("JMMPP_FUSE", "0")
        assert not fusing.can_fuse()
    assert fusing.can_fuse() == fusing.TESTED
    monkeypatch.setitem(fusing._NEEDED, "xla_cpu_no_such_option", True)
    assert not fusing.can_fuse()


def test_a_gpu_that_jax_cannot_use_is_pointed_out_unless_the_cpu_was_asked_for(monkeypatch):
    if jax.default_backend() != "cpu" or jax.config.jax_platforms == "cpu":
        pytest.skip("JAX has a GPU here, or was told to do without")
    monkeypatch.setattr(target, "_has_gpu", lambda: True)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    cohort = cohort_of({"id": 1, "t": [0, 1]}, end=2)
    with pytest.warns(RuntimeWarning, match="GPU that JAX cannot use"):
        fit_at(ONE, cohort, visit_rate=1)
    with jax.default_device(jax.devices()[0]), warnings.catch_warnings(action="error"):
        fit_at(ONE, cohort, visit_rate=1)


TWO_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import numpy as np, jmmpp as jm
from jax.sharding import PartitionSpec as P

model = jm.Model(jm.reversible(2, death=True), frailty="visits")
params = model.params(initial=0.5, transition_rate=0.3, visit_rate=[1, 4], visit_frailty_shape=3)
cohort = jm.simulate(jax.random.key(0), model, params, subjects=6, end=2.0)
batch = jm.pack(model, cohort)

from jmmpp.inference.placement import Placement
used, fetch = set(), Placement.fetch
def watched(placement, result):
    used.update(device.id for device in result.devices())
    return fetch(placement, result)
Placement.fetch = watched
with jax.default_device(jax.devices()[1]):
    jm.fit(jm.Model(jm.progressive(1)), cohort, draws=5, warmup=0, chains=2, progress=False)
assert used == {1}, used

def chain(key):
    sampler = jm.gibbs(model, batch)
    def step(state, key):
        return sampler.step(key, state)[0], None
    return jax.lax.scan(step, sampler.init(params), jax.random.split(key, 3))[0].position.visit_rate

keys, mesh = jax.random.split(jax.random.key(0)), jax.sharding.Mesh(jax.devices(), ("chain",))
specs = {"mesh": mesh, "in_specs": P("chain"), "out_specs": P("chain")}
each = jax.shard_map(lambda key: chain(key[0])[None], **specs)
found = np.asarray(jax.jit(each)(keys))
np.testing.assert_allclose(found, [*map(jax.jit(chain), keys)], rtol=1e-8)
assert (found[0] != found[1]).all()
unchecked = jax.shard_map(lambda key: jax.vmap(chain)(key), check_vma=False, **specs)
assert jax.eval_shape(unchecked, keys).shape == (2, 2)
"""


@pytest.mark.slow
def test_the_default_device_is_obeyed_and_gibbs_runs_under_shard_map():
    done = subprocess.run([sys.executable, "-c", TWO_DEVICES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.filterwarnings("ignore")
def test_arvizs_predictive_plots_work_for_an_outcome_with_a_slash(tmp_path):
    import arviz
    from matplotlib import pyplot

    y = np.random.default_rng(0).normal(3, 1, 200)
    rows = {"id": np.repeat(range(40), 5), "t": np.tile(range(5), 40), "FEV1/FVC": [None, *y[1:]]}
    model = ONE.replace(outcomes={"FEV1/FVC": jm.outcomes.Normal(sd=1)})
    fit = fit_at(model, cohort_of(rows, end=4), visit_rate=1, **{"FEV1/FVC_mean": 3})
    data = fit.to_arviz(predictive=20, prior=10)
    old = arviz.__version__.startswith("0.")
    name = "FEV1\u2215FVC"
    data.to_netcdf(str(tmp_path / "data.nc"))
    assert f"{name}_mean" in arviz.from_netcdf(str(tmp_path / "data.nc")).posterior
    np.testing.assert_array_equal(data.observed_data[name], y[1:])
    # Each mean is within 5 standard errors.
    assert abs(data.posterior_predictive[name].mean() - 3) < 0.08
    assert abs(data.posterior_predictive["visits"].mean() - 5) < 0.36
    for group in ("posterior", "prior"):
        if old:
            arviz.plot_ppc(data, group=group)
        else:
            arviz.plot_ppc_dist(data, group=f"{group}_predictive", num_samples=5)
    pyplot.close("all")
