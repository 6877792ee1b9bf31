"""What each command does."""

import argparse
import dataclasses
import functools
import re
import sys
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import examples, plots
from ..analysis.holdout import Holdout, gathered, scores
from ..analysis.posterior import posterior_of
from ..analysis.privacy import Veil
from ..batch.packing import pack
from ..data.cohort import Cohort, histories_of
from ..errors import ModelWarning, listing
from ..inference import tables
from ..model.states import progressive
from ..plots import report
from .cli_arguments import given, with_flags
from .cli_models import flags_for, model_of
from .cli_outputs import check_outputs, save_somewhere, write_each
from .cli_predictions import predict, validate
from .cli_records import cohort_of, files_of, sampling_of
from .files import check_room_for_records
from .fit import fit as sample
from .maximize import maximize as find_maximum
from .maximum import Maximum
from .result import Fit
from .search import search as run_search
from .spreadsheet import to_csv

__all__ = ["backtest", "check", "demo", "fit", "maximize", "predict", "search", "validate"]

_EXTRAS = ("subjects.csv", "report.html")
_FIT = ("fit.nc", "fit.records.nc")
_OUTPUTS = ("summary.csv", *_EXTRAS)
_MAXIMUM = ("maximum.nc", "maximum.records.nc")
_ESTIMATES, _SEARCH = "estimates.csv", "search.csv"
_BACKTEST = ("backtest.csv", "backtest-subjects.csv", "backtest.png")


def _saved(options: argparse.Namespace) -> tuple[str, str]:
    """The files of a command's fit or maximum, and of its records."""
    return _MAXIMUM if options.command == "maximize" else _FIT


def _check_outputs(
    options: argparse.Namespace, names: tuple[str, ...], *inputs: Path | None
) -> None:
    """Those of a command that saves a fit or a maximum."""
    saved = _saved(options)
    check_outputs(options.out, (*saved, *names), (*inputs, options.checkpoint))
    if options.records is None:
        check_room_for_records(options.out / saved[0])


def _say_what_was_written(options: argparse.Namespace, names: tuple[str, ...]) -> None:
    saved = _saved(options)
    names = (*saved[: 1 + (options.records is None)], *names)
    private = [name for name in names if re.search("records|subjects", name)]
    private += [saved[0]] * bool(options.records)
    private += ["report.html"] * bool("report.html" in names and options.report_subject)
    print(f"Wrote {', '.join(names)} in {options.out}")
    if private and options.command != "demo":
        print(f"Keep as private as the data: {', '.join(private)}")


def _finish(
    result: Fit, options: argparse.Namespace, truth: pd.Series | None = None, **about: Any
) -> None:
    """Show a fit and write it out. The fit itself is safe on disk before anything slow begins."""
    save_somewhere(result, options.out / "fit.nc", options.records)
    posterior = posterior_of(result)
    shared = Veil.of(posterior.spec, posterior.cohort).renaming.applied(posterior)
    summary, shown = Fit(shared).summary(), tables.rounded(posterior.brief_summary)
    if truth is not None:
        summary.insert(0, "truth", truth)
        shown.insert(0, "truth", truth.map("{:.4g}".format))
    problems = write_each(options.out, {"summary.csv": lambda path: to_csv(summary, path)})
    for name in _EXTRAS:  # They describe the fit that was just replaced.
        try:
            (options.out / name).unlink(missing_ok=True)
        except OSError as error:
            problems += [f"{name} is out of date: {error}."] * options.no_report
    facts = posterior.facts()
    print(f"\n{shown.rename_axis(None).to_string()}\n")
    print(
        f"Rates are per {facts['Rates are per']}. Draws: "
        f"{facts['Draws']}.\n{facts.get('Convergence', '')}",
        flush=True,
    )
    for label in (label for label in ("Silent exit", "Modes") if label in facts):
        print(facts[label], flush=True)
    if not options.no_report:
        if not options.quiet:
            print("Checking the fit and writing the report ...", file=sys.stderr)
        problems += write_each(
            options.out,
            {
                "subjects.csv": lambda path: to_csv(result.subjects(), path),
                "report.html": lambda path: path.write_text(
                    report.render(posterior, truth=truth, **about), encoding="utf-8"
                ),
            },
        )
    if problems:
        raise OSError(
            f"{' '.join(problems)} If a file is open in another program, close it. The fit is "
            f"safe in {options.out / 'fit.nc'}"
        )
    _say_what_was_written(options, _OUTPUTS[:1] if options.no_report else _OUTPUTS)


def fit(options: argparse.Namespace) -> None:
    """Fit a file."""
    _check_outputs(options, _OUTPUTS, *files_of(options))
    model, cohort = model_of(options), cohort_of(options)
    print(cohort, flush=True)
    if options.report_subject is not None:
        cohort.select(options.report_subject)  # A slip is refused before the fit.
    result = sample(model, cohort, **sampling_of(options))
    _finish(
        result, options, title=f"jmmpp report: {options.file.name}", subject=options.report_subject
    )


def maximize(options: argparse.Namespace) -> None:
    """Maximize a file's likelihood."""
    if options.out is not None:
        _check_outputs(options, (_ESTIMATES,), *files_of(options))
    model, cohort = model_of(options), cohort_of(options)
    print(cohort, flush=True)
    chosen = given(options, ("priors", "starts", "seed"))
    result = find_maximum(model, cohort, progress=not options.quiet, **chosen)
    print(f"\n{result}\n", flush=True)
    if options.out is None:
        return
    save_somewhere(result, options.out / _MAXIMUM[0], options.records)
    posterior = posterior_of(result)
    shared = Maximum(Veil.of(posterior.spec, cohort).renaming.applied(posterior))
    if problems := write_each(
        options.out, {_ESTIMATES: functools.partial(to_csv, shared.summary())}
    ):
        raise OSError(" ".join(problems))
    _say_what_was_written(options, (_ESTIMATES,))


def search(options: argparse.Namespace) -> None:
    """Search for a model that suits a file."""
    if options.out is not None:
        check_outputs(options.out, [_SEARCH], files_of(options))
    model, cohort = model_of(options), cohort_of(options)
    print(cohort, flush=True)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # They are printed below.
        found = run_search(
            model, cohort, progress=not options.quiet, **given(options, ("budget", "seed"))
        )
    print(
        f"\n{with_flags(found)}\n\nThe best model's flags are: {flags_for(found.best, options)}",
        flush=True,
    )
    if options.out is None:
        return
    if problems := write_each(options.out, {_SEARCH: functools.partial(to_csv, found.table)}):
        raise OSError(" ".join(problems))
    print(f"Wrote {_SEARCH} in {options.out}\nKeep as private as the data: {_SEARCH}")


def backtest(options: argparse.Namespace) -> None:
    """Fit a file's earlier records, and score its later ones."""
    _check_outputs(options, _BACKTEST, *files_of(options))
    model = model_of(options)
    holdout = Holdout.of(histories_of(cohort_of(options)), options.at, options.horizon)
    print(past := Cohort(holdout.past), flush=True)
    result = sample(model, past, **sampling_of(options))
    save_somewhere(result, options.out / "fit.nc", options.records)
    found = scores(posterior_of(result), holdout, "model")
    table = gathered({"model": found}, {"model": result}, holdout.past.clock.unit)
    print(f"\n{table.to_string(index=False, float_format='{:.6g}'.format)}\n", flush=True)
    writers = (
        functools.partial(to_csv, table),
        functools.partial(to_csv, found.by_subject),
        functools.partial(_draw_backtest, table),
    )
    if problems := write_each(options.out, dict(zip(_BACKTEST, writers, strict=True))):
        raise OSError(f"{' '.join(problems)} The fit is safe in {options.out / 'fit.nc'}")
    _say_what_was_written(options, _BACKTEST)


def _draw_backtest(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.backtest_over_time(table, ax=left)
    plots.backtest_by_frequency(table, ax=right)
    figure.savefig(path, format="png", dpi=110)


def _telling_subject(cohort: Cohort) -> Hashable:
    """One of the busiest, who then falls silent for longest."""
    histories, visits = histories_of(cohort), cohort.windows()["visits"].to_numpy()
    busy = np.argsort(visits, kind="stable")[int(0.95 * len(visits)) :]
    return histories.ids[busy[(histories.length - histories.last_visit)[busy].argmax()]]


def demo(options: argparse.Namespace) -> None:
    """Fit the simulated COPD cohort."""
    _check_outputs(options, _OUTPUTS)
    example = examples.copd(subjects=options.subjects, seed=options.seed or 0)
    note = (
        f"These data are simulated: {example.cohort.n_subjects:,} patients and "
        f"{example.cohort.n_visits:,} visits, drawn from Table 3 of Luo & Sherlock (2025), whose "
        "COPD records are private. No death is recorded."
    )
    print(note, flush=True)
    result = sample(example.model, example.cohort, **sampling_of(options))
    true = tables.to_dataset(
        result.model,
        posterior_of(result).spec.encoding,
        {name: np.asarray(x)[None, None] for name, x in example.params.items()},
    )
    names, values = tables.free_columns(true, posterior_of(result).spec.prior_tables)
    _finish(
        result,
        options,
        pd.Series(values[0, 0], names),
        title="jmmpp demo: a simulated COPD cohort",
        note=note,
        subject=options.report_subject or _telling_subject(example.cohort),
    )


def check(options: argparse.Namespace) -> None:
    """Say what a file holds."""
    model, cohort = model_of(options), cohort_of(options)
    print(cohort)
    if options.states is None:  # Then only the outcomes are in question.
        exits = dict.fromkeys(histories_of(cohort).exit_names, "recorded")
        died = bool(cohort.windows()["died"].any())
        model = model.replace(states=progressive(1, death=died, exits=exits))
    batch = pack(
        model,
        cohort
        if options.states is not None
        else Cohort(
            dataclasses.replace(
                histories_of(cohort), state_column=None, exact=None, ends_at_visit=False
            )
        ),
    )
    for column, family in model.outcomes.items():
        data = batch.outcomes[column]
        values = data.value[data.observed]
        if family.values == "label":
            found = f"categories {listing(batch.encoding.categories[column], 10)}"
        else:
            found = (
                f"mean {values.mean():.6g}, from {values.min():.6g} to {values.max():.6g}"
                if len(values)
                else "none"
            )
        if data.side is not None:
            found += f", with {np.count_nonzero(data.side):,} taken at their limits"
        levels = (
            f"; levels of {family.by}: {listing(batch.encoding.levels[family.by], 10)}"
            if family.by
            else ""
        )
        print(f"Outcome {column}: {len(values):,} values, {found}{levels}")
