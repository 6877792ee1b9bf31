"""The GPU's program: run on the CPU through the exactness tests, and compiled for a T4."""

import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import jmmpp as jm
from benchmarks import cohorts, gpu, launches, many_states
from jmmpp.arrays import stack, unstack
from jmmpp.fitting import selftest
from jmmpp.inference.evaluation import Density
from jmmpp.inference.placement import Placement

from .helpers import cohort_of
from .inference import geweke
from .inference import test_gibbs as sweep
from .inference import test_likelihood as likelihood
from .inference import test_paths as paths

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TWO = jm.reversible(2, death=True)


@pytest.fixture(autouse=True, scope="module")
def _as_on_a_gpu():
    with gpu.as_on_a_gpu():
        yield


@pytest.mark.heavy
def test_subjects_of_any_length_have_their_likelihood_in_shallow_lanes():
    random, model = np.random.default_rng(0), jm.Model(TWO, likelihood.OUTCOMES)
    frame = likelihood.random_records(random, (1, 2, 5, 3, 123, 4, 4, 1, 40))
    values = likelihood.random_values(random, model) | {"y_sd": [9, 9], "n_mean": [3, 3.1]}
    values["transition_rate"] /= 100  # So that each lane depends on all those before it.
    batch = jm.pack(model, cohort_of(frame, end="end"))
    assert batch.grid.hops and batch.grid.size // batch.grid.lanes == 4
    np.testing.assert_allclose(
        jm.log_likelihood(model, model.params(**values), batch),
        likelihood.plain_recursion(model, values, frame, None),
        rtol=1e-10,
    )


@pytest.mark.heavy
def test_states_match_brute_force_enumeration():
    paths.test_states_match_brute_force_enumeration(jm.progressive(2, death=True))


@pytest.mark.slow
@pytest.mark.parametrize("case", paths.CASES)
def test_bridges_are_exact(case):
    paths.test_bridges_have_the_exact_expected_moves_and_dwell_times(*case)


@pytest.mark.slow
@pytest.mark.parametrize(
    "test",
    [
        paths.test_a_series_cut_across_lanes_has_the_paths_and_likelihood_of_a_whole_one,
        paths.test_bridges_are_exact_with_four_states_and_a_buffer_of_three,
        likelihood.test_a_state_that_the_data_all_but_ruled_out_can_return,
    ],
)
def test_the_cpus_tests_pass(test):
    test()


@pytest.mark.slow
def test_gradients_match_finite_differences():
    likelihood.test_gradients_match_finite_differences(TWO, 1, (3, 70, 40))


@pytest.mark.slow
def test_the_papers_model_keeps_the_joint_law():
    scores = geweke.scores_on_host(*sweep.papers_model(), {"subjects": 4, "end": 2.0})
    assert np.abs(scores).max() < sweep.LIMIT


@pytest.mark.parametrize(
    "frailty",
    [(), *(pytest.param(x, marks=pytest.mark.slow) for x in [("visits", "death"), ("y",)])],
)
def test_points_that_are_weighed_side_by_side_have_their_own_likelihoods(frailty):
    random = np.random.default_rng(0)
    model = jm.Model(TWO, {"y": jm.outcomes.Normal()}, frailty=frailty)
    cohort = cohort_of(likelihood.random_records(random, (1, 2, 5, 3, 23)), end="end")
    engine = gpu.engine_for(model, cohort)
    points = engine.coordinates(stack([engine.typical]))[0] + random.normal(
        0, 0.7, (300, engine.size)
    )
    found = Density.of(engine).at(points).log_likelihood
    assert engine.program.side_by_side and 100 < engine.points_at_once < len(points)
    draws, batch = unstack(engine.unpacked(points)[0]), jm.pack(model, cohort)
    for place in (0, 1, 255, 299):
        wanted = jm.log_likelihood(model, model.params(**draws[place]), batch).sum()
        np.testing.assert_allclose(found[place], wanted, rtol=1e-10)


@pytest.mark.slow
def test_climbs_in_lockstep_reach_the_same_maximum_in_far_fewer_calls():
    model, _, cohort = jm.examples.example1("I")
    found = []
    for together in (True, False):
        with (
            gpu.counting_calls(256) as calls,
            mock.patch.object(Placement, "side_by_side", together),
        ):
            found.append((jm.maximize(model, cohort, progress=False).log_likelihood, len(calls)))
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-3) and found[0][1] < found[1][1] / 2


@pytest.mark.slow
@pytest.mark.parametrize("case", ["paper", "nuts", "series"])
def test_the_self_test_passes_in_float32(case):
    assert selftest.run([case], ["float32"])


@pytest.mark.cuda
def test_the_gradient_with_many_states_compiles_for_a_t4():
    total, at = many_states.problem(many_states.by_core, 24, 3, 20)
    assert "callback" not in gpu.for_a_t4(jax.grad(total), at).as_text()


@pytest.mark.cuda
def test_a_million_events_take_few_launches():
    assert 50 < launches.of_a_series(jm.core.log_likelihood, 2, 10**6).launches < 2000


@pytest.mark.cuda
def test_the_papers_sweep_compiles_for_a_t4_to_few_launches():
    case = cohorts.named("copd")
    truth = jm.examples.copd(subjects=1).params
    values = {name.replace("drugs", "y"): np.asarray(x) for name, x in truth.items()}
    cost = launches.measured(case, values)
    assert 100 < cost.launches <= 500 and 5 < cost.syncs <= 20


@pytest.mark.cuda
def test_a_sweep_with_a_frailty_covariates_and_nuts_compiles_for_a_t4_in_float32():
    model = jm.Model(jm.progressive(1, death=True), visit_covariates="x", frailty="visits")
    rows = {"id": np.arange(60) // 3, "t": np.arange(60) % 3, "x": np.arange(60) // 3}
    values = {"initial": [1], "transition_rate": [0.1], "visit_rate": [1], "visit_coef": [0]}
    values = {name: np.array(x, float) for name, x in (values | {"visit_frailty_shape": 2}).items()}
    with jax.enable_x64(False):
        program, arguments = gpu.sweeps(model, cohort_of(rows, end=4), values, 1, "float32")
        assert "callback" not in gpu.for_a_t4(program, *arguments).as_text()


@pytest.mark.cuda
def test_the_gradient_compiles_for_a_t4():
    model, params, cohort = jm.examples.copd(subjects=20)
    gradient = jax.grad(lambda *inputs: jm.log_likelihood(model, *inputs).sum())
    assert "callback" not in gpu.for_a_t4(gradient, params, jm.pack(model, cohort)).as_text()


@pytest.mark.slow
def test_points_are_weighed_side_by_side_on_several_devices_too():
    code = """
import jax; jax.config.update("jax_num_cpu_devices", 2)
from unittest import mock
import numpy as np, jmmpp as jm
from jmmpp.fitting.maximize import job_for
from jmmpp.inference.evaluation import Density
from jmmpp.inference.placement import Placement

model, _, cohort = jm.examples.clinic(subjects=12)
for frailty in ("visits", ()):
    found = []
    for devices in (None, "all"):
        with mock.patch.object(Placement, "side_by_side", devices == "all"):
            engine = job_for(model.replace(frailty=frailty), cohort, True, 0, devices).engine()
            draws = {name: np.stack([x, x]) for name, x in engine.typical.items()}
            found.append(Density.of(engine).log_likelihood(draws | {"initial": np.eye(2)}))
    np.testing.assert_allclose(*found, rtol=1e-7)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)
