"""An outcome's centre and spread, which scale its default priors."""

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import Leaf, module_of
from ..outcomes.family import Family
from ..outcomes.observations import Summary
from ..priors.heavy import REACH


def summary_of(
    family: Family,
    value: Float[Leaf, " rows"],
    offset: Float[Leaf, " rows"] | None,
    observed: Bool[Leaf, " rows"],
) -> Summary:
    """On the scale of the family's location, and without any mass at zero."""
    kept = observed & (value != 0) if family.zeros_allowed else observed
    return summarise(family.transform(value), offset, kept)


def summarise(
    value: Float[Leaf, " rows"], offset: Float[Leaf, " rows"] | None, observed: Bool[Leaf, " rows"]
) -> Summary:
    """Mean and sd, with the extreme 1% at each end pulled in. The arrays may be traced."""
    module = module_of(value, observed)
    if not len(value):
        return Summary(*np.array([1, 1, 0, 1, 0.1]))
    count = module.maximum(observed.sum(), 1)

    def mean(x: Leaf) -> Leaf:
        return module.where(observed, x, 0).sum() / count

    ranked = module.sort(module.where(observed, value, np.inf))
    trim = module.minimum(-(-count // 100), count // 10)
    inner = module.clip(value, ranked[trim], ranked[count - 1 - trim])
    inner = module.where(ranked[trim] < ranked[count - 1 - trim], inner, value)
    sd = module.sqrt(mean((inner - mean(inner)) ** 2))
    size = module.abs(mean(inner))
    sd = module.where(sd > 1e-12 * size, sd, module.where(size > 0, size, 1))
    centre = module.where(observed.any(), mean(inner), 1)
    ranked = module.where(module.isfinite(ranked), ranked, centre)
    third = module.minimum(2, (count - 1) // 2)
    farthest = module.maximum(centre - ranked[third], ranked[count - 1 - third] - centre)
    return Summary(
        centre,
        sd,
        0 * sd if offset is None else mean(offset),
        module.maximum(sd, farthest / 5),
        module.clip(_rounding(ranked, count, sd), sd / REACH, sd / 10),
    )


def _rounding(ranked: Float[Leaf, " rows"], count: Leaf, sd: Float[Leaf, ""]) -> Float[Leaf, ""]:
    """The root of half the squared error that rounding hides in the longest run of ties.

    The first `count` values are real, and in order.
    """
    module = module_of(ranked)
    step = module.diff(ranked)
    rises = (step > 0) & (module.arange(1, len(ranked)) < count)
    if module is np:
        longest = np.diff(np.flatnonzero(rises), prepend=-1, append=count - 1).max()
    else:  # No shape may depend on the values.
        index = module.arange(len(ranked))
        run = index + 1 - module.maximum.accumulate(index * module.append(False, rises))
        longest = module.where(index < count, run, 1).max()
    return module.min(step, where=rises, initial=sd) * module.sqrt(longest / 24)
