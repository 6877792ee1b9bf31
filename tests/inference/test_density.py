"""The posterior as a density, and other samplers' draws as a fit."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp.priors import Dirichlet, Fixed, Gamma, LogNormal, Normal

from ..helpers import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
ROOT = Path(__file__).parents[2]
COUNTS = np.array([0, 0, 1, 2, 3, 5, 9, 40])


def counted():
    random = np.random.default_rng(0)
    times = np.concatenate([[0, *np.sort(random.uniform(0, 4, n))] for n in COUNTS])
    return cohort_of({"id": np.repeat(range(len(COUNTS)), COUNTS + 1), "t": times}, end=4.0)


FRAIL = jm.Model(
    jm.progressive(1),
    frailty="visits",
    priors={"visit_rate": Gamma(2, 1), "visit_frailty_shape": LogNormal(0, 1)},
)


def negative_binomial(position):
    """`FRAIL`'s log posterior in the logarithms of the shape and the rate."""
    (shape, rate), gammaln = jnp.exp(position), jax.scipy.special.gammaln
    each = gammaln(shape + COUNTS) - gammaln(shape) + shape * jnp.log(shape)
    each += COUNTS * jnp.log(rate) - (shape + COUNTS) * jnp.log(shape + 4 * rate)
    return each.sum() + 2 * position[1] - rate + jax.scipy.stats.norm.logpdf(position[0])


@pytest.mark.heavy
def test_with_a_frailty_it_and_its_gradient_are_the_negative_binomials():
    density = jm.log_density(FRAIL, counted())
    both = jax.jit(lambda density, x: jax.value_and_grad(density)(x))
    for shape in (0.02, 0.8, 30.0, 1e6):
        position = density.position(FRAIL.params(visit_rate=1.7, visit_frailty_shape=shape))
        np.testing.assert_allclose(position, np.log([shape, 1.7]))
        found, wanted = both(density, position), jax.value_and_grad(negative_binomial)(position)
        # The trapezoid rule's error is 2 exp(-14) a subject, and swings at a frequency of up to 35.
        np.testing.assert_allclose(found[0], wanted[0], 0, 8 * 2 * np.exp(-14))
        np.testing.assert_allclose(found[1], wanted[1], 0, 35 * 8e-6)
    assert both(density, jnp.array([900.0, 900]))[0] == -np.inf


def test_each_subjects_part_is_in_the_cohorts_order():
    model = jm.Model(jm.progressive(1), priors={"visit_rate": Gamma(2, 1)})
    density = jm.log_density(model, counted())
    position = jnp.log(jnp.array([1.7]))
    np.testing.assert_allclose(density.log_likelihood(position), COUNTS * np.log(1.7) - 4 * 1.7)
    scores = jax.jacfwd(density.log_likelihood)(position)
    np.testing.assert_allclose(scores[:, 0], COUNTS - 4 * 1.7)
    np.testing.assert_allclose(jax.grad(density.log_prior)(position), [2 - 1.7])


@pytest.mark.slow
def test_every_transformation_passes_through_the_integral():
    density = jm.log_density(FRAIL, counted())
    position, direction = jnp.array([-0.3, 0.6]), jnp.array([0.7, -1.1])
    transformations = [
        lambda f: jax.jvp(f, (position,), (direction,))[1],
        lambda f: jax.hessian(f)(position),
        lambda f: jax.grad(lambda x: jax.grad(f)(x) @ direction)(position),
        lambda f: jax.vmap(jax.grad(f))(jnp.stack([position, direction])),
        lambda f: jax.grad(lambda x: jax.vmap(f)(x) @ direction)(jnp.stack([position, direction])),
    ]

    def by_parts(x):
        return density.log_prior(x) + density.log_likelihood(x).sum()

    for transformed in transformations:
        wanted = transformed(negative_binomial)
        np.testing.assert_allclose(transformed(density), wanted, 1e-5, 3e-4)
        np.testing.assert_allclose(transformed(by_parts), wanted, 1e-5, 3e-4)
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        single = jax.jit(jax.value_and_grad(density))(np.float32(position))
    assert single[0].dtype == single[1].dtype == np.float32
    wanted = jax.value_and_grad(negative_binomial)(position)
    np.testing.assert_allclose(np.append(*single), np.append(*wanted), 1e-4, 1e-3)


def test_it_has_the_priors_and_their_jacobians_and_no_coordinate_for_what_is_fixed():
    priors = {
        "initial": Dirichlet([2, 3]),
        "transition_rate": [Gamma(2, 3), Fixed(0.4)],
        "visit_rate": Gamma(3, 2),
        "y_mean": Normal(1, 2),
    }
    model = jm.Model(jm.reversible(2), {"y": jm.outcomes.Normal(sd=1.0)}, priors=priors)
    cohort = cohort_of({"id": [1, 1, 1, 2], "t": [0, 1, 2.5, 0], "y": [0.2, 1, 3, -1]}, end=3.0)
    rates = np.array([1.0, 2])
    params = model.params(
        initial=[0.3, 0.7], transition_rate=[0.5, 0.4], visit_rate=rates, y_mean=[0, 2]
    )
    density = jm.log_density(model, cohort)
    position = density.position(params)
    each = jm.log_likelihood(model, params, jm.pack(model, cohort))
    prior = stats.beta.logpdf(0.3, 2, 3) + np.log(0.3 * 0.7) + stats.norm.logpdf([0, 2], 1, 2).sum()
    prior += stats.gamma.logpdf(0.5, 2, scale=1 / 3) + np.log(0.5)
    prior += (stats.gamma.logpdf(rates, 3, scale=1 / 2) + np.log(rates)).sum()
    assert density.size == 6
    np.testing.assert_allclose(jax.jit(density)(position), prior + each.sum(), 1e-12)
    np.testing.assert_allclose(density.log_prior(position), prior, 1e-12)
    np.testing.assert_allclose(density.log_likelihood(position), each, 1e-12, strict=True)
    for name, x in density.params(position[None, None]).items():
        np.testing.assert_allclose(x[0, 0], params[name])
    for wrong, message in (
        (position[1:], "6 coordinates"),
        (position[None], "vmap"),
        (params, "vector"),
    ):
        with pytest.raises(jm.InputError, match=message):
            density(wrong)


def test_draws_become_a_fit_that_answers_reports_saves_and_loads(tmp_path):
    """The posterior of the rate is Gamma(62, 33), so its draws need no sampler."""
    model, cohort = FRAIL.replace(frailty=(), priors={"visit_rate": Gamma(2, 1)}), counted()
    rates = np.random.default_rng(0).gamma(62, 1 / 33, (2, 300, 1))
    fit = jm.from_draws(model, cohort, np.log(rates))
    np.testing.assert_allclose(fit.posterior.visit_rate, rates)
    assert (fit.sample_stats.fewest_visits == 60).all()
    assert fit.forecast(1.0).expected_visits.mean() == pytest.approx(62 / 33, rel=0.05)
    fit.save(tmp_path / "fit.nc")
    loaded = jm.load(tmp_path / "fit.nc")
    assert loaded.posterior.identical(fit.posterior) and "another sampler" in repr(loaded)
    with pytest.raises(jm.InputError, match="from_draws"):
        loaded.extend(10)

    with pytest.warns(jm.ConvergenceWarning, match="chains disagree.*from your sampler"):
        jm.from_draws(model, cohort, np.log(rates) + np.array([0, 0.3])[:, None, None])
    with pytest.warns(jm.ConvergenceWarning, match="separate modes.*`jm.fit` searches"):
        jm.from_draws(model, cohort, np.log(rates) + np.array([0, 1])[:, None, None])
    for wrong, message in (
        (rates[0], r"positions\[None\]"),
        (np.tile(rates, 2), "has 1 coordinates"),
        (np.where(rates > 2, np.nan, rates), "not finite"),
        (1000 * rates, "no posterior density"),
        ({"visit_rate": rates}, "array of numbers"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.from_draws(model, cohort, wrong)


def by_nuts(density, chains, draws):
    import blackjax

    def chain(key):
        for_start, for_warmup, for_draws = jax.random.split(key, 3)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, density, is_mass_matrix_diagonal=False
        )
        (state, tuning), _ = adaptation.run(for_warmup, density.init(for_start), 300)
        nuts = blackjax.nuts(density, **tuning)
        return blackjax.util.run_inference_algorithm(for_draws, nuts, draws, state)[1][0].position

    with jax.numpy_rank_promotion("allow"):
        return jax.lax.map(chain, jax.random.split(jax.random.key(1), chains))


@pytest.mark.slow
@pytest.mark.parametrize("frailty", [(), ("visits",)], ids=["plain", "frailty"])
def test_nuts_on_the_density_gives_the_fits_posterior(frailty, tmp_path):
    """Means within 4.5 Monte Carlo errors, and sds within 5 of theirs: under 1e-4 false alarms."""
    model = jm.Model(
        jm.progressive(2, death=True),
        {"y": jm.outcomes.Normal()},
        visit_covariates="x",
        frailty=frailty,
    )
    values = {"initial": [0.7, 0.3], "transition_rate": [0.3, 0.1, 0.3], "visit_rate": [2, 4]}
    values |= {"visit_coef": [0.3], "y_mean": [0, 2], "y_sd": 1}
    truth = model.params(**values, **({"visit_frailty_shape": 2} if frailty else {}))
    people = pd.DataFrame({"x": np.resize([0.0, 1], 120)})
    frame = jm.simulate(jax.random.key(0), model, truth, subjects=people, end=5.0).to_frame()
    frame = frame.round({"time": 2}).assign(x=1.0 - frame.subject % 2)
    cohort = jm.read_cohort(frame, subject="subject", time="time", end=5.0)
    ours = jm.fit(model, cohort, draws=4000, sampler="gibbs", progress=False)
    theirs = jm.from_draws(model, cohort, by_nuts(jm.log_density(model, cohort), 2, 700))
    a, b = ours.summary(), theirs.summary()
    error = np.sqrt(1 / a.ess + 1 / b.ess)
    assert ((a["mean"] - b["mean"]).abs() < 4.5 * a.sd * error).all(), (a, b)
    assert (np.abs(np.log(a.sd / b.sd)) < 5 * error).all() and b.r_hat.max() < 1.02
    np.testing.assert_allclose(theirs.subjects().p_alive, ours.subjects().p_alive, atol=0.03)
    theirs.report(tmp_path / "report.html")
    assert "another sampler" in (tmp_path / "report.html").read_text()


TWO_DEVICES = """
import warnings
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import numpy as np
from jax.sharding import PartitionSpec as P
import jmmpp as jm
from jmmpp import core
from tests.core.test_inference import subjects
from tests.mixtures import Mixture

warnings.simplefilter("ignore")
mesh = jax.sharding.Mesh(jax.devices(), ("a",))
def agree(a, b, tolerance=1e-9):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, tolerance, tolerance), a, b)
"""
ON_DEVICES = {
    "core": """
def everything(key, *given):
    return (
        jax.value_and_grad(core.log_likelihood)(*given),
        [f(*given) for f in (core.filter, core.smooth, core.most_likely_states)],
        [f(key, *given) for f in (core.sample_states, core.sample_path)],
        core.simulate(key, given[0], 1.0, 16),
    )
for living in (2, 3):
    inputs = (jax.random.split(jax.random.key(0), 4), *subjects(living, 4, [3, 1, 9, 2], 10))
    spread = jax.shard_map(jax.vmap(everything), mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    agree(jax.jit(spread)(*inputs), jax.jit(jax.vmap(everything))(*inputs))

shared, own = jax.tree.map(lambda x: x[0], inputs[1]), inputs[2:]
def total(process, *own):
    return jax.vmap(core.log_likelihood, (None, 0, 0))(process, *own).sum()
specs = {"mesh": mesh, "in_specs": (P(), P("a"), P("a")), "out_specs": P()}
pooled = jax.shard_map(lambda *x: jax.lax.psum(total(*x), "a"), **specs)
agree(*(jax.jit(jax.value_and_grad(f))(shared, *own) for f in (pooled, total)))
""",
    "density": """
for features in (["exits", "three"], ["frailty", "level", "exits"]):
    case = Mixture(0, features)
    whole, spread = (jm.log_density(case.model, case.cohort, devices=x) for x in (None, "all"))
    points = whole.position(case.params) + np.array([[0], [0.1]])
    wanted = jax.jit(jax.vmap(jax.value_and_grad(whole)))(points)
    agree(jax.jit(jax.value_and_grad(spread))(points[0]), (wanted[0][0], wanted[1][0]), 1e-5)
    by_chain = jax.vmap(jax.value_and_grad(whole))
    by_device = jax.shard_map(by_chain, mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    agree(jax.jit(by_device)(points), wanted)
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_DEVICES)
def test_two_devices_give_what_one_gives(name):
    code = TWO_DEVICES + ON_DEVICES[name]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
def test_second_derivatives_are_right_on_a_cohort_of_many_lanes():
    model, params, cohort = jm.examples.copd(subjects=300)
    density = jm.log_density(model, cohort)
    gradient, here = jax.jit(jax.grad(density)), density.position(params)
    direction = np.random.default_rng(0).normal(size=density.size)
    wanted = (gradient(here + 1e-6 * direction) - gradient(here - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jax.jvp(gradient, (here,), (direction,))[1], wanted, 1e-6, 1e-4)
