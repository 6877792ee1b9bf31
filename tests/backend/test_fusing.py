"""Fused loops change how a sweep is compiled, and nothing that it draws."""

import jax
import numpy as np
import pytest

import jmmpp as jm
from jmmpp._backend.cache import CachedJit
from jmmpp._backend.fusing import fused, fusing
from jmmpp._backend.options import compiled
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.inference.gibbs import start, sweep

from ..helpers import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")


def test_a_loop_becomes_one_kernel_even_with_an_input_that_is_unread_or_constant():
    """Without their guards, either would abort the process."""
    table = np.arange(50_000.0) ** 2

    def halve(x, unread):
        constant = jax.numpy.asarray(table) * 2

        def loop():
            return jax.lax.fori_loop(0, 2, lambda _, y: y / 2 + constant, (x, unread + 1)[0])

        with fusing():
            return fused(loop)

    program = compiled(halve, True).lower(table, table).compile()
    assert "xla_cpu_small_call" in program.as_text()
    np.testing.assert_array_equal(program(table, table), 3.25 * table)
    with jax.debug_nans(True):  # A kept program is then left to `jit`, and still needs its options.
        np.testing.assert_array_equal(
            CachedJit(halve, ()).prepared({"x": table}, unread=table)(unread=table), 3.25 * table
        )


@pytest.mark.parametrize(
    "states",
    [
        jm.reversible(2, death=True),
        pytest.param(jm.progressive(4, death=True), marks=pytest.mark.slow),
        pytest.param(jm.reversible(27), marks=pytest.mark.slow),  # Sums that XLA would hand over.
    ],
)
@pytest.mark.heavy
def test_a_fused_sweep_draws_what_a_plain_one_does(states):
    random, count = np.random.default_rng(0), len(states.names)
    rows = {"id": random.integers(60, size=900), "t": 40 * random.random(900) ** 4}
    model = jm.Model(states, {"y": jm.outcomes.Normal(sd=1.0)})
    batch = jm.pack(model, cohort_of(rows | {"y": random.normal(size=900)}, end=45.0))
    params = model.params(
        initial=1 / count,
        transition_rate=random.uniform(0.1, 0.4, len(states.pairs)),
        visit_rate=np.linspace(0.3, 6, count),
        y_mean=np.linspace(-1, 1, count),
    )
    prior_tables = resolve_priors(model, batch)

    def once(wanted):
        def run(*arguments):
            with fusing(wanted):
                return sweep(np.array([1, 2], np.uint32), model, *arguments)

        return compiled(run, True)(
            start(model, params, batch, prior_tables, 0), batch, prior_tables
        )

    plain, joined = once(False), once(True)
    assert plain[1].jumps.sum() > batch.n_subjects
    for ours, theirs in zip(jax.tree.leaves(joined), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
