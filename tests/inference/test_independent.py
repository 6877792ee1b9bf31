"""The sampler against independent standards: the C++ yardstick, calibration, and the
paper's tables.
"""

import shutil

import numpy as np
import pytest

from benchmarks import calibration, mixing, paper

pytestmark = pytest.mark.slow
needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="the yardstick needs g++")


@needs_compiler
@pytest.mark.parametrize("name", ["ex1", "ex2", "copd"])
def test_the_posterior_matches_the_cpp_samplers(name):
    """6e-5 false alarms for each mean. An sd's own error is under 2%."""
    errors, ratios = mixing.against_yardstick(name, 40_000 if name == "ex1" else 8000)
    assert errors.abs().max() < 4 and (ratios - 1).abs().max() < 0.1


@needs_compiler
def test_the_plain_sampler_mixes_as_the_cpp_sampler_does():
    """Both are the paper's sweep, so on the same records their autocorrelation times agree."""
    ours, theirs = mixing.with_yardstick("ex1-hard", 200_000)
    ratios = (ours.iact / theirs.iact).filter(like="rate")
    assert theirs.iact.max() > 20 and ratios.between(2 / 3, 3 / 2).all()


@pytest.mark.parametrize("name", calibration.CASES)
def test_simulation_based_calibration(name):
    table = calibration.ranks(name)
    assert len(table) >= 500 and calibration.p_values(table).min() > calibration.ALARM


def test_autocorrelation_times_keep_the_papers_order_and_size():
    """Medians over five data sets, since one data set's times vary severalfold.

    Scenario III runs longer: 20,000 sweeps estimate its times only to about a quarter.
    """
    sweeps = dict.fromkeys(paper.TABLE_1, 20_000) | {"III": 200_000}
    times = {
        name: np.median([paper.analyse(name, seed, n).iact[paper.RATES[2]] for seed in range(5)])
        for name, n in sweeps.items()
    }
    assert times["I"] < times["II"] < times["III"] < times["IV"] / 3
    for name in ("I", "II", "III"):
        assert 0.5 < times[name] / paper.TABLE_1[name][2] < 2
    assert paper.analyse("example 2", 0, 20_000).iact[list(paper.TABLE_2)].max() <= 4
