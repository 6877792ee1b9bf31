"""Records and their likelihood in plain NumPy, for `selftest`. It uses none of our kernels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special, stats

from ..model.params import Values

Law = Callable[[Values], "stats.rv_frozen"]
"""An outcome's SciPy distribution, from parameters whose last axis is the living states."""

_STEP = 1e-5
_LOG_NODES = np.arange(-9, 3, 0.125)
"""Of a frailty, for the trapezoid rule."""


class Process(NamedTuple):
    """A model's structure. A state past the living ones is an unrecorded death."""

    moves: tuple[tuple[int, int], ...]
    """The two states of each of `transition_rate`."""
    law: Law

    def generator(self, values: Values) -> Float[np.ndarray, "*point S S"]:
        rates = values["transition_rate"]
        size = 1 + np.max(self.moves)
        found = np.zeros((*rates.shape[:-1], size, size))
        found[..., *np.transpose(self.moves)] = rates
        return found - found.sum(axis=-1, keepdims=True) * np.eye(size)


class Records(NamedTuple):
    """Each window opens with a visit at time 0."""

    time: Float[np.ndarray, "subject slot"]
    y: Float[np.ndarray, "subject slot"]
    mask: Bool[np.ndarray, "subject slot"]
    end: float


def simulate(process: Process, values: Values, subjects: int, end: float) -> Records:
    """Event by event. Times are multiples of 2^-12, so that some gaps are equal."""
    random = np.random.default_rng(0)
    moves = process.generator(values).clip(0)
    living = len(values["initial"])
    shape = values.get("visit_frailty_shape")
    visits = []
    for _ in range(subjects):
        frailty = 1 if shape is None else random.gamma(shape, 1 / shape)
        state = random.choice(living, p=values["initial"])
        own = [(0.0, state)]
        time = 0.0
        while state < living:
            rates = np.append(moves[state], frailty * values["visit_rate"][state])
            waits = random.exponential(size=len(rates)) / np.maximum(rates, 1e-300)
            if (time := time + np.ceil(waits.min() * 2**12) / 2**12) >= end:
                break
            if waits.argmin() < len(moves):
                state = waits.argmin()
            else:
                own.append((time, state))
        visits.append(own)
    counts = np.array([*map(len, visits)])
    mask = np.arange(counts.max()) < counts[:, None]
    padded = np.zeros((*mask.shape, 2))
    padded[mask] = np.concatenate(visits)
    states: Int[np.ndarray, "subject slot 1"] = padded[..., 1:].astype(int)
    each = process.law(values).rvs((*mask.shape, living), random_state=random)
    return Records(padded[..., 0], np.take_along_axis(each, states, -1)[..., 0], mask, end)


def log_emission(
    process: Process, values: Values, y: Float[np.ndarray, "*lead"]
) -> Float[np.ndarray, "*lead K"]:
    """The parameters' leading axes must match the last ones of `y`."""
    law = process.law(values)
    return (law.logpdf if hasattr(law.dist, "pdf") else law.logpmf)(y[..., None])


def log_likelihood(
    process: Process, points: Values, records: Records
) -> Float[np.ndarray, "subject point"]:
    """The recursion of paper §3 by eigenvectors, at parameters along a leading axis."""
    frailty, log_weight = np.ones(1), np.zeros(1)
    if (shape := points.get("visit_frailty_shape")) is not None:
        frailty = np.exp(_LOG_NODES)
        width = frailty * (_LOG_NODES[1] - _LOG_NODES[0])
        log_weight = stats.gamma.logpdf(frailty, shape[:, None], scale=1 / shape[:, None])
        log_weight += np.log(width)
    generator = process.generator(points)
    size, living = generator.shape[-1], points["initial"].shape[-1]

    def widened(x: np.ndarray) -> np.ndarray:
        return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - living)])

    rate = widened(points["visit_rate"][:, None] * frailty[:, None])
    roots, vectors = np.linalg.eig(generator[:, None] - rate[..., None] * np.eye(size))
    inverse = np.linalg.inv(vectors)

    def silent(law: np.ndarray, gap: Float[np.ndarray, " subject"]) -> np.ndarray:
        decayed = np.einsum("spni,pnik->spnk", law, vectors) * np.exp(np.multiply.outer(gap, roots))
        return np.einsum("spni,pnik->spnk", decayed, inverse).real.clip(0)

    emission = widened(np.exp(log_emission(process, points, records.y[..., None])))[..., None, :]
    law = emission[:, 0] * widened(points["initial"])[:, None] + 0 * rate
    total = np.zeros(law.shape[:-1]) + log_weight
    for slot in range(1, records.mask.shape[1]):
        own = records.mask[:, slot]
        gap = records.time[own, slot] - records.time[own, slot - 1]
        now = silent(law[own], gap) * rate * emission[own, slot]
        law[own] = now / now.sum(axis=-1, keepdims=True)
        total[own] += np.log(now.sum(axis=-1))
    total += np.log(silent(law, records.end - records.time.max(axis=1)).sum(axis=-1))
    return special.logsumexp(total, axis=-1)


class Reference(NamedTuple):
    """At one set of parameters."""

    log_likelihood: Float[np.ndarray, " subject"]
    gradient: Values
    """Of the sum, for each parameter's logarithm."""


def reference(process: Process, values: Values, records: Records) -> Reference:
    """The gradient is by central differences."""
    sizes = np.cumsum([x.size for x in values.values()])
    steps = _STEP * np.vstack([np.zeros(sizes[-1]), np.eye(sizes[-1]), -np.eye(sizes[-1])])

    def by_name(flat: np.ndarray) -> Values:
        parts = zip(values.items(), np.split(flat, sizes[:-1], axis=-1), strict=True)
        return {name: own.reshape(flat.shape[:-1] + x.shape) for (name, x), own in parts}

    points = {name: values[name] * np.exp(x) for name, x in by_name(steps).items()}
    found = log_likelihood(process, points, records)
    ahead, behind = np.split(found[:, 1:].sum(axis=0), 2)
    return Reference(found[:, 0], by_name((ahead - behind) / (2 * _STEP)))
