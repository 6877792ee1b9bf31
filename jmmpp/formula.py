"""Formulas, evaluated by Formulaic.

Formulaic evaluates a term as Python. A formula is therefore checked first, and
may hold only columns, numbers, arithmetic and the functions listed here. That is
what makes it safe to open a fit file from someone else.
"""

import ast
import dataclasses
import functools
import json
import re
import types
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from . import groupings, limits, smooths, splines, time_terms
from .errors import ArgumentError, InputError, listing, warn

INTERCEPT = "Intercept"
_MATHS = (
    "abs",
    "ceil",
    "clip",
    "cos",
    "exp",
    "exp2",
    "expm1",
    "floor",
    "log",
    "log10",
    "log1p",
    "log2",
    "maximum",
    "minimum",
    "sin",
    "sqrt",
    "tanh",
    "where",
)
_CONTRASTS = (
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_CONSTANTS = ("np.pi", "np.e")
_LEVELS = "(levels)"
"""The key, in `Terms.state`, of the levels of factors that are worked out from columns."""
_FUNCTIONS = {
    *("C", "I", "bs", "cc", "center", "cr", "poly", "s", "scale"),
    *("elapsed", "season", "weekday"),
    *_CONTRASTS,
    *_MATHS,
    *(f"np.{name}" for name in _MATHS),
}
_NONE: Mapping[str, smooths.Knots] = types.MappingProxyType({})
_OF_COLUMN = r"C\((\w+|`[^`]*`)[,)]"
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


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
    knots: tuple[tuple[str, smooths.Knots], ...] = ()
    """Of each term that is a penalised spline."""
    groups: tuple[tuple[groupings.Grouping, tuple[tuple[Hashable, ...], ...]], ...] = ()
    """Of each grouping: what its columns hold in each of its groups."""

    @property
    def rows(self) -> tuple[str, ...]:
        """Of its matrix: the terms, and then the code of each row's group in each grouping."""
        return self.names + tuple(groupings.term_of(groupings.label_of(x)) for x, _ in self.groups)


def columns_of(formula: str) -> dict[str, bool]:
    """Check a formula. Returns its columns, and whether it declares each a factor."""
    if not isinstance(formula, str):
        raise ArgumentError(f"A formula is text, such as 'age + sex', not {formula!r}.")
    found = columns_in_terms(formula)
    smooths_of(formula)
    return found | {name: False for name in groupings.columns_of(formula) if name not in found}


def _parsed(formula: str) -> Any:
    """Without its groupings."""
    import formulaic

    try:
        parsed = formulaic.Formula(groupings.split(formula).rest)
    except InputError:
        raise
    except Exception as error:  # Formulaic also lets Python's own parsing errors through.
        reason = str(error).split("\n")[0]
        raise InputError(f"The formula {formula!r} cannot be read: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            f"Give only the right-hand side of the formula {formula!r}, as in 'age + sex'."
        )
    return parsed


@functools.cache
def columns_in_terms(formula: str) -> dict[str, bool]:
    """`columns_of`, less those that only say which group a row is in."""
    return _columns_in((factor for term in _parsed(formula) for factor in term.factors), formula)


@functools.cache
def smooths_of(formula: str) -> tuple[str, ...]:
    """The terms that are penalised splines."""
    found = []
    for term in _parsed(formula):
        calls = [x.expr for x in term.factors if x.eval_method.value == "python"]
        own = list(filter(smooths.is_smooth, calls))
        if own and len(term.factors) > 1:
            raise InputError(
                f"In the formula {formula!r}, {own[0]} must be a term of its own. For a curve that "
                "differs between levels, use bs() or cr()."
            )
        found += own
    return tuple(found)


def _columns_in(factors: Iterable[Any], formula: str) -> dict[str, bool]:
    found: dict[str, bool] = {}
    for factor in factors:
        if factor.eval_method.value == "lookup":
            found.setdefault(factor.expr, False)
        elif factor.eval_method.value != "literal":
            _check_expression(factor.expr, formula, found)
    return found


@functools.cache
def computed_with(formula: str) -> set[str]:
    """The columns that the formula does arithmetic on, and does not compare with text."""
    factors = [
        factor
        for term in _parsed(formula)
        for factor in term.factors
        if factor.eval_method.value == "python" and not re.search("[=!]= *['\"]", factor.expr)
    ]
    return set(_columns_in(factors, formula))


def factors_of(formula: str) -> dict[str, list[str]]:
    """Each factor of a formula's terms, as a formula of its own, with the columns that it reads."""
    quoting = {"lookup": "0 + `{}`", "python": "0 + {{{}}}"}
    return {
        quoting[factor.eval_method.value].format(factor.expr): list(_columns_in([factor], formula))
        for term in _parsed(formula)
        for factor in term.factors
        if factor.eval_method.value in quoting
    }


def has_derived_levels(known: Terms) -> bool:
    """Whether a formula has a factor that it works out from its columns."""
    return _LEVELS in json.loads(known.state, object_hook=_from_json)


def _refuse_lost_powers(formula: str) -> None:
    """In a formula a column times itself is that column, so the power would vanish."""
    from formulaic.parser.algos import tokenize

    tokens = [*tokenize(groupings.split(formula).rest)]
    for left, operator, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        squared = operator.token in ("*", ":") and right.token == left.token
        if left.kind.value in ("name", "python") and (squared or operator.token in ("^", "**")):
            raise InputError(
                f"In the formula {formula!r}, {left.token}{operator.token}{right.token} is just "
                f"{left.token}. For a power, write "
                f"I({left.token}**{2 if squared else right.token})."
            )


def _report(formula: str, caught: list[warnings.WarningMessage], learning: bool) -> None:
    """Pass on Formulaic's warnings. Data outside a factor's levels would be lost in a new fit."""
    from formulaic.errors import DataMismatchWarning

    for warning in caught:
        if issubclass(warning.category, DataMismatchWarning) and learning:
            raise InputError(
                f"The formula {formula!r} leaves out levels that the data have: "
                f"{''.join(re.findall('{(.*)}', str(warning.message)))}. List them all, as the "
                "data spell them."
            )
        if not issubclass(warning.category, DeprecationWarning | FutureWarning):
            warn(f"In the formula {formula!r}: {warning.message}")


def _check_expression(expression: str, formula: str, found: dict[str, bool]) -> None:
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}_"] = match[1]
        return name

    def refuse(what: str) -> InputError:
        return InputError(
            f"The formula {formula!r} may not use {what!r}. A formula can hold columns, numbers, "
            "arithmetic and the functions "
            f"{listing(sorted(f for f in _FUNCTIONS if 'np.' not in f), 30)}."
        )

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            found.setdefault(quoted.get(node.id, node.id), False)
        elif isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            if function not in _FUNCTIONS:
                raise refuse(function)
            if f"{function}()" in time_terms.COLUMNS:
                time_terms.check_call(node, formula)
                found[f"{function}()"] = False
            if function == "s":
                smooths.check_call(node, formula, is_term=node is tree.body)
            if function == "C" and not node.args:
                raise refuse(ast.unparse(node))
            if function == "C" and isinstance(node.args[0], ast.Name):
                found[quoted.get(node.args[0].id, node.args[0].id)] = True
            for place, argument in enumerate((*node.args, *(k.value for k in node.keywords))):
                if not (function == "C" and place and ast.unparse(argument) in _CONTRASTS):
                    visit(argument)
        elif isinstance(node, ast.Attribute) and ast.unparse(node) in _CONSTANTS:
            pass
        elif isinstance(node, _SYNTAX):
            for child in ast.iter_child_nodes(node):
                visit(child)
        elif not isinstance(node, _OPERATORS):
            raise refuse(ast.unparse(node))

    try:
        tree = ast.parse(re.sub(r"`([^`'\"\\]*)`", stand_in, expression), mode="eval")
    except (SyntaxError, ValueError):
        raise refuse(expression) from None
    visit(tree.body)


def evaluate(
    formula: str,
    frame: pd.DataFrame,
    known: Terms | None = None,
    knots: Mapping[str, smooths.Knots] = _NONE,
) -> tuple[Terms, Float[np.ndarray, "term rows"]]:
    """The design matrix of `frame`, whose factors are categoricals with no missing value.

    A penalised spline gives its straight part. It takes any `knots` that are already placed.
    """
    return _evaluate(formula, frame, known, knots)[:2]


def columns_by_term(known: Terms, frame: pd.DataFrame) -> dict[str, tuple[np.ndarray, set[str]]]:
    """Each term's values on the rows of `frame`, and the columns that it is made of."""
    _, values, spec = _evaluate(known.formula, frame, known, _NONE)
    return {
        known.names[place]: (values[place], set(_columns_in(term.factors, known.formula)))
        for term, places in spec.term_indices.items()
        for place in places
    }


def pooled_state(states: Sequence[str]) -> str:
    """One `Terms.state` from those that the parts of a cohort gave."""
    parts = [json.loads(state, object_hook=_from_json) for state in states]
    merged = {key: splines.pooled([part[key] for part in parts]) for key in parts[0]}
    for expression in merged.get(_LEVELS, ()):
        found = {level for part in parts for level in part[_LEVELS][expression]}
        merged[_LEVELS][expression] = sorted(found)
    return json.dumps(_to_json(merged))


def _where(*arguments: ArrayLike) -> np.ndarray | pd.Series:
    """Formulaic takes text for a factor only in a Series."""
    chosen = np.where(*arguments)
    return pd.Series(chosen, dtype="category") if chosen.dtype.kind in "UO" else chosen


def _evaluate(
    formula: str, frame: pd.DataFrame, known: Terms | None, knots: Mapping[str, smooths.Knots]
) -> tuple[Terms, np.ndarray, Any]:
    import formulaic

    columns_of(formula)
    state = {} if known is None else json.loads(known.state, object_hook=_from_json)
    if known is None:
        _refuse_lost_powers(formula)
    categorical = formulaic.parser.types.Factor.Kind.CATEGORICAL
    spec = formulaic.ModelSpec(
        _parsed(formula),
        transform_state=state,
        encoder_state={
            expression: (categorical, {"categories": found})
            for expression, found in state.pop(_LEVELS, {}).items()
        },
        na_action="ignore",
        output="numpy",
    )
    levels = tuple(
        (name, tuple(x.cat.categories.tolist()))
        for name, x in frame.items()
        if x.dtype == "category"
    )
    sizes = {name: len(found) for name, found in levels}
    widest = max(
        (
            np.prod(
                [sizes.get(str(v), 1) for f in term.factors for v in f.required_variables],
                dtype=float,
            )
            for term in spec.formula
        ),
        default=0,
    )
    _check_width(formula, widest)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            context = {name: getattr(np, name) for name in _MATHS} | {"where": _where}
            context["np"] = types.SimpleNamespace(**context, pi=np.pi, e=np.e)
            context |= splines.context(spec.formula) | time_terms.context(frame)
            context |= {"s": smooths.s} if smooths_of(formula) else {}
            matrix = spec.get_model_matrix(frame, context=context)
        values = np.array(np.asarray(matrix, float).T, order="C")
    except Exception as error:  # Whatever the user's own expression raised.
        hint = " For a power, write **, not ^." * ("^" in formula)
        raise InputError(f"The formula {formula!r} cannot be evaluated: {error}{hint}") from None
    _report(formula, caught, known is None)
    names = tuple(matrix.model_spec.column_names)
    _check_width(formula, len(names))
    if known is not None and known.names and names != known.names:
        raise InputError(
            f"On these data {formula!r} has the terms {names}, but the fit has {known.names}."
        )
    derived = {
        expression: np.asarray(found["categories"]).tolist()
        for expression, (_, found) in matrix.model_spec.encoder_state.items()
        if "categories" in found
        and expression not in frame
        and not re.match(_OF_COLUMN, expression)
    }
    state = json.dumps(
        _to_json(matrix.model_spec.transform_state | ({_LEVELS: derived} if derived else {}))
    )
    placed = {**knots, **dict(known.knots if known else ())}
    for term in smooths_of(formula):
        row = values[names.index(term)]
        own = placed[term] = placed.get(term) or smooths.knots_for(term, row)
        held = np.where(np.isfinite(row), row.clip(own[0], own[-1]), row)
        values[names.index(term)] = held - smooths.middle(own)
    used = tuple((term, placed[term]) for term in smooths_of(formula))
    fresh = Terms(formula, names, levels, state, used, known.groups if known else ())
    terms = known if known and known.names else fresh
    return terms, values, matrix.model_spec


def _check_width(formula: str, terms: float) -> None:
    if terms > limits.LEVELS:
        raise InputError(
            f"The formula {formula!r} has about {terms:,.0f} terms, and the limit is "
            f"{limits.LEVELS}. Group rare levels, or drop interactions."
        )


def _to_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {"pairs": [[key, _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | np.generic):
        return {"array": value.tolist()}
    return [_to_json(item) for item in value] if isinstance(value, list | tuple) else value


def _from_json(value: dict[str, Any]) -> Any:
    return dict(value["pairs"]) if "pairs" in value else np.array(value["array"])[()]
