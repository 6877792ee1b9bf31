"""What processes tell each other outside a sweep: labels, sizes, decisions and errors.

Never records.
"""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..errors import InputError

T = TypeVar("T")


class Peers:
    """The processes that share a fit. Alone, every method is trivial."""

    def __init__(self, several: bool = False) -> None:
        self.several = several

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, which JSON must be able to hold."""
        if not self.several:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        text = np.frombuffer(json.dumps(value).encode(), np.uint8)
        longest = int(process_allgather(np.int32(len(text))).max())
        padded = np.pad(
            text, (0, (1 << longest.bit_length()) - len(text)), constant_values=ord(" ")
        )
        return [json.loads(row.tobytes()) for row in np.asarray(process_allgather(padded))]

    def total(self, sums: np.ndarray) -> np.ndarray:
        """Every process's array, added up."""
        return np.sum(self.gather(sums.tolist()), axis=0) if self.several else sums

    def agree(self, tree: T) -> T:
        """The first process's arrays, where rounding or timing could set processes apart."""
        return self.average(tree, float(jax.process_index() == 0))

    def average(self, tree: T, weight: float) -> T:
        """The weighted mean of every process's arrays."""
        if not self.several:
            return tree
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
        everyone = [
            (w, x) for w, x in self.gather([weight, [leaf.tolist() for leaf in leaves]]) if w
        ]
        total = sum(w for w, _ in everyone)
        means = (
            sum(w / total * np.array(x[place]) for w, x in everyone) for place in range(len(leaves))
        )
        return jax.tree.unflatten(
            structure,
            [
                np.asarray(mean).astype(leaf.dtype).reshape(leaf.shape)
                for mean, leaf in zip(means, leaves, strict=True)
            ],
        )

    def together(self, task: Callable[[], T]) -> T:
        """Run a task. If it refuses any process's input, all raise, and none is left waiting."""
        if not self.several:
            return task()
        try:
            result, problem = task(), None
        except InputError as error:
            problem = f"Process {jax.process_index()}: {error}"
        if problems := [text for text in self.gather(problem) if text]:
            raise InputError(problems[0])
        return result
