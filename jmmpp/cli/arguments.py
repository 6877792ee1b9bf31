"""The command line's grammar."""

import argparse
import re
from pathlib import Path
from typing import Any

from .. import outcomes
from .._version import __version__
from ..errors import InputError, suggest
from ..model.model import Model
from ..model.states import progressive, reversible
from ..outcomes.family import Family

RECORDS = (
    "subject",
    "time",
    "end",
    "start",
    "unit",
    "ties",
    "died",
    "state",
    "subjects",
    "changes",
)
SPELLINGS = ("dates", "timezone", "decimal", "delimiter", "encoding", "sheet", "missing")
SAMPLING = ("draws", "warmup", "chains", "seed", "sampler", "precision", "checkpoint")
FLAGS = {
    name: f"--{name}"
    for name in (
        *RECORDS,
        *SPELLINGS,
        *SAMPLING,
        "states",
        "death",
        "phases",
        "visits",
        "frailty",
        "horizon",
    )
}
FLAGS |= {"outcomes": "--outcome", "times": "--at"}
"""The flag for each of the library's options that a message may name."""

_FAMILIES = {name.lower(): getattr(outcomes, name) for name in outcomes.__all__ if name != "Family"}


def _add_records(command: argparse.ArgumentParser, required: bool) -> None:
    add = command.add_argument_group("records").add_argument
    add("--subject", metavar="COLUMN", help="the column of ids; without it, the file is one series")
    add("--time", metavar="COLUMN", required=required, help="the column of times: numbers or dates")
    add("--end", required=required, help="the end of the window: a value, a column or last_visit")
    add(
        "--start",
        help="the start of the window: a value or a column (default: each subject's first visit)",
    )
    add("--unit", help="the unit of time for dates, from seconds to years")
    add(
        "--ties",
        choices=("merge", "keep"),
        help="rows at one time are one visit (merge, the default) or several",
    )
    add("--died", metavar="COLUMN", help="true on a row that is a recorded death")
    add("--state", metavar="COLUMN", help="known states, such as 2 or 1|2")
    add("--subjects", metavar="FILE", type=Path, help="a table with a row per subject")
    add(
        "--changes",
        metavar="FILE",
        type=Path,
        help="a table of covariates that change between visits",
    )
    add = command.add_argument_group("for a file that is ambiguous").add_argument
    add(
        "--dates",
        help="day-first, month-first, swapped, excel, sas, number, or a format such as %%d/%%m/%%Y",
    )
    add("--timezone", help="the zone of times that give none, such as Europe/Paris")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--delimiter", help="one character, tab or space")
    add("--encoding", help="such as cp1252")
    add("--sheet", help="the sheet of a workbook")
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="a spelling of a missing value, in place of the usual ones; repeatable",
    )


def _add_model(command: argparse.ArgumentParser, required: bool) -> None:
    add = command.add_argument_group("model").add_argument
    add("--states", type=int, metavar="N", required=required, help="the number of living states")
    add("--progressive", action="store_true", help="allow moves to higher states only")
    add("--death", action="store_true", help="add a death, which need not be recorded")
    add("--phases", type=int, default=1, metavar="N", help="stages of each Erlang wait")
    add(
        "--visits",
        choices=("by_state", "shared", "ignored"),
        default="by_state",
        help="what visit times tell",
    )
    add(
        "--outcome",
        action="append",
        default=[],
        metavar="COLUMN:FAMILY",
        help=f"repeatable; the families are {', '.join(_FAMILIES)}. Settings follow, as in "
        "drugs:poisson:by=setting or fev:normal:formula=age+sex:sd=1",
    )
    add(
        "--transition-covariates",
        action="append",
        metavar="[MOVE=]FORMULA",
        help="for all moves, or for one as in '1->2=age'; repeatable",
    )
    add("--visit-covariates", metavar="FORMULA")
    add("--initial-covariates", metavar="FORMULA")
    add("--frailty", action="append", metavar="KIND", help="visits or death; repeatable")


def _add_sampling(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("sampling").add_argument
    add(
        "--draws",
        type=int,
        metavar="N",
        help="per chain (default: 1000, and more until the chains converge)",
    )
    add("--warmup", type=int, metavar="N", help="default: 500")
    add("--chains", type=int, metavar="N", help="default: 4")
    add("--seed", type=int, metavar="N", help="default: 0")
    add(
        "--sampler",
        choices=("auto", "gibbs", "marginal"),
        help="gibbs is the paper's; auto adds a marginal move where it pays",
    )
    add("--precision", choices=("float64", "float32"))
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")
    command.add_argument(
        "--no-report", action="store_true", help="write only fit.nc and summary.csv"
    )
    command.add_argument(
        "--no-records", action="store_true", help="leave the records out of fit.nc"
    )


def parser() -> argparse.ArgumentParser:
    """All four commands.

    Flags must be written in full, so that a new one can never change an old script.
    """
    top = argparse.ArgumentParser(
        prog="jmmpp",
        description="Infer hidden states from when visits happen and what they measure.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"jmmpp {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    fit = command(
        "fit",
        "Fit a model to visit records, and write fit.nc, summary.csv, subjects.csv and "
        "report.html.",
    )
    check = command(
        "check", "Say what is read from a file, and check it against a model if one is given."
    )
    for one in (fit, check):
        one.add_argument(
            "file",
            type=Path,
            help="one row per visit: CSV, TSV, Parquet, Excel, SAS, SPSS or Stata; or a folder",
        )
        _add_records(one, required=True)
        _add_model(one, required=one is fit)
    fit.add_argument("--out", type=Path, required=True, metavar="DIR")
    _add_sampling(fit)

    demo = command(
        "demo", "Simulate the paper's COPD cohort, fit it, and show the truth beside the estimates."
    )
    demo.add_argument(
        "--out", type=Path, default=Path("jmmpp-demo"), metavar="DIR", help="default: jmmpp-demo"
    )
    demo.add_argument("--subjects", type=int, default=1000, metavar="N", help="default: 1000")
    _add_sampling(demo)

    predict = command(
        "predict",
        "Score subjects with a saved fit. New records are read as the fit's were, unless flags "
        "say otherwise.",
    )
    predict.add_argument("fit", type=Path, help="a fit.nc")
    predict.add_argument(
        "file", type=Path, nargs="?", help="new records (default: those saved in the fit)"
    )
    predict.add_argument(
        "--horizon", type=float, help="also forecast this far past each window, in the fit's unit"
    )
    predict.add_argument(
        "--at",
        action="append",
        metavar="TIME",
        help="give states at this time, and not at each visit; repeatable",
    )
    predict.add_argument(
        "--given",
        choices=("all", "past"),
        default="all",
        help="the records that states are judged from",
    )
    predict.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for subjects.csv, states.csv and forecast.csv (default: print one table)",
    )
    _add_records(predict, required=False)
    return top


def given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """The options of these names that the user set."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _outcome(text: str) -> tuple[str, Family]:
    head, *settings = re.split(r":(?=\w+=(?!=))", text)
    column, _, name = head.rpartition(":")
    if not column:
        raise InputError(f"--outcome takes COLUMN:FAMILY, as in drugs:poisson, not {text!r}.")
    family = _FAMILIES.get(re.sub(r"[-_ ]", "", name.lower()))
    if family is None:
        raise InputError(f"--outcome names no family {name!r}. {suggest(name, _FAMILIES)}")
    arguments: dict[str, Any] = dict(setting.split("=", 1) for setting in settings)
    for key, value in arguments.items():
        if key not in family.__dataclass_fields__ or key in ("parameters", "values"):
            raise InputError(f"The {name} family has no setting {key!r}.")
        if key == "trials" and value.isdigit():
            arguments[key] = int(value)
    if family is outcomes.Binomial and "trials" not in arguments:
        raise InputError(
            f"A binomial outcome needs its trials, as in {column}:binomial:trials=COLUMN."
        )
    return column, family(**arguments)


def model_of(options: argparse.Namespace) -> Model:
    """The model that the flags describe."""
    states = (progressive if options.progressive else reversible)(
        1 if options.states is None else options.states, options.death, options.phases
    )
    families = [_outcome(text) for text in options.outcome]
    if len(dict(families)) < len(families):
        raise InputError("--outcome names the same column twice.")
    covariates: dict[str, str] = {}
    for text in options.transition_covariates or ():
        move = re.fullmatch(r"\s*(\w+->\w+)\s*=(.*)", text)
        for label in [move[1]] if move else states.transitions or ["any"]:
            covariates[label] = " + ".join(
                filter(None, (covariates.get(label), move[2] if move else text))
            )
    return Model(
        states,
        dict(families),
        options.visits,
        transition_covariates=covariates,
        visit_covariates=options.visit_covariates,
        initial_covariates=options.initial_covariates,
        frailty=[kind.strip() for text in options.frailty or () for kind in text.split(",")],
    )
