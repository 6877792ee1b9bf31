"""What a sweep needs to know when its batch holds only some of the subjects."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import lax
from jaxtyping import PyTree

Pool = Callable[[PyTree], PyTree]


class Shards(NamedTuple):
    """The axis of `jax.shard_map` over which subjects are spread, if there is one."""

    axis: str | None

    def pool(self, sums: PyTree) -> PyTree:
        """Add a pytree up over all devices. Nothing else passes between them."""
        return sums if self.axis is None else lax.psum(sums, self.axis)

    def place(self) -> jax.Array | int:
        """This device's place."""
        return 0 if self.axis is None else lax.axis_index(self.axis)


ALONE = Shards(None)
