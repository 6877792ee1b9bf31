"""The rates that each posterior draw gives to each kind of subject, and averages over them."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..batch.designs import effects_of
from ..inference.specification import Specification
from ..model.rates import log_ratio, scaled
from ..outcomes.design import Design
from .posterior import Posterior
from .profile import Patterns
from .propagation import capped_rates

Values = Mapping[str, np.ndarray]

_FEWEST, _MOST = 64, 20_000
"""Patterns in a sample, and in the pass that corrects it."""


class Rates(NamedTuple):
    """At a frailty of 1."""

    weight: Float[np.ndarray, " pattern"]
    begins: Float[np.ndarray, "pattern segment"]
    initial: Float[np.ndarray, "draw pattern state"]
    moves: Float[np.ndarray, "draw pattern segment transition"]
    visits: Float[np.ndarray, "draw pattern state"] | None
    death_shape: Float[np.ndarray, " draw"] | None

    def average(self, x: Float[np.ndarray, "draw pattern ..."]) -> Float[np.ndarray, "draw ..."]:
        return (np.moveaxis(x, 1, -1) * self.weight).sum(axis=-1)


def rates_of(spec: Specification, values: Values, patterns: Patterns) -> Rates:
    """From draws along a leading axis."""
    count = len(values["initial"])

    def at(name: str, owner: str, terms: np.ndarray) -> np.ndarray:
        base = values.get(name, np.zeros((count, 0)))
        design = None
        if terms.shape[-1]:
            names = spec.encoding.term_names(spec.model, owner)
            rows = terms.reshape(-1, terms.shape[-1]).T
            design = Design.plain(rows[: len(names)], effects_of(spec.encoding, owner, names, rows))
        found = scaled(base, log_ratio(values, owner, design)).swapaxes(1, 2)
        shape = (count, *terms.shape[:-1], base.shape[-1])
        return np.broadcast_to(found, (count, math.prod(shape[1:-1]), shape[-1])).reshape(shape)

    initial = at("initial", "initial", patterns.initial)
    return Rates(
        patterns.weight,
        patterns.begins,
        initial / initial.sum(axis=-1, keepdims=True),
        at("transition_rate", "transition", patterns.transition),
        at("visit_rate", "visit", patterns.visit) if "visit_rate" in values else None,
        values.get("death_frailty_shape"),
    )


def capped(posterior: Posterior, rates: Rates) -> Rates:
    """With the moves' `capped_rates`."""
    chain, instant = posterior.model.move_chain, posterior.spec.encoding.instant_rate
    return rates._replace(moves=capped_rates(chain, rates.moves.T, instant).T)


def at_mean(posterior: Posterior) -> Values:
    """The posterior mean, as one draw."""
    return {name: x[None] for name, x in posterior.central.items()}


def sample_of(posterior: Posterior, patterns: Patterns, count: int) -> Patterns:
    """Evenly spaced quantiles of the cohort, in order of how fast its subjects move."""
    if len(patterns.weight) <= count:
        return patterns
    rates = rates_of(posterior.spec, at_mean(posterior), patterns)
    speed = np.log(rates.moves[0, :, 0] + 1e-300).sum(axis=-1)
    order = np.lexsort((rates.initial[0, :, 0], speed))
    places = np.searchsorted(np.cumsum(patterns.weight[order]), (np.arange(count) + 0.5) / count)
    return patterns.take(*np.unique(order[places], return_counts=True))


def averaged(
    posterior: Posterior,
    patterns: Patterns,
    values: Values,
    compute: Callable[[Rates], Float[np.ndarray, "draw ..."]],
    affordable: float,
) -> Float[np.ndarray, "draw ..."]:
    """Each draw's answer for the cohort. `affordable` is a number of draws x patterns.

    Past it, the draws are put to a sample of the patterns. The sample's error is nearly
    the same under every draw, so it is found at the posterior mean and taken off.
    """
    count = len(values["initial"])
    centre = at_mean(posterior)
    sample = sample_of(posterior, patterns, max(_FEWEST, int(affordable / count)))

    def in_blocks(values: Values, patterns: Patterns) -> np.ndarray:
        count = len(values["initial"])
        size = -(
            -count
            // (1 + count * patterns.begins.size * posterior.model.move_chain.size**2 // 2**20)
        )
        blocks = np.arange(count + -count % size).reshape(-1, size) % count
        found = []
        for block in blocks:
            rates = rates_of(
                posterior.spec, {name: x[block] for name, x in values.items()}, patterns
            )
            found.append(compute(capped(posterior, rates)))
        return np.concatenate(found)[:count]

    found = in_blocks(values, sample)
    if sample is patterns:
        return found
    with np.errstate(invalid="ignore"):
        error = in_blocks(centre, sample) - in_blocks(centre, sample_of(posterior, patterns, _MOST))
    return np.maximum(found - np.where(np.isfinite(error), error, 0), 0)
