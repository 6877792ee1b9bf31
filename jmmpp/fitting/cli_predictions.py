"""The commands that predict for subjects, and that score such predictions."""

import argparse
import contextlib
import functools
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..analysis.posterior import posterior_of
from ..data.cohort import Cohort
from ..errors import InputError
from .cli_arguments import RECORDS, SPELLINGS, given
from .cli_models import model_of
from .cli_outputs import check_outputs, write_each
from .cli_records import cohort_of, files_of, sampling_of
from .files import records_beside
from .fit import load
from .questions import Questions
from .spreadsheet import to_csv
from .validation import cross_validate

_VALIDATION = ("accuracy.csv", "risk.csv", "calibration.png")
_NEEDS = {
    "discount": "horizon",
    "of": "horizon",
    "landmark": "horizon",
    "first_passage": "horizon",
    "risk_of": "landmark",
    "accuracy": "landmark",
}
"""Flags of `predict` that mean nothing without another."""


def _as_flags(value: Any) -> list[object]:
    """What follows each use of the flag that gives this value."""
    if isinstance(value, dict):
        return [f"{key}={item}" for key, item in value.items()]
    return list(np.atleast_1d(value))


def _new_records(result: Questions, options: argparse.Namespace) -> Cohort | None:
    """Those of the file, read as the fit's were."""
    if options.file is not None:
        arguments = posterior_of(result).spec.arguments | given(options, (*RECORDS, *SPELLINGS))
        flags_used = (
            f"--{name} {text}"
            for name in ("end", *SPELLINGS)
            for text in _as_flags(arguments.get(name, []))
        )
        print(f"Reading {options.file} with {' '.join(flags_used)}.", file=sys.stderr)
        return cohort_of(options, **arguments)
    if flags := given(options, (*RECORDS, *SPELLINGS, "until")):
        raise InputError(
            f"--{next(iter(flags))} is for reading new records. Name their file after the fit."
        )
    if posterior_of(result).saved_cohort is None:
        raise InputError(
            f"{options.fit} has no records beside it. Name a file of records after it."
        )
    return None


@contextlib.contextmanager
def _as_risk_of() -> Iterator[None]:
    """The library's `exit=` of a prediction is not the reader's --exit."""
    try:
        yield
    except InputError as error:
        text = re.sub(r"`exit=(?=` cannot be|'[^`]*`\.$)", "`risk_of=", str(error))
        raise InputError(text) from None


def _tables(
    result: Questions, cohort: Cohort | None, options: argparse.Namespace
) -> dict[str, Callable[[], pd.DataFrame]]:
    """What makes each file. The last is the one to print."""
    for name, needed in _NEEDS.items():
        value = getattr(options, name)
        if value is not None and value is not False and getattr(options, needed) is None:
            kind = "a forecast" if name in ("discount", "of") else "a prediction"
            raise InputError(f"--{name.replace('_', '-')} is for {kind}. Give --{needed} too.")
    tables: dict[str, Callable[[], pd.DataFrame]] = {
        "subjects.csv": lambda: result.subjects(cohort=cohort),
        "states.csv": lambda: result.states(options.at, given=options.given, cohort=cohort),
    }
    of_forecast = given(options, ("discount", "of"))
    is_risk = options.landmark or options.first_passage
    if of_forecast or (options.horizon is not None and not is_risk):
        tables["forecast.csv"] = lambda: result.forecast(
            options.horizon, cohort=cohort, **of_forecast
        )
    if options.first_passage:
        times = options.horizon * np.arange(1, 11) / 10
        tables["first-passage.csv"] = lambda: result.first_passage(
            options.first_passage, times, cohort=cohort
        )
    asked = (options.landmark, options.horizon, cohort)
    if options.landmark:
        tables["risk.csv"] = lambda: result.risk(*asked, exit=options.risk_of)
    if options.accuracy:
        tables["accuracy.csv"] = lambda: result.accuracy(*asked, exit=options.risk_of)
    return tables


@_as_risk_of()
def predict(options: argparse.Namespace) -> None:
    """Score subjects with a saved fit."""
    result = load(options.fit)
    tables = _tables(result, _new_records(result, options), options)
    if silence := posterior_of(result).silence:
        print(silence, file=sys.stderr)
    if options.out is None:
        name = list(tables)[-1 if len(tables) > 2 or options.at else 0]
        print(to_csv(tables[name]()), end="")
        return
    check_outputs(
        options.out, tables, (options.fit, records_beside(options.fit), *files_of(options))
    )
    made = {name: make() for name, make in tables.items()}
    _write(options.out, {name: functools.partial(to_csv, table) for name, table in made.items()})


@_as_risk_of()
def validate(options: argparse.Namespace) -> None:
    """Cross-validate a model's predictions on a file."""
    check_outputs(options.out, _VALIDATION, files_of(options))
    model = model_of(options)
    cohort = cohort_of(options)
    print(cohort, flush=True)
    table: Any = cross_validate(
        model,
        cohort,
        options.landmark,
        options.horizon,
        int(options.folds) if options.folds.lstrip("-").isdecimal() else options.folds,
        exit=options.risk_of,
        **sampling_of(options),
    )
    print(f"\n{table.to_string(float_format='{:.3f}'.format)}\n", flush=True)
    writers = (
        functools.partial(to_csv, table),
        functools.partial(to_csv, table.by_subject),
        functools.partial(_draw_calibration, table),
    )
    _write(options.out, dict(zip(_VALIDATION, writers, strict=True)))


def _draw_calibration(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 5), layout="constrained")
    plots.calibration(table, ax=figure.subplots())
    figure.savefig(path, format="png", dpi=130)


def _write(folder: Path, writers: dict[str, Any]) -> None:
    if problems := write_each(folder, writers):
        raise OSError(" ".join(problems))
    print(f"Wrote {', '.join(writers)} in {folder}")
