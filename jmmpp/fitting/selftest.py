"""`jmmpp selftest`: check and time the library on the device that JAX finds."""

import itertools
import platform
import sys
import time
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from .._backend.target import default_device, memory_statistics, warn_of_idle_gpu
from .._version import __version__
from ..errors import InputError
from .selftest_cases import cases
from .selftest_checks import Check, Result, checks_of

_COLUMNS = ("Case", "Precision", "Check", "Error", "Limit", "Seconds", "Again, ms", "Peak MiB", "")


def _peak() -> str:
    """So far: the device's or, on a CPU, the process's."""
    if (peak := memory_statistics().get("peak_bytes_in_use")) is not None:
        return f"{peak / 2**20:,.0f}"
    if sys.platform == "win32":
        return ""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak / (2**20 if sys.platform == 'darwin' else 2**10):,.0f}"


def _line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _results(name: str, check: Check, problems: list[str]) -> Iterator[Result]:
    """A check that raises an error has failed, and the others still run."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Short fits warn that they are short.
            yield from check()
    except Exception as error:
        problems.append(f"{name}: {type(error).__name__}: {error}")
        yield Result(name, np.nan, np.nan)


def run(names: Sequence[str] | None, precisions: Sequence[str] | None) -> bool:
    """Print a Markdown table as its rows come, and return whether every check passed.

    Parameters
    ----------
    names, precisions
        The cases and the precisions to try, or None for all.
    """
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("The self-test needs the CPU too. Add cpu to JAX_PLATFORMS.") from None
    warn_of_idle_gpu()
    device = default_device() or jax.local_devices()[0]
    print(
        f"jmmpp {__version__} on {device.device_kind}, with JAX {jax.__version__} and Python "
        f"{platform.python_version()}, under {platform.system()} {platform.machine()}\n"
    )
    _line(*_COLUMNS)
    _line(*["---"] * len(_COLUMNS))
    passed, problems = [], list[str]()
    for name, case in cases().items():
        if names and name not in names:
            continue
        checks = checks_of(case, cpu).items()
        for precision, check in itertools.product(precisions or ("float64", "float32"), checks):
            began = time.perf_counter()
            with jax.enable_x64(precision == "float64"):
                for result in _results(*check, problems):
                    passed.append(bool(result.error <= result.limit))
                    again = "" if result.again is None else f"{1e3 * result.again:.1f}"
                    figures = (f"{result.error:.2g}", f"{result.limit:.2g}")
                    costs = (f"{time.perf_counter() - began:.1f}", again, _peak())
                    verdict = "ok" if passed[-1] else "FAILED"
                    _line(name, precision, result.check, *figures, *costs, verdict)
                    began = time.perf_counter()
        jax.clear_caches()  # Or the kernels of so many programs could use up the memory maps.
    print(f"\n{sum(passed)} of {len(passed)} checks passed.", *problems, sep="\n")
    return all(passed)
