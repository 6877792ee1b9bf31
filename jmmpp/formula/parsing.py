"""Read a formula's text, once, into terms whose factors are checked expressions."""

import ast
import functools
import hashlib
import itertools
import re
import warnings
from typing import Any, NamedTuple

from .. import limits
from ..errors import ArgumentError, InputError
from . import expressions, groupings
from .quoting import QUOTED, quoted, unquoted

INTERCEPT = "Intercept"
_MOST_PRODUCTS = 20_000
"""Of terms, that a formula's operators may take before repeats are dropped."""


class Factor(NamedTuple):
    """A column, an expression, or a number that scales its term."""

    label: str
    tree: ast.expr

    @property
    def is_number(self) -> bool:
        return isinstance(self.tree, ast.Constant)

    @property
    def column(self) -> str | None:
        """Its name, if the factor is a column as it stands."""
        return unquoted(self.tree.id) if isinstance(self.tree, ast.Name) else None


Term = tuple[Factor, ...]


class _Quotes:
    """A formula's quoted names and texts, taken out so that nothing else has to read a quote."""

    def __init__(self, text: str) -> None:
        # No text holds its own digest, so a stand-in is never one of the formula's own names.
        mark = "_" + hashlib.sha256(ascii(text).encode()).hexdigest()[:32]
        self._written: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            self._written[name := f"{mark}_{len(self._written)}"] = match[0]
            return f" {name} "

        self.plain = re.sub(QUOTED, stand_in, text)
        if stray := re.search(r"['\"`\\]", self.plain):
            raise ValueError(f"its {stray[0]} is not part of a quoted name or text.")

    def factor(self, token: Any) -> Factor:
        """From one of Formulaic's tokens of the plain text."""
        if token.kind.value == "value":
            return Factor(token.token, ast.Constant(float(token.token)))
        if token.kind.value == "name":
            written = self._written.get(token.token) or quoted(token.token)
            if not written.startswith("`"):
                raise ValueError(f"the text {written} is no term. Put back-ticks round a name.")
            return Factor(unquoted(written), ast.Name(written))
        written_as, kept = self._written, ast.NodeTransformer()

        def restored(node: ast.Name) -> ast.expr:
            if (written := written_as.get(node.id)) is None:
                return node
            return (
                ast.Name(written) if written[0] == "`" else ast.Constant(ast.literal_eval(written))
            )

        kept.visit_Name = restored  # type: ignore[method-assign]
        tree = kept.visit(ast.parse(token.token.strip(), mode="eval").body)
        if isinstance(tree, ast.Constant):
            raise ValueError(f"{ast.unparse(tree)} is no term.")
        return Factor(ast.unparse(tree), tree)


def _pieces(formula: str) -> list[Factor | str]:
    """The checked factors, between the operators and brackets."""
    from formulaic.parser.algos import tokenize

    quotes = _Quotes(groupings.split(formula).rest)
    pieces: list[Factor | str] = []
    for token in tokenize(quotes.plain):
        if token.kind.value not in ("operator", "context"):
            pieces.append(factor := quotes.factor(token))
            expressions.check(factor.tree, formula)
        elif token.token == "in":
            pieces.append("%in%")
        elif re.fullmatch(r"[-+*/:^~|()[\]]+", token.token):
            pieces.append(token.token)
        else:
            raise ValueError(f"{token.token} is not one of its operators.")
    return pieces


def _products(node: Any, formula: str) -> float:
    """A bound on the terms that Formulaic makes of a part of its tree, repeats included."""
    if not hasattr(node, "operator"):
        return 1
    sizes = list(map(functools.partial(_products, formula=formula), node.args))
    symbol, size = node.operator.symbol, sum(sizes)
    if symbol in ("**", "^"):
        size = max(sizes[0], 2) ** min(float(getattr(node.args[1], "token", "a power")), 50)
    elif symbol in ("*", ":"):
        size = sizes[0] * sizes[1] + (size if symbol == "*" else 0)
    if size > _MOST_PRODUCTS:
        check_width(formula, size)
    return size


def _combined(pieces: list[Factor | str], formula: str) -> tuple[Term, ...]:
    """Formulaic expands the operators, with a plain name in the place of each factor."""
    from formulaic import Formula, SimpleFormula
    from formulaic.parser import DefaultFormulaParser

    factors = {label: Factor(label, ast.Constant(1.0)) for label in ("1", INTERCEPT)}
    for factor in (piece for piece in pieces if isinstance(piece, Factor)):
        first = factors.setdefault(factor.label, factor)
        if (first.column, first.is_number) != (factor.column, factor.is_number):
            raise named_twice(formula, factor.label)
    names = {x.label: x.label if x.is_number else f"f{k}" for k, x in enumerate(factors.values())}
    text = " ".join(x if isinstance(x, str) else names[x.label] for x in pieces)
    _products(DefaultFormulaParser().get_ast(text), formula)
    parsed = Formula(text)
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            f"Give only the right-hand side of the formula {formula!r}, as in 'age + sex'."
        )
    check_width(formula, len(parsed))
    by_name = {names[label]: factor for label, factor in factors.items()}
    return tuple(tuple(by_name[x.expr] for x in term.factors) for term in parsed)


@functools.cache
def terms_of(formula: str) -> tuple[Term, ...]:
    """Without its groupings."""
    if len(formula) > limits.FORMULA_LENGTH:
        raise InputError(
            f"A formula has {len(formula):,} characters, and the limit is "
            f"{limits.FORMULA_LENGTH:,}."
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's, of a backslash in a text.
            return _combined(_pieces(formula), formula)
    except InputError:
        raise
    except Exception as error:  # Python and Formulaic each fail in their own way.
        reason = str(getattr(error, "msg", error)).split("\n")[0]
        raise InputError(f"The formula {formula!r} cannot be read: {reason}") from None


def check_width(formula: str, terms: float) -> None:
    """Refuse too many terms."""
    if terms > limits.LEVELS:
        raise InputError(
            f"The formula {formula!r} has about {terms:,.0f} terms, and the limit is "
            f"{limits.LEVELS}. Group rare levels, or drop interactions."
        )


def named_twice(formula: str, name: str) -> InputError:
    """For two things that would be taken for one."""
    return InputError(
        f"In the formula {formula!r}, two different terms would be named {name!r}. Rename the "
        "column."
    )


def refuse_lost_powers(formula: str) -> None:
    """In a formula a column times itself is that column, so the power would vanish."""
    with warnings.catch_warnings(action="ignore"):
        pieces = _pieces(formula)
    for left, operator, right in zip(pieces, pieces[1:], pieces[2:], strict=False):
        if isinstance(left, Factor) and isinstance(right, Factor) and not left.is_number:
            squared = operator in ("*", ":") and right.label == left.label
            if squared or operator in ("^", "**"):
                raise InputError(
                    f"In the formula {formula!r}, {left.label}{operator}{right.label} is just "
                    f"{left.label}. For a power, write "
                    f"I({left.label}**{2 if squared else right.label})."
                )


def distinct_factors(formula: str) -> list[Factor]:
    """Those of its terms, each once, less the numbers."""
    factors = {factor.label: factor for factor in itertools.chain(*terms_of(formula))}
    return [factor for factor in factors.values() if not factor.is_number]


def columns_of(formula: str) -> dict[str, bool]:
    """Check a formula. Returns its columns, and whether it declares each a factor."""
    if not isinstance(formula, str):
        raise ArgumentError(f"A formula is text, such as 'age + sex', not {formula!r}.")
    found = columns_in_terms(formula)
    smooths_of(formula)
    return found | {name: False for name in groupings.columns_of(formula) if name not in found}


@functools.cache
def columns_in_terms(formula: str) -> dict[str, bool]:
    """`columns_of`, less those that only say which group a row is in."""
    found: dict[str, bool] = {}
    for factor in distinct_factors(formula):
        for name, is_factor in expressions.columns_in(factor.tree).items():
            found[name] = found.get(name) or is_factor
    return found


@functools.cache
def smooths_of(formula: str) -> tuple[str, ...]:
    """The terms that are penalised splines."""
    found = []
    for term in terms_of(formula):
        own = [factor.label for factor in term if expressions.function_of(factor.tree) == "s"]
        if own and len(term) > 1:
            raise InputError(
                f"In the formula {formula!r}, {own[0]} must be a term of its own. For a curve that "
                "differs between levels, use bs() or cr()."
            )
        found += own
    return tuple(found)


@functools.cache
def computed_with(formula: str) -> set[str]:
    """The columns that the formula does arithmetic on, and does not compare with text."""

    def compares_text(tree: ast.expr) -> bool:
        comparisons = (x for x in ast.walk(tree) if isinstance(x, ast.Compare))
        sides = (side for x in comparisons for side in (x.left, *x.comparators))
        return any(isinstance(getattr(side, "value", None), str) for side in sides)

    trees = (x.tree for x in distinct_factors(formula) if x.column is None)
    return {name for x in trees if not compares_text(x) for name in expressions.columns_in(x)}


def learns(formula: str) -> bool:
    """Whether what it keeps of some rows depends on how often each occurs, as a centre does."""
    nodes = (node for x in distinct_factors(formula) for node in expressions.nodes_of(x.tree))
    return any(expressions.function_of(node) in ("s", *expressions.LEARNING) for node in nodes)


def alone(tree: ast.expr) -> str:
    """The formula whose one term is this expression."""
    return f"0 + {{{ast.unparse(tree)}}}"


def factors_of(formula: str) -> dict[str, list[str]]:
    """Each factor of a formula's terms, as a formula of its own, with the columns that it reads."""
    return {alone(x.tree): list(expressions.columns_in(x.tree)) for x in distinct_factors(formula)}
