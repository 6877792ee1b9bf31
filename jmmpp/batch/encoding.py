"""How a cohort's labels and formulas became numbers."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from ..formula import INTERCEPT, Terms, columns_of
from ..formula.groupings import Grouping, label_of, term_of
from ..formula.predictor import DIMS
from ..formula.smooths import Spline
from ..frozen import Frozen, nested_tuples
from ..model import ties
from ..model.model import Model
from ..model.params import Parameter
from ..priors import Fixed
from ..priors.resolving import fixed_elements
from ..priors.specs import Spec
from ..priors.table import Labels
from .bands import Bands


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How labels became numbers. A fit keeps it, so that new data are read alike."""

    levels: Frozen[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=Frozen)
    """By the factor's column."""
    categories: Frozen[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=Frozen)
    terms: Frozen[tuple[str, str], Terms] = dataclasses.field(default_factory=Frozen)
    """By the owner of the formula (see `Parameter.owner`) and its text."""
    bands: Frozen[str, Bands] = dataclasses.field(default_factory=Frozen)
    """By each of the model's columns that follows the clock."""
    limited: tuple[str, ...] = ()
    """The outcomes that have values past a limit."""
    measured: tuple[str, ...] | None = None
    """The columns of `changes=` that are set at visits, and so act only after them, even on the
    same date. None until the records have been looked at."""
    splines: Frozen[str, Spline] = dataclasses.field(default_factory=Frozen)
    """The penalised ones that follow the clock, which are placed before the bands."""
    measured_apart: bool = False
    """Whether one autoregressive outcome has had a value on a row where another had none."""

    @property
    def instant_rate(self) -> float:
        """Ageing can raise a rate without bound. Past this one, a stay takes all but no time."""
        return max((1e6 * x.speed / x.width for x in self.bands.values()), default=np.inf)

    def used_by(self, model: Model) -> "Encoding":
        """The entries that still apply under another model."""
        families = model.outcomes
        formulas = {(column, family.formula) for column, family in families.items()}
        formulas |= {(offset_of(name), x.offset_formula) for name, x in families.items()}
        formulas |= {(rate.owner, text) for rate in model.rates for text in rate.formulas}
        formulas |= {("initial", model.initial_covariates)}
        factors = {family.by for family in families.values()}
        # Bands suit only the terms that they were made for.
        new = [text for _, text in formulas - set(self.terms) if text is not None]
        banded = set(model.covariates) - {name for text in new for name in columns_of(text)}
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
            Frozen({name: x for name, x in self.bands.items() if name in banded}),
            splines=self.splines,
        )

    def term_names(self, model: Model, owner: str) -> tuple[str, ...]:
        """The terms of all of an owner's formulas. Rates have no intercept but their baseline."""
        names = [name for terms in self.terms_of(owner) for name in terms.names]
        return tuple(
            name for name in dict.fromkeys(names) if name != INTERCEPT or owner in model.outcomes
        )

    def terms_of(self, *owners: str) -> list[Terms]:
        """What each of these owners' formulas learnt."""
        return [terms for (owner, _), terms in self.terms.items() if owner in owners]

    def groups_of(self, owner: str) -> dict[Grouping, tuple[tuple[Hashable, ...], ...]]:
        """The groups of each of an owner's groupings."""
        return dict(pair for terms in self.terms_of(owner) for pair in terms.groups)

    def groupings(self, owner: str) -> dict[str, tuple[tuple[Hashable, ...], ...]]:
        """`groups_of`, by each grouping's label."""
        return {label_of(x): own for x, own in self.groups_of(owner).items()}

    def smooths(self, owner: str) -> dict[str, Spline]:
        """Each of an owner's penalised splines, by its term."""
        return {term: own for terms in self.terms_of(owner) for term, own in terms.splines}

    def row_names(self, model: Model, owner: str) -> tuple[str, ...]:
        """`term_names`, and then a term for each grouping."""
        return self.term_names(model, owner) + tuple(map(term_of, self.groupings(owner)))

    def blocks(self, parameter: Parameter) -> dict[str, tuple[str, ...]]:
        """For some standard scores or their sds: the labels of the scores, by their block's."""
        if parameter.dims[-1] in ("group", "grouping"):
            return {
                label: tuple(f"{label}={':'.join(map(str, group))}" for group in groups)
                for label, groups in self.groupings(parameter.owner).items()
            }
        return {
            term: tuple(f"{term}:{number}" for number in range(1, 1 + spline.columns))
            for term, spline in self.smooths(parameter.owner).items()
        }

    def block_of(self, parameter: Parameter) -> Int[np.ndarray, " score"]:
        """The place of each standard score's sd."""
        sizes = [len(labels) for labels in self.blocks(parameter).values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    def _terms_along(self, model: Model, parameter: Parameter) -> list[str]:
        """The term behind each entry of the last axis of some effects."""
        if parameter.dims[-1] == "term":
            return list(self.term_names(model, parameter.owner))
        is_group = parameter.dims[-1] in ("group", "grouping")
        terms = [term_of(label) if is_group else label for label in self.blocks(parameter)]
        return terms if parameter.is_scale else [terms[k] for k in self.block_of(parameter)]

    def held_at_zero(self, model: Model, name: str) -> dict[str, Spec]:
        """The effects that the model holds at 0, in the form of a prior."""
        parameter = model.parameters[name]
        if not set(parameter.dims) & set(DIMS.values()):
            return {}
        if parameter.owner == "initial":
            return {model.states.names[0]: Fixed(0)}
        rate = next((rate for rate in model.rates if rate.owner == parameter.owner), None)
        if rate is None or rate.own_formulas is None:
            return {}
        along = list(
            zip(self._along(model, parameter)[-1], self._terms_along(model, parameter), strict=True)
        )
        fixed: dict[str, Spec] = {}
        for label in model.labels_along(rate.dim) or ():
            formula = rate.own_formulas.get(label)
            own = () if formula is None else self.terms[rate.owner, formula].rows
            fixed[label] = {entry: Fixed(0) for entry, term in along if term not in own}
        return fixed

    def leaders(self, model: Model, name: str) -> Int[np.ndarray, "*shape"] | None:
        """As `PriorTable.leader`, for a parameter that has ties.

        A block is tied as its term is among the coefficients, unless it has ties of its own.
        """
        parameter = model.parameters[name]
        by_term = f"{parameter.owner}_coef"
        inherits = (parameter.is_score or parameter.is_scale) and name not in model.tied
        given = model.tied.get(by_term if inherits else name)
        if given is None:
            return None
        labels = self._along(model, parameter)
        absent = fixed_elements([self.held_at_zero(model, name)], labels)
        if not inherits and name != by_term:
            return ties.leaders(name, given, labels, absent)
        terms = self._terms_along(model, parameter)
        if isinstance(given, Mapping):
            given = ties.of_terms(by_term, given, terms, self.row_names(model, parameter.owner))
        distinct, first, which = np.unique(terms, return_index=True, return_inverse=True)
        by_label = (labels[0], tuple(distinct.tolist()))
        return ties.leaders(by_term, given, by_label, absent[:, first])[:, which]

    def _along(self, model: Model, parameter: Parameter) -> Labels:
        def along(dim: str) -> tuple[Hashable, ...]:
            if dim in ("state", "transition"):
                return model.states.names if dim == "state" else model.states.transitions
            if dim == "term":
                return self.term_names(model, parameter.owner)
            if dim == "level":
                return self.levels[str(model.outcomes[parameter.owner].by)]
            if dim == "category":
                return self.categories[parameter.owner]
            blocks = self.blocks(parameter)
            return tuple(blocks if parameter.is_scale else itertools.chain(*blocks.values()))

        return tuple(map(along, parameter.dims))

    def labels(self, model: Model) -> dict[str, Labels]:
        """For each parameter, the labels along each of its axes."""
        return {name: self._along(model, x) for name, x in model.parameters.items()}


def offset_of(column: str) -> str:
    """The owner of the formula that gives an outcome its offset."""
    return f"(offset of {column})"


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
        "bands": dict(encoding.bands),
        "limited": encoding.limited,
        "measured": encoding.measured,
        "splines": dict(encoding.splines),
        "measured_apart": encoding.measured_apart,
    }


def read_encoding(found: dict[str, Any]) -> Encoding:
    """The inverse of `describe_encoding`."""
    levels, categories = (
        {key: tuple(x) for key, x in found[part].items()} for part in ("levels", "categories")
    )
    terms = {
        (one["owner"], one["formula"]): Terms(
            one["formula"],
            tuple(one["names"]),
            nested_tuples(one["levels"]),
            one["state"],
            tuple((term, Spline(*own)) for term, own in nested_tuples(one["splines"])),
            nested_tuples(one["groups"]),
        )
        for one in found["terms"]
    }
    return Encoding(
        Frozen(levels),
        Frozen(categories),
        Frozen(terms),
        Frozen({name: Bands(tuple(x[0]), *x[1:]) for name, x in found["bands"].items()}),
        tuple(found["limited"]),
        nested_tuples(found["measured"]),
        Frozen({term: Spline(*nested_tuples(own)) for term, own in found["splines"].items()}),
        found.get("measured_apart", False),
    )


def learn(encoding: Encoding, field: str, key: Hashable, value: Hashable) -> Encoding:
    """The encoding with one more entry."""
    entries: Any = Frozen({**getattr(encoding, field), key: value})
    return dataclasses.replace(encoding, **{field: entries})
