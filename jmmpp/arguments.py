"""Turn the bare error that a wrong type causes into one that names the argument.

Types are looked at only after a call has failed, so whatever works is never refused.
"""

import functools
import inspect
import numbers
import types
import typing
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .errors import ArgumentError, InputError, suggest

P = ParamSpec("P")
T = TypeVar("T")

_KIN: dict[Any, Any] = {int: numbers.Integral, float: numbers.Real, bool: bool | np.bool_}
_WORDS = {
    "str": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "True or False",
    "NoneType": "None",
    "PathLike": "a path",
    "Iterable": "a list",
}


def _options(annotation: object) -> list[Any]:
    """The classes in an annotation, less their parameters."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return [kind for part in typing.get_args(annotation) for kind in _options(part)]
    return [typing.get_origin(annotation) or annotation]


def _complaint(name: str, value: object, annotation: object) -> str | None:
    kinds = _options(annotation)
    if any(k in (Any, inspect.Parameter.empty) or not isinstance(k, type) for k in kinds):
        return None
    if any(isinstance(value, _KIN.get(kind, kind)) for kind in kinds):
        return None
    names = dict.fromkeys(kind.__name__.partition("[")[0] for kind in kinds)
    wanted = " or ".join(_WORDS.get(kind, f"a {kind}") for kind in names)
    shown = repr(value) if len(repr(value)) < 60 else f"a {type(value).__name__}"
    return f"`{name}=` must be {wanted}, not {shown}."


def unknown_arguments(
    title: str,
    signature: inspect.Signature,
    arguments: tuple[object, ...],
    named: dict[str, object],
) -> str | None:
    """What is wrong with the number or the names of a call's arguments, if anything."""
    try:
        signature.bind(*arguments, **named)
    except TypeError as error:
        options = [name for name in signature.parameters if name != "self"]
        if unknown := [name for name in named if name not in options and repr(name) in str(error)]:
            hint = suggest(unknown[0], options)
            if unknown[0] in ("phases", "death", "exits"):
                hint = f"It belongs to the states, as in jm.progressive(2, {unknown[0]}=...)."
            return f"{title} takes no argument {unknown[0]!r}. {hint}"
        return f"{title}: {error}."
    return None


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function or method."""

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        try:
            return function(*arguments, **named)
        except InputError:
            raise
        except (TypeError, AttributeError, ValueError, LookupError) as error:
            signature = inspect.signature(function)
            title = function.__qualname__.removesuffix(".__init__").replace("Questions", "Fit")
            if problem := unknown_arguments(title, signature, arguments, named):
                raise ArgumentError(problem) from None
            for name, value in signature.bind(*arguments, **named).arguments.items():
                parameter = signature.parameters[name]
                if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                    continue
                if problem := _complaint(name, value, parameter.annotation):
                    raise ArgumentError(problem) from error
            raise

    return call


def checked_methods(kind: type[T]) -> type[T]:
    """`checked`, on each public method that a class defines."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, checked(member))
    return kind


def check_construction(kind: type, arguments: tuple[object, ...], named: dict[str, object]) -> None:
    """For the `__new__` of a class whose `__init__` is generated. Copying passes no arguments."""
    if arguments or named:
        signature = inspect.signature(kind.__init__)  # type: ignore[misc]
        if problem := unknown_arguments(kind.__name__, signature, (None, *arguments), named):
            raise ArgumentError(problem)
