"""Tests run in float64, with implicit rank promotion as an error."""

import os
from pathlib import Path

import jax
import pytest

from benchmarks.data import DATA

# XLA's threads only get in each other's way when every core already has a worker.
if hasattr(os, "sched_getaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) <= int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])

os.environ["JMMPP_CACHE"] = "off"  # Tests plant faults, which no program on disk would have.
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Compiled kernels use up a process's 65,530 memory maps, past which XLA crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles during the test."""
    names = []

    def listen(event, _seconds, **details):
        if "backend_compile" in event:
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data`: the real records, which are not ours to ship."""
    if not DATA.is_dir():
        pytest.skip("the real data are absent: python -m benchmarks.data makes them")
    return DATA.parent
