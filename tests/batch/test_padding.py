"""Rounded shapes: few, little larger, and with the same likelihood."""

import jax
import numpy as np
import pytest

import jmmpp as jm
from jmmpp.batch import lanes, padding, tails
from jmmpp.inference.likelihood import compiled_log_likelihood

from ..helpers import cohort_of
from ..mixtures import EVERYTHING, Mixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_rounding_adds_at_most_12_percent_and_leaves_few_sizes():
    sizes = np.unique(np.geomspace(1, 5e6, 3000).astype(int))
    rungs = np.array([lanes.rounded_size(size) for size in sizes.tolist()])
    assert (rungs >= sizes).all() and (rungs <= 1.12 * sizes).all()
    assert (rungs <= 1.02 * sizes)[sizes > 150_000].all()
    assert len(set(rungs[(sizes >= 1000) & (sizes < 10_000)])) <= 22
    for width, block in ((1, 8192), (40, 8192), (240, 8192), (112, 512)):
        for depth in np.unique(np.geomspace(1, 20_000, 150).astype(int)).tolist():
            assert depth <= lanes._grid(depth, width, block).size / width <= 1.12 * depth


def test_resamples_of_skewed_subjects_share_a_few_grids():
    random = np.random.default_rng(0)
    lengths = 1 + random.negative_binomial(0.4, 0.17, 2400)
    grids = {lanes.lay_out(random.choice(lengths, 2400), 2).grid for _ in range(50)}
    assert len(grids) <= 3


def assert_the_same_likelihood(model, params, batch, frailty=None):
    rounded = padding.rounded(batch)
    count, more = batch.n_subjects, rounded.n_subjects - batch.n_subjects
    assert rounded.subjects.present.tolist() == [True] * count + [False] * more
    assert rounded.rows.subject[-1] == rounded.n_subjects
    np.testing.assert_array_equal(
        rounded.rows.time[rounded.record_row], batch.rows.time[batch.record_row]
    )
    wider = jax.tree.map(lambda z: np.pad(z, (0, more), mode="edge"), frailty)
    np.testing.assert_allclose(
        compiled_log_likelihood(model, params, rounded, wider)[:count],
        jm.log_likelihood(model, params, batch, frailty),
        rtol=1e-11,
    )
    return rounded


@pytest.mark.heavy
@pytest.mark.parametrize("counts", [range(1, 48), pytest.param([3, 900], marks=pytest.mark.slow)])
def test_a_rounded_batch_has_the_same_likelihood(counts):
    random, subject = np.random.default_rng(0), np.repeat(np.arange(len(counts)), counts)
    rows = {"id": subject, "t": random.random(len(subject)), "y": random.normal(size=len(subject))}
    model = jm.Model(jm.reversible(2, death=True), {"y": jm.outcomes.Normal(sd=1.0)})
    params = model.params(initial=0.5, transition_rate=0.7, visit_rate=[9, 30], y_mean=[0, 1])
    rounded = assert_the_same_likelihood(model, params, jm.pack(model, cohort_of(rows, end=1.2)))
    assert rounded.grid.hops if len(counts) == 2 else rounded.n_subjects > len(counts)


@pytest.mark.slow
@pytest.mark.parametrize("spare", [10**9, -(10**9)], ids=["own tails", "shared tails"])
def test_so_has_one_that_is_observed_in_every_way(spare, monkeypatch):
    case = Mixture(0, EVERYTHING)
    monkeypatch.setattr(tails, "_SPARE", spare)
    monkeypatch.setattr(padding, "rounded_size", lambda size: size + 3 * (size > 1))
    assert_the_same_likelihood(
        case.model, case.params, jm.pack(case.model, case.cohort), case.frailty
    )
