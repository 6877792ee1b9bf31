"""The model that the command line's flags describe."""

import argparse
import re
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import outcomes
from ..errors import InputError, suggest
from ..model.model import Model
from ..model.states import States, progressive, reversible
from ..outcomes.family import Family

FAMILIES = {name.lower(): getattr(outcomes, name) for name in outcomes.__all__ if name != "Family"}


def _outcome(text: str) -> tuple[str, Family]:
    head, *settings = re.split(r":(?=\w+=(?!=))", text)
    column, _, name = head.rpartition(":")
    if not column:
        raise InputError(f"--outcome takes COLUMN:FAMILY, as in drugs:poisson, not {text!r}.")
    family = FAMILIES.get(re.sub(r"[-_ ]", "", name.lower()))
    if family is None:
        raise InputError(f"--outcome names no family {name!r}. {suggest(name, FAMILIES)}")
    arguments: dict[str, Any] = dict(setting.split("=", 1) for setting in settings)
    for key, value in arguments.items():
        if key not in family.__dataclass_fields__ or key in ("parameters", "values"):
            raise InputError(f"The {name} family has no setting {key!r}.")
        if key == "trials" and value.isdigit():
            arguments[key] = int(value)
        if key == "zeros":
            arguments[key] = {"true": True, "false": False}.get(value.lower(), value)
    if family is outcomes.Binomial and "trials" not in arguments:
        raise InputError(
            f"A binomial outcome needs its trials, as in {column}:binomial:trials=COLUMN."
        )
    return column, family(**arguments)


def _states(options: argparse.Namespace) -> States:
    exits = {}
    for text in (part for given in options.exits or () for part in given.split(",")):
        name, _, kind = text.rpartition("=")
        if not name:
            raise InputError(f"--exits takes NAME=recorded or NAME=silent, not {text!r}.")
        exits[name.strip()] = kind.strip()
    count = 1 if options.states is None else options.states
    if options.moves is None:
        graph = progressive if options.progressive else reversible
        return graph(count, options.death, options.phases, exits=exits)
    if options.progressive:
        raise InputError("Give --moves or --progressive, not both.")
    names = [*progressive(count).names, *["death"] * options.death]
    return States(names, options.moves.split(","), options.phases, exits=exits)


def _on_visits(texts: list[str]) -> str | dict[str, str] | None:
    found = [re.fullmatch(r"\s*(\d+)\s*=(?!=)(.*)", text) for text in texts]
    if not any(found):
        return texts[-1] if texts else None
    if not all(found):
        raise InputError(
            "--visit-covariates is one formula for all states, or STATE=FORMULA for each."
        )
    by_state: dict[str, str] = {}
    for state, formula in (match.groups() for match in found if match):
        by_state[state] = " + ".join(filter(None, (by_state.get(state), formula)))
    return by_state


def _tied(texts: list[str]) -> dict[str, Any]:
    tied: dict[str, Any] = {}
    for text in texts:
        head, _, labels = text.rpartition("=")
        name, _, term = head.partition(":")
        if not name or not isinstance(
            tied.setdefault(name, {} if term else []), dict if term else list
        ):
            raise InputError(
                f"--tied takes PARAMETER=LABELS or, for all of its groups, PARAMETER:TERM=LABELS, "
                f"not {text!r}."
            )
        groups = tied[name].setdefault(term, []) if term else tied[name]
        groups.append([label.strip() for label in labels.split(",")])
    return tied


def _stages(text: str) -> int | list[int]:
    if not re.fullmatch(r"\s*[0-9]+\s*(,\s*[0-9]+\s*)*", text):
        raise InputError(f"--visit-stages takes whole numbers, as in 2 or 1,3, not {text!r}.")
    counts = [int(part) for part in text.split(",")]
    return counts if len(counts) > 1 else counts[0]


def model_of(options: argparse.Namespace) -> Model:
    """The model that the flags describe."""
    states = _states(options)
    families = [_outcome(text) for text in options.outcome]
    if len(dict(families)) < len(families):
        raise InputError("--outcome names the same column twice.")
    covariates: dict[str, str] = {}
    for text in options.transition_covariates or ():
        move = re.fullmatch(r"\s*([^=]+->[^=]+?)\s*=(.*)", text)
        for label in [move[1]] if move else states.transitions or ["any"]:
            covariates[label] = " + ".join(
                filter(None, (covariates.get(label), move[2] if move else text))
            )
    return Model(
        states,
        dict(families),
        options.visits,
        transition_covariates=covariates,
        visit_covariates=_on_visits(options.visit_covariates or []),
        visit_stages=_stages(options.visit_stages),
        tied=_tied(options.tied or []),
        autoregressive=options.autoregressive,
        initial_covariates=options.initial_covariates,
        frailty=[kind.strip() for text in options.frailty or () for kind in text.split(",")],
    )


def flags_for(model: Model, options: argparse.Namespace) -> str:
    """The flags of a model that `search` reached from the one that these `options` describe."""
    states, on_visits = model.states, model.visit_covariates
    is_onward = all(source < target for source, target in states.pairs) and len(states.names) > 1
    on_moves = [f"{move}={text}" for move, text in model.transition_covariates.items()]
    if len(on_moves) == len(states.pairs) and len(set(model.transition_covariates.values())) == 1:
        on_moves = [model.transition_covariates[states.transitions[0]]]
    values: dict[str, Any] = {
        "states": [len(states.names)],
        "moves": [options.moves],
        "exits": options.exits,
        "phases": [states.phases] * (states.phases > 1),
        "visits": [options.visits] * (options.visits != "by_state"),
        "outcome": options.outcome,
        "transition-covariates": on_moves,
        "visit-covariates": [f"{state}={text}" for state, text in on_visits.items()]
        if isinstance(on_visits, Mapping)
        else [on_visits],
        "initial-covariates": [model.initial_covariates],
        "tied": options.tied,
        "frailty": model.frailty,
        "autoregressive": model.autoregressive,
        "visit-stages": [",".join(map(str, np.ravel(model.visit_stages)))] * model.chain.staged,
    }
    if len(states.names) != options.states or options.states == 1:
        values["moves"] = []
    words = [
        x
        for name, own in values.items()
        for one in own or ()
        if one
        for x in (f"--{name}", str(one))
    ]
    words[2:2] = ["--progressive"] * (is_onward and not any(values["moves"])) + [
        "--death"
    ] * states.death
    return shlex.join(words)
