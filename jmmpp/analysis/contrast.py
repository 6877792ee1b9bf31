"""The difference between two profiles' answers."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, choose
from ..inference.tables import Captioned
from . import population
from .mean_outcome import mean_outcome
from .population import Answer, Question
from .profile import of_others

_METHODS: dict[str, Callable[..., Answer]] = {
    method.__name__: method
    for method in (
        population.stays,
        population.next_state,
        population.transition_probabilities,
        population.survival,
        population.prevalence,
        population.incidence,
        population.first_passage,
        population.time_in_states,
        mean_outcome,
    )
}


def contrast(
    method: str | Callable[..., object],
    a: Question,
    b: Question,
    arguments: tuple[Any, ...],
    named: dict[str, Any],
    interval: float,
) -> pd.DataFrame:
    """See `Fit.contrast`."""
    name = str(getattr(method, "__name__", method))
    choose("method", name, _METHODS)
    choose("others", a.others, (None, "cohort", "means"))
    try:
        bound = inspect.signature(_METHODS[name]).bind(a, *arguments, **named)
    except TypeError as error:
        raise InputError(f"A contrast passes its further arguments to {name}: {error}.") from None
    first, second = (_METHODS[name](question, *arguments, **named) for question in (a, b))
    with np.errstate(invalid="ignore"):  # Two endless stays have no difference.
        table = first._replace(draws=first.draws - second.draws).table(interval)
    column = bound.arguments.get("column")
    said = dict.fromkeys(of_others(x.posterior, x.profile, first.others, column) for x in (a, b))
    return Captioned.of(table, "others", ", against ".join(filter(None, said)))
