"""`cohort.to_arrays`, and the package's other layouts of the recursion held to `core`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from scipy import special

import jmmpp as jm
from jmmpp import core

from .. import oracles
from ..helpers import cohort_of, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")
STATES = jm.States(
    ["a", "b"], ["a->b", "b->a", "a->death", "b->death", "b->graft"], exits={"graft": "recorded"}
)
MODEL = jm.Model(STATES, {"y": jm.outcomes.Normal(sd=1.0)})
VALUES = {
    "initial": np.array([0.7, 0.3]),
    "transition_rate": np.array([0.4, 0.2, 0.1, 0.3, 0.25]),
    "visit_rate": np.array([1.0, 2.5]),
    "y_mean": np.array([-0.5, 1.0]),
}


def records(**options):
    random, counts = np.random.default_rng(0), [1, 4, 17, 3, 6]
    rows = pd.DataFrame({"id": np.repeat(range(5), counts), "t": random.uniform(1, 5, 31)})
    rows = rows.assign(y=random.normal(size=31), planned=random.random(31) < 0.3)
    rows.loc[3, "y"], rows.loc[8, ["t", "planned"]] = np.nan, rows.loc[7, ["t", "planned"]]
    people = {"id": range(5), "died": [0, 1, None, 0, None], "exit": [*[None] * 3, "graft", None]}
    people = pd.DataFrame(people | {"site": list("qpqrp"), "end": [5.5, 6, 7, 5.2, 9]})
    return cohort_of(
        rows, end="end", subjects=people, died="died", exit="exit", scheduled="planned", **options
    )


def by_core(function, cohort, visits=1.0, death=1.0):
    events, y = cohort.to_arrays("y")
    rates = VALUES["transition_rate"] * np.where(
        [x.endswith("death") for x in STATES.transitions], death, 1
    )
    process = core.Process(
        VALUES["initial"], oracles.generator(STATES, rates), visits * VALUES["visit_rate"]
    )
    emission = jnp.nan_to_num(stats.norm.logpdf(y[..., None], VALUES["y_mean"][None, None]))
    return jax.device_get(jax.vmap(function, (None, 0, 0))(process, events, emission))


@pytest.mark.heavy
@pytest.mark.parametrize("start", [None, pytest.param(0.5, marks=pytest.mark.slow)])
def test_the_lanes_give_cores_likelihood_and_states(start):
    cohort = records(start=start)
    found = jm.log_likelihood(MODEL, MODEL.params(**VALUES), jm.pack(MODEL, cohort))
    smoothed = by_core(core.smooth, cohort)
    np.testing.assert_allclose(found, smoothed.log_likelihood, rtol=0, atol=1e-10)
    events, fit = cohort.to_arrays()[0], fit_at(MODEL, cohort, **VALUES)
    is_last = np.asarray(events.mask & (jnp.diff(events.time, axis=1, append=0) != 0))
    is_last = is_last | (np.asarray(events.mask).sum(axis=1) == 1)[:, None] & np.asarray(
        events.mask
    )
    np.testing.assert_allclose(fit.states()[["p_a", "p_b"]], smoothed.states[is_last], 0, 1e-10)


@pytest.mark.heavy
def test_the_nodes_give_the_integral_of_cores_likelihood():
    """On 40 Gauss-Laguerre nodes, which are good to about 1e-8 here."""
    cohort, model = records(), MODEL.replace(frailty="visits")
    nodes, weights = special.roots_genlaguerre(40, 2)
    each = np.array([by_core(core.smooth, cohort, z / 9).log_likelihood for z in nodes])
    # The prior is Gamma(3, 3), and the nodes are those of Gamma(3, 9).
    log_weights = np.log(weights / 2) + 3 * np.log(3 / 9) + nodes * 6 / 9
    wanted = special.logsumexp(each + log_weights[:, None], axis=0)
    values = VALUES | {"visit_frailty_shape": 3}
    in_logarithms = jm.log_likelihood(model, model.params(**values), jm.pack(model, cohort))
    for found in (in_logarithms, fit_at(model, cohort, **values).log_likelihood()[0, 0]):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=5e-6)


def test_arrays_have_a_fixed_width_and_say_what_they_leave_to_the_caller():
    cohort = records()
    events, y, site = cohort.to_arrays("y", "site", max_visits=20)
    assert events.time.shape == y.shape == (5, 20) and site.tolist() == [1, 0, 1, 2, 0]
    assert events.mask.sum(axis=1).tolist() == [1, 4, 17, 3, 6] and np.isnan(y).sum() == 1
    assert events.exit.tolist() == [-1, 0, -1, 1, -1]
    assert events.recorded.T.tolist() == [[True, True, False, True, False], [True] * 5]
    part = cohort.select([0, 4]).to_arrays("y", "site", max_visits=20)
    assert jax.tree.structure(part) == jax.tree.structure((events, y, site))
    with pytest.raises(jm.InputError, match=r"too few for subjects 2, 4.*17"):
        cohort.to_arrays(max_visits=5)
    with pytest.raises(jm.InputError, match="no column 'z'"):
        cohort.to_arrays("z")
    rows = {"id": 1, "t": [0, 1.0], "s": ["a", "b"]}
    with pytest.warns(jm.DataWarning, match="known states in 's'"):
        cohort_of(rows, end=2, state="s").to_arrays()
