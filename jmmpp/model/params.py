"""Parameter values, and the description of each parameter."""

from collections.abc import ItemsView, Iterator, KeysView
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..arrays import Leaf
from ..errors import InputError, suggest

Values = dict[str, Leaf]
"""Parameters by name, perhaps with leading axes of draws."""


class Parameter(NamedTuple):
    """What kind of thing a parameter is."""

    support: str
    """"real", "positive", "unit", or "simplex" over the last axis."""
    dims: tuple[str, ...]
    owner: str
    """The outcome's column, or "transition", "visit" or "initial"."""
    shared: bool = False
    """One value serves every state."""

    @property
    def is_score(self) -> bool:
        """Whether it holds the standard scores of a block of effects."""
        return self.dims[-1:] in (("group",), ("basis",))

    @property
    def is_scale(self) -> bool:
        """Whether it holds the sds of such blocks."""
        return self.dims[-1:] in (("grouping",), ("smooth",))


class Params(eqx.Module):
    """A value for each parameter: a pytree, read as ``params["visit_rate"]`` or
    ``params.visit_rate``.

    Make one with `Model.params`.
    """

    _values: dict[str, Float[Array, "..."]]

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        if name not in self._values:
            raise KeyError(f"There is no parameter {name!r}. {suggest(name, self._values)}")
        return self._values[name]

    def __getattr__(self, name: str) -> Float[Array, "..."]:
        if name.startswith("__") or name == "_values" or name not in self._values:
            raise AttributeError(f"Params has no parameter {name!r}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def keys(self) -> KeysView[str]:
        return self._values.keys()

    def items(self) -> ItemsView[str, Float[Array, "..."]]:
        return self._values.items()

    @property
    def dtype(self) -> np.dtype:
        """The precision in which anything given these parameters computes."""
        return np.result_type(*(value.dtype for value in self._values.values()))

    def replace(self, **values: ArrayLike) -> Self:
        """A copy with some values changed."""
        for name in values:
            if name not in self._values:
                raise InputError(f"There is no parameter {name!r}. {suggest(name, self._values)}")
        return type(self)(
            self._values | {name: jnp.asarray(x, self.dtype) for name, x in values.items()}
        )

    def __repr__(self) -> str:
        shown = (f"{name}={x.tolist() if _concrete(x) else x}" for name, x in self.items())
        return f"Params({', '.join(shown)})"


def _concrete(x: Any) -> bool:
    return not isinstance(x, jax.core.Tracer) and hasattr(x, "tolist") and x.size <= 100
