"""Find a formula's terms that the data cannot tell from the others."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import Leaf
from ..errors import Finding, listing
from ..model.model import Model
from ..outcomes.design import Design
from ..priors.resolving import fixed_elements
from .batch import Batch

_LEFT = 2.5e-4
"""The share of a term's variance that the others must leave. Kilograms and pounds, each
rounded to a whole number, leave more than this only where they vary little."""


def _products(own: Design, shared: Design) -> Float[np.ndarray, "1+term 1+term"]:
    """Of a constant and the terms, centred and scaled as in `shared`."""
    sums = np.append(own.matrix.shape[1], own.matrix.sum(axis=1))
    products = np.block([[sums], [sums[1:, None], own.matrix @ own.matrix.T]])
    change = np.diag(np.append(1, own.scale / shared.scale))
    change[1:, 0] = (own.centre - shared.centre) / shared.scale
    return change @ products @ change.T


def _redundant(
    products: Float[np.ndarray, "1+term 1+term"],
    free: Bool[np.ndarray, " 1+term"],
    names: tuple[str, ...],
) -> Iterator[str]:
    """Regress each free term on the free ones before it."""
    products = products / products[0, 0]
    variance = np.diagonal(products) - products[0] ** 2
    kept = [0] if free[0] else []
    for term in (1 + np.flatnonzero(free[1:])).tolist():
        coef = np.linalg.solve(products[np.ix_(kept, kept)], products[kept, term])
        left = products[term, term] - coef @ products[kept, term]
        if left > max(_LEFT * variance[term], 1e-12):
            kept.append(term)
            continue
        weight = coef**2 * variance[kept]
        others = [names[k - 1] for k, w in zip(kept, weight, strict=True) if k and w > 1e-4]
        yield f"{names[term - 1]!r} " + (
            f"follows from {listing(others, 8)}" if others else "is constant"
        )


def _free(model: Model, batch: Batch, name: str) -> Bool[np.ndarray, "*shape"]:
    specs = [model.priors.get(name, {}), batch.encoding.held_at_zero(model, name)]
    return ~fixed_elements(specs, batch.encoding.labels(model)[name])


def redundant_terms(
    model: Model, batch: Batch, scales: Batch, pool: Callable[[Leaf], Leaf] = lambda sums: sums
) -> Iterator[Finding]:
    """`scales` has the whole cohort's centres, and `pool` adds arrays up over processes."""
    for name, parameter in model.parameters.items():
        if "term" not in parameter.dims:
            continue
        owner = parameter.owner
        own, shared = batch.design_of(owner), scales.design_of(owner)
        assert own is not None and shared is not None
        names, products = batch.encoding.term_names(model, owner), pool(_products(own, shared))
        free = _free(model, batch, name).reshape(-1, len(names))
        # An outcome has its own intercept, if any. A rate's is its baseline.
        if owner in model.outcomes:
            constant, free = free[:, 0] & own.intercept, free.copy()
            free[:, 0] &= not own.intercept
        else:
            baseline = _free(model, batch, owner if owner == "initial" else f"{owner}_rate")
            constant = baseline if len(baseline) == len(free) else baseline.any(keepdims=True)
        rows = np.unique(np.column_stack([constant, free]), axis=0)
        found = dict.fromkeys(text for row in rows for text in _redundant(products, row, names))
        if found:
            yield Finding(
                "redundant terms",
                f"Some terms of {name} are constant or collinear in these data: "
                f"{'; '.join(list(found)[:8])}. Such redundant effects show the prior and not the "
                "data. Drop them from the formula or, for a power or a product, centre the column.",
            )
