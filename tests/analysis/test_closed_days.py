"""Days on which a clinic is closed have a visit rate of about 0, which drags any mean down."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm

from ..helpers import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODEL = jm.Model(jm.progressive(1), visit_covariates="weekday()")
FIRST = pd.Timestamp("2010-01-04")


def clinic(subjects, days, per_day):
    """Those with no visit are left out."""
    is_seen = np.random.default_rng(0).random((subjects, days)) < -np.expm1(-per_day)
    subject, day = np.nonzero(is_seen & (np.arange(days) % 7 < 5))
    rows = {"id": subject, "t": FIRST + pd.to_timedelta(day, "D")}
    return cohort_of(rows, start=FIRST, end=FIRST + pd.Timedelta(days=days), unit="days")


@pytest.mark.parametrize(
    ("per_day", "said"), [(0.02, "expects 37% to have none"), (0.5, "rounded")]
)
def test_the_checks_take_the_rates_of_the_open_days(per_day, said):
    """Fifty open days at 0.02 leave exp(-1) with no visit. At 0.5 none is, but many share a day."""
    cohort = clinic(150, 70, per_day)
    density = jm.log_density(MODEL, cohort)
    params = MODEL.params(visit_rate=per_day, visit_coef=[0, 0, 0, 0, -12, -12])
    draws = np.asarray(density.position(params)) + 1e-3 * np.random.default_rng(0).normal(
        size=(1, 30, 7)
    )
    found = " ".join(jm.from_draws(MODEL, cohort, draws).warnings)
    assert said in found and ("to have none" in found) == (per_day < 0.1)


def test_packing_years_of_days_takes_a_few_times_the_memory_of_its_result():
    cohort = clinic(300, 3650, 0.01)
    jm.pack(MODEL, cohort.select(0))
    tracemalloc.start()
    batch = jm.pack(MODEL, cohort)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert batch.n_subjects == 300 and peak < 4 * held
