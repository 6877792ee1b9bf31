"""What a fit says of its own model and priors. All but the slow tests share one compiled sweep."""

import warnings

import jax
import numpy as np
import pytest

import jmmpp as jm
from jmmpp.priors import Gamma, Lomax, Normal

from ..helpers import cohort_of, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
MODEL = jm.Model(jm.progressive(1), {"y": jm.outcomes.Normal()})
SHORT = {"draws": 400, "warmup": 50, "chains": 2, "sampler": "gibbs"}


def cohort(pace=1.0, **options):
    """60 subjects, each watched to its tenth visit, at 2 x `pace` visits per unit of time."""
    random = np.random.default_rng(0)
    times = np.cumsum(random.exponential(0.5, (60, 10)), axis=1) / np.reshape(pace, (-1, 1))
    rows = {"id": np.repeat(range(60), 10), "t": times.ravel(), "y": random.normal(5, 1, 600)}
    return cohort_of(rows, **{"start": 0, "end": "last_visit"} | options)


def warned(model, records, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = quiet_fit(model, records, **SHORT | options)
    texts = [str(w.message) for w in caught if w.category is jm.ModelWarning]
    assert set(texts) <= set(fit.warnings)
    return fit, " ".join(texts)


@pytest.mark.parametrize(
    "priors",
    [
        {},
        {"visit_rate": Gamma(0.1, 0.1), "y_mean": Normal(0, 100)},
        {"visit_rate": Gamma(1, 1e-5)},
        {"visit_rate": Lomax(1e-4), "y_mean": Normal(5, 0.5)},
    ],
    ids=str,
)
def test_a_true_model_under_priors_that_agree_is_quiet(priors):
    fit, text = warned(MODEL.replace(priors=priors), cohort())
    assert not text and fit.prior_posterior().informed.all()


@pytest.mark.parametrize(
    ("name", "prior", "problem"),
    [
        ("visit_rate", Gamma(1, 25), "conflicts"),  # Far in its tail.
        ("y_mean", Normal(0, 0.7), "conflicts"),  # The same, though it hardly moves the estimate.
        ("y_mean", Normal(4.8, 0.001), "conflicts"),  # So firm that the draws show nothing.
        ("visit_rate", Gamma(1e7, 1e7), "conflicts"),
        ("y_mean", Normal(4.85, 0.05), "moves the estimate"),
    ],
)
def test_a_prior_that_matters_is_named_and_is_not_called_informed(name, prior, problem, tmp_path):
    fit, text = warned(MODEL.replace(priors={name: prior}), cohort())
    assert f"'{name}[1]'" in text and problem in text
    fit.save(tmp_path / "fit.nc", records=False)
    loaded = jm.load(tmp_path / "fit.nc")
    assert loaded.warnings == fit.warnings and not loaded.prior_posterior().informed[f"{name}[1]"]


def test_the_pull_is_the_shift_that_a_conjugate_prior_makes():
    records = cohort()
    fit, _ = warned(MODEL.replace(priors={"y_mean": Normal(4, 0.1)}), records)
    row = fit.summary().loc["y_mean[1]"]
    shift = (records.to_frame().y.mean() - row["mean"]) / row["sd"]
    assert 0.85 * shift < fit.prior_posterior().pull["y_mean[1]"] < 1.1 * shift


def test_unequal_subjects_are_noticed_with_nothing_more_compiled(compilations):
    warned(MODEL, cohort())
    compiled = len(compilations)
    _, text = warned(MODEL, cohort(np.random.default_rng(1).gamma(4, 1 / 4, 60)))
    assert 'frailty="visits"' in text
    assert len(compilations) == compiled


@pytest.mark.slow
def test_subjects_with_no_visit_are_missed_when_they_were_left_out():
    model = jm.Model(jm.progressive(1))
    whole = jm.simulate(
        jax.random.key(0), model, model.params(visit_rate=0.5), subjects=1000, start=0.0, end=1.0
    )
    rows = whole.to_frame().rename(columns={"subject": "id", "time": "t"})
    fit, text = warned(model, cohort_of(rows, start=0, end=1))
    assert "`subjects=`" in text and fit.summary()["mean"].item() > 1
    assert not warned(model, whole)[1] and not warned(model, cohort_of(rows, end=1))[1]


@pytest.mark.slow
def test_a_diving_whale_is_a_finding_and_no_empty_state():
    model = jm.Model(jm.reversible(2))
    truth = model.params(initial=[0.5, 0.5], transition_rate=[1, 1], visit_rate=[0, 30])
    dives = jm.simulate(jax.random.key(0), model, truth, subjects=10, start=0.0, end=10.0)
    fit = quiet_fit(model, dives)
    assert (fit.sample_stats.fewest_visits < 3).mean() > 0.25 and not fit.warnings


@pytest.mark.slow
def test_a_spare_state_stays_tame():
    """Its rates are under the ceiling that the shortest gap sets, and the other's are right."""
    fit = quiet_fit(MODEL.replace(states=jm.reversible(2)), records := cohort())
    shortest = records.to_frame().groupby("id").t.diff().min()
    assert np.isfinite(fit.summary()["mean"]).all()
    assert fit.posterior.visit_rate.max() < 200 / shortest
    assert fit.forecast(1.0).expected_visits.between(1.5, 2.5).all()
