"""NUTS within the sweep, against a Poisson regression that is summed on a grid."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jmmpp as jm
from jmmpp.inference import nuts

from ..helpers import cohort_of, errors_from

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
X, COUNTS = np.array([-1.0, -1.0, 0.0, 2.0]), np.array([0, 1, 2, 5])


def errors():
    """Of the slope's mean and mean square."""
    priors = {"visit_rate": jm.priors.Gamma(2, 2), "visit_coef": jm.priors.Normal(0, 0.5)}
    model = jm.Model(jm.progressive(1), visit_covariates="x", priors=priors)
    subject = np.repeat(range(4), COUNTS + 1)
    times = np.concatenate([np.arange(n + 1) / 10 for n in COUNTS])
    batch = jm.pack(model, cohort_of({"id": subject, "t": times, "x": X[subject]}, end=1))
    init, step = jm.gibbs(model, batch, warmup=200)

    def draw(state, key):
        state = step(key, state)[0]
        return state, state.position["visit_coef"][0]

    start = init(model.params(initial=[1], visit_rate=[1], visit_coef=[0]))
    draws = np.asarray(jax.lax.scan(draw, start, jax.random.split(jax.random.key(0), 8200))[1])

    log_rate, slope = np.mgrid[-4:3:300j, -2:3:300j]
    height = stats.poisson.logpmf(COUNTS, np.exp(log_rate[..., None] + slope[..., None] * X)).sum(
        -1
    )
    height += stats.gamma.logpdf(np.exp(log_rate), 2, scale=0.5) + log_rate
    weight = special.softmax(height + stats.norm.logpdf(slope, 0, 0.5))
    return [errors_from(draws[None, 200:] ** k, (weight * slope**k).sum()) for k in (1, 2)]


@pytest.mark.heavy
def test_it_samples_the_posterior():
    assert max(errors()) < 4.5


@pytest.mark.heavy
def test_the_test_catches_a_missing_jacobian(monkeypatch):
    """The planted bug: the rate's prior is taken for a density of its logarithm."""
    right = nuts.log_density

    def careless(model, params, *rest):
        return right(model, params, *rest) - jax.numpy.log(params["visit_rate"]).sum()

    monkeypatch.setattr(nuts, "log_density", careless)
    jax.clear_caches()
    try:
        assert max(errors()) > 9
    finally:
        jax.clear_caches()
