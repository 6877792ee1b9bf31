"""The Metropolis kernel, against posteriors that are summed on a grid or known exactly."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import jmmpp as jm
from benchmarks import calibration
from benchmarks import metropolis as calibrated
from jmmpp.arrays import cast
from jmmpp.inference import cycle
from jmmpp.inference.default_priors import resolve_priors
from jmmpp.inference.engine import Engine
from jmmpp.inference.evaluation import Density
from jmmpp.inference.labels import Symmetry
from jmmpp.inference.likelihood import Quadrature
from jmmpp.inference.mixture import Mixture
from jmmpp.inference.modes_weighing import permutations_of
from jmmpp.inference.placement import Placement
from jmmpp.inference.proposal import Permutations, Proposal
from jmmpp.inference.quadrature_nodes import QuadratureGrid

from ..helpers import cohort_of, errors_from, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
PRIORS = {"visit_rate": jm.priors.Gamma(2, 2), "visit_frailty_shape": jm.priors.LogNormal(-1, 1)}
COUNTING = jm.Model(jm.progressive(1), priors=PRIORS, frailty="visits")
COUNTS = np.random.default_rng(0).negative_binomial(0.7, 0.2, 25)


def counted(counts):
    """Visits in windows of 10, so that a frailty makes their counts negative binomial."""
    random = np.random.default_rng(0)
    times = np.concatenate([[0, *np.sort(random.uniform(0, 10, n))] for n in counts])
    return cohort_of({"id": np.repeat(np.arange(len(counts)), counts + 1), "t": times}, end=10.0)


def on_a_grid(counts, log_rate, log_shape):
    """The log posterior of the two logarithms."""
    rate, shape = np.exp([log_rate, log_shape])
    each = stats.nbinom.logpmf(counts[:, None, None], shape, shape / (shape + 10 * rate))
    prior = stats.gamma.logpdf(rate, 2, scale=0.5) + log_rate + stats.norm.logpdf(log_shape, -1, 1)
    return each.sum(axis=0) + prior


def errors(fit, first=0):
    """Of the two logarithms' means and variances."""
    grids = np.mgrid[-4:2:300j, -4:3:300j]
    weight = special.softmax(on_a_grid(COUNTS, *grids))
    found = []
    for name, x in zip(PRIORS, grids, strict=True):
        draws = np.log(fit.posterior[name].to_numpy().reshape(4, -1)[:, first:])
        mean = (weight * x).sum()
        found += [
            errors_from((draws - mean) ** k, (weight * (x - mean) ** k).sum()) for k in (1, 2)
        ]
    return max(found)


@pytest.fixture(scope="module")
def fit():
    return jm.fit(COUNTING, counted(COUNTS), progress=False)


def with_proposal(fit, change):
    """1,500 more draws a chain, from a changed proposal."""
    run = fit._posterior.run
    run = dataclasses.replace(run, proposal=change(run.proposal))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jmmpp.fitting.job.warn", lambda *_: None)
        return jm.Fit(dataclasses.replace(fit._posterior, run=run)).extend(1500, progress=False)


def spoilt(proposal):
    """The mixture is off centre and the surrogate has a wrong slope."""
    mixture, surrogate = proposal.mixture, proposal.surrogate
    coefficients = surrogate.coefficients.copy()
    coefficients[0, 1:3] += 1.5
    return proposal._replace(
        mixture=Mixture.of(mixture.weight, mixture.centre + 0.3, mixture.root),
        surrogate=surrogate._replace(coefficients=coefficients),
    )


def test_a_default_fit_of_a_frailty_has_the_negative_binomials_posterior(fit):
    assert fit.plan.kernels == ("metropolis",) and "under 10 rows" in str(fit.plan)
    assert errors(fit) < 4.5
    assert not fit.warnings and fit.quadrature_error < 0.005
    assert fit.sample_stats.move_acceptance.mean() > 0.9 and not fit.sample_stats.diverging.any()
    assert (fit.sample_stats.fewest_visits == COUNTS.sum()).all()


def test_a_poor_proposal_costs_only_rejections(fit):
    longer = with_proposal(fit, spoilt)
    assert longer.sample_stats.move_acceptance[:, 1000:].mean() < 0.6
    assert errors(longer, 1000) < 4.5


def test_the_test_catches_candidates_that_are_weighed_by_another_law(fit):
    """The planted bug: they are drawn wider than the density that Hastings's ratio uses."""

    def careless(proposal):
        return proposal._replace(
            mixture=proposal.mixture._replace(root=1.4 * proposal.mixture.root)
        )

    assert errors(with_proposal(fit, careless), 1000) > 9


def test_proposals_whose_likelihood_cannot_be_computed_are_refused_and_warned_of(fit):
    """No rule can have so many digits."""
    run = fit._posterior.run
    run = dataclasses.replace(run, quadrature=Quadrature(QuadratureGrid(visits=1e30)))
    with pytest.warns(jm.ConvergenceWarning) as caught:
        longer = jm.Fit(dataclasses.replace(fit._posterior, run=run)).extend(300, progress=False)
    assert longer.sample_stats.diverging[:, 1000:].all()
    assert not longer.sample_stats.move_acceptance[:, 1000:].any()
    assert any("could not be computed" in str(warning.message) for warning in caught)


def test_a_saved_fit_extends_to_the_longer_run_with_the_same_plan(fit, tmp_path):
    quiet_fit(COUNTING, counted(COUNTS), draws=333).save(tmp_path / "fit.nc")
    loaded = jm.load(tmp_path / "fit.nc")
    longer = loaded.extend(667, progress=False)
    assert loaded.plan == longer.plan == fit.plan
    assert longer.posterior.identical(fit.posterior) and longer.sample_stats.equals(
        fit.sample_stats
    )


def test_many_subjects_need_no_sweep_even_for_a_rate_with_no_events(compilations):
    """Nobody dies, so the logarithm of that rate has its prior's long lower tail."""
    counts = np.random.default_rng(0).poisson(3, 60)
    rows = counted(counts).to_frame().assign(died=0)
    cohort = jm.read_cohort(rows, subject="id", time="t", end=10.0, died="died")
    priors = {"visit_rate": jm.priors.Gamma(2, 2), "transition_rate": jm.priors.Gamma(0.5, 2)}
    fit = quiet_fit(jm.Model(jm.progressive(1, death=True), priors=priors), cohort)
    assert fit.plan.kernels == ("metropolis",) and "jit(sweeps)" not in compilations
    for name, shape in (("visit_rate", 2 + counts.sum()), ("transition_rate", 0.5)):
        ranks = stats.gamma.cdf(fit.posterior[name].to_numpy().reshape(4, -1), shape, 0, 1 / 602)
        assert max(errors_from(ranks < share, share) for share in (0.025, 0.5, 0.975)) < 4.5


@pytest.mark.heavy
def test_many_subjects_still_get_sweeps_where_there_are_two_modes():
    """The outcome sets two kinds of subject apart, and hardly says which of them comes first."""
    random = np.random.default_rng(0)
    is_high = random.random(200) < 0.3
    counts = random.poisson(5, 200)
    rows = counted(counts).to_frame().assign(y=random.normal(0.7 * is_high.repeat(counts + 1)))
    model = jm.Model(jm.progressive(2, death=True), {"y": jm.outcomes.Normal(sd=1.0)})
    plan = quiet_fit(model, cohort_of(rows[["id", "t", "y"]], end=10.0), draws=10).plan
    assert "too far from Normal" in str(plan) and "gibbs" in plan.kernels and len(plan.modes) == 2


def labelled_errors(monkeypatch):
    """With a flat likelihood and a proposal for one labelling, of what has no label."""
    priors = {"initial": jm.priors.Dirichlet(1), "visit_rate": jm.priors.Gamma(1, 1)}
    model = jm.Model(jm.reversible(2), priors=priors | {"transition_rate": jm.priors.Fixed(1)})
    batch = jm.pack(model, counted(COUNTS[:2]))
    engine = Engine(model, Placement(model, batch, np.dtype(float)), resolve_priors(model, batch))
    permutations = permutations_of(engine, Symmetry(model, engine.prior_tables, False))
    mixture = Mixture.single(np.array([0.8, -1.3, 0.2]), np.diag([1.8, 1.4, 1.0]))
    proposal = Proposal(mixture, np.zeros(1, int), permutations, None, 0.0, np.int32(1))
    monkeypatch.setattr(Density, "log_likelihood", lambda _, x, unknown: 0 * x["initial"][:, 0])
    states = [engine.start(engine.typical, None)] * 60
    sources = np.arange(120, dtype=np.uint32).reshape(60, 2)
    trace = cycle.advance(Density.of(engine), ("metropolis",), proposal, states, sources, 0, 1000)[
        1
    ]
    draws = trace.draws
    apart = np.diff(np.log(draws["visit_rate"]))[..., 0]
    busier = np.where(apart > 0, draws["initial"][..., 1], draws["initial"][..., 0])
    errors = (errors_from(busier, 0.5), errors_from(np.abs(apart), 2 * np.log(2)))
    return max(errors), (apart > 0).mean()


def test_chains_keep_to_the_proposals_labels_and_change_nothing_that_has_no_label(monkeypatch):
    error, in_order = labelled_errors(monkeypatch)
    assert error < 4.5 and in_order > 0.7


def test_the_test_catches_shares_that_do_not_add_up(monkeypatch):
    def whole(self, mixture, points):
        """The planted bug: a point's own part is counted twice."""
        return np.logaddexp(right(self, mixture, points), mixture.log_density(points) + 2)

    right = Permutations.log_total
    monkeypatch.setattr(Permutations, "log_total", whole)
    assert labelled_errors(monkeypatch)[0] > 9


@pytest.mark.parametrize("frailty", [(), "visits"])
def test_its_density_lowers_for_cuda_in_float32_and_never_calls_the_host(frailty):
    density = jm.log_density(
        jm.Model(jm.progressive(2, death=True), frailty=frailty), counted(COUNTS)
    )
    with jax.enable_x64(False):
        program = jax.jit(lambda density, position: density.log_likelihood(position))
        inputs = cast((density, np.zeros(density.size)), np.float32)
        text = jax.export.export(program, platforms=["cuda"])(*inputs).mlir_module()
    assert "callback" not in text and "f64" not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", calibrated.NAMES)
def test_ranks_are_uniform_however_poor_the_proposal(name):
    table = calibrated.ranks(name)
    assert calibration.p_values(table).min() > calibration.ALARM and table.attrs["moved"] > 0.05
