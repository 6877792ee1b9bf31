"""Interval matrices against 80-digit arithmetic, entry by entry, by each method."""

import functools

import jax
import mpmath
import numpy as np
import pytest

import jmmpp as jm
from jmmpp.core import transition
from jmmpp.core.generator import uniformize

from .. import oracles

GAPS = np.array([0, 1e-9, 1e-3, 0.3, 2.0, 11.0, 700.0])
LINE = jm.States(list("abcde"), ["a->b", "b->c", "c->d", "d->e", "e->death"])
LONG = jm.States(
    list("abcdefg"), [*map("->".join, zip("abcdef", "bcdefg", strict=True)), "g->death"]
)
RING = jm.States(list("abcdefg"), [*map("->".join, zip("abcdefg", "bcdefga", strict=True))])
CASES = {
    "one state": (jm.progressive(1, death=True), [0.3], [4.0]),
    "reversible": (jm.reversible(2, death=True), [1, 0.1, 3, 0.4], [4, 12]),
    "a rate of zero": (jm.reversible(2, death=True), [1, 0.1, 0, 0.4], [12, 4]),
    "defective": (jm.progressive(2, death=True), [0.5, 0.25, 0.75], [3, 3]),
    "no visits": (jm.progressive(2, death=True), [0.5, 0.1, 0], [0, 0]),
    "nearly defective": (jm.reversible(2, death=True), [1e-4, 0.25, 2e-4, 0.25], [3, 3.001]),
    "a fast second state": (jm.progressive(2, death=True), [0.5, 1e-6, 40], [0.1, 300]),
    "two states": (jm.reversible(2), [0.7, 1e-3], [9, 0.2]),
    "three states": (jm.reversible(3), [1, 2, 0.1, 3, 0.5, 0.01], [1, 30, 8]),
    "a defective line": (LINE, [1.0] * 5, [2.0] * 5),
    "a fast state behind a slow one": (jm.progressive(3, death=True), [0.2] * 6, [0.1, 9, 1]),
}
# The ring's squarings stay in ordinary numbers, and the line's must go on in logarithms.
MANY = {
    "a long line": (LONG, [0.5, 2, 0.1, 1, 1, 3, 0.2], [0.1, 9, 1, 0, 30, 2, 1]),
    "a ring": (RING, [5, 2, 0.1, 1, 1, 30, 2], [0.1, 0.2, 0, 0, 0.3, 0.2, 0.1]),
}


def methods(chain):
    return ("table", "squaring", "powers")[: 1 + (chain.living > 2) + (chain.living > 3)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def log_matrices(chain, method, rates, visits, gaps=GAPS):
    rows = len(GAPS) if method == "squaring" else 1
    moves, killing = chain.off_diagonal(rates[:, None]), chain.per_phase(visits[:, None], gone=0)
    generator = uniformize(moves.repeat(rows, -1), killing.repeat(rows, -1), chain.graph)
    generator = transition.tabulated(generator) if method == "table" else generator
    return transition.log_matrix(generator, gaps * generator.rate)


@pytest.mark.parametrize(
    "case", [*CASES, "a long line", pytest.param("a ring", marks=pytest.mark.slow)]
)
def test_every_entry_is_right_however_small(case):
    states, rates, visits = (CASES | MANY)[case]
    chain, q = jm.Model(states).chain, oracles.generator(states, rates)
    a = q - np.diag(oracles.padded(visits, len(q)))
    exact = np.stack([oracles.log_expm(a * gap, precise=True) for gap in GAPS], axis=-1)
    for method in methods(chain):
        found = np.asarray(
            log_matrices(chain, method, np.array(rates, float), np.array(visits, float))
        )
        assert (found[np.isinf(exact)] < -1e300).all()
        np.testing.assert_allclose(
            found[np.isfinite(exact)], exact[np.isfinite(exact)], rtol=1e-11, atol=1e-10
        )


def exact_slopes(states, rates, visits, direction):
    """Of the log matrices, as the rates and the gaps grow in these proportions, to 30 digits."""
    size = len(oracles.generator(states, rates))
    units = [oracles.generator(states, unit) for unit in np.eye(len(rates))]
    units += [-np.diag(unit) for unit in np.eye(size)[: len(visits)]]

    def log_matrix(gap, step):
        *factors, of_gap = (1 + step * float(x) for x in direction)
        terms = zip(units, [*rates, *visits], factors, strict=True)
        a = sum(mpmath.matrix(unit.tolist()) * x * factor for unit, x, factor in terms)
        a *= float(gap) * of_gap
        shift = -min(a[k, k] for k in range(size))
        found = mpmath.expm(a + shift * mpmath.eye(size)).tolist()
        return np.array([[mpmath.log(x) - shift if x > 0 else 0 for x in row] for row in found])

    with mpmath.workdps(80):
        step = mpmath.mpf(10) ** -25
        slopes = [(log_matrix(gap, step) - log_matrix(gap, -step)) / (2 * step) for gap in GAPS]
    return np.stack(slopes, axis=-1).astype(float)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(name, marks=[pytest.mark.heavy] * (len(case[2]) > 2))
        for name, case in CASES.items()
    ]
    + [pytest.param(name, marks=pytest.mark.slow) for name in MANY],
)
def test_derivatives_are_right_forwards_and_backwards(case):
    states, rates, visits = (CASES | MANY)[case]
    chain = jm.Model(states).chain
    random = np.random.default_rng(0)
    direction = random.normal(size=len(rates) + len(visits) + 1)
    exact = exact_slopes(states, rates, visits, direction)
    for method in {*methods(chain), "squaring"}:

        def grown(step, method=method):
            x = np.array([*rates, *visits, 1]) * (1 + step * direction)
            return log_matrices(chain, method, x[: len(rates)], x[len(rates) : -1], GAPS * x[-1])

        value, slopes = jax.jit(lambda x: jax.jvp(grown, (x,), (1.0,)))(0.0)
        judged = np.array(value > -1e300)
        np.testing.assert_allclose(slopes[judged], exact[judged], rtol=1e-9, atol=1e-9)
        weight = random.normal(size=exact.shape) * judged
        back = jax.jit(lambda weight: jax.vjp(grown, 0.0)[1](weight)[0])(weight)
        np.testing.assert_allclose(back, (weight * exact).sum(), rtol=1e-9)


def test_float32_derivatives_are_right_on_many_rows():
    """XLA hands large sums to a library, which has got some of them wrong."""
    states, rates, visits = CASES["three states"]
    random = np.random.default_rng(0)
    gaps, weight = random.exponential(0.1, 20_000), random.random((3, 3, 20_000))

    def total(rates, visits, gaps, weight):
        return (log_matrices(jm.Model(states).chain, "table", rates, visits, gaps) * weight).sum()

    given = [np.array(x, float) for x in (rates, visits, gaps, weight)]
    found = jax.jit(jax.grad(total, 1))(*map(np.float32, given))[1]
    step = np.array([0, 1e-4, 0])
    ahead, behind = (total(given[0], given[1] + x, *given[2:]) for x in (step, -step))
    np.testing.assert_allclose(found, (ahead - behind) / 2e-4, rtol=1e-4)
