"""Visits that wait for several stages, and subjects with their own level of an outcome."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jmmpp as jm
from benchmarks.calibration import CASES, case_of
from jmmpp.priors import Gamma, LogNormal, Normal

from ..helpers import cohort_of, fit_at
from . import geweke

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
LIMIT = 4.5
"""For Geweke's z-scores: under 1e-3 false alarms."""
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("stages", "start", "count"),
    [(2, 0.0, 6), pytest.param(5, None, 6, marks=slow), pytest.param(3, None, 700, marks=slow)],
)
def test_one_state_with_stages_is_a_gamma_renewal_process(stages, start, count):
    """With `start=` the process is stationary, so the first wait has the density S(t) / mean."""
    times = np.cumsum(np.random.default_rng(0).gamma(2, 0.4, count))
    model, end = jm.Model(jm.progressive(1), visit_stages=stages), times[-1] + 1.3
    batch = jm.pack(model, cohort_of({"id": 1, "t": times}, start=start, end=end))
    gaps = stats.gamma(stages, scale=1 / (stages * 1.7))
    wanted = gaps.logpdf(np.diff(times)).sum() + gaps.logsf(1.3)
    wanted += 0 if start is None else np.log(1.7) + gaps.logsf(times[0])
    found = jm.log_likelihood(model, model.params(visit_rate=1.7), batch)
    assert float(found[0]) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visit_stages": [1, 2, 3]}, "one for each of the 2"),
        ({"visit_stages": 0}, "visit_stages"),
        ({"visit_stages": 1.5}, "visit_stages"),
        ({"visit_stages": "2"}, "visit_stages"),
        ({"visit_stages": {"3": 2}}, "no living state '3'"),
        ({"visit_stages": 10**9}, "the limit is 64"),
        ({"visit_stages": 2, "visits": "ignored"}, "no visit times"),
        ({"frailty": "label"}, "no level"),
        ({"frailty": "spend"}, "frailty"),
        ({"frailty": list("abcd")}, "limit is 3"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    outcomes = dict.fromkeys("abcd", jm.outcomes.Normal()) | {"label": jm.outcomes.Categorical()}
    with pytest.raises(jm.InputError, match=message):
        jm.Model(jm.reversible(2), outcomes, **options)


def test_one_number_of_stages_suits_other_states_and_tied_visits_are_named():
    model = jm.Model(jm.reversible(2), visit_stages=[3, 3])
    assert model.replace(states=jm.reversible(3)).chain.living == 9
    assert jm.Model(jm.reversible(2), visit_stages={"2": 4}).visit_stages == (1, 4)
    cohort = cohort_of({"id": [1, 1, 1, 2], "t": [0, 1, 1, 0]}, end=2.0, ties="keep")
    with pytest.raises(jm.InputError, match=r"subject 1 are impossible.*share a time"):
        jm.fit(model, cohort)


def by_quad(law, y, sd):
    def log_density(u):
        return law(u, y).sum() + stats.norm.logpdf(u, 0, sd)

    grid = np.linspace(-12, 12, 24001)
    heights = np.array([log_density(u) for u in grid[::20]])
    top, peak = heights.max(), grid[::20][heights.argmax()]
    area = integrate.quad(
        lambda u: np.exp(log_density(u) - top),
        -12,
        12,
        points=[peak - 0.1, peak, peak + 0.1],
        limit=200,
    )
    return top + np.log(area[0])


def equicorrelated(y, sd):
    return stats.multivariate_normal.logpdf(y, 1 + 0 * y, 0.16 * np.eye(len(y)) + sd**2)


FAMILIES = {
    "normal": (jm.outcomes.Normal(), {"y_sd": 0.4}, equicorrelated),
    "lognormal": (
        jm.outcomes.LogNormal(),
        {"y_sd": 0.4},
        lambda y, sd: equicorrelated(np.log(y), sd) - np.log(y).sum(),
    ),
    "poisson": (
        jm.outcomes.Poisson(),
        {},
        lambda y, sd: by_quad(lambda u, y: stats.poisson.logpmf(y, np.exp(u)), y, sd),
    ),
    "gamma": (
        jm.outcomes.Gamma(),
        {"y_shape": 3},
        lambda y, sd: by_quad(lambda u, y: stats.gamma.logpdf(y, 3, scale=np.exp(u) / 3), y, sd),
    ),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    "name", ["lognormal", *(pytest.param(x, marks=slow) for x in ("normal", "poisson", "gamma"))]
)
def test_a_level_matches_its_closed_form_or_adaptive_quadrature(name):
    family, values, wanted = FAMILIES[name]
    random, counts = np.random.default_rng(0), [1, 3, 30, 400]
    own = [
        random.poisson(mean, n) + (name != "poisson") * 0.5
        for mean, n in zip([0.1, 4, 1, 9], counts, strict=True)
    ]
    rows = {"id": np.repeat(range(4), counts), "t": np.concatenate([*map(np.arange, counts)])}
    model = jm.Model(jm.progressive(1), {"y": family}, "ignored", frailty="y")
    cohort = cohort_of(rows | {"y": np.concatenate(own)}, end="last_visit")
    batch = jm.pack(model, cohort)
    for sd in (0.05, 2.0):
        params = model.params(y_mean=1, y_frailty_sd=sd, **values)
        shared = fit_at(model, cohort, y_mean=1, y_frailty_sd=sd, **values).log_likelihood()[0, 0]
        for found in (jm.log_likelihood(model, params, batch), shared):
            np.testing.assert_allclose(found, [wanted(y, sd) for y in own], rtol=0, atol=2e-5)


@slow
def test_the_gradient_passes_through_levels_and_stages():
    case = CASES["Stages and a level"]
    params = case.model.params(**case.prior(np.random.default_rng(0)))
    batch = jm.pack(
        case.model, jm.simulate(jax.random.key(0), case.model, params, subjects=5, end=2)
    )
    total = jax.jit(lambda params: jm.log_likelihood(case.model, params, batch).sum())
    slope = sum(
        jax.tree.leaves(jax.tree.map(lambda g, x: (g * x).sum(), jax.grad(total)(params), params))
    )
    up, down = (total(jax.tree.map(lambda x, h=h: x * (1 + h), params)) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(slope, (up - down) / 2e-3, rtol=1e-3)


@slow
@pytest.mark.parametrize("frail", [False, True])
def test_stages_keep_the_joint_law(frail):
    model, prior, *_ = case_of(
        jm.progressive(2, death=True) if frail else jm.reversible(2),
        jm.outcomes.Poisson(),
        {"y_mean": Gamma([4, 16], 4)}
        | ({"visit_frailty_shape": LogNormal(2, 0.3)} if frail else {}),
        {},
        visit_stages=[2, 3] if frail else [3, 2],
        frailty=("visits",) * frail,
    )
    design = {"subjects": 4, "end": 1.5, "max_visits": 64, "start": None if frail else 0.0}
    assert np.abs(geweke.scores(model, prior, sweeps=40, **design)).max() < LIMIT


@slow
def test_a_level_with_a_formula_keeps_the_joint_law():
    priors = {"y_coef": Normal([[0, 0], [1.5, 0]], 0.3), "y_frailty_sd": LogNormal(-0.3, 0.4)}
    model, prior, *_ = case_of(
        jm.reversible(2), jm.outcomes.Poisson(formula="x"), priors, {}, frailty="y"
    )
    design = {"subjects": 4, "end": 1.0, "max_visits": 32, "covariates": {"x": [0.0, 1.0]}}
    assert np.abs(geweke.scores(model, prior, sweeps=60, **design)).max() < LIMIT


@slow
def test_a_normal_level_keeps_the_joint_law():
    priors = {
        "y_mean": Normal([0, 1.5], 0.3),
        "y_sd": LogNormal([-0.5, -0.2], 0.2),
        "y_frailty_sd": LogNormal(-0.3, 0.4),
    }
    model, prior, *_ = case_of(jm.reversible(2), jm.outcomes.Normal(), priors, {}, frailty="y")
    design = {"subjects": 4, "end": 1.0, "max_visits": 32}
    assert np.abs(geweke.scores(model, prior, sweeps=60, **design)).max() < LIMIT


@slow
def test_memory_keeps_the_joint_law():
    model, prior, *_ = CASES["Memory"]
    design = {"subjects": 4, "end": 1.0, "max_visits": 32}
    assert np.abs(geweke.scores(model, prior, sweeps=60, **design)).max() < LIMIT


@slow
def test_missed_visits_keep_the_joint_law():
    model, prior, design, _ = CASES["Missed visits, memory"]
    assert np.abs(geweke.scores_on_host(model, prior, design | {"subjects": 4})).max() < LIMIT
