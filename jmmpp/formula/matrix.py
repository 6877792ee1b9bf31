"""A formula's design matrix on some rows, and what it learns from them."""

import ast
import dataclasses
import json
import math
import re
import types
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..errors import InputError, warn
from . import expressions, groupings, parsing, smooths, splines, time_terms
from .parsing import Factor

_LEVELS = "(levels)"
"""The key, in `Terms.state`, of the levels of factors that are worked out from columns."""
_NONE: Mapping[str, smooths.Spline] = types.MappingProxyType({})


@dataclasses.dataclass(frozen=True)
class Terms:
    """A formula with all that it learnt from data, so that new data get the same columns."""

    formula: str
    names: tuple[str, ...]
    """Empty if they are yet to be worked out from the levels."""
    levels: tuple[tuple[str, tuple[Hashable, ...]], ...]
    """Of each column that is a factor."""
    state: str
    """Centres, knots and the like, as JSON."""
    splines: tuple[tuple[str, smooths.Spline], ...] = ()
    """Of each term that is a penalised spline."""
    groups: tuple[tuple[groupings.Grouping, tuple[tuple[Hashable, ...], ...]], ...] = ()
    """Of each grouping: what its columns hold in each of its groups."""

    @property
    def rows(self) -> tuple[str, ...]:
        """Of its matrix: the terms, and then the code of each row's group in each grouping."""
        return self.names + tuple(groupings.term_of(groupings.label_of(x)) for x, _ in self.groups)


def has_derived_levels(known: Terms) -> bool:
    """Whether a formula has a factor that it works out from its columns."""
    return _LEVELS in _read(known.state)


def evaluate(
    formula: str,
    frame: pd.DataFrame,
    known: Terms | None = None,
    placed: Mapping[str, smooths.Spline] = _NONE,
    subject: Int[np.ndarray, " rows"] | None = None,
    lenient: bool = False,
) -> tuple[Terms, Float[np.ndarray, "term rows"]]:
    """The design matrix of some rows. A penalised spline gives its straight part.

    Parameters
    ----------
    formula
        Its groupings are left out.
    frame
        The formula's columns, whose factors are categoricals with no missing value.
    known
        What it learnt before. None learns from these rows.
    placed
        Penalised splines that are not to be placed by these rows, by their terms.
    subject
        Whose each row is, which the placing of knots heeds. By default each is another's.
    lenient
        Whether a level that is worked out from the columns, and that is not `known`, only draws a
        warning. Its rows are then 0.
    """
    return _evaluate(formula, frame, known, placed, subject, lenient)[:2]


def columns_by_term(known: Terms, frame: pd.DataFrame) -> dict[str, tuple[np.ndarray, set[str]]]:
    """Each term's values on the rows of `frame`, and the columns that it is made of."""
    _, values, spec = _evaluate(known.formula, frame, known, _NONE, None, False)
    factors = parsing.distinct_factors(known.formula)
    read = {factor.label: expressions.columns_in(factor.tree) for factor in factors}
    return {
        known.names[place]: (values[place], {n for x in term.factors for n in read.get(x.expr, ())})
        for term, places in spec.term_indices.items()
        for place in places
    }


class Range(NamedTuple):
    """The values of its argument over which a spline was fitted."""

    label: str
    argument: Terms
    """A formula whose one term is that argument."""
    low: float
    high: float

    def values(self, frame: pd.DataFrame) -> Float[np.ndarray, " rows"]:
        """The argument on some rows."""
        subject, learnt = np.arange(len(frame)), _read(self.argument.state)
        with np.errstate(all="ignore"):
            (found,) = _factor_values(self.argument.formula, frame, learnt, subject).values()
        return np.asarray(found, float)

    def __str__(self) -> str:
        return f"{self.label} was fitted from {self.low:.4g} to {self.high:.4g}"


def spline_ranges(known: Terms) -> Iterator[Range]:
    """Those of a formula's splines, penalised or not, less any that repeats."""
    knots = {label: x["knots"] for label, x in _read(known.state).items() if "knots" in x}
    knots |= {label: spline.knots for label, spline in known.splines}
    for factor in parsing.distinct_factors(known.formula):
        for node in expressions.nodes_of(factor.tree):
            if isinstance(node, ast.Call) and expressions.function_of(node) in ("s", "bs", "cr"):
                label = ast.unparse(node)
                argument = Terms(parsing.alone(node.args[0]), (), known.levels, known.state)
                yield Range(label, argument, float(knots[label][0]), float(knots[label][-1]))


def with_levels(known: Terms, column: str, new: Mapping[Hashable, Hashable]) -> Terms:
    """With some of a factor's levels renamed, in the names of its terms too."""
    texts = {str(old): str(label) for old, label in new.items()}

    def renamed(match: re.Match[str]) -> str:
        """A contrast may put its letter and a point before the level."""
        start = 0 if match[2] in texts else 2
        return match[1] + match[2][:start] + texts.get(match[2][start:], match[2][start:])

    names = known.names
    for factor in parsing.distinct_factors(known.formula):
        if column in (factor.column, expressions.declared_factor(factor.tree)):
            field = re.compile(rf"((?:^|:){re.escape(factor.label)}\[)(.*?)(?=\](?::|$))", re.S)
            names = tuple(field.sub(renamed, name) for name in names)
    levels = dict(known.levels)
    levels[column] = tuple(new.get(level, level) for level in levels[column])
    return dataclasses.replace(known, names=names, levels=tuple(levels.items()))


def pooled_state(states: Sequence[str]) -> str:
    """One `Terms.state` from those that the parts of a cohort gave."""
    parts = [_read(state) for state in states]
    merged = {key: splines.pooled([part[key] for part in parts]) for key in parts[0]}
    for expression in merged.get(_LEVELS, ()):
        found = {level for part in parts for level in part[_LEVELS][expression]}
        merged[_LEVELS][expression] = sorted(found)
    return json.dumps(_to_json(merged))


def _evaluate(
    formula: str,
    frame: pd.DataFrame,
    known: Terms | None,
    placed: Mapping[str, smooths.Spline],
    subject: Int[np.ndarray, " rows"] | None,
    lenient: bool,
) -> tuple[Terms, np.ndarray, Any]:
    parsing.columns_of(formula)
    if known is None:
        parsing.refuse_lost_powers(formula)
    subject = np.arange(len(frame)) if subject is None else subject
    state = {} if known is None else _read(known.state)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            levels = state.pop(_LEVELS, {})
            factors = _factor_values(formula, frame, state, subject)
            matrix = _encoded(formula, factors, levels, frame)
        values = np.array(np.asarray(matrix, float).T, order="C")
    except InputError:
        raise
    except Exception as error:  # Whatever the user's own expression raised.
        hint = " For a power, write **, not ^." * ("^" in formula)
        raise InputError(f"The formula {formula!r} cannot be evaluated: {error}{hint}") from None
    _report(formula, caught, known is None, lenient)
    spec = matrix.model_spec
    names = tuple(spec.column_names)
    _check_names(formula, names, known)

    placed = {**placed, **dict(known.splines if known else ())}
    for factor in parsing.distinct_factors(formula):
        if isinstance(factor.tree, ast.Call) and factor.label in parsing.smooths_of(formula):
            row = values[names.index(factor.label)]
            if factor.label not in placed:
                count = smooths.knot_count(factor.tree, formula)
                placed[factor.label] = smooths.place(factor.label, count, row, subject)
            row[:] = placed[factor.label].line(row)
    if known and known.names:
        return known, values, spec
    if derived := _derived_levels(formula, spec.encoder_state):
        state[_LEVELS] = derived
    categories = {name: x.cat.categories for name, x in frame.items() if x.dtype == "category"}
    terms = Terms(
        formula,
        names,
        tuple((name, tuple(own.tolist())) for name, own in categories.items()),
        json.dumps(_to_json(state)),
        tuple((term, placed[term]) for term in parsing.smooths_of(formula)),
        known.groups if known else (),
    )
    return terms, values, spec


def _factor_values(
    formula: str, frame: pd.DataFrame, state: dict[str, Any], subject: Int[np.ndarray, " rows"]
) -> dict[str, Any]:
    """Each factor by its label. Too many terms are refused before any of them is multiplied out."""
    terms = parsing.terms_of(formula)
    labels = [[factor.label for factor in term] for term in terms]
    functions = splines.functions(labels, subject) | time_terms.functions(frame)
    scope = expressions.Scope(frame, functions, state)
    values: dict[str, Any] = {}
    widths: dict[str, tuple[int, int]] = {}
    fewest = 0
    for term in terms:
        factors = [factor for factor in term if not factor.is_number]
        for factor in factors:
            if factor.label not in values:
                values[factor.label] = expressions.value_of(factor.tree, scope)
                widths[factor.label] = _widths(factor, values[factor.label])
        fewest += math.prod(widths[factor.label][0] for factor in factors)
        most = math.prod(widths[factor.label][1] for factor in factors)
        parsing.check_width(formula, max(fewest, most))
    return values


def _widths(factor: Factor, value: Any) -> tuple[int, int]:
    """The fewest and the most columns that a factor gives, by whether a margin spans one."""
    if isinstance(value, Mapping):
        return len(value) - 1, len(value)
    if np.ndim(value) != 1:
        if not np.ndim(value):
            raise TypeError(f"{factor.label} reads no column")
        return np.shape(value)[1], np.shape(value)[1]
    if getattr(value, "dtype", None) == "category":
        levels = len(value.cat.categories)
    elif expressions.function_of(factor.tree) == "C":
        levels = len(pd.unique(np.asarray(value)))
    else:
        return 1, 1
    return levels - 1, max(levels, 2)


def _encoded(
    formula: str, values: dict[str, Any], levels: Mapping[str, list[Any]], frame: pd.DataFrame
) -> Any:
    """Formulaic's matrix. It only looks each factor up, and gives the factors their contrasts."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser import types as theirs

    def looked_up(factor: Factor) -> Any:
        return theirs.Factor(factor.label, eval_method="literal" if factor.is_number else "lookup")

    categorical = theirs.Factor.Kind.CATEGORICAL
    spec = ModelSpec(
        SimpleFormula([theirs.Term(map(looked_up, term)) for term in parsing.terms_of(formula)]),
        encoder_state={label: (categorical, {"categories": x}) for label, x in levels.items()},
        na_action="ignore",
        output="numpy",
    )
    return spec.get_model_matrix(pd.DataFrame(index=frame.index), context=values)


def _check_names(formula: str, names: tuple[str, ...], known: Terms | None) -> None:
    parsing.check_width(formula, len(names))
    if len(set(names)) < len(names):
        raise parsing.named_twice(formula, max(names, key=names.count))
    if known is not None and known.names and names != known.names:
        raise InputError(
            f"On these data {formula!r} has the terms {names}, but the fit has {known.names}."
        )


def _derived_levels(formula: str, encoders: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Those of a column are in `Terms.levels` instead."""
    return {
        factor.label: np.asarray(encoders[factor.label][1]["categories"]).tolist()
        for factor in parsing.distinct_factors(formula)
        if "categories" in encoders.get(factor.label, (None, {}))[1]
        and factor.column is None
        and expressions.declared_factor(factor.tree) is None
    }


def _report(
    formula: str, caught: list[warnings.WarningMessage], learning: bool, lenient: bool
) -> None:
    """Pass on Formulaic's warnings. Data outside a factor's levels would pass for its first."""
    from formulaic.errors import DataMismatchWarning

    for warning in caught:
        if issubclass(warning.category, DataMismatchWarning) and (learning or not lenient):
            strange = "".join(re.findall("{(.*)}", str(warning.message)))
            strange = re.sub(r"np\.\w+\((.*?)\)", r"\1", strange)
            if not learning:
                raise InputError(
                    f"On these data {formula!r} gives the level {strange}, which the fit never saw."
                )
            raise InputError(
                f"The formula {formula!r} leaves out levels that the data have: {strange}. List "
                "them all, as the data spell them."
            )
        if not issubclass(warning.category, DeprecationWarning | FutureWarning):
            warn(f"In the formula {formula!r}: {warning.message}")


def _read(state: str) -> dict[str, Any]:
    def from_json(value: dict[str, Any]) -> Any:
        return dict(value["pairs"]) if "pairs" in value else np.array(value["array"])[()]

    return json.loads(state, object_hook=from_json)


def _to_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {"pairs": [[key, _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | np.generic):
        return {"array": value.tolist()}
    return [_to_json(item) for item in value] if isinstance(value, list | tuple) else value
