"""The device that work goes to, and what its compiler accepts."""

import functools
import glob
import os
import shutil
import subprocess
from collections.abc import Mapping

import jax
import numpy as np

from .. import limits
from ..errors import warn


def default_device() -> jax.Device | None:
    """The one that `jax.default_device` names in this thread, or None."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    """Whether arrays go to a CPU."""
    device = default_device()
    return (jax.default_backend() if device is None else device.platform) == "cpu"


def memory_statistics() -> dict[str, int]:
    """Of the device that arrays go to. A CPU has none."""
    return (default_device() or jax.local_devices()[0]).memory_stats() or {}


def require_device_memory(size: float, what: str, advice: str) -> None:
    """Refuse work that cannot fit in the share of a GPU's memory that JAX may take."""
    limit = memory_statistics().get("bytes_limit")
    limits.require_within(limit, "JAX on this GPU", size, what, advice)


def require_memory_on_both(size: float, what: str, advice: str) -> None:
    """For what is made on the device and then brought to the host."""
    require_device_memory(size, what, advice)
    limits.require_memory(size, what, advice)


@functools.cache
def _accepts(options: tuple[tuple[str, object], ...]) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.int32(0)).compile()
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


def accepted(options: Mapping[str, object]) -> dict[str, object]:
    """Those of XLA's CPU options that this version of it knows."""
    if _accepts(tuple(options.items())):
        return dict(options)
    return {name: value for name, value in options.items() if _accepts(((name, value),))}


@functools.cache
def _has_gpu() -> bool:
    if glob.glob("/dev/nvidia[0-9]*"):
        return True
    if (tool := shutil.which("nvidia-smi")) is None:
        return False
    try:
        listed = subprocess.run([tool, "-L"], capture_output=True, timeout=5)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return listed.returncode == 0 and bool(listed.stdout.strip())


def warn_of_idle_gpu() -> None:
    """Unless the CPU was asked for."""
    asked = (
        jax.config.jax_platforms == "cpu"  # type: ignore[attr-defined]
        or default_device() is not None
        or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    )
    if not asked and jax.default_backend() == "cpu" and _has_gpu():
        warn(
            "This machine has an NVIDIA GPU that JAX cannot use, so the work runs on the CPU. "
            f'Run pip install "jax[cuda12]=={jax.__version__}", or the same with cuda13, and '
            "restart Python. Set JAX_PLATFORMS=cpu if the CPU is meant.",
            RuntimeWarning,
        )
