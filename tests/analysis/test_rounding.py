"""Answers are worked out in rounded shapes, which changes only what has to be compiled."""

import numpy as np
import pandas as pd
import pytest

import jmmpp as jm
from jmmpp.batch import lanes, padding, tails

from ..helpers import cohort_of, fit_at
from ..mixtures import EVERYTHING, Mixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def answers(fit, cohort=None):
    given = {"cohort": cohort, "draws": 2}
    return [
        fit.subjects(**given),
        fit.states(**given),
        fit.states([2.5, 6.5], given="past", **given),
        fit.forecast(0.5, **given),
        fit.residuals(cohort=cohort),
        fit.residuals("y", cohort=cohort),
    ]


@pytest.mark.heavy
def test_records_with_a_subject_fewer_need_no_new_program(compilations):
    random, subject = np.random.default_rng(0), np.repeat(np.arange(60), 4)
    rows = {"id": subject, "t": 3 * random.random(240), "y": random.poisson(2, 240)}
    cohort = cohort_of(rows, start=0, end=3)
    model = jm.Model(jm.progressive(1, death=True), {"y": jm.outcomes.Poisson()})
    fit = fit_at(model, cohort, transition_rate=0.2, visit_rate=1, y_mean=2)
    whole = answers(fit)
    compilations.clear()
    fewer = answers(fit, cohort.select(cohort.ids[:-1]))
    assert not compilations
    for ours, theirs in zip(fewer[:3], whole, strict=False):
        pd.testing.assert_frame_equal(ours, theirs.drop(59), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "spare"),
    [
        (set(EVERYTHING) - {"frailty", "level", "regular", "erlang"}, 10**9),
        ({"exits", "calendar", "start"}, -(10**9)),
        ({"frailty"}, 10**9),
    ],
    ids=["observed in every way", "shared tails", "frailties"],
)
def test_padding_changes_no_answer(features, spare, monkeypatch):
    case = Mixture(0, features)
    monkeypatch.setattr(tails, "_SPARE", spare)
    fit = fit_at(case.model, case.cohort, **{k: np.asarray(x) for k, x in case.params.items()})
    monkeypatch.setattr(lanes, "_above", lambda size, _: size + 11)
    padded = answers(fit)
    monkeypatch.setattr(lanes, "_above", lambda size, _: size + 1)
    monkeypatch.setattr(padding, "rounded", lambda batch, *_: batch)
    for ours, theirs in zip(padded, answers(fit), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)
