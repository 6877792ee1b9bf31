"""How a cohort's labels and formulas became numbers."""

import dataclasses
from collections.abc import Hashable
from typing import Any

from ..formula import INTERCEPT, Terms
from ..frozen import Frozen, nested_tuples
from ..model.model import Model
from ..priors import Fixed
from ..priors.specs import Spec
from ..priors.table import Labels


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How labels became numbers. A fit keeps it, so that new data are read alike."""

    levels: Frozen[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=Frozen)
    """By the factor's column."""
    categories: Frozen[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=Frozen)
    terms: Frozen[tuple[str, str], Terms] = dataclasses.field(default_factory=Frozen)
    """By the owner of the formula (see `Parameter.owner`) and its text."""

    def used_by(self, model: Model) -> "Encoding":
        """The entries that still apply under another model."""
        families = model.outcomes
        formulas = {(column, family.formula) for column, family in families.items()}
        formulas |= {("transition", text) for text in model.transition_covariates.values()}
        formulas |= {("visit", model.visit_covariates), ("initial", model.initial_covariates)}
        factors = {family.by for family in families.values()}
        return Encoding(
            Frozen({by: levels for by, levels in self.levels.items() if by in factors}),
            Frozen(
                {
                    k: v
                    for k, v in self.categories.items()
                    if k in families and families[k].values == "label"
                }
            ),
            Frozen({key: terms for key, terms in self.terms.items() if key in formulas}),
        )

    def term_names(self, model: Model, owner: str) -> tuple[str, ...]:
        """The terms of all of an owner's formulas. Rates have no intercept but their baseline."""
        names = [
            name for (key, _), terms in self.terms.items() if key == owner for name in terms.names
        ]
        return tuple(
            name for name in dict.fromkeys(names) if name != INTERCEPT or owner in model.outcomes
        )

    def held_at_zero(self, model: Model, name: str) -> dict[str, Spec]:
        """The coefficients that the model holds at 0, in the form of a prior."""
        if name == "initial_coef":
            return {model.states.names[0]: Fixed(0)}
        if name != "transition_coef":
            return {}
        fixed: dict[str, Spec] = {}
        for label in model.states.transitions:
            formula = model.transition_covariates.get(label)
            own = () if formula is None else self.terms["transition", formula].names
            fixed[label] = {
                term: Fixed(0) for term in self.term_names(model, "transition") if term not in own
            }
        return fixed

    def labels(self, model: Model) -> dict[str, Labels]:
        """For each parameter, the labels along each of its axes."""

        def along(dim: str, owner: str) -> tuple[Hashable, ...]:
            if dim in ("state", "transition"):
                return model.states.names if dim == "state" else model.states.transitions
            if dim == "term":
                return self.term_names(model, owner)
            return (
                self.levels[str(model.outcomes[owner].by)]
                if dim == "level"
                else self.categories[owner]
            )

        return {
            name: tuple(along(dim, p.owner) for dim in p.dims)
            for name, p in model.parameters.items()
        }


def describe_encoding(encoding: Encoding) -> dict[str, Any]:
    """Levels, categories and what formulas learnt."""
    terms = [
        {"owner": owner, **dataclasses.asdict(terms)}
        for (owner, _), terms in encoding.terms.items()
    ]
    return {
        "levels": dict(encoding.levels),
        "categories": dict(encoding.categories),
        "terms": terms,
    }


def read_encoding(found: dict[str, Any]) -> Encoding:
    """The inverse of `describe_encoding`."""
    levels, categories = (
        {key: tuple(x) for key, x in found[part].items()} for part in ("levels", "categories")
    )
    terms = {
        (one["owner"], one["formula"]): Terms(
            one["formula"], tuple(one["names"]), nested_tuples(one["levels"]), one["state"]
        )
        for one in found["terms"]
    }
    return Encoding(Frozen(levels), Frozen(categories), Frozen(terms))
