"""Subjects on several CPU devices, and in two processes over loopback, against one device."""

import socket
import subprocess
import sys

import numpy as np
import pytest

import jmmpp as jm

from ..helpers import moments_of
from . import worker
from .test_fit import assert_same_posterior

pytestmark = pytest.mark.slow


def run_workers(*commands):
    processes = [
        subprocess.Popen([sys.executable, worker.__file__, *map(str, command)])
        for command in commands
    ]
    try:
        assert [process.wait(900) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def summary(fit):
    """With positive parameters in logarithms.

    A baseline at age 0 is log-normal with a log sd of 1.5, and no run could estimate its own sd.
    """
    draws = {}
    for name, x in fit.posterior.items():
        for index in np.ndindex(x.shape[2:]):
            places = zip(x.dims[2:], index, strict=True)
            labels = ", ".join(str(x[dim].item(k)) for dim, k in places)
            own = x.to_numpy()[:, :, *index]
            is_positive = fit.model.parameters[name].support == "positive"
            draws[f"{name}[{labels}]" if index else name] = np.log(own) if is_positive else own
    sampled = fit.summary().index
    return moments_of(np.stack([draws[name] for name in sampled], axis=-1), sampled)


def one_device(kind):
    if kind == "observed":
        return summary(worker.as_observed())
    return summary(worker.fit(*worker.problem(kind == "rich"), sampler="gibbs"))


@pytest.mark.parametrize("kind", ["marginal", "rich", "observed"])
def test_three_devices_give_the_posterior_of_one(kind, tmp_path):
    run_workers((tmp_path / "fit.nc", kind, 3))
    assert_same_posterior(summary(jm.load(tmp_path / "fit.nc")), one_device(kind))


def in_two_processes(kind, folder):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives listen on this host's name, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers(*((folder / f"{process}.nc", kind, 2, port, process) for process in (0, 1)))
    return [jm.load(folder / f"{process}.nc") for process in (0, 1)]


@pytest.mark.parametrize("kind", ["plain", "rich", "observed"])
def test_two_processes_with_their_own_subjects_give_the_posterior_of_one(kind, tmp_path):
    first, second = in_two_processes(kind, tmp_path)
    assert first.posterior.equals(second.posterior)
    assert (len(first.cohort), len(second.cohort)) == ((20, 21) if kind == "observed" else (60, 61))
    assert_same_posterior(summary(first), one_device(kind))
    with pytest.raises(jm.InputError, match="only one process's"):
        first.bic()


def test_two_processes_have_the_groups_and_the_curve_of_one(tmp_path):
    """The knots and the order of the groups differ, so the answers are compared."""
    first, second = in_two_processes("blocks", tmp_path)
    alone = worker.with_blocks()
    assert first.posterior.equals(second.posterior)
    assert first._posterior.spec.encoding == second._posterior.spec.encoding
    ours, theirs = summary(first), summary(alone)
    shared = [name for name in theirs.index if name.startswith("drugs")]
    assert len(shared) == 75
    assert_same_posterior(ours.loc[shared], theirs.loc[shared])
    curve, wanted = (fit.smooths().reset_index() for fit in (first, alone))
    found = np.interp(wanted["at"], curve["at"], curve["median"])
    away = (wanted.upper / wanted.lower > 1.2).to_numpy()
    assert away.any() and ((wanted.lower < found) & (found < wanted.upper))[away].all()
