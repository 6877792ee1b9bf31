"""The usual extensions of a model. Each is None where it cannot apply, or is there already."""

import dataclasses
import json
import warnings
from collections.abc import Mapping
from typing import Any

from .. import limits
from ..errors import InputError
from ..formula import columns_of
from ..formula.time_terms import ELAPSED
from .model import Model
from .states import States, progressive, reversible


def changed(model: Model, **changes: Any) -> Model | None:
    """`Model.replace`, if that gives another model that can be made."""
    try:
        with warnings.catch_warnings(action="ignore"):
            other = model.replace(**changes)
    except InputError:
        return None
    return None if other == model or other.chain.size > limits.PHASES else other


def with_frailty(model: Model, kind: str) -> Model | None:
    """On "visits", on "death", or as a level of an outcome."""
    return changed(model, frailty=(*model.frailty, kind))


def with_memory(model: Model, column: str) -> Model | None:
    return changed(model, autoregressive=(*model.autoregressive, column))


def with_time(model: Model, owner: str, term: str) -> Model | None:
    """With a `term` in elapsed() in the formula of every "visit" or "transition" rate."""
    rate = next(rate for rate in model.rates if rate.owner == owner)
    if not rate.modelled or any(ELAPSED in columns_of(text) for text in rate.formulas):
        return None

    def joined(formula: str | None) -> str:
        return f"{formula} + {term}" if formula else term

    formulas: Any = getattr(model, f"{owner}_covariates")
    if formulas and isinstance(formulas, Mapping):
        labels = model.labels_along(rate.dim) or ()
        formulas = {label: joined(formulas.get(label)) for label in labels}
    else:
        formulas = joined(formulas or None)
    return changed(model, **{f"{owner}_covariates": formulas})


def with_states(model: Model, count: int) -> list[Model]:
    """With so many, where they are `progressive` or `reversible`. One state is both."""
    states, formulas = model.states, model.transition_covariates
    shared = _on_every_move(model)
    if count < 1 or (formulas and shared is None) or isinstance(model.visit_covariates, Mapping):
        return []
    found = []
    for graph in (progressive, reversible):
        try:
            now, other = (
                graph(n, states.death, states.phases, exits=states.exits)
                for n in (len(states.names), count)
            )
        except InputError:
            continue
        found += [changed(model, states=other, transition_covariates=shared)] * bool(now == states)
    return list(dict.fromkeys(filter(None, found)))


def _on_every_move(model: Model) -> str | None:
    formulas = {model.transition_covariates.get(move) for move in model.states.transitions}
    return formulas.pop() if len(formulas) == 1 else None


def _as_code(model: Model, name: str) -> str:
    value = getattr(model, name)
    if isinstance(value, States):
        count, given = len(value.names), ", death=True" * value.death
        given += f", phases={value.phases}" * (value.phases > 1)
        given += f", exits={json.dumps(dict(value.exits), ensure_ascii=False)}" * bool(value.exits)
        is_onward = all(source < target for source, target in value.pairs)
        return f"jm.{'progressive' if is_onward else 'reversible'}({count}{given})"
    if name == "transition_covariates" and (shared := _on_every_move(model)):
        value = shared
    if isinstance(value, tuple) and len(value) != 1:
        return f"({json.dumps(value, ensure_ascii=False)[1:-1]})"
    value = value[0] if isinstance(value, tuple) else value
    value = (dict(value) or None) if isinstance(value, Mapping) else value
    return "None" if value is None else json.dumps(value, ensure_ascii=False)


def arguments(model: Model, extended: Model) -> list[str]:
    """Those of `Model.replace` that turn one into the other, as a user would write them."""
    names = (field.name for field in dataclasses.fields(model))
    codes = {x: _as_code(extended, x) for x in names if getattr(model, x) != getattr(extended, x)}
    return [
        f"{name}={code}"
        for name, code in codes.items()
        if name == "states" or code != _as_code(model, name)
    ]
