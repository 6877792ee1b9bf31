"""What cannot be done is refused at once, and a wrong type is named."""

import jax
import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp import limits
from jmmpp._backend import target
from jmmpp.core.lanes import at_rows
from jmmpp.inference.placement_devices import check_apart

from .helpers import cohort_of, fit_at

MODEL = jm.Model(jm.reversible(2), {"y": jm.outcomes.Poisson()})
VALUES = {"initial": [0.5, 0.5], "transition_rate": 1, "visit_rate": [1, 3], "y_mean": 2}
ROWS = {"id": [1, 1, 2], "t": [0, 1, 0], "y": 1}


@pytest.fixture(scope="module")
def fit():
    return fit_at(MODEL, cohort_of(ROWS, end=2), **VALUES)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.states(range(10**10)),
        lambda fit: fit.prevalence(range(10**10)),
        lambda fit: fit.paths(10**10),
        lambda fit: fit.posterior_predictive(replicates=10**10),
        lambda fit: jm.prior_predictive(MODEL, fit.cohort, replicates=10**10),
        lambda fit: fit.to_arviz(predictive=10**10),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(ask, fit):
    with pytest.raises(jm.InputError, match="GiB of memory"):
        ask(fit)


@pytest.mark.parametrize("name", ["job/memory.max", "memory/job/step/memory.limit_in_bytes"])
def test_a_containers_limit_counts(name, fit, tmp_path, monkeypatch):
    files = {"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/memory.max": "max"}
    for path, text in (files | {f"sys/fs/cgroup/{name}": "100000\n"}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(limits, "_SYSTEM", tmp_path)
    assert limits.available_memory() == 100_000
    with pytest.raises(jm.InputError, match="A forecast for 2 subjects needs"):
        fit.forecast(1)


@pytest.mark.slow
def test_a_long_horizon_is_quick_or_refused(fit):
    with pytest.raises(jm.InputError, match=r"horizon=.*1e\+06 moves"):
        fit.forecast(1e6)
    np.testing.assert_allclose(fit.time_in_states(1e9)["median"], 5e8, rtol=1e-5)
    np.testing.assert_allclose(fit.states(1e9).p_1, 0.5, rtol=1e-5)


def test_rows_times_states_past_32_bits_get_no_flat_index(monkeypatch):
    rows = np.array([0, 7, 19], np.int32)
    large = jax.ShapeDtypeStruct((300_000, 32, 240), np.float32)
    assert "2304000000" not in str(jax.make_jaxpr(at_rows)(large, rows))
    x = jax.numpy.arange(60.0).reshape(4, 3, 5)
    flat = at_rows(x, rows)
    monkeypatch.setattr(limits, "INDEX", 1)
    np.testing.assert_array_equal(at_rows(x, rows), flat)
    with pytest.raises(jm.InputError, match="too many for one device"):
        batch = jm.pack(MODEL, cohort_of(ROWS, end=2))
        jm.sample_paths(jax.random.key(0), MODEL, MODEL.params(**VALUES), batch, max_moves=77)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda _: jm.Model(MODEL.states, visit_covariates=["x"]), "visit_covariates="),
        (lambda _: jm.Model(MODEL.states, phases=2), "'phases'.*jm.progressive"),
        (lambda _: jm.Model(MODEL.states, transition_covariates=3), "transition_covariates="),
        (lambda _: jm.Model(MODEL.states, frailty=True), "frailty="),
        (lambda _: jm.States(["a"], 3), "transitions="),
        (lambda _: jm.outcomes.Normal(mean=3), "no argument 'mean'"),
        (lambda _: jm.priors.Gamma(1, scale=2), "Gamma"),
        (lambda _: cohort_of(ROWS, end=2, missing=-99), "missing="),
        (lambda _: cohort_of(ROWS, end=2, dates=True), "dates="),
        (lambda _: jm.load(3), "path="),
        (lambda fit: jm.fit(MODEL, fit.cohort, checkpoint=True), "checkpoint="),
        (lambda fit: jm.fit(MODEL, fit.cohort, chain=2), "Did you mean 'chains'"),
        (lambda fit: jm.plots.diagram(fit, ax="left"), "ax="),
        (
            lambda fit: jm.simulate(0, MODEL, fit.params(), subjects=2, end=1, covariates="x"),
            "covariates=",
        ),
        (lambda fit: fit.save(None), "path="),
        (lambda fit: fit.residuals(["y"]), "outcome="),
        (lambda fit: jm.plots.survival(MODEL), "fit="),
    ],
)
def test_a_wrong_type_is_named(call, said, fit):
    with pytest.raises(jm.InputError, match=said):
        call(fit)


def test_processes_that_read_the_same_subjects_are_refused():
    class Pair:
        """Gives each process what the one before it sent."""

        sent = ()

        def gather(self, value):
            self.sent = [*self.sent, value][-2:]
            return self.sent

    def check(*parts):
        pair = Pair()
        for part in parts:
            check_apart(cohort_of(part, end=1)._histories, pair)

    rows = pd.DataFrame({"id": np.arange(2000) % 1000, "t": np.random.default_rng(0).random(2000)})
    check(rows[rows.id < 500], rows[rows.id >= 500], rows.assign(t=rows.t / 2))
    with pytest.raises(jm.InputError, match="many of the same subjects"):
        check(rows[rows.id < 800], rows[rows.id >= 200])


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: jm.fit(fit.model, fit.cohort, progress=False),
        lambda fit: fit.subjects(),
        lambda fit: fit.states([0.5]),
        lambda fit: fit.forecast(1),
    ],
)
def test_a_gpus_own_memory_counts(ask, fit, monkeypatch):
    monkeypatch.setattr(target, "memory_statistics", lambda: {"bytes_limit": 100})
    with pytest.raises(jm.InputError, match="JAX on this GPU can have"):
        ask(fit)
