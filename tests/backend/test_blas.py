"""A fit holds BLAS to one thread, and leaves the user's setting as it was."""

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import jmmpp as jm
from jmmpp._backend.blas import single_threaded

from ..helpers import cohort_of, quiet_fit


def threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, user_api="blas"):
        if threads() != {2}:
            pytest.skip("This BLAS cannot be given two threads.")
        yield


def test_a_fit_that_is_interrupted_had_one_thread_and_puts_the_setting_back(monkeypatch):
    seen = []

    def interrupt(_):
        seen.append(threads())
        raise KeyboardInterrupt

    monkeypatch.setattr("jmmpp.inference.warmup.Warmup.begin", interrupt)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(jm.Model(jm.progressive(1)), cohort_of({"id": 1, "t": [0.0, 1, 3]}, end=4))
    assert seen == [{1}] and threads() == {2}


def test_fits_that_overlap_put_it_back_only_when_the_last_ends():
    first, second = single_threaded(), single_threaded()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}
