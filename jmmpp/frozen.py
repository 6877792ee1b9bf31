"""A hashable mapping, so that models can be static arguments of `jit`."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Frozen(Mapping[K, V]):
    """An immutable mapping in which order counts."""

    def __init__(self, items: Any = ()) -> None:
        self._items: dict[K, V] = dict(items)

    def __getitem__(self, key: K) -> V:
        return self._items[key]

    def __iter__(self) -> Iterator[K]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Frozen):
            return list(self._items.items()) == list(other._items.items())
        return self._items == other

    def __repr__(self) -> str:
        return repr(self._items)


def nested_tuples(value: Any) -> Any:
    """A value from JSON, with tuples for its lists so that it can be hashed."""
    return tuple(map(nested_tuples, value)) if isinstance(value, list) else value
