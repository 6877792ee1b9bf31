"""Models, priors and encodings as plain JSON values. Reading them builds data and runs nothing."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from .. import outcomes
from ..errors import InputError, ModelWarning
from ..frozen import nested_tuples
from ..model.model import Model
from ..model.states import States
from ..outcomes.family import Family
from ..priors.distributions import Prior
from ..priors.specs import KINDS, Spec
from ..priors.table import PriorTable

_BUILT_IN = {name: getattr(outcomes, name) for name in outcomes.__all__ if name != "Family"}


def _describe_prior(spec: Spec) -> dict[str, Any]:
    if isinstance(spec, Prior):
        return {"kind": type(spec).__name__, "arguments": spec.arguments, "at_means": spec.at_means}
    if isinstance(spec, Mapping):
        return {"by_label": {label: _describe_prior(part) for label, part in spec.items()}}
    return {"in_order": [_describe_prior(part) for part in spec]}


def _read_prior(found: dict[str, Any]) -> Spec:
    if "kind" in found:
        return KINDS[found["kind"]](**found["arguments"], at_means=found["at_means"])
    if "by_label" in found:
        return {label: _read_prior(part) for label, part in found["by_label"].items()}
    return [_read_prior(part) for part in found["in_order"]]


def _describe_family(family: Family) -> dict[str, Any]:
    name = type(family).__name__
    settings = {
        key: value.tolist() if isinstance(value, np.generic) else value
        for key, value in family.settings.items()
    }
    for key, value in settings.items():
        if not all(isinstance(leaf, str | int | float) for leaf in jax.tree.leaves(value)):
            raise InputError(
                f"The family {name} cannot be saved: its field {key!r} is not made of numbers "
                "and text."
            )
    return {
        "name": name,
        "built_in": _BUILT_IN.get(name) is type(family),
        "settings": settings,
        "parameters": family.parameters,
        "values": family.values,
    }


def _subclasses(kind: type[Family]) -> Iterator[type[Family]]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)


def _read_family(found: dict[str, Any], families: Iterable[type[Family]]) -> Family:
    name = found["name"]
    settings = {key: nested_tuples(value) for key, value in found["settings"].items()}
    if found["built_in"]:
        return _BUILT_IN[name](**settings)
    defined = [kind for kind in _subclasses(Family) if not kind.__module__.startswith("jmmpp.")]
    for kind in [*families, *reversed(defined)]:
        if kind.__name__ == name and kind.parameters == found["parameters"]:
            return kind(**settings)
    return _stand_in(found, settings)


def _stand_in(found: dict[str, Any], settings: dict[str, Any]) -> Family:
    """A family whose code is not in this program. Its draws can be read, but not its density."""

    def absent(*_: object, **__: object) -> Any:
        raise InputError(
            f"This fit uses the family {found['name']}, which is not built in. Define that class "
            "before jm.load."
        )

    class Absent(Family):
        parameters: ClassVar = dict(found["parameters"])
        values: ClassVar = found["values"]
        log_density = priors = sample = absent
        settings = property(lambda _: saved)

    saved, Absent.__name__ = settings, str(found["name"])
    return Absent(**{key: settings[key] for key in ("by", "formula", "offset")})


def _plain(value: object) -> object:
    return {key: _plain(x) for key, x in value.items()} if isinstance(value, Mapping) else value


def describe_model(model: Model) -> dict[str, Any]:
    """All of a model's arguments."""
    return {
        "states": {
            "names": model.states.all_names,
            "transitions": model.states.transitions,
            "phases": model.states.phases,
            "exits": dict(model.states.exits),
        },
        "outcomes": {column: _describe_family(family) for column, family in model.outcomes.items()},
        "visits": model.visits,
        "priors": {name: _describe_prior(spec) for name, spec in model.priors.items()},
        "transition_covariates": dict(model.transition_covariates),
        "visit_covariates": _plain(model.visit_covariates),
        "initial_covariates": model.initial_covariates,
        "frailty": model.frailty,
        "tied": _plain(model.tied),
        "visit_stages": model.visit_stages,
        "autoregressive": model.autoregressive,
        "attendance": model.attendance,
    }


def read_model(found: dict[str, Any], families: Iterable[type[Family]]) -> Model:
    """The constructors check it as they would a user's, formulas included."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # The fit has it.
        states = States(**found["states"])
    rebuilt: dict[str, Any] = {
        "states": states,
        "outcomes": {
            column: _read_family(family, families) for column, family in found["outcomes"].items()
        },
        "priors": {name: _read_prior(spec) for name, spec in found["priors"].items()},
    }
    return Model(**found | rebuilt)


def describe_prior_table(prior_table: PriorTable) -> dict[str, Any]:
    """A prior, element by element."""
    arrays = {
        "value": prior_table.value,
        "fixed": prior_table.fixed,
        "at_means": prior_table.at_means,
        "arguments": prior_table.arguments,
        "tail": prior_table.tail,
    }
    return {"kind": prior_table.kind.__name__, "leader": prior_table.leader_flat} | {
        name: np.asarray(x).tolist() for name, x in arrays.items()
    }


def read_prior_table(found: dict[str, Any]) -> PriorTable:
    """The inverse of `describe_prior_table`."""
    arguments = tuple(np.asarray(x, float) for x in found["arguments"])
    value = np.asarray(found["value"], float)
    fixed, at_means = (
        tuple(np.asarray(found[name], bool).ravel().tolist()) for name in ("fixed", "at_means")
    )
    tail = np.asarray(found.get("tail", 0 * value), float)  # Format 1 had no heavy priors.
    return PriorTable(
        KINDS[found["kind"]],
        arguments,
        tail,
        value,
        fixed,
        at_means,
        nested_tuples(found.get("leader")),
    )
