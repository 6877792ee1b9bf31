"""Paths that the records give, against the plain route."""

import pandas as pd
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp.inference.imputation import are_recorded

from ..helpers import cohort_of, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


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


@pytest.mark.heavy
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
