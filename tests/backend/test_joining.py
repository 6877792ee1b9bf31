"""Joined kernels change how a program is compiled, and nothing that it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmmpp as jm
from jmmpp._backend.joining import joined
from jmmpp._backend.options import compiled
from jmmpp.inference.gibbs import start

from ..helpers import cohort_of

pytestmark = [pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]


def test_runs_are_joined_around_and_inside_what_cannot_be():
    heard = []

    def plain(x):
        for k in range(5):
            x = jnp.tanh(x * 0.9 + k) + x.T / 3
        return x

    def task(x, index, unread):
        def turn(x, _):
            x = plain(x).at[index].add(1.0)
            return lax.cond(x.sum() > 0, lambda: plain(x @ x / 50), lambda: x), x[0, 0]

        end, firsts = lax.scan(turn, plain(x), length=3)
        jax.debug.callback(heard.append, firsts)
        noise = jax.random.normal(jax.random.key(0), x.shape)
        return {"end": plain(end + noise), "same": x, "constant": 2.0, "none": unread[:0]}

    given = (np.random.default_rng(0).random((7, 7)), np.array([1, 1, 4]), np.ones(3))
    program = compiled(lambda *given: joined(lambda: task(*given)), True).lower(*given).compile()
    assert program.as_text().count('xla_cpu_small_call="true"') >= 4
    ours, theirs = jax.block_until_ready((program(*given), task(*given)))
    jax.effects_barrier()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), ours, theirs)
    np.testing.assert_allclose(*heard, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "options"),
    [
        (jm.progressive(2, death=True), {}),
        (jm.progressive(2, death=True, phases=2), {"transition_covariates": "x"}),
        (jm.reversible(3, death=True), {"visit_covariates": "x"}),
        (jm.reversible(2, death=True), {"visit_stages": [1, 2], "frailty": "visits"}),
    ],
)
def test_a_fit_and_its_answers_are_the_same_without_any_fusing(states, options, monkeypatch):
    random = np.random.default_rng(0)
    subject = random.integers(40, size=400)
    rows = {"id": subject, "t": 9 * random.random(400), "x": subject % 3 - 1.0}
    cohort = cohort_of(rows | {"y": random.poisson(2.0, 400)}, end=10.0)
    model = jm.Model(states, {"y": jm.outcomes.Poisson()}, **options)
    # NUTS would make much of a difference in rounding, and so would the hundreds of sweeps that a
    # search for modes takes where states are not told apart.
    monkeypatch.setattr("jmmpp.inference.engine.start", lambda *x: start(*x[:4], None))
    monkeypatch.setattr("jmmpp.inference.warmup.search", lambda trials, *_: trials.set_out()[:1])

    def answers():
        with pytest.warns(jm.ConvergenceWarning):
            fit = jm.fit(
                model, cohort, draws=5, warmup=5, chains=1, sampler="gibbs", progress=False
            )
        tables = (fit.subjects(), fit.prevalence(4), fit.time_in_states(4), fit.forecast(2))
        return [*fit.posterior.values(), *(x.select_dtypes("number") for x in tables)]

    ours = answers()
    monkeypatch.setenv("JMMPP_FUSE", "0")
    jax.clear_caches()
    for one, other in zip(ours, answers(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-9)
    jax.clear_caches()
