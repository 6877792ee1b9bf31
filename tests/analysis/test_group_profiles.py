"""A profile that names a group has all that follows from it, and names no unknown one."""

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm

from ..helpers import cohort_of, fit_at

pytestmark = pytest.mark.filterwarnings("ignore::jmmpp.ModelWarning")
PEOPLE = pd.DataFrame({"id": range(24), "centre": list("ABCD") * 6, "died": np.arange(24) % 5 == 0})
PEOPLE["region"] = np.where(PEOPLE.centre < "C", "north", "south")
REGIONS, CENTRES = [-1, 1], [0.1, -0.2, 0.3, 0.5]


def fitted(formula, people=PEOPLE, **values):
    model = jm.Model(jm.progressive(1, True), visits="ignored", transition_covariates=formula)
    cohort = cohort_of({"id": people.id, "t": 0}, end=2, died="died", subjects=people)
    values = values or {"transition_group_z": [REGIONS + CENTRES]}
    return fit_at(model, cohort, transition_rate=0.1, transition_group_sd=1, **values)


def log_ratio(fit, method, **profile):
    if method == "stays":
        return -np.log(0.1 * fit.stays(profile=profile).mean_stay.item())
    return np.log(-np.log(fit.survival([1], profile=profile)["median"].iloc[0]) / 0.1)


@pytest.mark.parametrize("method", ["survival", "stays"])
@pytest.mark.parametrize(
    "formula", ["(1|region/centre)", "(1|region) + (1|centre)", "region + (1|centre)"]
)
def test_a_centre_is_in_its_own_region(formula, method):
    values = {"transition_coef": 1, "transition_group_z": [CENTRES]} if formula[0] == "r" else {}
    fit = fitted(formula, **values)
    assert log_ratio(fit, method, centre="D") == pytest.approx(1.5)
    assert log_ratio(fit, method, centre="D", region="south") == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        ({"centre": "d"}, "the group 'd', which the fit never saw. Did you mean 'D'"),
        ({"region": "South", "centre": "D"}, "'South'.*Did you mean 'south'"),
        ({"region": "north", "centre": "D"}, "the group 'north:D', which the fit never saw"),
        ({"region": "east"}, "the group 'east'"),
    ],
)
def test_an_unknown_group_is_refused(profile, cause):
    with pytest.raises(jm.InputError, match=cause):
        fitted("(1|region/centre)").survival([1], profile=profile)


def test_a_centre_that_several_regions_have_needs_its_region():
    fit = fitted("(1|region/centre)", PEOPLE.assign(centre=[1, 2] * 12))
    assert log_ratio(fit, "stays", centre="2", region="north") == pytest.approx(-1.2)
    with pytest.raises(jm.InputError, match="a value for 'region' too"):
        fit.stays(profile={"centre": 2})
