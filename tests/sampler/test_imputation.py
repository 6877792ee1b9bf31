"""Paths drawn in parts, and paths that the records give, against the plain route."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp.batch import padding, parts
from jmmpp.sampler.imputation import are_recorded, impute
from jmmpp.xla import widths

from ..helpers import cohort_of, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.heavy
def test_parts_have_the_likelihood_and_the_paths_of_the_whole(monkeypatch):
    """Each of 14 means may be 4.5 errors out: a false alarm in 10,000 runs."""
    monkeypatch.setattr(widths, "lane_capacity", lambda states: (2, 4))
    random = np.random.default_rng(0)
    subject = random.integers(41, size=400)
    rows = {"id": subject, "t": random.random(400), "y": random.normal(size=400), "x": subject % 2}
    model = jm.Model(
        jm.progressive(2, death=True),
        {"y": jm.outcomes.Normal(sd=1.0)},
        initial_covariates="x",
        visit_covariates="x",
    )
    values = {"initial": 0.5, "initial_coef": [[0], [1]], "visit_coef": [0.3], "y_mean": [0, 1]}
    params = model.params(transition_rate=0.7, visit_rate=[7, 11], **values)
    batch = jm.pack(model, cohort_of(rows, end=1.4))

    def draws(parts):
        rounded = padding.rounded(batch, 2, parts=parts)
        assert rounded.grid.parts == parts
        keys = np.arange(6 * 600, dtype=np.uint32).reshape(-1, 3, 2)
        on_device = jax.device_put(rounded)
        found = jax.lax.map(lambda key: impute(key, model, params, on_device, {}, True), keys)
        wanted = jm.log_likelihood(model, params, batch)
        np.testing.assert_allclose(found.by_subject[0, :41], wanted, rtol=1e-11)
        assert found.log_likelihood[0] == pytest.approx(float(wanted.sum()), rel=1e-11)
        states = found.state[:, rounded.record_row]
        sums = [x.sum(axis=-1) for x in found.statistics[:3]]
        return np.hstack([*sums, states[:, ::65]])

    whole, in_parts = draws(1), draws(4)
    error = np.sqrt((whole.var(axis=0) + in_parts.var(axis=0)) / len(whole))
    assert (np.abs(whole.mean(axis=0) - in_parts.mean(axis=0)) <= 4.5 * error).all()


def test_only_a_large_batch_that_shares_little_is_cut(monkeypatch):
    rows = {"id": np.arange(600) // 2, "t": np.arange(600) % 2}
    model = jm.Model(jm.progressive(2))
    batch = jm.pack(model, cohort_of(rows, end=2))
    assert parts.parts_for(batch) == 1
    monkeypatch.setattr(parts, "_ROWS", 128)
    assert parts.parts_for(batch) == 4
    assert parts.parts_for(jm.pack(model.replace(frailty="visits"), cohort_of(rows, end=2))) == 1
    assert padding.rounded(batch, 2, parts=4).grid.parts == 1  # Its lanes would be mostly padding.


MOVES = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3, 3, 3],
        "t": [0, 1.0, 3.0, 0, 2.5, 0, 0.5, 2.0],
        "state": list("abb" + "aa" + "aba"),
        "died": [0, 0, 1, 0, 0, 0, 0, 0],
        "exact": True,
    }
)
EXACT = {"state": "state", "exact": "exact", "died": "died", "end": "last_visit"}
ILLNESS = jm.Model(jm.States(["a", "b"], ["a->b", "b->a", "b->death"]), visits="ignored")


@pytest.mark.parametrize(
    ("change", "options", "phases", "wanted"),
    [
        ({}, {}, 1, True),
        ({}, {}, 2, False),
        ({"state": ["a", "a|b", *"baaaba"]}, {}, 1, False),
        ({"exact": [True, False, *[True] * 6]}, {}, 1, False),
        ({}, {"start": -1}, 1, False),
        ({}, {"died": None, "end": 4}, 1, False),
    ],
)
def test_paths_are_recorded_only_where_nothing_is_in_doubt(change, options, phases, wanted):
    model = ILLNESS.replace(states=jm.States(["a", "b"], ILLNESS.states.transitions, phases=phases))
    cohort = cohort_of(MOVES.assign(**change), **EXACT | options)
    assert are_recorded(model, jm.pack(model, cohort)) == wanted


def test_recorded_paths_give_the_gamma_posterior_and_the_likelihood():
    """The moves a->b, b->a and b->death happen 2, 1 and 1 times in 4, 3.5 and 3.5 of time."""
    model = ILLNESS.replace(priors={"transition_rate": jm.priors.Gamma(1, 1)})
    cohort = cohort_of(MOVES, **EXACT)
    fit = quiet_fit(model, cohort, chains=1, draws=2000, warmup=0)
    rates = fit.posterior.transition_rate[0].to_numpy()
    for x, events, time in zip(rates.T, [2, 1, 1], [4, 3.5, 3.5], strict=True):
        assert stats.kstest(x, stats.gamma(1 + events, scale=1 / (1 + time)).cdf).pvalue > 1e-4
    before = model.params(**{name: x[0, 6].to_numpy() for name, x in fit.posterior.items()})
    wanted = float(jm.log_likelihood(model, before, jm.pack(model, cohort)).sum())
    assert fit._posterior.run.kept.stats["log_likelihood"][0, 7] == pytest.approx(wanted, rel=1e-10)
