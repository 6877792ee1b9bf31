"""The heavy-tailed priors, against SciPy. Each KS test has 1e-6 false alarms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jmmpp as jm
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.priors import (
    Fixed,
    Gamma,
    HalfT,
    InverseGammaVariance,
    LogNormal,
    Lomax,
    Normal,
    StudentT,
)
from jmmpp.priors.resolving import resolve

from ..helpers import any_fit, cohort_of

# Each with the distribution function of its parameter.
LAWS = [
    (Lomax(3), stats.lomax(1, scale=3).cdf),
    (Lomax(3, 5), lambda r: 1 - stats.lomax(1, scale=3).sf(r) * stats.expon(scale=5).sf(r)),
    (HalfT(2), lambda sd: 2 * stats.t(2, scale=2).cdf(sd) - 1),
    (HalfT(2, 1), lambda sd: (2 * stats.t(2, scale=2).cdf(sd) - 1) * np.exp(-1 / sd**2)),
    (StudentT(1, 2, 4.5), stats.t(4.5, 1, 2).cdf),
]
each_law = pytest.mark.parametrize(("prior", "cdf"), LAWS, ids=[repr(law[0]) for law in LAWS])


def table_of(prior, size=1):
    return resolve("x", [prior], (tuple(range(size)),), prior.support, False)


def links(prior):
    return (np.log, np.exp) if prior.support == "positive" else (np.positive, np.positive)


@each_law
def test_the_density_and_the_draws_have_the_stated_law(prior, cdf):
    prior_table, (link, inverse) = table_of(prior, 4001), links(prior)
    x = np.linspace(-3, 6, 4001)
    mass = integrate.simpson(np.exp(prior_table.log_density(x)), x=x)
    assert mass == pytest.approx(cdf(inverse(6)) - cdf(inverse(-3)), abs=1e-5)
    draws = prior_table.sample(np.random.default_rng(0), 10).ravel()
    assert stats.kstest(draws, cdf).pvalue > 1e-6 and np.isfinite(link(draws)).all()


@each_law
def test_a_mixing_draw_and_then_a_light_one_keep_the_law(prior, cdf):
    prior_table, random = table_of(prior, 20_000), np.random.default_rng(0)
    x = prior_table.sample(random, 1)[0]
    for _ in range(5):
        gamma = np.log(random.gamma(prior_table.mixing_shapes()))
        x = jax.device_get(prior_table.lightened(links(prior)[0](x), gamma)).sample(random, 1)[0]
    assert stats.kstest(x, cdf).pvalue > 1e-6


@pytest.mark.parametrize(
    "prior",
    [*dict(LAWS), Gamma(2, 3), Normal(1, 2), LogNormal(1, 2), InverseGammaVariance(2, 3)],
    ids=repr,
)
def test_the_slope_is_that_of_the_density(prior):
    prior_table, x = table_of(prior, 4001), np.linspace(-4, 9, 4001)
    exact = jax.grad(lambda x: prior_table.log_density(x).sum())(jnp.asarray(x))
    np.testing.assert_allclose(prior_table.slope(x), exact, rtol=1e-9, atol=1e-12)


def test_light_heavy_and_fixed_elements_share_a_parameter_and_describe_themselves():
    given = (Gamma(2, 3), Lomax(4, 64), Fixed(1))
    prior_table = resolve("x", [Lomax(1), given], ((1, 2, 3),), "positive", False)
    assert prior_table.as_prior() == given
    lightened = prior_table.lightened(jnp.zeros(3), jnp.zeros((2, 3)))
    assert [float(x[0]) for x in lightened.arguments] == [2, 3]


ROWS = {"id": 1, "t": [0, 1, 3, 7], "y": [1, 2, 2, 9], "x": [0, 1, 0, 1]}


def test_a_log_normal_for_one_state_still_goes_with_the_others_default():
    model = jm.Model(
        jm.reversible(2), {"y": jm.outcomes.Gamma()}, priors={"y_shape": {"1": LogNormal(0, 1)}}
    )
    found = any_fit(model, cohort_of(ROWS, end=8)).priors["y_shape"]
    assert found == LogNormal([0, np.log(3)], [1, 3])


@pytest.mark.parametrize(
    "family",
    [
        kind(**options)
        for kind in (
            jm.outcomes.Normal,
            jm.outcomes.Poisson,
            jm.outcomes.Gamma,
            jm.outcomes.NegativeBinomial,
            jm.outcomes.StudentT,
        )
        for options in ({}, {"formula": "x"})
    ],
    ids=repr,
)
def test_no_default_weighs_more_than_two_events_or_so_at_10000_times_its_scale(family):
    model = jm.Model(
        jm.reversible(2, death=True), {"y": family}, frailty="death", transition_covariates="x"
    )
    times = {
        "t": [0, 1e-5, 3, 7],
        "y": [1, 2, 3, 9] if not family.continuous else [1, 1.00001, 3, 9],
    }
    for name, prior_table in resolve_priors(
        model, jm.pack(model, cohort_of(ROWS | times, end=8))
    ).items():
        if prior_table.kind.support == "positive":
            for fold in (1e-4, 1e4):
                # A frailty's shape and a t's df stop where they are as good as infinite.
                if fold < 1 or not name.endswith(("frailty_shape", "df")):
                    assert (
                        np.abs(prior_table.slope(np.log(prior_table.typical() * fold))).max() < 2.1
                    ), name
        elif name != "initial":
            centre, scale = prior_table.arguments
            assert np.abs(prior_table.slope(centre + 1e4 * scale) * scale).max() < 1e-3, name


@pytest.mark.parametrize(
    "bad", [lambda: Lomax(0), lambda: HalfT("wide"), lambda: StudentT(0, 1, -1)]
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(jm.InputError, match=r"(scale|df) of a"):
        bad()
