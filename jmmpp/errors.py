"""The errors and warnings that users see, and helpers that word them.

Messages write an option as `name=value` in backticks, which the command line
turns into its flag.
"""

import difflib
import inspect
import os
import warnings
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple


class InputError(ValueError):
    """The data, the model or an option cannot be used. The message says why."""


class ArgumentError(InputError, TypeError):
    """An argument is of the wrong type, or is not one that the function takes."""


class MissingFileError(InputError, FileNotFoundError):
    """A path does not name a file."""


class NoRecordsError(InputError, AttributeError):
    """A fit was opened without its records, so ``hasattr(fit, "cohort")`` is false."""


class DataWarning(UserWarning):
    """The data were accepted, but something in them deserves a look."""


class ModelWarning(DataWarning):
    """The model or a prior does not suit these data, so even a converged fit may mislead."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


class Finding(NamedTuple):
    """The text of a `ModelWarning`, and a word or two for its kind."""

    cause: str
    text: str


class Skipped(NamedTuple):
    """A check that could not run."""

    reason: str


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    package, level, frame = os.path.dirname(__file__), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Collection[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = [
        repr(str(item)) if isinstance(item, str) else str(item)
        for _, item in zip(range(most), items, strict=False)
    ]
    more = len(items) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


def named(noun: str, items: Collection[object]) -> str:
    """For example "row 3" or "rows 3, 8"."""
    return f"{noun}{'' if len(items) == 1 else 's'} {listing(items)}"


def counted(count: int, noun: str) -> str:
    """For example "1 visit" or "2,500 visits"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggest(name: object, options: Iterable[object]) -> str:
    """A sentence that offers the nearest option, or else lists them."""
    by_key = {str(option).casefold(): str(option) for option in options}
    near = difflib.get_close_matches(str(name).casefold(), by_key, n=1)
    if near:
        return f"Did you mean {by_key[near[0]]!r}?"
    return f"The choices are {listing(list(by_key.values()), 20)}." if by_key else "There are none."


def choose(option: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not among the choices."""
    if not any(value == choice for choice in choices):
        raise InputError(f"`{option}=` cannot be {value!r}. {suggest(value, choices)}")


def whole_number(option: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"`{option}=` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_interval(interval: float) -> float:
    """Refuse anything but a probability. Returns the share in each tail."""
    if not isinstance(interval, float) or not 0 < interval < 1:
        raise InputError(f"`interval=` must lie between 0 and 1, not {interval!r}.")
    return (1 - interval) / 2
