"""Run several searches side by side, so that one call of the density serves them all."""

import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from .evaluation import Density, Evaluated

T = TypeVar("T")

Search = Generator[Float[np.ndarray, "point size"], Evaluated, T]
"""It yields the points that it needs, is sent what was found there, and returns its result."""


def results(density: Density, searches: Iterable[Search[T]]) -> Iterator[T]:
    """Each search's result, as soon as it ends.

    A CPU gains nothing from longer calls. There they take turns, and each can use the results of
    all those before it.
    """
    waiting = iter(searches)
    width = None if density.engine.placement.side_by_side else 1
    while group := [*itertools.islice(waiting, width)]:
        answers: list = [None] * len(group)
        while True:
            asked = {}
            for search, answer in zip(group, answers, strict=True):
                try:
                    asked[search] = search.send(answer)
                except StopIteration as end:
                    yield end.value
            if not (group := [*asked]):
                break
            found = density.at(np.concatenate([*asked.values()]))
            ends = np.cumsum([0, *map(len, asked.values())])
            answers = [found.at(slice(*own)) for own in itertools.pairwise(ends)]
