"""The quadrature on shared nodes, against closed forms and against a plain sum over nodes."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import jmmpp as jm
from jmmpp.batch import recipes
from jmmpp.inference.quadrature_rules import Bounds, gamma_rule

from ..helpers import cohort_of, fit_at
from ..mixtures import EVERYTHING, Mixture

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")


def as_answered(model, cohort, params):
    """The answers work in ordinary numbers, where `jm.log_likelihood` works in logarithms."""
    return (
        fit_at(model, cohort, **jax.device_get(dict(params.items()))).log_likelihood()[0, 0].values
    )


@jax.jit
def rule_for(shape, bounds, offset):
    rule = gamma_rule(shape, bounds, np.zeros(1, int), 1, 14, offset=offset)
    return rule.size[0], jax.tree.map(lambda x: x[0], rule).at(jax.numpy.arange(2000))


@pytest.mark.parametrize("shape", [0.01, 0.3, 2, 50, 1e5])
@pytest.mark.parametrize(("fewest", "most"), [(0, 3), (4, 15), (1500, 2000)])
def test_a_rule_integrates_every_path_within_its_bounds(shape, fewest, most):
    bounds = Bounds(*np.array([[fewest], [most], [fewest / 50], [200.0]]))
    for offset in (0, 0.7):
        size, (log_nodes, log_weights) = rule_for(np.float64(shape), bounds, offset)
        nodes, log_weights = np.exp(log_nodes[: int(size)]), log_weights[: int(size)]
        for events in (fewest, most):
            for exposure in (fewest / 50, (fewest + 10) / 20, 200):
                found = special.logsumexp(log_weights + events * np.log(nodes) - exposure * nodes)
                wanted = special.gammaln(shape + events) - special.gammaln(shape)
                wanted -= shape * np.log1p(exposure / shape) + events * np.log(shape + exposure)
                assert found == pytest.approx(wanted, abs=2e-5)


@pytest.mark.parametrize("rounded", [True, False])
def test_a_recipe_adds_up_to_each_gap(rounded):
    random = np.random.default_rng(0)
    gap = random.integers(0, 300, 400) / 7 if rounded else random.random(400)
    group = random.integers(2, size=400).astype(np.int32)
    recipe = recipes.recipe_for(recipes.Intervals(gap, group, gap < 0), 30).padded(16)
    table = np.append(0, recipe.direct.gap * np.where(recipe.direct.group, 1j, 1))
    for run in recipe.factors.reshape(-1, recipes.PRODUCTS, 2):
        table = np.append(table, table[run].sum(axis=1))
    np.testing.assert_allclose(table[recipe.place], gap * np.where(group, 1j, 1), rtol=1e-11)
    assert bool(len(recipe.factors)) == rounded


def test_subjects_with_no_visit_and_with_2000_match_the_negative_binomial():
    counts, random = [0, 0, 1, 5, 40, 2000], np.random.default_rng(0)
    times = np.concatenate([[0, *np.sort(random.uniform(0, 10, n))] for n in counts])
    cohort = cohort_of({"id": np.repeat(range(6), np.add(counts, 1)), "t": times}, end=10.0)
    model = jm.Model(jm.progressive(1), frailty="visits")
    n = np.array(counts)
    for shape in (0.05, 1.0, 300.0):
        params = model.params(visit_rate=2.0, visit_frailty_shape=shape)
        wanted = stats.nbinom.logpmf(n, shape, shape / (shape + 20))
        wanted += special.gammaln(n + 1) - n * np.log(10)
        np.testing.assert_allclose(as_answered(model, cohort, params), wanted, rtol=0, atol=1e-5)


def node_by_node(model, params, batch):
    """The sampler's filter on a fixed, fine grid of each frailty's logarithm and each level."""
    grids, log_weights = [], []
    for kind in model.frailty:
        if kind in model.levels:
            grids.append(np.arange(-3.6, 3.7, 0.3))
            log_weights.append(stats.norm.logpdf(grids[-1], 0, params[f"{kind}_frailty_sd"]))
        else:
            shape = float(params[f"{kind.removesuffix('s')}_frailty_shape"])
            grids.append(np.exp(np.arange(-10.2, 2.8, 0.3)))
            log_weights.append(
                stats.gamma.logpdf(grids[-1], shape, 0, 1 / shape) + np.log(grids[-1])
            )
    points = dict(zip(model.frailty, map(np.ravel, np.meshgrid(*grids)), strict=True))
    each = jax.lax.map(lambda frailty: jm.log_likelihood(model, params, batch, frailty), points)
    log_weight = sum(np.meshgrid(*log_weights)).ravel() + len(grids) * np.log(0.3)
    return special.logsumexp(np.asarray(each) + log_weight[:, None], axis=0)


@pytest.mark.slow
def test_a_state_that_ordinary_numbers_lose_is_found_again_in_logarithms():
    """The second value favours state 2 by e^1250, and those after it need state 1."""
    rows = {"id": 1, "t": np.arange(5.0), "y": [0, 50, 0, 0, 0]}
    model = jm.Model(jm.progressive(2), {"y": jm.outcomes.Normal(sd=1.0)}, frailty="visits")
    params = model.params(
        initial=0.5, transition_rate=0.1, visit_rate=1, y_mean=[0, 50], visit_frailty_shape=2
    )
    cohort = cohort_of(rows, end=5.0)
    wanted = node_by_node(model, params, jm.pack(model, cohort))
    np.testing.assert_allclose(as_answered(model, cohort, params), wanted, rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [[*EVERYTHING, "regular"], ["erlang", "frailty", "exact"], ["level", "limits", "exits"]],
)
def test_the_integral_and_its_gradient_on_mixtures_of_everything(features, monkeypatch):
    case = Mixture(0, features)
    model, params, batch = case.model, case.params, case.batch(monkeypatch)
    wanted = node_by_node(model, params, batch)
    np.testing.assert_allclose(as_answered(model, case.cohort, params), wanted, 0, 1e-5)

    (point, unravel), random = ravel_pytree(params), np.random.default_rng(0)
    weight, direction = random.normal(size=7), point * random.normal(size=len(point))
    both = jax.value_and_grad(lambda x: weight @ jm.log_likelihood(model, unravel(x), batch))
    value, gradient = jax.jit(both)(point)
    assert float(value) == pytest.approx(weight @ wanted, abs=1e-4)
    ahead, behind = (
        weight @ jm.log_likelihood(model, unravel(point + step * direction), batch)
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(gradient @ direction, (ahead - behind) / 2e-5, 1e-5, 1e-4)


@pytest.mark.slow
def test_a_cohort_that_is_packed_under_jit_has_the_same_integral():
    model = jm.Model(
        jm.progressive(2, death=True),
        {"y": jm.outcomes.Normal(sd=1.0)},
        visit_covariates="x",
        frailty=("visits", "death"),
    )
    values = {"initial": 0.5, "transition_rate": 0.3, "visit_rate": [1, 3], "y_mean": [0, 2]}
    params = model.params(**values, visit_coef=[0.4], visit_frailty_shape=2, death_frailty_shape=1)
    people = pd.DataFrame({"x": np.arange(19.0) % 3})

    def simulated(key):
        return jm.simulate(key, model, params, subjects=people, end=2.0, max_visits=64)

    def each(key):
        return jm.log_likelihood(model, params, jm.pack(model, simulated(key)))

    key = jax.random.key(0)
    np.testing.assert_allclose(jax.jit(each)(key), each(key), rtol=0, atol=1e-5, equal_nan=False)
