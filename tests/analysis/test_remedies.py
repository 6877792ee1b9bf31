"""Advice is given only where it is true, and offers only what can be done."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jmmpp as jm
from jmmpp.batch.coarse_times import Estimate, rounding
from jmmpp.inference import diagnostics

from ..helpers import any_fit, cohort_of, copies

pytestmark = pytest.mark.filterwarnings("error::jmmpp.DataWarning")
ONE = jm.progressive(1, death=True)


def problems(model, rows, draws=1000, **options):
    summary = pd.DataFrame(rows, ["lower", "upper", "ess", "r_hat"]).T
    posterior = xr.Dataset(coords={"draw": np.arange(draws)})
    return " ".join(
        diagnostics.problems(model, summary, posterior, xr.Dataset(), "float64", **options)
    )


def test_a_run_that_gives_up_names_the_parameter_that_the_data_leave_open():
    model = jm.Model(ONE, frailty=("visits", "death"))
    rows = {
        "transition_rate[1->death]": [1, 3, 280, 1.01],
        "death_frailty_shape": [0.1, 90, 300, 1.01],
    }
    text = problems(model, rows, 8000, gave_up=True)
    assert (
        "do not pin down death_frailty_shape" in text and "take 'death' out of `frailty=`" in text
    )
    assert not problems(model, rows, 2000)


@pytest.mark.parametrize(
    ("states", "known", "offered"),
    [(ONE, False, False), (jm.progressive(2), False, True), (jm.progressive(2), True, False)],
)
@pytest.mark.parametrize(("apart", "cause"), [(0.25, "slowest to mix is"), (1, "modes. Chain 0:")])
def test_fewer_states_are_offered_only_where_there_can_be_fewer(
    states, known, offered, apart, cause
):
    """Two chains agree on all but the first visit rate."""
    model = jm.Model(states)
    rows = copies(20, t=[0, 1, 2], s=[1, 1, 2])
    cohort = cohort_of(rows, end=3, state="s" if known else None)
    density = jm.log_density(model, cohort)
    positions = np.random.default_rng(0).normal(0, 0.1, (2, 1000, density.size))
    positions[0, :, -len(states.names)] += apart
    with warnings.catch_warnings(action="ignore"):
        text = jm.from_draws(model, cohort, positions).warnings[0]
    assert ("fewer states" in text) == offered and "fewer moves" not in text
    assert f"{cause} visit_rate[1]" in text


@pytest.mark.parametrize("visits", ["by_state", "ignored"])
def test_with_every_visit_scheduled_no_use_of_the_visits_is_offered(visits):
    cohort = cohort_of(copies(9, t=[0, 1, 2]), end=9, scheduled=True)
    with pytest.warns(jm.ModelWarning, match="cannot be estimated") as caught:
        jm.pack(jm.Model(ONE, visits=visits), cohort)
    assert len(caught) == 1 and "visits=" not in str(caught[0].message)


def test_rounding_is_named_only_where_it_moves_an_estimate():
    """At 0.3 visits a step, merging loses 14% of them. Keeping ties loses none."""
    rows = {"id": 1, "t": np.cumsum([1, 2, 1, 3] * 5)}
    model = jm.Model(jm.progressive(1))

    def found(log_sd, rate=0.3, stages=1, **options):
        histories = cohort_of(rows, end=40, **options)._histories
        visits = Estimate(np.array([rate]), np.array([log_sd]))
        return rounding(model.replace(visit_stages=stages), histories, visits)

    assert (
        "by about 14%, or 2.7 of its sds" in found(0.05).text and "ignored" not in found(0.05).text
    )
    assert not any([found(0.4), found(0.05, ties="keep"), found(0.05, stages=3), found(1e-4, 0.02)])


@pytest.mark.parametrize("owner", ["visit", "y"])
def test_an_indicators_prior_goes_by_its_range_however_rare_it_is(owner):
    random, subject = np.random.default_rng(0), np.arange(1000)
    rows = {"id": subject, "t": 0, "y": 1, "x": random.normal(0, 3, 1000), "even": subject % 2}
    rows |= {"rare": subject < 30, "rarer": 5.0 * (subject > 997)}
    formula = "x + even + I(1 * rare) + rarer"
    model = jm.Model(ONE, {"y": jm.outcomes.Poisson(formula=formula)}, visit_covariates=formula)
    priors = np.ravel(any_fit(model, cohort_of(rows, end=1)).priors[f"{owner}_coef"])
    scales = np.hstack([np.ravel(prior.sd) for prior in priors])[-4:] / (1.5 if owner == "y" else 1)
    np.testing.assert_allclose(scales, [1 / rows["x"].std(), 2, 1, 1 / 5])
