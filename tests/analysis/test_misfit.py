"""The report's verdict names the cause that was planted."""

import numpy as np
import pytest

import jmmpp as jm

from ..helpers import cohort_of, fit_at, verdict_on

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jmmpp.DataWarning")]
COUNTS = jm.Model(jm.progressive(1), {"y": jm.outcomes.Poisson()})


def judged(stages=1, spread=0.0, values=lambda random, n: random.poisson(3, n), model=COUNTS, **at):
    random = np.random.default_rng(0)
    gaps = random.gamma(stages, 1 / stages, (200, 99)) * random.lognormal(0, spread, (200, 1))
    subject, visit = np.nonzero((times := np.cumsum(gaps, axis=1) - gaps[:, :1]) < 8)
    rows = {"id": subject, "t": times[subject, visit], "y": values(random, len(subject))}
    rate = (len(subject) - 200) / 1600
    fit = fit_at(model, cohort_of(rows, end=8), visit_rate=rate, y_mean=rows["y"].mean(), **at)
    return verdict_on(fit)


def test_a_true_model_has_no_cause():
    assert judged().good


@pytest.mark.parametrize(
    ("planted", "cause", "remedy"),
    [
        ({"stages": 4}, "regular visits", 'visits="ignored"'),
        ({"spread": 0.6}, "unequal subjects", 'frailty="visits"'),
        (
            {"values": lambda random, n: random.negative_binomial(4, 0.2, n) + 1},
            "the spread of 'y'",
            "NegativeBinomial",
        ),
        (
            {"values": lambda random, n: random.poisson(3, n) * (random.random(n) < 0.8)},
            "the zeros of 'y'",
            "Bernoulli",
        ),
        (
            {
                "values": lambda random, n: random.normal(0, 1, n) * (random.random(n) < 0.8),
                "model": COUNTS.replace(outcomes={"y": jm.outcomes.Normal()}),
                "y_sd": 0.9,
            },
            "the zeros of 'y'",
            "Bernoulli",
        ),
    ],
)
def test_the_planted_cause_comes_first_with_its_remedy(planted, cause, remedy):
    found = judged(**planted)
    assert not found.good and f"Likely cause: {cause}" in found.headline
    assert remedy in found.reasons[0]
