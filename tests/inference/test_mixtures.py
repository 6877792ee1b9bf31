"""The likelihood, its gradient and the paths, over mixtures of the ways of observing."""

import jax
import numpy as np
import pytest

import jmmpp as jm

from ..mixtures import EVERYTHING, NEWER, Mixture

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
CASES = [
    (0, [*EVERYTHING, *NEWER]),
    pytest.param(0, EVERYTHING, marks=pytest.mark.slow),
    pytest.param(1, ["regular", "erlang", "exact", "frailty"], marks=pytest.mark.slow),
    pytest.param(2, ["regular", "three", "scheduled", "level"], marks=pytest.mark.slow),
    *(pytest.param(seed, None, marks=pytest.mark.slow) for seed in range(1, 21)),
]


@pytest.mark.heavy
@pytest.mark.parametrize(("seed", "features"), CASES)
def test_the_likelihood_is_scipys(seed, features, monkeypatch):
    case = Mixture(seed, features)
    found = jm.log_likelihood(
        case.model, case.params, case.batch(monkeypatch), case.frailty or None
    )
    wanted = [case.log_likelihood(one) for one in case.subjects.itertuples()]
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9, err_msg=str(case.has))


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["three"], ["erlang"], ["regular"]], ids=str)
def test_the_gradient_is_the_mean_over_paths_and_matches_differences(more, monkeypatch):
    """Fisher's identity ties the sampled jumps to the likelihood: 6e-7 false alarms each."""
    features = [x for x in EVERYTHING if x != "frailty"] + more
    case = Mixture(0, features)
    model, params, batch = case.model, case.params, case.batch(monkeypatch)

    def total(params):
        return jm.log_likelihood(model, params, batch).sum()

    gradient, random = jax.grad(total)(params), np.random.default_rng(0)
    direction = jax.tree.map(lambda x: random.normal(size=x.shape), params)
    up, down = (
        total(jax.tree.map(lambda x, d, h=h: x + h * d, params, direction)) for h in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(lambda g, d: (g * d).sum(), gradient, direction)))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)

    # With no effects a rate is constant, so its score is jumps / rate - time at risk.
    params = params.replace(transition_coef=0 * params.transition_coef)
    keys = jax.random.split(jax.random.key(0), 3000)
    paths = jax.lax.map(lambda key: jm.sample_paths(key, model, params, batch), keys)
    scores = paths.jumps.sum(axis=1) / params.transition_rate[None]
    scores -= paths.dwell.sum(axis=1)[:, model.chain.source]
    error = np.std(scores, axis=0) / np.sqrt(len(keys))
    off = np.abs(np.mean(scores, axis=0) - jax.grad(total)(params).transition_rate)
    assert (off < 5 * error + 1e-9).all(), off / error
