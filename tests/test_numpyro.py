"""The NumPyro distribution. NumPyro comes with the notebooks' packages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmmpp as jm
from jmmpp import core

from . import oracles

pytestmark = [pytest.mark.notebook, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]


@pytest.fixture(autouse=True)
def as_users_have_it():
    with jax.numpy_rank_promotion("allow"):
        yield


def distribution(x, end, slots, **options):
    from numpyro.distributions import Normal, Poisson

    from jmmpp.numpyro import MMPP

    q = jnp.array([[-x[0] - 0.1, x[0], 0.1], [0, -0.3, 0.3], [0, 0, 0]])
    process = core.Process([0.7, 0.3], q, x[1] * jnp.array([1.0, 2]))
    emissions = [Normal(jnp.array([0, x[2]]), 1), Poisson(jnp.array([1, x[3]]))]
    return MMPP(process, end, slots, emissions, **options)


def test_its_log_prob_is_the_models_and_its_draws_have_a_score_of_zero():
    """Each mean has 6e-7 false alarms."""
    from jmmpp.numpyro import records

    x = jnp.array([0.4, 1.5, 2.0, 3.0])
    outcomes = {"y": jm.outcomes.Normal(sd=1.0), "n": jm.outcomes.Poisson()}
    model = jm.Model(jm.progressive(2, death=True), outcomes)
    values = {"transition_rate": [0.4, 0.1, 0.3], "visit_rate": [1.5, 3]}
    params = model.params(initial=[0.7, 0.3], y_mean=[0, 2], n_mean=[1, 3], **values)
    frame = jm.simulate(jax.random.key(0), model, params, subjects=9, end=3.0).to_frame()
    frame.loc[frame.index[::4], "n"] = np.nan
    cohort = jm.read_cohort(frame, subject="subject", time="time", end=3.0)
    events, y, n = cohort.to_arrays("y", "n")
    found = distribution(x, events.end, y.shape[1]).log_prob(records(events, y, n))
    np.testing.assert_allclose(
        found, jm.log_likelihood(model, params, jm.pack(model, cohort)), 1e-10
    )

    def score(record):
        return jax.grad(lambda x: distribution(x, 2.0, 24, start=0.0).log_prob(record))(x)

    drawn = distribution(x, 2.0, 24, start=0.0).sample(jax.random.key(1), (10_000,))
    oracles.assert_means(jax.jit(jax.vmap(score))(drawn), 0)


def test_it_never_cuts_a_record_short():
    busy = distribution(jnp.array([0.4, 90, 2, 3]), jnp.full(2, 2.0), 3)
    with pytest.raises(jm.InputError, match="max_visits"):
        busy.sample(jax.random.key(0))
    drawn = jax.jit(lambda busy, key: busy.sample(key))(busy, jax.random.key(0))
    assert drawn.shape == (2, 3, 3) and np.isnan(busy.log_prob(drawn)).all()
    with pytest.raises(jm.InputError, match=r"has shape \(3, 2\)"):
        busy.log_prob(drawn[..., :2])


@pytest.mark.parametrize("given", [False, True])
def test_records_bring_their_start_into_a_model(given):
    import numpyro
    from numpyro.infer.util import log_density

    from jmmpp.numpyro import MMPP, records

    time, mask = jnp.array([[1.5, 2, 4], [3, 0, 0], [0, 0, 0]]), jnp.arange(3) < jnp.c_[[3, 1, 0]]
    events = core.Events(time, mask, jnp.full(3, 5.0), jnp.array([0, 2.5, 1]))
    process = core.Process(jnp.array([0.5, 0.5]), jnp.array([[-1.0, 1], [2, -2]]), jnp.r_[0.5, 2])

    def model(observed, start):
        numpyro.sample("records", MMPP(process, events.end, 3, start=start), obs=observed)

    found = jax.jit(lambda *x: log_density(model, x, {}, {})[0])
    wanted = jax.vmap(core.log_likelihood, (None, 0))(process, events).sum()
    assert found(records(events), events.start if given else None) == pytest.approx(wanted)
    with pytest.raises(jm.InputError, match="not that of the events"):
        MMPP(process, events.end, 3, start=0.0).log_prob(records(events))


@pytest.mark.parametrize("kind", ["categorical", "ordered", "mixed categories", "mixed Normals"])
def test_an_emission_may_be_a_category_or_a_mixture(kind):
    from numpyro import distributions as laws

    from jmmpp.numpyro import MMPP, records

    chances = jnp.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    parts = [laws.Categorical(chances), laws.Categorical(chances[::-1])]
    emission = {
        "categorical": lambda: parts[0],
        "ordered": lambda: laws.OrderedLogistic(jnp.array([0.0, 2]), jnp.array([0, 1.5])),
        "mixed categories": lambda: laws.MixtureGeneral(
            laws.Categorical(jnp.array([0.2, 0.8])), parts, support=parts[0].support
        ),
        "mixed Normals": lambda: laws.MixtureSameFamily(parts[0], laws.Normal(4 * chances)),
    }[kind]()
    process = core.Process(jnp.array([0.5, 0.5]), jnp.array([[-1.0, 1], [2, -2]]), jnp.r_[0.5, 2])
    events = core.Events(jnp.arange(4.0), jnp.arange(4) < 3, 5.0)
    law, y = MMPP(process, 5.0, 4, emission), jnp.array([2, jnp.nan, 0, 0])
    log_emission = emission.log_prob(jnp.array([2, 0, 0, 0])[:, None]).at[1].set(0)
    wanted = core.log_likelihood(process, events, log_emission)
    assert law.log_prob(records(events, y)) == pytest.approx(wanted)
    if kind != "mixed Normals":
        assert law.log_prob(records(events, y.at[0].set(3))) == -np.inf
