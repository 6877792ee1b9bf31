"""The command line's grammar."""

import argparse
import json
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError

FAMILIES = (
    "bernoulli, binomial, categorical, gamma, lognormal, negativebinomial, normal, poisson, "
    "studentt"
)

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
    "scheduled",
    "exposure",
    "exact",
    "exit",
    "ageing",
    "outside",
    "event",
    "attended",
    "timetable",
)
SPELLINGS = (
    "dates",
    "timezone",
    "decimal",
    "delimiter",
    "encoding",
    "sheet",
    "missing",
    "placeholders",
)
SAMPLING = ("draws", "ess", "warmup", "chains", "seed", "sampler", "precision", "checkpoint")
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
        "autoregressive",
        "budget",
        "starts",
        "horizon",
        "exits",
        "tied",
    )
}
FLAGS |= {"outcomes": "--outcome", "times": "--at", "visit_stages": "--visit-stages"}
FLAGS |= {name: f"--{name}" for name in ("discount", "at", "of", "landmark", "folds")}
FLAGS |= {x: f"--{x.replace('_', '-')}" for x in ("risk_of", "visit_covariates")}
"""The flag for each of the library's options that a message may name."""


def _add_records(command: argparse.ArgumentParser, required: bool) -> None:
    add = command.add_argument_group("records").add_argument
    add(
        "--subject",
        action="append",
        metavar="COLUMN",
        help="the column of ids; without it, the file is one series. For ids that begin afresh at "
        "each site, give --subject site --subject id",
    )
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
    add("--event", metavar="COLUMN", help="false on a row that is not a visit")
    add("--state", metavar="COLUMN", help="known states, such as 2 or 1|2")
    add("--subjects", metavar="FILE", type=Path, help="a table with a row per subject")
    add(
        "--changes",
        metavar="FILE",
        type=Path,
        action="append",
        help="a table of covariates that change between visits; without the column of ids it is "
        "one calendar. Give it twice for one of each",
    )
    for name, text in (("scheduled", "a planned visit"), ("exact", "an exactly timed move")):
        help = f"true on the row of {text}; with no column, all rows"
        add(f"--{name}", nargs="?", const=True, metavar="COLUMN", help=help)
    add("--attended", metavar="COLUMN", help="each row is a planned visit; false if it was missed")
    add("--timetable", metavar="T,T...", help="the planned times since each window opened")
    add("--exposure", metavar="COLUMN", help="multiplies the visit rate; at 0 no visit is seen")
    add("--exit", metavar="COLUMN", help="names the recorded exit that was taken")
    add(
        "--ageing",
        action="append",
        metavar="COLUMN[=UNIT]",
        help="grows with the clock; repeatable",
    )
    add("--outside", choices=("error", "drop"), help="what to do with rows outside their window")
    add("--until", metavar="TIME", help="use only what was known at this time")
    add = command.add_argument_group("for a file that is ambiguous").add_argument
    add(
        "--dates",
        help="day-first, month-first, swapped, excel, sas, unix, number, or a format such as "
        "%%d/%%m/%%Y",
    )
    add("--timezone", help="the zone of times that give none, such as Europe/Paris")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--delimiter", help="one character, tab or space")
    add("--encoding", help="such as cp1252")
    add(
        "--sheet",
        action="append",
        metavar="[TABLE=]SHEET",
        help="of a workbook: for the visits, or as in subjects=Patients; repeatable",
    )
    add(
        "--placeholders",
        action="append",
        metavar="WRITTEN=MEANT",
        help="what a start or an end stands for, as in 9999-12-31=2020-12-31; repeatable",
    )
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
    add("--moves", metavar="MOVES", help="allow only these, as in '1->2,2->3,3->death'")
    add(
        "--exits",
        action="append",
        metavar="NAME=KIND",
        help="a further exit, as in transplant=recorded or moved=silent; repeatable",
    )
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
        help=f"repeatable; the families are {FAMILIES}. Settings follow, as in "
        "drugs:poisson:by=setting or fev:normal:formula=age+sex:sd=1",
    )
    add(
        "--transition-covariates",
        action="append",
        metavar="[MOVE=]FORMULA",
        help="for all moves, or for one as in '1->2=age'; repeatable",
    )
    add(
        "--visit-covariates",
        action="append",
        metavar="[STATE=]FORMULA",
        help="for all states alike, or for one as in 2=sex, which is repeatable",
    )
    add(
        "--tied",
        action="append",
        metavar="PARAMETER[:TERM]=LABELS",
        help="one value for a group, as in 'transition_coef:age=1->2,2->3'; repeatable",
    )
    add("--initial-covariates", metavar="FORMULA")
    add(
        "--frailty", action="append", metavar="KIND", help="visits, death or an outcome; repeatable"
    )
    add(
        "--autoregressive",
        action="append",
        metavar="COLUMN",
        help="an outcome whose departures from the state's mean persist; repeatable",
    )
    add(
        "--visit-stages",
        default="1",
        metavar="N[,N...]",
        help="stages to a visit, which make visits regular: for all states, or for each",
    )


def _add_sampling(command: argparse.ArgumentParser, report: bool = True, one: bool = True) -> None:
    """`one` is whether the command makes a single fit, which it saves."""
    add = command.add_argument_group("sampling").add_argument
    add(
        "--draws",
        type=int,
        metavar="N",
        help="per chain (default: 1000, and more until the chains converge)",
    )
    add("--ess", type=int, metavar="N", help="stop as soon as every parameter has this ESS")
    add("--warmup", type=int, metavar="N", help="default: until the chains settle, up to 500")
    add("--chains", type=int, metavar="N", help="default: 4")
    add("--seed", type=int, metavar="N", help="default: 0")
    add(
        "--sampler",
        choices=("auto", "gibbs", "marginal", "laplace"),
        help="gibbs is the paper's, auto adds Metropolis steps that pay, laplace is approximate",
    )
    add(
        "--start-from",
        type=Path,
        metavar="FILE",
        help="set out from a saved fit or maximum of the same model",
    )
    add("--precision", choices=("float64", "float32"))
    add("--quiet", action="store_true", help="show no progress bar")
    if not one:
        return command.set_defaults(checkpoint=None)
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it")
    if report:
        command.add_argument(
            "--no-report", action="store_true", help="write only the fit and summary.csv"
        )
        command.add_argument(
            "--report-subject", metavar="ID", help="draw this subject's record in the report"
        )
    _add_saving(command)


def _add_saving(command: argparse.ArgumentParser) -> None:
    records = command.add_mutually_exclusive_group().add_argument
    records(
        "--records",
        action="store_const",
        const=True,
        help="put the records in the saved file itself, and not in a .records.nc beside it",
    )
    records("--no-records", action="store_const", const=False, dest="records", help="save none")


def _add_maximizing(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("maximizing").add_argument
    add("--priors", action="store_true", help="find the posterior's mode, under the default priors")
    add("--starts", type=int, metavar="N", help="the fewest points to climb from (default: 4)")
    add("--seed", type=int, metavar="N", help="default: 0")
    add("--quiet", action="store_true", help="show no progress")
    command.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for maximum.nc, maximum.records.nc and estimates.csv (default: only print)",
    )
    command.set_defaults(checkpoint=None)
    _add_saving(command)


def _add_landmarks(command: argparse.ArgumentParser, required: bool) -> None:
    command.add_argument(
        "--landmark",
        type=float,
        action="append",
        required=required,
        metavar="TIME",
        help="predict the risk of an exit within --horizon, from the records until this long "
        "after each window opened; repeatable",
    )
    command.add_argument(
        "--risk-of",
        action="append",
        metavar="EXIT",
        help="death or another exit (default: any); repeatable",
    )


def parser() -> argparse.ArgumentParser:
    """Every command.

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
        "Fit a model to visit records, and write fit.nc, summary.csv and report.html, which hold "
        "no id, and fit.records.nc and subjects.csv, which do.",
    )
    maximize = command("maximize", "Find the maximum likelihood estimates, with standard errors.")
    search = command(
        "search", "Try the usual extensions of a model, and keep those that lower BIC."
    )
    check = command(
        "check", "Say what is read from a file, and check it against a model if one is given."
    )
    backtest = command(
        "backtest",
        "Fit on what was known at some time and score what followed. It writes fit.nc, "
        "backtest.csv, backtest-subjects.csv and backtest.png.",
    )
    validate = command(
        "validate",
        "Cross-validate the predicted risks of recorded exits. It writes accuracy.csv, risk.csv "
        "and calibration.png.",
    )
    for one in (fit, maximize, search, check, backtest, validate):
        one.add_argument(
            "file",
            type=Path,
            help="one row per visit: CSV, TSV, Parquet, Excel, SAS, SPSS or Stata; or a folder",
        )
        _add_records(one, required=True)
        _add_model(one, required=one is not check)
    fit.add_argument("--out", type=Path, required=True, metavar="DIR")
    _add_sampling(fit)
    _add_maximizing(maximize)
    search.add_argument("--budget", type=float, metavar="SECONDS", help="of CPU (default: 240)")
    search.add_argument("--seed", type=int, metavar="N", help="default: 0")
    search.add_argument("--quiet", action="store_true", help="show no progress")
    search.add_argument(
        "--out", type=Path, metavar="DIR", help="for search.csv (default: only print)"
    )
    backtest.add_argument(
        "--at", required=True, metavar="TIME", help="the last time that is fitted"
    )
    backtest.add_argument(
        "--horizon", type=float, help="how far past it to score, in the fit's unit (default: all)"
    )
    backtest.add_argument("--out", type=Path, required=True, metavar="DIR")
    _add_sampling(backtest, report=False)
    _add_landmarks(validate, required=True)
    validate.add_argument("--horizon", type=float, required=True, help="in the fit's unit")
    validate.add_argument(
        "--folds", default="5", metavar="N|COLUMN", help="how many, or whose values (default: 5)"
    )
    validate.add_argument("--out", type=Path, required=True, metavar="DIR")
    _add_sampling(validate, one=False)

    demo = command(
        "demo", "Simulate the paper's COPD cohort, fit it, and show the truth beside the estimates."
    )
    demo.add_argument(
        "--out", type=Path, default=Path("jmmpp-demo"), metavar="DIR", help="default: jmmpp-demo"
    )
    demo.add_argument("--subjects", type=int, default=1000, metavar="N", help="default: 1000")
    _add_sampling(demo)

    selftest = command(
        "selftest", "Check and time the library on the device that JAX finds. It needs no data."
    )
    for flag, choices in (
        ("--case", ("paper", "nuts", "frailty", "series", "states")),
        ("--precision", ("float64", "float32")),
    ):
        selftest.add_argument(
            flag, nargs="+", action="extend", choices=choices, help="default: all"
        )

    predict = command(
        "predict",
        "Score subjects with a saved fit. New records are read as the fit's were, unless flags "
        "say otherwise.",
    )
    predict.add_argument("fit", type=Path, help="a fit.nc or a maximum.nc")
    predict.add_argument(
        "file", type=Path, nargs="?", help="new records (default: those saved with the fit)"
    )
    predict.add_argument(
        "--horizon", type=float, help="also forecast this far past each window, in the fit's unit"
    )
    predict.add_argument(
        "--discount",
        type=float,
        metavar="RATE",
        help="of the forecast, per unit of time; --horizon may then be inf",
    )
    predict.add_argument(
        "--of",
        choices=("subjects", "cohort", "new"),
        help="forecast each subject (the default), their total, or a new subject",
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
    _add_landmarks(predict, required=False)
    predict.add_argument(
        "--accuracy", action="store_true", help="score those risks against the recorded exits"
    )
    predict.add_argument(
        "--first-passage",
        action="append",
        metavar="STATE",
        help="the chance of having reached it by ten times up to --horizon; repeatable",
    )
    predict.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for subjects.csv, states.csv and each table asked for (default: print one table)",
    )
    _add_records(predict, required=False)
    return top


def _ageing(texts: list[str]) -> dict[str, str | None]:
    units = r"(.+)=((?:second|minute|hour|day|week|month|year)s?)"
    found = [re.fullmatch(units, text) or (text, text, None) for text in texts]
    return {str(match[1]): match[2] for match in found}


def _sheets(texts: list[str]) -> dict[str, str] | str:
    tables = "(visits|subjects|changes)=(.+)"
    found = [re.fullmatch(tables, text) or (text, "visits", text) for text in texts]
    sheets = {match[1]: match[2] for match in found}
    return sheets["visits"] if set(sheets) == {"visits"} else sheets


def _placeholders(texts: list[str]) -> dict[str, str]:
    if plain := [text for text in texts if "=" not in text]:
        raise InputError(f"--placeholders takes WRITTEN=MEANT, not {plain[0]!r}.")
    return dict(text.split("=", 1) for text in texts)


def _timetable(text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"--timetable takes numbers, as in 0,2,6, not {text!r}.") from None


_PAIRED: dict[str, Callable[[Any], object]] = {
    "timetable": _timetable,
    "ageing": _ageing,
    "sheet": _sheets,
    "placeholders": _placeholders,
}


def given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """The options of these names that the user set."""
    found = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    return {name: _PAIRED[name](x) if name in _PAIRED else x for name, x in found.items()}


def with_flags(message: object) -> str:
    """Reword the library's `name=value` options as flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2].strip("\"'")
        if name not in FLAGS:
            return match[0]
        if name == "timetable":
            value = value.strip("[]").replace(" ", "")
        if (name, value[:1]) in (("subject", "["), ("frailty", "("), ("autoregressive", "(")):
            return " ".join(f"--{name} {shlex.quote(x)}" for x in re.findall('"(.*?)"', value))
        if name == "visit_covariates" and value.startswith("{"):
            pairs = (f"{state}={text}" for state, text in json.loads(value).items())
            return " ".join(f"{FLAGS[name]} {shlex.quote(pair)}" for pair in pairs)
        if name == "visit_covariates" and value:
            value = shlex.quote(value)
        if pair := re.fullmatch(r'\{"(.*)": "(.*)"\}', value):
            value = shlex.quote(f"{pair[1]}={pair[2]}")
        return (
            f"{FLAGS[name]} {value if value != 'True' else ''}".strip()
            if value not in (",", ".", ";")
            else f"{FLAGS[name]} '{value}'"
        )

    return re.sub(r"`(\w+)=([^`]*)`", flag, str(message))
