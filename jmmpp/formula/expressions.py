"""The expressions that a factor can be: which are allowed, and what they come to.

An expression is one of Python's syntax trees, in which a name is a column as it was written,
back-ticks included. It is never compiled. `value_of` walks it, and knows only the tables below.
"""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import limits
from ..errors import InputError, listing
from . import smooths, time_terms
from .quoting import unquoted


def _where(*arguments: Any) -> np.ndarray | pd.Series:
    """Formulaic takes text for a factor only in a Series."""
    chosen = np.where(*arguments)
    return pd.Series(chosen, dtype="category") if chosen.dtype.kind in "UO" else chosen


def _power(base: Any, exponent: Any) -> Any:
    """Python's whole numbers have no largest, so a number is raised as a float."""
    return (base if np.ndim(base) else np.float64(base)) ** exponent


_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MATHS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        *("abs", "ceil", "clip", "cos", "exp", "exp2", "expm1", "floor", "log", "log10", "log1p"),
        *("log2", "maximum", "minimum", "sin", "sqrt", "tanh"),
    )
} | {"where": _where}
_MATHS |= {f"np.{name}": function for name, function in _MATHS.items()}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
_CONTRASTS = (
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_BASES = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    "cr": ("df", "knots"),
    "cc": ("df", "knots"),
}
"""The functions that make several columns of one, and the arguments that say how many."""
LEARNING = ("center", "scale", *_BASES)
"""The functions that keep something of the data that were fitted."""
_FUNCTIONS = {"C", "I", "s", "elapsed", "season", "weekday", *LEARNING, *_CONTRASTS, *_MATHS}


def function_of(node: ast.AST) -> str | None:
    """The name of the function, if this is a call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def _parts(node: ast.AST) -> list[ast.expr]:
    """The expressions whose values this one is made from. A contrast that is only named is none."""
    if not isinstance(node, ast.Call):
        children = () if isinstance(node, ast.Attribute) else ast.iter_child_nodes(node)
        return [child for child in children if isinstance(child, ast.expr)]
    arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
    if function_of(node) == "C":
        arguments[1:] = [x for x in arguments[1:] if ast.unparse(x) not in _CONTRASTS]
    return arguments


def nodes_of(tree: ast.expr) -> Iterator[ast.expr]:
    """From left to right, and each after its parts."""
    for part in _parts(tree):
        yield from nodes_of(part)
    yield tree


def columns_in(tree: ast.expr) -> dict[str, bool]:
    """The columns that an expression reads, and whether it declares each a factor."""
    found: dict[str, bool] = {}
    for node in nodes_of(tree):
        if isinstance(node, ast.Name):
            found.setdefault(unquoted(node.id), False)
        elif (call := f"{function_of(node)}()") in time_terms.COLUMNS:
            found[call] = False
        elif (name := declared_factor(node)) is not None:
            found[name] = True
    return found


def declared_factor(node: ast.expr) -> str | None:
    """The column, if this is ``C(column, ...)``."""
    first = node.args[0] if isinstance(node, ast.Call) and function_of(node) == "C" else None
    return unquoted(first.id) if isinstance(first, ast.Name) else None


def check(tree: ast.expr, formula: str) -> None:
    """Refuse an expression that `value_of` does not know, or that asks for too much."""
    for node in nodes_of(tree):
        if not _is_allowed(node):
            raise refusal(function_of(node) or ast.unparse(node), formula)
        if isinstance(node, ast.Call):
            _check_call(node, formula, is_whole=node is tree)
        elif (
            isinstance(node, ast.BinOp) and type(node.op) is ast.Pow and not columns_in(node.right)
        ):
            _check_size("a power", node.right, limits.POWER, formula)


def refusal(what: str, formula: str) -> InputError:
    """For something that a formula cannot hold."""
    functions = sorted(name for name in _FUNCTIONS if "." not in name)
    return InputError(
        f"The formula {formula!r} may not use {what!r}. A formula can hold columns, numbers, "
        f"arithmetic and the functions {listing(functions, 40)}."
    )


def _is_allowed(node: ast.expr) -> bool:
    match node:
        case ast.Name() | ast.List() | ast.Tuple():
            return True
        case ast.Constant(value):
            return isinstance(value, str | int | float | None)
        case ast.Attribute():
            return ast.unparse(node) in _CONSTANTS
        case ast.BinOp(op=op) | ast.UnaryOp(op=op):
            return type(op) in _ARITHMETIC
        case ast.Compare(ops=[comparison]):
            return type(comparison) in _COMPARISONS
        case ast.Call(keywords=keywords):
            is_plain = all(x.arg and not x.arg.startswith("_") for x in keywords)
            return is_plain and function_of(node) in _FUNCTIONS
    return False


def _check_call(call: ast.Call, formula: str, is_whole: bool) -> None:
    name = str(function_of(call))
    if f"{name}()" in time_terms.COLUMNS:
        time_terms.check_call(call, formula)
    elif name not in _CONTRASTS and not call.args:
        raise refusal(ast.unparse(call), formula)
    if name == "s":
        if not is_whole:
            raise InputError(f"In the formula {formula!r}, s() must be a term of its own.")
        smooths.knot_count(call, formula)
    # NumPy would take one more argument for the place in which to write its result.
    takes = getattr(_MATHS.get(name), "nin", 3)
    if name in _MATHS and (len(_parts(call)) > takes or "out" in (x.arg for x in call.keywords)):
        raise InputError(f"In the formula {formula!r}, {name}() has too many arguments.")
    if name == "s" or name in _BASES:
        for inner in nodes_of(call.args[0]):
            if function_of(inner) in (*_BASES, "season"):
                raise InputError(
                    f"In the formula {formula!r}, {name}() takes one number for each row, and "
                    f"{ast.unparse(inner)} gives several. Use one or the other."
                )
    given = dict(zip(_BASES.get(name, ()), call.args[1:], strict=False))
    given |= {str(x.arg): x.value for x in call.keywords if x.arg in _BASES.get(name, ())}
    for option, node in given.items():
        limit = limits.DEGREE if option == "degree" else limits.LEVELS
        _check_size(f"the {option} of {name}()", node, limit, formula, option == "knots")


def _check_size(what: str, node: ast.expr, limit: int, formula: str, is_list: bool = False) -> None:
    """The node's own parts have been checked, so it is quick to work out."""
    try:
        with np.errstate(all="ignore"):
            value = value_of(node, Scope(pd.DataFrame(), {}, {}))
            size = np.size(value) if is_list else abs(float(value or 0))
    except Exception:  # Whatever the user's own expression raised.
        raise InputError(
            f"In the formula {formula!r}, {what} must be given in numbers, not as "
            f"{ast.unparse(node)}."
        ) from None
    if not size <= limit:
        raise InputError(
            f"In the formula {formula!r}, {what} comes to {size:,.6g}, and the limit is {limit}."
        )


class Scope(NamedTuple):
    """All that an expression can reach, beside the tables of this module."""

    frame: pd.DataFrame
    functions: Mapping[str, Callable[..., Any]]
    """Those that depend on the rows."""
    learnt: dict[str, Any]
    """What each call of a `LEARNING` function keeps, by its text. New calls are added."""


def value_of(node: ast.expr, scope: Scope) -> Any:
    """What a checked expression comes to: a column, several columns, or a constant."""
    match node:
        case ast.Name(written):
            return scope.frame[unquoted(written)]
        case ast.Constant(value):
            return value
        case ast.Attribute():
            return _CONSTANTS[ast.unparse(node)]
        case ast.List(items) | ast.Tuple(items):
            if columns_in(node):
                raise TypeError("a list cannot hold a column")
            return [value_of(item, scope) for item in items]
        case ast.BinOp(op=op) | ast.UnaryOp(op=op):
            operands = [value_of(part, scope) for part in _parts(node)]
            if any(isinstance(x, list) or np.asarray(x).dtype.kind not in "biuf" for x in operands):
                raise TypeError(
                    f"{ast.unparse(node)} does arithmetic on something else than numbers"
                )
            if isinstance(op, ast.Add) and all(np.asarray(x).dtype == bool for x in operands):
                raise TypeError(
                    f"{ast.unparse(node)} adds two conditions, which NumPy takes for 'or'. Write | "
                    "for that, or put 1 * before the first to count them."
                )
            return _ARITHMETIC[type(op)](*_alike(operands))
        case ast.Compare(left, [comparison], [right]):
            operands = [value_of(left, scope), value_of(right, scope)]
            return _COMPARISONS[type(comparison)](*_alike(operands))
        case ast.Call():
            return _called(node, scope)
    raise TypeError(f"{ast.unparse(node)} was not checked")


def _alike(operands: list[Any]) -> list[Any]:
    """Broadcasting could set each row against every other."""
    if len({np.shape(x) for x in operands if not isinstance(x, Mapping)} - {()}) > 1:
        raise TypeError("a term of several columns cannot be mixed with one column")
    return operands


def _formulaics(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    head, _, kind = name.partition(".")
    return getattr(TRANSFORMS[head], kind) if kind else TRANSFORMS[head]


def _called(call: ast.Call, scope: Scope) -> Any:
    name, parts = str(function_of(call)), _parts(call)

    def argument(node: ast.expr) -> Any:
        return value_of(node, scope) if node in parts else _formulaics(ast.unparse(node))

    arguments = [argument(node) for node in call.args]
    named = {str(keyword.arg): argument(keyword.value) for keyword in call.keywords}
    if name in _MATHS or name in ("center", "scale"):
        _alike([*arguments, *named.values()])
    if name in LEARNING:
        named["_state"] = scope.learnt.setdefault(ast.unparse(call), {})
    if name == "s":
        return np.asarray(arguments[0], float)
    return (_MATHS.get(name) or scope.functions.get(name) or _formulaics(name))(*arguments, **named)
