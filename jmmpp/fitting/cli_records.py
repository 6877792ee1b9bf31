"""The records that the command line's flags describe."""

import argparse
from pathlib import Path
from typing import Any

from ..data.cohort import Cohort
from ..data.reader import read_cohort
from .cli_arguments import RECORDS, SAMPLING, SPELLINGS, given
from .fit import load


def cohort_of(options: argparse.Namespace, **defaults: Any) -> Cohort:
    """The `defaults` are arguments of `read_cohort`, which flags override."""
    cohort = read_cohort(options.file, **defaults | given(options, (*RECORDS, *SPELLINGS)))
    return cohort if options.until is None else cohort.until(options.until)


def files_of(options: argparse.Namespace) -> tuple[Path | None, ...]:
    """Those that the records are read from."""
    return (options.file, options.subjects, *(options.changes or ()))


def sampling_of(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit`."""
    start = options.start_from and load(options.start_from)
    return given(options, SAMPLING) | {"progress": not options.quiet, "start": start}
