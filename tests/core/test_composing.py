"""`core` under a caller's strict promotion, and as a program that is saved."""

import functools

import jax
import numpy as np
import pytest

from jmmpp import core

from .test_inference import one, subjects


def everything(key, process, events, emission):
    given = (process, events, emission)
    answers = (
        core.filter,
        core.smooth,
        core.pairwise,
        core.one_step_ahead,
        core.most_likely_states,
    )
    return (
        jax.value_and_grad(core.log_likelihood, (0, 2))(*given),
        [f(*given) for f in (*answers, core.expected_statistics)],
        [core.sample_path(key, *given, parallel=x) for x in (False, True)],
        core.simulate(key, process, events.end, 4, start=events.start, recorded=events.recorded),
    )


@pytest.mark.parametrize(
    ("living", "size", "options", "in_float64"),
    [
        pytest.param(2, 3, {}, True, marks=pytest.mark.heavy),
        pytest.param(
            3, 5, {"start": True, "changing": True, "marks": True}, False, marks=pytest.mark.slow
        ),
        pytest.param(8, 9, {}, True, marks=pytest.mark.slow),
    ],
)
def test_nothing_is_promoted_in_silence(living, size, options, in_float64):
    process, events, emission = subjects(living, size, [3, 2], 4, **options)
    process, emission = jax.tree.map(np.float32, (process, emission))
    with jax.enable_x64(in_float64), jax.numpy_dtype_promotion("strict"):
        traced = jax.vmap(functools.partial(everything, jax.random.key(0)))
        found = jax.eval_shape(traced, process, events, emission)
    assert {x.dtype.name for x in jax.tree.leaves(found)} == {"float32", "int32", "bool"}


def test_an_exported_program_is_saved_and_runs_again():
    given = one(subjects(1, 2, [3], 4), 0)

    def answers(*given):
        path = core.Path(*core.expected_statistics(*given))
        return core.smooth(*given), core.Statistics(*path), path, given[1]

    exported = jax.export.export(jax.jit(answers), platforms=["cpu", "cuda"])(*given)
    found = jax.export.deserialize(exported.serialize()).call(*given)
    assert isinstance(found[0], core.Marginals) and isinstance(found[3], core.Events)
    assert found[1].dwell.sum() == pytest.approx(given[1].end - given[1].time[0])
    np.testing.assert_allclose(found[0].states[:, 0], [1, 1, 1, 0])
