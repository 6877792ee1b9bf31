"""Run the measures, each in a process of its own, and print one table. It needs Linux and g++."""

import argparse
import importlib.metadata
import json
import operator
import os
import platform
import statistics
import subprocess
import sys
from pathlib import Path

# The module of each measure, and the cores that it may use.
MEASURES = {
    "pymc": ("peers", 1),
    "numpyro": ("peers", 1),
    "photons": ("peers", 1),
    "growth": ("growth", 1),
    "msm": ("maxima", 1),
    "second_model": ("maxima", 1),
    "blocks": ("maxima", 1),
    "folds": ("maxima", 1),
    "fits": ("waits", 1),
    "longer_fits": ("waits", 1),
    "changing_rates": ("waits", 1),
    "landmark_cox": ("predictions", 1),
    "many_patients": ("predictions", 1),
    "many_groups": ("predictions", 1),
    "resamples": ("waits", 1),
    "launches": ("launches", 1),
    "frailty_launches": ("launches", 1),
    "series_launches": ("launches", 1),
    "many_states": ("many_states", 1),
    "gradient": ("sweeps", 1),
    "core": ("likelihood", 1),
    "frailties": ("likelihood", 1),
    "yardstick": ("sweeps", 1),
    "full_cohort": ("sweeps", 1),
    "states": ("sweeps", 1),
    "shapes": ("sweeps", 1),
    "generators": ("sweeps", 1),
    "two_chains": ("sweeps", 2),
    "memory": ("scale", 2),
    "reading": ("scale", 1),
    "single_precision": ("scale", 2),
    "agreement": ("mixing", 2),
    "hard_example": ("mixing", 1),
    "against_nuts": ("mixing", 1),
}


_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "JMMPP_CACHE": "off"}


def measure(name: str) -> None:
    """Run one measure in this process, pinned before JAX sizes its thread pools."""
    module, cores = MEASURES[name]
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    for row in getattr(importlib.import_module(f"benchmarks.{module}"), name)():
        print(json.dumps(row._replace(values=[float(value) for value in row.values])), flush=True)


def line(measure: str, values: list[float], target: str, detail: str) -> str:
    """A row of the table: the median over rounds, their range, and whether the median meets
    the target.
    """
    median = statistics.median(values)
    spread = f"{min(values):.3g} to {max(values):.3g}" if len(values) > 1 else ""
    if target:
        sign, bound = target.split()
        met = (operator.le if sign == "<=" else operator.ge)(median, float(bound))
        target = f"{'≤' if sign == '<=' else '≥'} {bound}: {'met' if met else 'MISSED'}"
    return f"| {measure} | {median:.3g} | {spread} | {target} | {detail} |"


def main() -> None:
    """Print the table as its rows come."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "measures",
        nargs="*",
        metavar="MEASURE",
        help=f"any of {', '.join(MEASURES)} (default: all)",
    )
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.measures) - set(MEASURES):
        parser.error(f"there is no measure {unknown.pop()!r}")
    if options.here:
        return measure(*options.measures)
    processor = next(
        (
            text.split(":")[1].strip()
            for text in Path("/proc/cpuinfo").read_text().splitlines()
            if text.startswith("model name")
        ),
        platform.machine(),
    )
    print(
        f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX "
        f"{importlib.metadata.version('jax')}\n"
    )
    print(
        "| Measure | Median | Range | Target | Detail |\n| --- | --- | --- | --- | --- |",
        flush=True,
    )
    for name in options.measures or MEASURES:
        command = [sys.executable, "-W", "ignore", "-m", "benchmarks", "--here", name]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | _ENVIRONMENT
        ) as child:
            for text in child.stdout:
                print(line(*json.loads(text)), flush=True)
        if child.returncode:
            sys.exit(f"The measure {name} failed.")


if __name__ == "__main__":
    main()
