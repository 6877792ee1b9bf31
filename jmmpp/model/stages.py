"""Read `visit_stages=`."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from .. import limits
from ..errors import InputError, suggest, whole_number
from .chain import chain_of
from .states import States


def freeze(given: int | Iterable[int] | Mapping[str, int], states: States) -> int | tuple[int, ...]:
    """One number if all states have the same, so that it suits any other states too."""
    names = states.names
    if isinstance(given, Mapping):
        by_name = {str(name): count for name, count in given.items()}
        for name in by_name.keys() - set(names):
            raise InputError(
                f"`visit_stages=` names no living state {name!r}. {suggest(name, names)}"
            )
        given = [by_name.get(name, 1) for name in names]
    counts = np.array(list(given) if isinstance(given, Iterator) else given, object)
    counts = np.full(len(names), counts) if not counts.ndim else counts
    if len(counts) != len(names):
        raise InputError(
            f"`visit_stages=` must be one number, or one for each of the {len(names)} living "
            f"states, not {len(counts)}."
        )
    stages = tuple(whole_number("visit_stages", count, 1) for count in counts)
    chain = chain_of(states)
    hidden = sum(stages[state] for state in chain.state[: chain.living])
    if hidden > limits.PHASES:
        raise InputError(
            f"With these `visit_stages=` the states expand to {hidden:,} hidden ones, and the "
            f"limit is {limits.PHASES}. Use fewer stages. For visits that keep to a timetable, "
            "use `scheduled=`."
        )
    return stages[0] if len(set(stages)) == 1 else stages
