"""A tied group is one parameter."""

import numpy as np
import pytest
from scipy import stats

import jmmpp as jm
from jmmpp.priors import Fixed, Gamma

from ..helpers import any_fit, cohort_of, quiet_fit

DYING, DEATHS = jm.progressive(2, death=True), [("1->death", "2->death")]
COHORT = cohort_of({"id": [1, 1, 2], "t": [0, 1, 0], "x": [0, 1, 2], "z": [1, 0, 0]}, end=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tied": {"transition_rates": DEATHS}}, "Did you mean 'transition_rate'"),
        ({"tied": {"transition_rate": [("1->2", "2->1")]}}, "'2->1', which is no element"),
        ({"tied": {"transition_rate": [*DEATHS, ("1->2", "1->death")]}}, "twice"),
        ({"tied": {"transition_rate": [("1->2",)]}}, "at least two"),
        ({"tied": {"transition_rate": "1->2"}}, "list of groups"),
        ({"tied": {"transition_rate": {"x": DEATHS}}}, "no terms"),
        ({"tied": {"initial": [("1", "2")]}}, "cannot be tied"),
        ({"tied": DEATHS}, "maps a parameter's name"),
        ({"tied": {"transition_coef": {"y": DEATHS}}, "transition_covariates": "x"}, "lacks"),
        (
            {
                "tied": {"transition_coef": {"x": DEATHS}},
                "transition_covariates": {"1->death": "x"},
            },
            "'2->death' has no such effect",
        ),
        (
            {
                "tied": {"transition_rate": DEATHS},
                "priors": {"transition_rate": Gamma([1, 2, 3], 1)},
            },
            "one prior",
        ),
        ({"visit_covariates": {"death": "x"}}, "no state 'death'"),
        ({"visit_covariates": {"1": "x"}, "visits": "shared"}, "one formula"),
    ],
)
def test_a_tie_that_cannot_hold_is_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.log_density(jm.Model(DYING, **options), COHORT)


def test_a_prior_or_a_value_for_one_member_is_the_groups():
    model = jm.Model(
        DYING, tied={"transition_rate": DEATHS}, priors={"transition_rate": {"2->death": Fixed(3)}}
    )
    free, *tied = any_fit(model, COHORT).priors["transition_rate"]
    assert not isinstance(free, Fixed) and tied == [Fixed(3), Fixed(3)]
    with pytest.raises(jm.InputError, match="one value"):
        model.params(initial=[1, 0], transition_rate=[1, 2, 3], visit_rate=1)


@pytest.mark.slow
def test_a_tied_rate_has_its_closed_form_posterior_and_evidence_and_counts_once():
    """Exact moves: 6 in 9 units of time at risk. The evidence passes at 5 standard errors."""
    rows = {"id": np.repeat([1, 2, 3], 3), "t": [0, 1, 2, 0, 1, 3, 0, 3, 4], "s": [1, 2, 1] * 3}
    cohort = cohort_of(rows, end="last_visit", state="s", exact=True)
    priors = {"initial": Fixed([1, 0]), "transition_rate": Gamma(2, 3)}
    model = jm.Model(
        jm.reversible(2), None, "ignored", priors, tied={"transition_rate": [("1->2", "2->1")]}
    )
    fit = quiet_fit(model, cohort)
    draws, law = fit.posterior.transition_rate.to_numpy(), stats.gamma(8, scale=1 / 12)
    np.testing.assert_array_equal(draws[..., 0], draws[..., 1])
    assert stats.kstest(draws[..., 0].ravel(), law.cdf).pvalue > 1e-5
    evidence = fit.log_evidence()
    assert (
        abs(evidence - (-9 + stats.gamma(2, scale=1 / 3).logpdf(1) - law.logpdf(1)))
        < 5 * evidence.error
    )
    assert fit.bic() == pytest.approx(
        -2 * (6 * np.log(draws.mean()) - 9 * draws.mean()) + np.log(3)
    )
