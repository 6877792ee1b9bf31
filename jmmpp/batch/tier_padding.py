"""Pad tiers to one shape, so that they can share compiled code and a device mesh."""

import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..model.model import Model
from .batch import Batch
from .padding import widen, widened_groups
from .recipes import Intervals
from .tiers import Tiers, in_cells, tiers_of

_PADDED = (
    *("subject", "entry", "tail_entry", "tail_missed", "factors", "work"),
    *("steps_from", "tail_steps_from", "blocks_from", "direct_from", "factors_from"),
)
_SIZES = ("table_size", "most_steps", "most_tail_steps")


Gather = Callable[[Any], list[Any]]
"""Gives every process's value."""


def _alone(value: Any) -> list[Any]:
    return [value]


def with_common_tiers(model: Model, batches: list[Batch]) -> list[Batch]:
    """`with_tiers`, for batches of one shape, which then still have one shape."""
    if not model.frailty:
        return batches
    pairs = zip(batches, common_tiers(model, batches), strict=True)
    return [dataclasses.replace(batch, tiers=tiers) for batch, tiers in pairs]


def common_tiers(
    model: Model, batches: list[Batch], gather: Gather = _alone, fused: bool = False
) -> list[Tiers]:
    """Tiers of one shape for batches of one shape, in every process."""
    first = tiers_of(model, batches[0], True, fused=fused)
    widths = gather([first.entry.shape[1], first.direct.gap.shape[1]])[0]
    return to_one_shape([tiers_of(model, batch, True, widths) for batch in batches], gather)


def to_one_shape(found: list[Tiers], gather: Gather = _alone) -> list[Tiers]:
    """Pad tiers of like widths. Running totals repeat their last, so what is added is empty."""

    def most(sizes: Iterable[int]) -> int:
        return max(gather(max(sizes)))

    def longest(get: Callable[[Tiers], np.ndarray], fill: int | None = None) -> list[np.ndarray]:
        arrays = [get(tiers) for tiers in found]
        size = most(map(len, arrays))
        return [widen(x, size, fill, axis=0) for x in arrays]

    names = [name for name in _PADDED if getattr(found[0], name) is not None]
    fields = {name: longest(operator.attrgetter(name)) for name in names}
    rows = longest(lambda tiers: tiers.row, -1)
    direct = [longest(operator.attrgetter(f"direct.{name}")) for name in Intervals._fields]
    sizes = {name: most(getattr(tiers, name) for tiers in found) for name in _SIZES}
    groups = most(tiers.batch.groups.size for tiers in found)
    padded = []
    for k, tiers in enumerate(found):
        batch = dataclasses.replace(tiers.batch, groups=widened_groups(tiers.batch.groups, groups))
        own: dict[str, Any] = {name: x[k] for name, x in fields.items()} | sizes
        own |= {"row": rows[k], "direct": Intervals(*(x[k] for x in direct))}
        padded.append(
            dataclasses.replace(tiers, batch=batch, cells=in_cells(batch, rows[k]), **own)
        )
    return padded
